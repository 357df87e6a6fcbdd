"""Where the command guesses a column, a unit or an order, it is right or it says so."""

import io
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from surveys import CORNER, FIXED, error_of, las_data

from skspline import cli

FOOT = 0.3048


def test_a_surveyors_file_needs_its_layout(run, points):
    pd.DataFrame(points[:, [1, 0, 2]]).assign(remark="GND").to_csv("b.csv", header=False)
    assert "PNEZD" in run("grid b.csv a.nc", 1).err
    run(f"grid b.csv a.nc {FIXED} --columns PNEZD")
    assert error_of(xr.load_dataset("a.nc"), "elevation") < 0.1


@pytest.mark.parametrize(
    ("header", "fitted"),
    [("id,x,y,z", "z over x, y"), ("Point No,N,E,NO", "NO over E, N"), ("id,x,y,", None),
     (",depth,other,lat", None)],
)  # fmt: skip
def test_columns_without_options(run, points, header, fitted):
    names = header.split(",")
    table = pd.DataFrame(np.column_stack([range(len(points)), points]), columns=names)
    table[list(filter(None, names))].to_csv("b.csv", index=False)
    said = run(f"grid b.csv a.nc {FIXED}", 0 if fitted else 1)
    assert fitted in said.out if fitted else "--columns" in said.err


def test_coordinates_that_do_not_suit(run, points, rng):
    np.savetxt("b.xyz", points[:, [1, 0, 2]])
    assert "looks like a UTM northing" in run(f"grid b.xyz a.nc {FIXED}").err
    assert "far outside the area" in run(f"grid b.xyz a.nc {FIXED} --crs EPSG:2949").err
    assert "is in degrees" in run("grid a.xyz a.nc --crs EPSG:4326", 1).err
    degrees = rng.uniform((175, 0, 0), (185, 10, 1), (50, 3))
    degrees[:, 0] = (degrees[:, 0] + 180) % 360 - 180
    np.savetxt("b.xyz", degrees)
    assert "date line" in run(f"grid b.xyz a.nc {FIXED}").err
    pd.DataFrame({"date": [20201230, 20201231, 20210101], "t": 1}).to_csv("b.csv")
    said = run("grid b.csv a.nc --columns date t --spacing 9000").err
    assert "write them as 2021-03-14" in said
    assert "'t' is 1 at every point" in said


def test_a_profile_has_no_crs(run):
    assert "no CRS" in run(f"grid a.laz a.nc {FIXED} --columns x z intensity").out


@pytest.mark.parametrize(
    "source",
    ["b.las", "b.las --crs EPSG:2949", "b.csv --crs EPSG:2949", "b.xyz --z-factor 0.3048"],
)
def test_slope_of_heights_in_feet(run, points, source):
    points[:, 2] = (points[:, 0] - CORNER[0]) * np.tan(np.radians(10)) / FOOT
    las_data(points, keys={3072: 2949, 4099: 9002}).write("b.las")
    pd.DataFrame(points, columns=["x", "y", "top_ft"]).to_csv("b.csv", index=False)
    np.savetxt("b.xyz", points)
    name, _, options = source.partition(" ")
    run(f"grid {name} a.tif {FIXED} --derivatives slope {options}")
    with rasterio.open("a.tif") as raster:
        assert_allclose(raster.read(2), 10, atol=0.05)


def test_the_crs_reaches_the_geotiff_whole(run, points):
    plane = pyproj.CRS("+proj=utm +zone=33 +ellps=intl +towgs84=-87,-98,-121").to_wkt("WKT1_GDAL")
    heights = pyproj.CRS(5773).to_wkt("WKT1_GDAL")
    las_data(points, f'COMPD_CS["site",{plane},{heights}]').write("b.las")
    for command, sign in [
        ("b.las a.tif", "TOWGS84[-87,-98,-121"),
        ("a.xyz a.tif --crs +proj=eqearth", "Equal Earth"),  # which GDAL keeps beside the file
        ("a.laz a.tif", "MTM zone 7"),
    ]:
        run(f"grid {command} {FIXED}")
        with rasterio.open("a.tif") as raster:
            assert sign in raster.crs.to_wkt()


def test_nodata(run, points):
    points[::10, 2], points[1::10, 2] = -9999, 0
    np.savetxt("b.xyz", points)
    assert "-9999, which" in run(f"grid b.xyz a.nc {FIXED} --nodata 0").err
    assert error_of(xr.load_dataset("a.nc")) < 0.1
    assert not run(f"grid b.xyz a.nc {FIXED} --nodata keep").err


