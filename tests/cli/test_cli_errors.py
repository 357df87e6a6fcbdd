"""Standard errors, covariates and groups from the command line."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose

import skspline

FIXED = "--spacing 20 --smoothing 0.1 --tension 0 --no-anisotropy"


def height(x, y):
    return 1000 + 300 * np.sin(x / 2) * np.cos(y / 3)


def warmth(x, y):
    return 20 + x / 50 - 0.006 * height(x, y)


@pytest.fixture
def stations(rng):
    x, y = rng.uniform(0, 100, (2, 300))
    table = pd.DataFrame({"x": x, "y": y, "height": height(x, y)})
    table["t"] = warmth(x, y) + 0.1 * rng.standard_normal(300)
    table.to_csv("t.csv", index=False)
    centres = np.arange(11, 90, 2)
    place = {"transform": rasterio.Affine(2, 0, 10, 0, -2, 90), "crs": "EPSG:3857"}
    with rasterio.open(
        "dem.tif", "w", "GTiff", 40, 40, 1, dtype="float64", nodata=-1, **place
    ) as dem:
        values = height(centres, centres[::-1, None])
        values[0, 0] = -1
        dem.write(values, 1)
    return table


def test_std_in_a_grid_and_in_predictions(run, stations):
    run(f"grid t.csv t.tif --columns x y t {FIXED} --std --plot t.png --save-model m")
    with rasterio.open("t.tif") as raster:
        assert raster.descriptions == ("t", "t_std")
    run("predict m t.csv out.csv --std")
    expected = skspline.load("m").predict(stations[["x", "y"]], return_std=True)
    assert_allclose(pd.read_csv("out.csv")[["t", "t_std"]].T, expected)

    run(f"grid t.csv t.nc --columns x y t {FIXED} --no-uncertainty --save-model m")
    assert "--uncertainty" in run("predict m t.csv none.csv --std", 1).err
    assert not Path("none.csv").exists()
    assert "--no-uncertainty" in run("grid t.csv t.nc --values t --std --no-uncertainty", 1).err


def test_a_covariate_from_a_raster(run, stations):
    said = run(
        f"grid t.csv t.nc --covariates height=dem.tif {FIXED} --std --plot t.png --save-model m"
    )
    assert "slope of t on height: -0.00" in said.err + said.out
    grid = xr.load_dataset("t.nc")
    assert grid.t.shape == (40, 40)
    assert grid.t.isnull().sum() == 1 == grid.t.sel(x=11, y=89).isnull()
    assert abs(grid.t - warmth(grid.x, grid.y)).max() < 0.25
    assert_allclose(grid.t_std.median(), 0.1, rtol=0.25)

    stations.loc[0, "height"] = np.nan
    stations[["height", "y", "x"]].to_csv("towns.csv", index=False)
    run("predict m towns.csv out.csv")
    predicted = pd.read_csv("out.csv").t
    assert np.isnan(predicted[0])
    assert_allclose(predicted[1:], stations.t[1:], atol=0.4)

    run(f"grid t.csv sea.nc --covariates height=0 {FIXED}")
    assert_allclose(xr.load_dataset("sea.nc").t.mean(), 21, atol=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("t.nc --covariates height", "height=FILE"),
        ("t.nc --covariates height=dem.tif --crs EPSG:32633", "Reproject the raster"),
        ("t.nc --covariates height=dem.tif --derivatives slope", "--derivatives cannot"),
        ("dem.tif --covariates height=dem.tif", "already an input"),
    ],
)
def test_refusals(run, stations, options, message):
    assert message in run(f"grid t.csv {options}", 1).err


@pytest.mark.parametrize("lazy", [False, True])
def test_groups_of_text(run, rng, monkeypatch, lazy):
    monkeypatch.setattr("skspline.cli.job.memory_limit", lambda: 0 if lazy else 2**40)
    line = np.repeat(np.arange(20), 30)
    table = pd.DataFrame({"x": np.tile(np.arange(30.0), 20), "y": 1.5 * line})
    table = table.assign(z=rng.normal(0, 1, 20)[line], line=np.char.add("L", line.astype(str)))
    table.loc[5, "line"] = ""
    table.to_csv("lines.csv", index=False)
    options = "--spacing 0.7 --tension 1 --no-anisotropy --save-model m"
    said = run(f"grid lines.csv z.nc --groups line {options}")
    assert "1 in 'line'" in said.err
    grouped = skspline.load("m").cv_error_
    run(f"grid lines.csv z.nc {options}")
    assert grouped > 1.3 * skspline.load("m").cv_error_
