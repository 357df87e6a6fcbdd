"""The command with GIS layers, rasters, contours and dates."""

import sys
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from surveys import CORNER, FIXED, error_of, terrain

import skspline

SITE = shapely.Polygon(CORNER + np.array([(10.1, 5.1), (90.1, 15.2), (40.3, 55.1)]))


@pytest.fixture
def wells(points):
    x, y, z = points.T
    table = {"well_id": range(len(z)), "name": "007", "level": z}
    return gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(x, y), crs=2949)


def save(frame, name):
    frame.to_parquet(name) if name.endswith(".parquet") else frame.to_file(name)


@pytest.mark.parametrize("site", ["site.shp", "site.parquet", "a.gpkg", "a.gpkg:site"])
def test_wells_in_a_catchment(run, wells, site):
    wells.to_file("a.gpkg", layer="wells")
    outline = gpd.GeoDataFrame(geometry=[SITE], crs=2949).to_crs(3857)
    outline.to_file("a.gpkg", layer="site") if site[0] == "a" else save(outline, site)
    run(f"grid a.gpkg a.nc {FIXED} --domain {site} --resolution 3 --save-model m")
    grid = xr.load_dataset("a.nc")
    assert_array_equal(
        grid.level.notnull(), shapely.contains_xy(SITE, *np.meshgrid(grid.x, grid.y))
    )
    assert error_of(grid, "level") < 0.2
    assert skspline.load("m").crs_.to_epsg() == 2949


def test_a_domain_with_points_read_in_partitions(run, monkeypatch):
    monkeypatch.setattr("skspline.cli.job.Job.room", lambda *_: None)
    Path("d.json").write_text(shapely.to_geojson(SITE))
    said = run(f"grid a.laz a.nc --classes 2 {FIXED} --domain d.json")
    assert "1 partitions" in said.out
    assert "outside the domain" in said.err
    assert error_of(xr.load_dataset("a.nc")) < 0.2


def test_a_layer_with_two_possible_values(run, wells):
    save(wells.assign(depth=1.0), "a.gpkg")
    assert "with --values" in run("grid a.gpkg a.nc", 1).err


def test_geojson_needs_no_extra(run, monkeypatch):
    for module in ("geopandas", "pyogrio", "pyproj", "rasterio"):
        monkeypatch.setitem(sys.modules, module, None)
    Path("d.geojson").write_text(shapely.to_geojson(SITE))
    run(f"grid a.xyz a.nc {FIXED} --domain d.geojson")
    assert error_of(xr.load_dataset("a.nc")) < 0.2


def test_holes_of_a_raster_are_filled_on_its_own_pixels(run):
    place = rasterio.Affine(2, 0, CORNER[0] + 0.3, 0, -1.5, CORNER[1] + 60)
    x, y = np.meshgrid(place.c + 1 + 2 * np.arange(50), place.f - 0.75 - 1.5 * np.arange(40))
    truth = terrain(np.column_stack([x.ravel(), y.ravel()])).reshape(x.shape)
    holed = truth.copy()
    holed[10:14, 20:24] = holed[:2, :2] = -1
    options = {"crs": "EPSG:2949", "transform": place, "dtype": "float64", "nodata": -1}
    with rasterio.open("holes.tif", "w", "GTiff", 50, 40, 1, **options) as raster:
        raster.write(holed, 1)
    assert not run(f"grid holes.tif a.tif {FIXED}").err
    with rasterio.open("a.tif") as raster:
        assert raster.transform.almost_equals(place)
        assert raster.crs.to_epsg() == 2949
        assert_allclose(raster.read(1), truth, atol=0.05)


@pytest.mark.parametrize(("name", "columns"), [("c.gpkg", "x y z"), ("c.geojson", "y x z")])
def test_contours(run, name, columns):
    run(f"grid a.laz a.nc --classes 2 {FIXED} --columns {columns} --contours 2.5 {name}")
    lines = gpd.read_file(name)
    assert lines.crs.to_epsg() == 2949
    assert set(lines.elevation) >= {800, 802.5, 805, 807.5, 810}
    vertices = lines.get_coordinates()
    assert_allclose(terrain(vertices), lines.elevation[vertices.index], atol=0.05)


