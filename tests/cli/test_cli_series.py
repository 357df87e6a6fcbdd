"""A map for each step: from a long table with --by, and from a file of stations."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from skspline.cli.job import Job

FIXED = "--spacing 0.5 --smoothing 0.01 --tension 0 --no-anisotropy --resolution 0.25"
DAYS = pd.date_range("2024-03-01", periods=3)


@pytest.fixture
def long(rng):
    """Each day and depth has sites of its own, and the last day no values."""
    table = pd.DataFrame(rng.random((240, 2)), columns=["x", "y"])
    table["day"], table["depth"] = rng.choice(DAYS, 240), rng.choice([5, 100], 240)
    table["z"] = (table.x + table.day.dt.day + table.depth).where(table.day < DAYS[2])
    return table.assign(kind=table.depth.map({5: "top", 100: "bed"}))


@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_long_table(run, long, is_lazy, monkeypatch):
    if is_lazy:
        monkeypatch.setattr(Job, "room", lambda *_: None)
    long.to_csv("t.csv", index=False)
    said = run(f"grid t.csv o.nc --by day depth --count {FIXED}")
    assert "2 of 6 steps have no values, and are NaN: 2024-03-03 depth=5, 2024" in said.err
    grid = xr.load_dataset("o.nc")
    assert grid.z.dims == ("day", "depth", "y", "x") and grid.depth.values.tolist() == [5, 100]
    expected = (grid.day.dt.day + grid.depth + 0 * grid.y + grid.x).where(grid.day < DAYS[2])
    assert_allclose(grid.z, expected, atol=1e-6)
    counts = long.groupby(["day", "depth"]).z.count()
    assert_array_equal(grid["count"].sum(["x", "y"]).values.ravel(), counts)


def test_labels_as_bands_and_in_a_saved_model(run, long):
    long.dropna().to_parquet("t.parquet")
    options = f"--values z --by kind --where 'day == 2024-03-02' {FIXED}"
    run(f"grid t.parquet o.tif {options} --save-model m.skspline")
    with rasterio.open("o.tif") as raster:
        assert raster.descriptions == ("z_kind=bed", "z_kind=top")
        assert_allclose(raster.read(1) - raster.read(2), 95)
    for name in ("o.nc", "o.zarr"):
        assert not run(f"grid t.parquet {name} {options}").err
        assert xr.load_dataset(name).kind.values.tolist() == ["bed", "top"]
    run("predict m.skspline t.parquet p.csv")
    table = pd.read_csv("p.csv")
    assert_allclose(table["z_kind=top"], table.x + 7, atol=1e-6)
    assert "one for each kind" in run(f"grid t.parquet o.nc {options} --plot p.png", 1).err


def test_a_file_of_stations(run, rng):
    x, y = rng.random((2, 30))
    values = x + np.array([[1.0], [np.nan], [3]])
    coords = {"time": DAYS, "x": ("station", x), "y": ("station", y)}
    xr.DataArray(values, coords, ("time", "station"), "no2", {"units": "ppb"}).to_netcdf("s.nc")
    assert "NaN: 2024-03-02." in run(f"grid s.nc o.nc {FIXED} --std").err
    grid = xr.load_dataset("o.nc")
    assert grid.no2.units == grid.no2_std.units == "ppb" and (grid.time == DAYS).all()
    assert_allclose((grid.no2 - grid.x).mean(["x", "y"]), [1, np.nan, 3], atol=1e-6)
    run(f"grid o.nc again.nc --layer no2 --by time {FIXED}")
    assert_allclose(xr.load_dataset("again.nc").no2, grid.no2, atol=1e-6)
