"""Dates and durations as coordinates."""

import datetime

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import skspline
from skspline import PowellSabinQI, TwoStageEBSplineRegressor
from skspline.plotting import ResidualDisplay, SurfaceDisplay

START = np.datetime64("2021-01-01", "s")
FIXED = {"smoothing": 1e-6, "tension": 0.0, "anisotropy": False}
RNG = np.random.default_rng(0)
X = pd.DataFrame(
    {"depth": RNG.uniform(0, 40, 300), "date": START + RNG.integers(0, 100 * 86_400, 300)}
)


def warmth(depth, date):
    return 0.25 * ((date - START) / np.timedelta64(1, "D")) - 0.1 * depth


Y = warmth(X.depth, X.date).rename("t")
ZONED = X.assign(date=X.date.dt.tz_localize("UTC").dt.tz_convert("Asia/Kolkata"))
FORMS = {
    "nanoseconds": X.astype({"date": "M8[ns]"}),
    "zoned": ZONED,
    "text": X.astype({"date": str}),
    "text with offsets": ZONED.assign(date=[date.isoformat() for date in ZONED.date]),
    "objects": X.assign(date=pd.Series(X.date.dt.to_pydatetime(), dtype=object)),
    "arrow": X.astype({"date": "timestamp[ms][pyarrow]"}),
    "polars": pl.from_pandas(ZONED),
    "dask": dd.from_pandas(ZONED, 3),
    "dask text": dd.from_pandas(X.astype({"date": str}), 3),
}


def model(**more):
    return TwoStageEBSplineRegressor(**{"spacing": (10, "20D")} | FIXED | more)


@pytest.fixture(scope="module")
def fitted():
    return model().fit(X, Y)


@pytest.mark.parametrize("form", FORMS)
def test_any_unit_zone_or_container_means_the_same(fitted, form):
    assert_array_equal(np.asarray(fitted.predict(FORMS[form])), fitted.predict(X))
    assert_allclose(model().fit(FORMS[form], Y).predict(X), Y, atol=1e-6)


def test_arrays_and_lists_of_dates():
    dates = X.date.to_numpy()[:, None]
    fit = model(spacing=np.timedelta64(3, "W")).fit(dates, warmth(0, X.date))
    for given in (["2021-01-05"], [datetime.date(2021, 1, 5)], np.array(["2021-01-05"], "M8[D]")):
        assert fit.predict([given]) == pytest.approx(1)
    assert_array_equal(fit.predict(da.from_array(dates, 100)).compute(), fit.predict(dates))
    assert_allclose(model().fit(X.to_numpy(), Y).predict(X.to_numpy().tolist()), Y, atol=1e-6)


def test_a_derivative_is_per_day(fitted):
    assert_allclose(fitted.gradient(X), [[-0.1, 0.25]] * len(X), atol=1e-6)


def test_a_grid_has_a_time_axis(fitted, tmp_path):
    grid = fitted.to_xarray((5, "1h"), (5, 30, "2021-02-01", datetime.date(2021, 3, 1)))
    assert_array_equal(grid.date, pd.date_range("2021-02-01", "2021-03-01", freq="h"))
    assert abs(grid.t - warmth(grid.depth, grid.date)).max() < 1e-6
    grid.to_netcdf(tmp_path / "lake.nc")
    assert xr.load_dataset(tmp_path / "lake.nc").identical(grid)
    assert "since" in xr.load_dataset(tmp_path / "lake.nc", decode_times=False).date.units
    renamed = grid.rename(date="time", depth="level").transpose()
    assert_allclose(fitted.to_xarray(like=renamed, chunks=200).t, grid.t)
    assert 0 < fitted.to_xarray(max_distance=(1, "1D")).t.notnull().mean() < 0.5


def test_time_leads_in_a_grid_on_the_globe():
    table = X.assign(lat=RNG.uniform(50, 70, 300), lon=(X.depth + 340) % 360 - 180)
    table = table[["date", "lat", "lon"]]
    fit = model(spacing=("50D", 10, 10), crs=4326).fit(table, warmth(table.lat, table.date))
    grid = fit.to_xarray(("10D", 2, 2), chunks=8).value
    assert grid.dims == ("date", "lat", "lon")
    assert (grid.date.axis, grid.lon.axis, grid.lon[-1]) == ("T", "X", 198)
    assert abs(grid - warmth(grid.lat, grid.date)).max(skipna=False) < 0.05


