"""netCDF files as the input, the mask and the covariate of the command."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose

FIXED = "--spacing 500 --smoothing 0.001 --tension 0 --no-anisotropy --no-uncertainty"
EAST, NORTH = 400_000, 6_000_000


def plane(x, y):
    return (x - EAST) / 100 + (y - NORTH) / 50


@pytest.fixture
def ground():
    """Stored as (x, y) on uneven axes in kilometres, with no CRS."""
    steps = np.array([0, 0.1, 0.3, 0.4, 0.7, 0.8, 1])
    km = {"units": "km"}
    axes = xr.Dataset(
        coords={"x": ("x", EAST / 1e3 + steps, km), "y": ("y", NORTH / 1e3 + steps, km)}
    )
    heights = plane(axes.x * 1e3, axes.y * 1e3).rename("ground")
    return heights.drop_attrs(deep=False).assign_attrs(units="m")


def test_a_date_of_a_cube_keeps_its_name_unit_and_time(run, ground):
    days = xr.DataArray([0, 7], {"time": pd.to_datetime(["2022-05-01", "2022-05-02"])})
    (ground + days).rename("snow").assign_attrs(units="cm").to_netcdf("in.nc")
    assert "as in 'snow:2022-05-01'" in run("grid in.nc out.nc", 1).err
    for name in ("out.nc", "out.tif"):
        said = run(f"grid in.nc {name} --layer 2022-05-02 --crs EPSG:25832 {FIXED}")
        assert "warning" not in said.err
    out = xr.load_dataset("out.nc")
    assert_allclose(out.snow, plane(out.x, out.y).T + 7, atol=1e-3)
    assert (out.snow.units, out.x.units, out.time) == ("cm", "m", np.datetime64("2022-05-02"))
    with rasterio.open("out.tif") as raster:
        assert (raster.descriptions, raster.units) == (("snow",), ("cm",))
        assert raster.tags(1)["time"] == "2022-05-02"


def test_a_covariate_and_a_mask(run, rng, ground):
    x, y = (rng.random((300, 2)) * 1000 + (EAST, NORTH)).T
    height = rng.random(300) * 30
    pd.DataFrame({"x": x, "y": y, "h": height, "t": 9 - height / 5}).to_csv("t.csv", index=False)
    both = ground.to_dataset().assign(land=(ground.x < 400.5) & (ground.y > 0))
    both.assign_attrs(crs=pyproj.CRS(25832).to_wkt()).to_netcdf("in.nc")
    options = "--covariates h=in.nc:ground --domain in.nc:land --crs EPSG:25832"
    run(f"grid t.csv out.nc {options} {FIXED}")
    out = xr.load_dataset("out.nc")
    assert_allclose(np.diff(out.x), 1000 / 6)
    expected = (9 - plane(out.x, out.y).T / 5).where(out.x < EAST + 550)
    assert_allclose(out.t[1:-1, 1:], expected[1:-1, 1:], atol=1e-3)


def test_the_dates_of_a_ragged_array_are_not_averaged_in_silence(run, rng):
    x, y = rng.random((2, 30)) * 1000
    dates = pd.to_datetime(["2022-01-01", "2022-07-01"] * 30)
    series = {"t": ("obs", x.repeat(2) / 100 + [0, 15] * 30), "time": ("obs", dates)}
    counts = ("site", [2] * 30, {"sample_dimension": "obs"})
    xr.Dataset(series | {"x": ("site", x), "y": ("site", y), "n": counts}).to_netcdf("in.nc")
    assert "differ in 'time'" in run(f"grid in.nc out.nc {FIXED}").err
