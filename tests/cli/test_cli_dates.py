"""The command with a coordinate of dates, and with points on both sides of the date line."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

SMOOTH = "--smoothing 0.001 --tension 0 --no-anisotropy"
START = np.datetime64("2021-01-01")


def temperature(depth, date):
    return 12 - 0.1 * depth + 5 * np.sin((date - START) / np.timedelta64(60, "D"))


@pytest.fixture
def lake(rng):
    date = START + rng.integers(0, 365 * 24, 600).astype("m8[h]")
    table = pd.DataFrame({"depth": rng.uniform(0, 40, 600), "date": date})
    table["t"] = temperature(table.depth, table.date)
    table.to_csv("lake.csv", index=False)
    return table


@pytest.mark.parametrize("output", ["t.nc", "t.zarr"])
def test_spans_and_dates_in_options(run, lake, output):
    fit = f"--columns depth date t --spacing 10 3weeks {SMOOTH} --save-model m --plot t.png"
    grid = "--resolution 5 36h --region 5/35/2021-03-01/2021-03-31T01:00+01:00"
    assert "spacing 10, 21d;" in run(f"grid lake.csv {output} {fit} {grid}").out
    grid = xr.load_dataset(output)
    assert_array_equal(grid.date, pd.date_range("2021-03-01", "2021-03-31", freq="36h"))
    assert abs(grid.t - temperature(grid.depth, grid.date)).max() < 0.01

    Path("b.csv").write_text("date,depth\n2021-06-01T12:00,7\n,7\n2030-01-01,7\n")
    said = run("predict m b.csv p.csv").err
    assert "1 rows have missing" in said
    assert "1 rows lie well beyond" in said
    first = pd.read_csv("p.csv").iloc[0]
    assert first.date == "2021-06-01 12:00:00"
    assert first.t == pytest.approx(temperature(7, np.datetime64("2021-06-01T12")), abs=0.01)


def test_dates_in_partitions(run, lake, monkeypatch):
    monkeypatch.setattr("skspline.cli.job.memory_limit", lambda: 0)
    monkeypatch.setattr("skspline.cli.grid.NODES_IN_MEMORY", 1)
    run(f"grid lake.csv t.nc --columns date depth t --spacing 20d 10 {SMOOTH}")
    grid = xr.load_dataset("t.nc")
    assert abs(grid.t - temperature(grid.depth, grid.date)).max() < 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("t.nc --columns depth date t --resolution 1", "span of time such as 7d"),
        ("t.nc --columns depth date t --spacing 7d 7d", "plain number for 'depth'"),
        ("t.nc --columns depth date t --region 0/1/0/1", "dates such as"),
        ("t.nc --columns depth t date", "can only be a coordinate"),
        ("t.tif --columns depth date t", "no time axis"),
    ],
)
def test_dates_are_never_taken_for_numbers(run, lake, options, message):
    assert message in run(f"grid lake.csv {options}", 1).err


def test_a_survey_across_the_date_line(run, rng):
    def swell(lon, lat):
        return np.sin((lon % 360 - 180) / 3) + lat / 5

    lon, lat = rng.uniform((174, -6), (186, 6), (600, 2)).T
    table = pd.DataFrame({"lon": (lon + 180) % 360 - 180, "lat": lat, "z": swell(lon, lat)})
    table.to_csv("b.csv", index=False)
    halves = shapely.box(176, -4, 180, 4) | shapely.box(-180, -4, -176, 4)
    Path("d.json").write_text(shapely.to_geojson(halves))
    fit = f"--crs EPSG:4326 --spacing 1 {SMOOTH} --domain d.json --save-model m"
    run(f"grid b.csv a.nc {fit} --resolution 0.5 --contours 0.5 c.gpkg")
    grid = xr.load_dataset("a.nc")
    assert grid.z.shape == (17, 17)
    assert grid.z[1:-1, 1:-1].notnull().all()
    assert abs(grid.z - swell(grid.lon, grid.lat)).max() < 0.1
    lines = gpd.read_file("c.gpkg")
    vertices = lines.get_coordinates()
    assert_allclose(swell(vertices.x, vertices.y), lines.elevation[vertices.index], atol=0.1)

    Path("c.csv").write_text("lon,lat\n-178,1\n182,1\n")
    assert not run("predict m c.csv p.csv").err
    assert_allclose(pd.read_csv("p.csv").z, swell(182, 1), atol=0.01)
