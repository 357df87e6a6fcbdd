"""The walk-throughs run as they are printed, and give what their text says."""

import json
import re
import shlex
from pathlib import Path

import geopandas as gpd
import laspy
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from surveys import las_data

from skspline import cli

PAGE = (Path(__file__).parents[1] / "docs" / "walkthroughs.md").read_text("utf-8")
UTM, CORNER = 32633, np.array([500_000, 5_000_000])
XY = CORNER + np.random.default_rng(0).uniform(0, 1000, (300, 2))


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(heading):
        variables = {}
        exec(re.search(f"## {heading}\n.*?```python\n(.*?)```", PAGE, re.S)[1], variables)
        return variables

    return run


def run_commands(heading):
    for line in re.search(f"## {heading}\n.*?```sh\n(.*?)```", PAGE, re.S)[1].splitlines():
        assert cli.main(shlex.split(line)[1:]) == 0


def hill(x, y):
    return 121 - ((x - CORNER[0] - 400) ** 2 + (y - CORNER[1] - 600) ** 2) / 30_000


def test_the_analyst(run, rng):
    days = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=3), "level": [30, np.nan, 70]})
    rows = pd.DataFrame(XY[:25], columns=["east", "north"]).merge(days, "cross")
    rows["pm10"] = rows.pop("level") + rng.normal(0, 1, len(rows))
    rows.sample(frac=0.92, random_state=0).to_csv("pm10.csv", index=False)
    with pytest.warns(UserWarning, match="2024-01-02"):
        left = run("A year of daily maps")
    assert (left["days_over_limit"] == 1).all()
    assert_allclose(left["maps"].pm10_std.median(["east", "north"]), [1, np.nan, 1], atol=0.4)
    run_commands("A year of daily maps")
    maps = xr.load_dataset("pm10.nc").sel(east=left["maps"].east, north=left["maps"].north)
    assert_allclose(maps.pm10, left["maps"].pm10, atol=1)


def test_the_contractor(run, rng, capsys):
    lake, xy = shapely.Point(CORNER + 20).buffer(8), CORNER + rng.uniform(0, 40, (260, 2))
    ground = 100 + 0.1 * shapely.distance(lake, shapely.points(xy))
    above = 10.0 * (np.arange(260) % 2)
    cloud = las_data(np.column_stack([xy, ground + above]), pyproj.CRS(UTM).to_wkt())
    cloud.classification, cloud.return_number = np.where(above, 5, 2), np.where(above, 1, 2)
    cloud.write("tile.laz")
    gpd.GeoSeries([lake], crs=UTM).to_file("lakes.gpkg")
    known = {"x": xy[:, 0], "y": xy[:, 1], "z": ground, "cover": np.where(above, "wood", "open")}
    pd.DataFrame(known).to_csv("checkpoints.csv", index=False)
    run_commands("A LiDAR delivery")
    with rasterio.open("dem.tif") as dem, rasterio.open("top.tif") as top:
        assert dem.read(2).sum() == 130 and np.nanmedian(top.read(1) - dem.read(1)) > 9.9
        assert next(dem.sample([CORNER + 20]))[0] == pytest.approx(100, abs=0.02)
    assert_allclose(laspy.read("heights.laz").HeightAboveGround, above, atol=0.2)
    report = json.loads("{" + capsys.readouterr().out.partition("{")[2])
    assert report["wood"]["rmse"] < 0.05


def test_the_hydrologist(run):
    catchment = shapely.Point(CORNER + 500).buffer(450)
    gpd.GeoSeries([catchment], crs=UTM).to_crs(3857).to_file("catchment.shp")
    wells = gpd.GeoDataFrame({"level": hill(*XY.T)}, geometry=shapely.points(XY), crs=UTM)
    wells.to_file("wells.gpkg")
    left = run("Wells and a catchment")
    planned = left["planned"].to_crs(UTM)
    assert_allclose(left["level"], hill(planned.x, planned.y), atol=0.05)
    grid = xr.load_dataset("water_table.nc")
    assert pyproj.CRS(grid.grid_mapping.crs_wkt).to_epsg() == UTM
    assert grid.level.count() * 20**2 == pytest.approx(catchment.area, rel=0.02)
    assert abs(grid.level - hill(grid.x, grid.y)).max() < 0.1


def test_the_oceanographer(run):
    def temperature(lon, lat, date):
        days = (date - np.datetime64("2021-01-01")) / np.timedelta64(1, "D")
        return 30 + 0.2 * lat + 0.05 * (lon % 360 - 180) + 0.01 * days

    lon, lat, days = np.random.default_rng(0).uniform((169, -26, 0), (191, -9, 92), (300, 3)).T
    table = pd.DataFrame({"lon": (lon + 180) % 360 - 180, "lat": lat})
    table["date"] = np.datetime64("2021-01-01") + days.astype("m8[D]")
    table.assign(temperature=temperature(lon, lat, table.date)).to_csv("profiles.csv")
    assert_allclose(run("Profiles across the date line")["warming"], 0.01, atol=1e-3)
    maps = xr.load_dataset("temperature.nc").temperature
    assert (maps.lon[0], maps.lon[-1], len(maps.date)) == (170, 190, 13)
    assert abs(maps - temperature(maps.lon, maps.lat, maps.date)).max(skipna=False) < 0.05


def test_the_surveyor(run):
    gpd.GeoSeries(shapely.points(*XY.T, hill(*XY.T)), crs=UTM).to_file("spots.gpkg")
    assert_allclose(run("Contours of a site")["summit"] - CORNER, (400, 600), atol=1)
    contours = gpd.read_file("contours.gpkg")
    vertices = contours.get_coordinates()
    assert contours.crs.to_epsg() == UTM
    assert set(contours.elevation) >= set(range(104, 122, 2))
    assert_allclose(hill(vertices.x, vertices.y), contours.elevation[vertices.index], atol=0.05)
