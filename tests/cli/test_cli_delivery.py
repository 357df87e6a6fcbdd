"""What a survey delivers beside its raster: chosen rows, densities, heights, and checks."""

import json
from pathlib import Path

import geopandas
import laspy
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from surveys import CORNER, FIXED, error_of, las_data, terrain

import skspline
from skspline.cli import grid as command
from skspline.cli import job

FOOT = 1200 / 3937


@pytest.fixture
def table(points):
    return pd.DataFrame(points, columns=["x", "y", "z"])


@pytest.fixture
def ground(run):
    run(f"grid a.laz dem.tif --classes 2 {FIXED} --resolution 0.5 --save-model dem.skspline")


def test_where_and_count_on_a_spilled_pile(run, points, monkeypatch):
    monkeypatch.setattr(job, "HELD_BYTES", 1)
    monkeypatch.setattr("skspline.fitting.clouds.filed.HELD_SUMS_BYTES", 0)
    monkeypatch.setattr("skspline.fitting.points.summary.FEW_POINTS", 100)
    monkeypatch.setattr(command, "NODES_IN_MEMORY", 10)
    run(f"grid a.laz o.nc --where 'classification not in (5, 7)' --count --resolution 10 {FIXED}")
    grid = xr.load_dataset("o.nc")
    edges = [np.append(grid[name] - 5, grid[name][-1] + 5) for name in "yx"]
    assert_array_equal(grid["count"], np.histogram2d(*points.T[1::-1], edges)[0])
    assert error_of(grid) < 0.1
    assert "No row meets --where" in run("grid a.laz o.nc --where 'z < 0'", 1).err
    assert "Write == to compare" in run("grid a.laz o.nc --where 'z = 0'", 2).err


def test_sigma_is_the_weight_of_its_inverse_square(run, table, rng):
    table = table.assign(tvu=rng.choice([0.1, 2.0], len(table)), n=rng.integers(1, 3, len(table)))
    table["z"] += rng.normal(0, table.tvu)
    table.assign(w=table.n / table.tvu**2).to_csv("t.csv", index=False)
    for name, options in (("a.nc", "--sigma tvu --weights n"), ("b.nc", "--weights w")):
        run(f"grid t.csv {name} --values z {options} {FIXED}")
    assert_allclose(xr.load_dataset("a.nc").z, xr.load_dataset("b.nc").z, atol=1e-8)
    table.assign(tvu=table.tvu - 0.1).to_csv("t.csv", index=False)
    assert '--where "tvu > 0"' in run("grid t.csv a.nc --values z --sigma tvu", 1).err


def test_rejected_rows_are_those_of_find_outliers(run, table, rng):
    table = table[:600].assign(name=[f"=p{n}" for n in range(600)])
    table["z"] += rng.normal(0, 0.02, 600) + 9 * (table.index % 100 == 7)
    table.loc[3, "z"] = np.nan
    table.to_csv("t.csv", index=False)
    said = run(f"grid t.csv o.nc --loss tukey {FIXED} --rejected r.csv --save-model m.skspline")
    known, listed = table.dropna(), pd.read_csv("r.csv")
    expected = known[skspline.load("m.skspline").find_outliers(known[["x", "y"]], known.z)]
    assert list(listed) == ["x", "y", "z", "residual", "name"] and said.err.count("missing") == 1
    assert listed.name.tolist() == [f"'{name}" for name in expected.name]
    assert (abs(listed.residual - 9) < 0.5).sum() == 6
    line = f"rejected {len(listed)} points"
    assert line in said.out and line in run(f"grid t.csv o.nc --loss tukey {FIXED}").out
    assert "Add --loss" in run("grid t.csv o.nc --rejected r.csv", 1).err
    assert "already an input" in run("grid t.csv o.nc --loss huber --rejected t.csv", 1).err


def test_a_lake_beside_lines_with_heights(run):
    lake, kerb = shapely.box(20, 20, 40, 40), shapely.LineString([(70, 9, 820), (70, 50, 820)])
    shapes = geopandas.GeoSeries([lake, kerb], crs=2949).translate(*CORNER)
    Path("lines.geojson").write_text(shapes.to_crs(4326).to_json())
    run(f"grid a.laz o.nc --classes 2 --breaklines lines.geojson --resolution 2 {FIXED}")
    z = xr.load_dataset("o.nc").z
    z = z.assign_coords(x=z.x - CORNER[0], y=z.y - CORNER[1])
    water = z.sel(x=slice(21, 39), y=slice(21, 39))
    assert np.ptp(water.values) < 1e-3 and abs(water.mean() - 803) < 0.5
    assert abs(z.sel(x=70, y=30) - 820) < 0.1


