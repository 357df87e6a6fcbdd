"""Values in steps: one variable, one choice of parameters, and steps with few values or none."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import skspline
from skspline import PowellSabinQI
from skspline import TwoStageEBSplineRegressor as Regressor

DAYS = pd.date_range("2024-01-01", periods=14)
FIXED = {"spacing": 0.25, "smoothing": 0.05, "tension": 0, "anisotropy": False}
EMPTY, SPARSE, LOUD = 4, 7, 9


def field(X, steps):
    return np.sin(3 * X[:, :1] + steps) * X[:, 1:] + steps


@pytest.fixture(scope="module")
def stations():
    rng = np.random.default_rng(0)
    X, steps = rng.random((50, 2)), np.arange(len(DAYS))
    values = field(X, steps) + np.where(steps == LOUD, 0.5, 0.05) * rng.normal(size=(50, len(DAYS)))
    values[rng.random(values.shape) < 0.1] = np.nan
    values[:, EMPTY], values[2:, SPARSE] = np.nan, np.nan
    named = {"name": "pm10", "attrs": {"units": "ug m-3"}}
    return X, xr.DataArray(values, {"time": DAYS}, ("station", "time"), **named)


@pytest.fixture(scope="module")
def model(stations):
    with pytest.warns(UserWarning) as said:
        model = Regressor().fit(*stations)
    assert [str(own.message) for own in said] == [
        "1 of 14 steps have no values, and are NaN: 2024-01-05."
    ]
    return model


def test_the_steps_share_their_parameters_and_make_one_variable(model, stations):
    grid = model.to_xarray(0.1, derivatives="dx", std=True, count=True, max_distance=2)
    assert list(grid) == ["pm10", "pm10_dx", "pm10_std", "count"]
    assert all(own.dims == ("time", "y", "x") for own in grid.values())
    assert grid.pm10.units == grid.pm10_std.units == "ug m-3" and (grid.time == DAYS).all()
    assert not hasattr(model.smoothing_, "per_output") and model.spacing_.shape == (2,)
    assert grid.pm10.isnull().all(["x", "y"]).values.nonzero()[0].tolist() == [EMPTY]
    assert grid.pm10_std[EMPTY].isnull().all() and not grid["count"][EMPTY].any()
    nodes = np.column_stack([grid.x, grid.y])
    assert_allclose(np.einsum("tii->it", grid.pm10), model.predict(nodes))
    assert model.score(stations[0], stations[1].T) > 0.8


def test_each_step_has_the_errors_of_its_own_noise_and_sites(model, rng):
    X, steps = rng.random((300, 2)), np.arange(len(DAYS))
    mean, std = model.predict(X, return_std=True)
    usual = ~np.isin(steps, [EMPTY, SPARSE, LOUD])
    misses = abs(field(X, steps) + 0.05 * rng.normal(size=mean.shape) - mean)[:, usual]
    assert np.sqrt(np.mean(misses**2)) < 0.08 and np.mean(misses < 1.96 * std[:, usual]) > 0.9
    assert np.median(std[:, usual]) < 0.09
    assert np.median(std[:, LOUD]) > 0.3 and np.median(std[:, SPARSE]) > 0.15
    assert np.isnan(model.sample_y(X[:3], 2)).all(axis=(0, 2)).tolist() == list(steps == EMPTY)


def test_lazy_and_loaded_grids_are_the_same(model, tmp_path):
    layers = {"std": True, "count": True, "derivatives": "dy"}
    expected = model.to_xarray(0.2, **layers)
    lazy = model.to_xarray(0.2, chunks={"time": 7, "x": 2}, **layers)
    assert lazy.pm10.chunks[0] == lazy["count"].chunks[0] == (7, 7) and lazy.pm10.chunks[2][0] == 2
    xr.testing.assert_allclose(lazy.compute(), expected)
    skspline.save(model, tmp_path / "m")
    xr.testing.assert_identical(skspline.load(tmp_path / "m").to_xarray(0.2, **layers), expected)


@pytest.mark.parametrize(
    "columns", [DAYS[:3], DAYS[:3].to_period("D"), DAYS[:3].date, DAYS[:3].tz_localize("UTC")]
)
def test_a_frame_whose_columns_are_dates(stations, columns):
    X, table = stations
    grid = Regressor(**FIXED).fit(X, pd.DataFrame(table[:, :3], columns=columns)).to_xarray(0.5)
    assert_array_equal(grid.time, DAYS[:3])
    assert_allclose(grid.value, Regressor(**FIXED).fit(X, table[:, :3].T).to_xarray(0.5).pm10)


def test_what_says_nothing_of_steps_stays_several_outputs(rng):
    X, y = rng.random((30, 2)), rng.random((30, 2))
    for coords in ({}, {"k": ["u", "v"]}):
        grid = Regressor(**FIXED).fit(X, xr.DataArray(y, coords, ("n", "k"))).to_xarray(0.5)
        assert list(grid) == ["value_0", "value_1"]


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize("estimator", [PowellSabinQI(), Regressor(**FIXED)])
def test_a_grid_may_have_any_further_dimensions(estimator, is_lazy, tmp_path):
    times = xr.date_range("2001-02-29", periods=2, calendar="360_day", use_cftime=True)
    coords = {"x": np.linspace(0, 1, 7), "time": times, "y": np.linspace(1, 0, 6)}
    zeros = xr.DataArray(np.zeros((7, 2, 6)), coords).expand_dims(member=["a", "b"], axis=3)
    plane = zeros + zeros.x - 2 * zeros.y + xr.DataArray([[0, 1], [2, 3]], dims=("time", "member"))
    cube = xr.Dataset({"u": plane.assign_attrs(units="K"), "v": -plane})
    skspline.save(estimator.fit_grid(cube.chunk(x=4) if is_lazy else cube), tmp_path / "m")
    grid = skspline.load(tmp_path / "m").to_xarray(like=cube)
    assert grid.u.dims == ("time", "member", "y", "x") and grid.u.units == "K"
    xr.testing.assert_allclose(grid, cube.transpose(*grid.u.dims), atol=1e-8)


def test_a_grid_that_is_read_directly_may_have_an_empty_step():
    cube = xr.DataArray(np.ones((2, 6, 6)), {"time": DAYS[:2], "y": range(6), "x": range(6)})
    with pytest.warns(UserWarning, match="2024-01-02"):
        model = PowellSabinQI().fit_grid(cube.where(cube.time == DAYS[0]))
    assert_allclose(model.predict([[2, 2]]), [[1, np.nan]])


def test_a_loss_with_a_link_has_errors_in_sparse_and_dry_steps(rng):
    X, mean = rng.random((40, 2)), np.array([2, 8, 8, 0])
    rain = rng.gamma(9, mean / 9, (40, 4))
    rain[1:, 2] = np.nan
    model = Regressor(loss="tweedie", **FIXED | {"smoothing": 50})
    found, std = model.fit(X, pd.DataFrame(rain, columns=DAYS[:4])).predict(X, return_std=True)
    assert_allclose(found.mean(axis=0), np.nanmean(rain, axis=0), atol=0.1)
    assert (std[:, 2] > 1).all() and (std[:, 3] < 0.1).all()


def test_steps_go_to_the_workers_of_a_cluster(stations):
    from distributed import Client, get_task_stream

    X, table = stations[0], stations[1][:, :3]
    expected = Regressor(**FIXED).fit(X, table).predict(X, return_std=True)
    local = {"processes": False, "n_workers": 1, "dashboard_address": None}
    with Client(**local), get_task_stream() as stream:
        model = Regressor(**FIXED).fit(X, table)
    assert any("fit-steps" in str(task["key"]) for task in stream.data)
    assert_allclose(model.predict(X, return_std=True), expected)


def test_bad_series_are_explained(stations, model):
    X, table = stations
    with pytest.raises(ValueError, match="nothing to fit"):
        Regressor().fit(X, table * np.nan)
    with pytest.raises(ValueError, match="X has 49 rows and y has 50"):
        Regressor().fit(X[1:], table)
    with pytest.raises(ValueError, match="other steps along 'time'"):
        model.score(X, table[:, ::-1])