def test_each_value_keeps_its_own_rows(run, points):
    table = pd.DataFrame(points, columns=["x", "y", "z"])
    table.assign(rare=table.z.where(table.x < CORNER[0] + 20)).to_csv("b.csv", index=False)
    run(f"grid b.csv a.nc {FIXED} --values z rare")
    grid = xr.load_dataset("a.nc")
    assert np.ptp(grid.x.values) > 99
    assert error_of(grid) < 0.1


@pytest.mark.parametrize("options", ["", "--crs EPSG:4326", "--columns lat lon z"])
def test_a_domain_in_the_other_convention_of_longitude(run, rng, options):
    lon, lat = rng.uniform((245, 20), (255, 30), (400, 2)).T
    pd.DataFrame({"lon": lon, "lat": lat, "z": lon + lat}).to_csv("b.csv", index=False)
    Path("d.json").write_text(shapely.to_geojson(shapely.box(-113, 22, -107, 26)))
    run(f"grid b.csv a.nc {FIXED} --domain d.json --resolution 1 {options}")
    grid = xr.load_dataset("a.nc")
    assert grid.z.shape == (5, 7)
    assert_allclose(grid.z, grid.lat + grid.lon % 360, atol=0.01)


@pytest.mark.parametrize("in_memory", [1, 10**6])
def test_a_raster_without_values_is_an_error(run, monkeypatch, points, in_memory):
    monkeypatch.setattr(cli.grid, "NODES_IN_MEMORY", in_memory)
    east, north = (points[:, :2] - CORNER).T
    np.savetxt("b.xyz", points[east > 2 * north])
    region = "273405/273415/5274430/5274440"
    assert "No node" in run(f"grid b.xyz a.nc {FIXED} --domain hull --region {region}", 1).err
    assert not Path("a.nc").exists()


def test_no_output_replaces_an_input(run, monkeypatch):
    run(f"grid a.xyz a.zarr {FIXED} --save-model m")
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, os.getcwd())
    os.link("a.xyz", "linked.xyz")
    os.link("a.xyz", "a.zarr/within.xyz")
    for command in (
        "predict m ~/a.xyz ~/a.xyz",
        "predict m a.xyz linked.xyz",
        "grid a.zarr/within.xyz a.zarr",
        "grid a.xyz b.nc --domain d.json --contours 1 d.json",
    ):
        Path("d.json").touch()
        assert "already an input" in run(command, 1).err


def test_a_console_that_lacks_the_letters(run, monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr(sys, "stdout", console)
    run(f"grid a.xyz 水深.nc {FIXED}")
    assert rb"wrote \u6c34\u6df1.nc" in console.buffer.getvalue()


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_predict_keeps_text_as_it_is_written(run, encoding):
    run(f"grid a.xyz a.nc {FIXED} --save-model m")
    lines = [
        "id;x;y;z;remark",
        '00417;273410,5;5274410;-1,50;"a, ""b"""',
        "00982;273420;5274420;;=A1",
        "01003;273430;5274430;2;Gaspé",
    ]
    Path("b.csv").write_text("\n".join(lines), encoding)
    Path("c.csv").write_text("x,y,more\n273440,5274440,+7\n")
    said = run("predict m b.csv c.csv p.csv").err
    assert "'z' is written as 'z_input'" in said
    assert ("not UTF-8" in said) == (encoding != "utf-8")
    table = pd.read_csv("p.csv", dtype=str, keep_default_na=False)
    assert table.drop(columns=["x", "y", "z"]).to_dict("list") == {
        "id": ["00417", "00982", "01003", ""],
        "z_input": ["-1.50", "", "2", ""],
        "remark": ['a, "b"', "'=A1", "Gaspé", ""],
        "more": ["", "", "", "+7"],
    }


def test_predict_doubts_points_that_are_elsewhere(run, points):
    run(f"grid a.xyz a.nc {FIXED} --save-model m")
    np.savetxt("b.xyz", points[:3, 1::-1])
    assert "3 rows lie well beyond" in run("predict m b.xyz p.csv").err
    assert not run("predict m b.xyz p.csv --columns 1 0").err
    pd.DataFrame(points[:3, :2], columns=["east", "north"]).to_csv("b.csv", index=False)
    assert "in that order" in run("predict m b.csv p.csv --columns north east", 1).err