def test_contours_stop_where_the_raster_is_blank(run, points):
    np.savetxt("b.xyz", points[abs(points[:, 1] - CORNER[1] - 30) > 10])
    run(f"grid b.xyz a.nc {FIXED} --max-distance 3 --contours 1 c.gpkg")
    north = gpd.read_file("c.gpkg").get_coordinates().y - CORNER[1]
    assert 6 < abs(north - 30).min() < 9
    assert "10,000 levels" in run(f"grid a.xyz a.nc {FIXED} --contours 1e-4 c.gpkg", 1).err


def test_other_layers_are_not_overwritten(run, wells):
    wells.to_file("project.gpkg", layer="wells")
    assert "'wells', which would be lost" in run("grid a.xyz a.nc --contours 1 project.gpkg", 1).err


@pytest.mark.parametrize("output", ["p.gpkg", "p.geojson", "p.parquet"])
def test_predict_in_another_crs(run, wells, output):
    run(f"grid a.laz a.nc --classes 2 {FIXED} --save-model m")
    sites = wells[:5].to_crs(4326).assign(fid="a")
    save(sites, "b.parquet")
    assert "projected to" in run(f"predict m b.parquet {output}").out
    table = pd.read_parquet(output) if output == "p.parquet" else gpd.read_file(output)
    assert_allclose(table.z, sites.level, atol=0.05)
    assert_allclose(table[["x", "y"]], sites.get_coordinates())
    assert table[["well_id", "name", "fid"]].values.tolist() == [[i, "007", "a"] for i in range(5)]
    assert output == "p.parquet" or table.crs.to_epsg() == 4326


def test_predict_refuses_degrees_without_their_crs(run, wells):
    run(f"grid a.laz a.nc --classes 2 {FIXED} --save-model m")
    sites = wells[:5].to_crs(4326).get_coordinates().set_axis(["lon", "lat"], axis=1)
    sites[["lat", "lon"]].to_csv("b.csv", index=False)
    assert "Give the points' --crs" in run("predict m b.csv p.csv", 1).err
    run("predict m b.csv p.csv --crs EPSG:4326")
    assert_allclose(pd.read_csv("p.csv").z, wells.level[:5], atol=0.05)


@pytest.mark.parametrize("bounds", ["802 808", "-inf 808", "802 none"])
def test_bounds(run, bounds):
    run(f"grid a.xyz a.nc {FIXED} --bounds {bounds} --save-model m")
    z = xr.load_dataset("a.nc").z
    assert (float(z.min()) > 802 - 1e-9) == bounds.startswith("802")
    assert (float(z.max()) < 808 + 1e-9) == bounds.endswith("808")


def north_south(east, *height):
    return shapely.LineString([(*CORNER + np.array([east, north]), *height) for north in (-5, 65)])


@pytest.mark.parametrize("columns", ["x y z", "y x z"])
def test_faults_from_a_layer_in_another_crs(run, points, columns):
    points[:, 2] = 10 * (points[:, 0] - CORNER[0] > 51)
    np.savetxt("b.xyz", points)
    gpd.GeoSeries([north_south(51)], crs=2949).to_crs(4326).to_file("f.shp")
    run(
        f"grid b.xyz a.nc {FIXED} --columns {columns} --crs EPSG:2949 --faults f.shp --resolution 2"
    )
    grid = xr.load_dataset("a.nc")
    assert abs(grid.z - 10 * (grid.x - CORNER[0] > 51)).max() < 0.01
    assert "need a height" in run("grid b.xyz a.nc --breaklines f.shp", 1).err
    assert "does not take" in run("grid b.xyz a.nc --faults f.shp --method powell-sabin", 1).err


def test_breaklines_keep_their_heights_when_projected(run, points):
    points[:, 2] = 3 + abs(points[:, 0] - CORNER[0] - 52) / 2
    np.savetxt("b.xyz", points[points[:, 2] > 4])
    gpd.GeoSeries([north_south(52, 3)], crs=2949).to_crs(4326).to_file("ditch.geojson")
    run(f"grid b.xyz a.nc {FIXED} --crs EPSG:2949 --breaklines ditch.geojson --resolution 2")
    grid = xr.load_dataset("a.nc")
    assert abs(grid.z - 3 - abs(grid.x - CORNER[0] - 52) / 2).max() < 0.05