@pytest.mark.parametrize("name", ["out.las", "out.laz"])
def test_a_las_file_comes_back_whole_with_its_residuals(run, ground, points, name):
    cloud = las_data(points + np.array([0, 0, 2]), pyproj.CRS(2949).to_wkt(), point_format=7)
    cloud.add_extra_dim(laspy.ExtraBytesParams("width", "u2", scales=[0.1], offsets=[0]))
    cloud.add_extra_dim(laspy.ExtraBytesParams("normal", "3f4"))
    count = np.arange(len(points))
    cloud.withheld, cloud.classification, cloud.red = count % 2, count % 19, count
    cloud.width, cloud.normal = count / 10, points - points[0]
    cloud.evlrs = laspy.vlrs.vlrlist.VLRList([laspy.VLR("firm", 7, record_data=b"kept")])
    cloud.write("in.laz")
    run(f"predict dem.skspline in.laz {name} --residual above")
    out = laspy.read(name)
    for field in cloud.points.array.dtype.names:
        assert_array_equal(out.points.array[field], cloud.points.array[field])
    assert_allclose(out.above, 2, atol=0.05)
    assert_allclose(out.width, cloud.width)
    assert out.evlrs[0].record_data == b"kept" and out.header.parse_crs().to_epsg() == 2949
    assert out.header.are_points_compressed == name.endswith("z")
    run(f"predict dem.skspline {name} again.las --std --where 'red < 9'")
    assert_allclose(laspy.read("again.las").z_predicted, points[:9, 2], atol=0.05)
    run(f"predict dem.skspline {name} t.parquet --residual r")
    table = pd.read_parquet("t.parquet")
    assert list(table)[:5] == ["x", "y", "z", "r", "z_input"] and table.red.dtype.kind == "i"
    assert_allclose(table.normal_2, cloud.normal[::2, 2])


def test_what_cannot_be_a_las_file_is_refused(run, ground):
    assert "one such input" in run("predict dem.skspline a.xyz o.laz", 1).err
    assert "has a dimension" in run("predict dem.skspline a.laz o.laz --residual intensity", 1).err
    assert not Path("o.laz").exists()


@pytest.mark.parametrize("surface", ["dem.tif", "dem.nc", "dem.zarr", "dem.skspline"])
def test_check_points_in_another_crs_and_unit(run, rng, surface):
    options = f"--classes 2 --crs EPSG:2949+5703 {FIXED} --resolution 0.5 --count --std"
    output = "dem.tif" if surface == "dem.skspline" else surface
    run(f"grid a.laz {output} {options} --save-model dem.skspline")
    xy = CORNER + np.vstack([rng.uniform(5, 55, (20, 2)), [[500, 30]]])
    misses = np.append(np.tile([0.0, -1], 10) * np.arange(20) / 10, 0)
    lon, lat = pyproj.Transformer.from_crs(2949, 4617, always_xy=True).transform(*xy.T)
    heights, cover = (terrain(xy) - misses) / FOOT, ["open", "wood"] * 10 + ["wood"]
    table = pd.DataFrame({"lat": lat, "lon": lon, "elev": heights, "cover": cover})
    table.to_csv("cp.csv", index=False)
    said = run(f"check {surface} cp.csv --crs EPSG:4617+6360 --by cover --json")
    report, wood = json.loads(said.out), misses[1::2]
    assert list(report) == ["all", "open", "wood"] and "1 of 21 check points lie out" in said.err
    expected = 10, wood.mean(), np.sqrt(np.mean(wood**2)), np.percentile(-wood, 95)
    assert_allclose(list(report["wood"].values())[:4], expected, atol=0.01)
    assert report["all"]["count"] == 20 and report["open"]["rmse"] < 0.01
    assert [own["row"] for own in report["all"]["outside"]] == [21]


def test_check_as_text_and_its_errors(run, ground, table):
    table[:9].assign(y=table.y + 1e3 * (table.index == 4)).to_csv("cp.csv", index=False)
    lines = run("check dem.tif cp.csv").out.splitlines()
    assert lines[1].split()[:2] == ["all", "8"] and lines[-1].startswith("outside: row 5, x 2734")
    table[:9].assign(z=table.z / 0.3048).rename(columns={"z": "z_ft"}).to_csv("ft.csv", index=False)
    said = run("check dem.tif ft.csv --json")
    assert json.loads(said.out)["all"]["rmse"] < 0.02 and "multiplied by 0.3048" in said.err
    assert "None of the 9" in run("check dem.tif cp.csv --columns x y z --crs EPSG:2950", 1).err
    assert "no layer 'top'" in run("check dem.tif:top cp.csv", 1).err
    assert "No such file" in run("check none.tif cp.csv", 1).err