def test_the_fitted_parameters_repeat_the_fit_and_are_saved(tmp_path):
    y = np.sin(Y / 3)
    first = TwoStageEBSplineRegressor(anisotropy=False).fit(X, y)
    assert isinstance(first.spacing_[1], pd.Timedelta)
    assert list(first.region_[1]) == [X.date.min(), X.date.max()]
    again = model(spacing=first.spacing_, smoothing=first.smoothing_, tension=first.tension_)
    assert_allclose(again.fit(X, y).predict(X), first.predict(X), atol=1e-8)
    skspline.save(again, tmp_path / "model")
    loaded = skspline.load(tmp_path / "model")
    assert loaded.to_xarray().identical(again.to_xarray())
    assert_array_equal(loaded.fit(X, y).predict(X), again.predict(X))


def test_origin_knots_and_masks_take_dates(tmp_path):
    months = pd.date_range("2021-01-01", periods=6, freq="MS")
    mask = xr.DataArray(np.ones((6, 2), bool), {"time": months, "depth": [10, 30]})
    for placed in (
        model(origin=(0, pd.Timestamp("2021-01-01", tz="UTC")), domain=mask),
        model(spacing="auto", knots=[[0, 20, 40], months]),
    ):
        skspline.save(placed.fit(X, Y), tmp_path / "model")
        again = skspline.load(tmp_path / "model").fit(X, Y)
        assert_allclose(again.predict(X), Y, atol=1e-5)
        assert (again.spline_.bounds[1, 0] - START.astype(int) / 86_400) % 20 == 0


def test_a_grid_with_dates_is_fitted(fitted):
    grid = fitted.to_xarray((2, "5D")).t
    again = PowellSabinQI().fit_grid(grid)
    assert again.spacing_[1] == pd.Timedelta(days=5)
    assert_allclose(again.to_xarray(like=grid).t, grid, atol=1e-10)
    (line,) = again.contours(10, region=(5, 30, "2021-01-10", "2021-04-01"))
    assert_allclose(warmth(line[:, 0], pd.to_datetime(line[:, 1], unit="D")), 10, atol=1e-5)


def test_durations_are_coordinates_too():
    elapsed = X.assign(date=X.date - START)
    grid = model().fit(elapsed, Y).to_xarray((5, "1D"))
    assert abs(grid.t - warmth(grid.depth, START + grid.date)).max() < 1e-6


def test_pictures_show_dates(fitted):
    from matplotlib.figure import Figure

    left, right = Figure().subplots(1, 2)
    SurfaceDisplay.from_estimator(fitted, ax=left, grid_resolution=20)
    assert "Feb" in [label.get_text() for label in left.get_yticklabels()]
    assert ResidualDisplay.from_estimator(fitted, X, Y, ax=right).rmse_ < 1e-6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.predict(X.assign(date=3.0)), "fitted with dates in column 'date'"),
        (lambda m: m.predict(X.assign(depth=X.date)), "fitted with numbers in column 'depth'"),
        (lambda m: m.predict(X[:2].assign(date=["2021-02-03", "4/5/2021"])), "ISO 8601"),
        (lambda m: model().fit(X.assign(date=X.date.shift()), Y), "NaN, in row 0"),
        (lambda m: m.to_xarray(5), "needs a time span"),
        (lambda m: m.to_xarray((5, "7")), "needs a time span"),
        (lambda m: m.to_xarray((5, np.timedelta64(1, "M"))), "months or years"),
        (lambda m: m.to_xarray(region=(0, 40, 0, 100)), "needs a date"),
        (lambda m: m.to_xarray(derivatives="slope"), "one axis is time"),
        (lambda m: model(spacing=np.timedelta64(1, "D")).fit(X[["depth"]], Y), "plain number"),
    ],
)
def test_dates_and_numbers_are_never_confused(fitted, call, message):
    with pytest.raises(ValueError, match=message):
        call(fitted)
