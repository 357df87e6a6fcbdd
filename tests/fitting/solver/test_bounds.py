"""Bounds hold in the spline itself, and the fit is the best one that keeps them."""

import dask.array as da
import numpy as np
import pytest
import shapely
import xarray as xr
from scipy.interpolate import BSpline
from scipy.optimize import lsq_linear
from surfaces import rmse

import skspline
from skspline import PowellSabinQI, SibsonThomsonQI, TwoStageEBSplineRegressor
from skspline.support.arrays import mesh

every = pytest.mark.parametrize(
    "estimator", [TwoStageEBSplineRegressor, PowellSabinQI, SibsonThomsonQI]
)
FIXED = {"smoothing": 0.01, "tension": 0, "anisotropy": False}
INSIDE, AROUND = (mesh([np.linspace(*ends, 150)] * 2) for ends in ((0, 1), (-0.3, 1.3)))


def shower(X):
    return np.maximum(0, 30 - 500 * ((X - [0.8, 0.4]) ** 2).sum(axis=1))


@every
def test_rain_is_never_negative_and_no_less_accurate(estimator, rng, tmp_path):
    X = rng.random((400, 2))
    free, bounded = (estimator(bounds=b).fit(X, shower(X)) for b in (None, (0, None)))
    assert free.predict(INSIDE).min() < -0.01
    errors = [rmse(model.predict(INSIDE), shower(INSIDE)) for model in (bounded, free)]
    assert errors[0] < 1.05 * errors[1]
    skspline.save(bounded, tmp_path / "rain")
    for model in (bounded, skspline.load(tmp_path / "rain")):
        assert model.spline_(AROUND).min() >= 0
        assert model.spline_(INSIDE).min() < 1e-3  # it rests on the bound, and is not lifted


@every
def test_a_bounded_surface_has_no_kink(estimator, rng):
    X = rng.random((500, 2))
    model = estimator(0.05, bounds=(0, 20), **FIXED).fit(X, shower(X))
    assert 19.9 < model.predict(INSIDE).max() <= 20

    def largest_jump_in_slope(count):
        """From the predictions themselves, in which a clip would leave a kink."""
        line = np.column_stack([np.linspace(0.3, 0.99, count), np.full(count, 0.41)])
        return abs(np.diff(model.predict(line), 2)).max() * count

    assert largest_jump_in_slope(20_000) < 0.15 * largest_jump_in_slope(2000)


def test_the_fit_is_the_constrained_minimum(rng):
    x, smoothing = rng.random(80), 0.02
    y, knots = np.sign(np.sin(9 * x)), np.linspace(0, 1, 21)
    model = TwoStageEBSplineRegressor(knots=knots, smoothing=smoothing, tension=0, bounds=(-1, 0.9))
    basis = BSpline(np.arange(-3, 24) / 20, np.eye(23), 3)
    nodes, weights = np.polynomial.legendre.leggauss(2)
    sites = (np.arange(20)[:, None] + (nodes + 1) / 2).ravel() / 20
    curvature = np.sqrt(smoothing * np.tile(weights / 2, 20))[:, None] * basis(sites, 2) / 20**2
    best = lsq_linear(np.vstack([basis(x), curvature]), np.pad(y, (0, 40)), (-1, 0.9), "bvls").x
    np.testing.assert_allclose(
        model.fit(x[:, None], y).predict(x[:, None]), basis(x) @ best, atol=5e-4
    )


@pytest.mark.parametrize("slack", [0.0, 0.05])
def test_large_cells_do_not_make_bounds_bind(rng, slack):
    X = rng.random((300, 2))
    model = TwoStageEBSplineRegressor(bounds=(-slack, 1 + slack)).fit(X, X[:, 0])
    assert abs(model.predict(X) - X[:, 0]).max() < (1e-6 if slack else 0.01)


@pytest.mark.parametrize("missing", [False, True])
def test_each_output_has_its_own_bounds(rng, missing):
    X = rng.random((600, 2))
    Y = np.column_stack([shower(X), -shower(X), shower(X)])
    Y[:missing, 0] = np.nan
    model = TwoStageEBSplineRegressor(0.05, bounds=[(0, None), (-10, 0), None], **FIXED).fit(X, Y)
    low, high = (end(model.predict(AROUND), axis=0) for end in (np.min, np.max))
    assert low[0] >= 0 and high[0] > 29
    assert -10 <= low[1] < -9.9 and high[1] <= 0
    assert low[2] < -0.01


@pytest.mark.parametrize(
    "params",
    [
        {
            "spacing": 0.01,
            "tile_size": 16,
            "domain": shapely.box(0, 0, 1, 1) - shapely.box(0.7, 0.4, 0.705, 1),
        },
        {"spacing": 0.1, "smoothing": 0, "domain": "hull"},
    ],
)
def test_bounds_hold_on_coarse_levels_and_outer_b_splines(rng, params):
    X = rng.random((3000, 2))
    X = X[(abs(X[:, 0] - 0.7) > 0.01) & (X[:, 0] > 0.6 * bool(params.get("smoothing", 1)))]
    model = TwoStageEBSplineRegressor(bounds=(0, 25), **FIXED | params).fit(X, shower(X))
    values = model.spline_(AROUND)
    assert values.min() >= 0 and 24.9 < values.max() <= 25
    free = model.set_params(bounds=None).fit(X, shower(X)).spline_(AROUND)
    assert free.min() < -0.1 and free.max() > 26


def test_dask_gives_the_same_bounded_fit(rng):
    X = rng.random((1000, 2))
    model = TwoStageEBSplineRegressor(0.03, bounds=(0, None), tile_size=18, **FIXED)
    expected = model.fit(X, shower(X)).predict(INSIDE)
    model.fit(da.from_array(X, (300, 2)), shower(X))
    np.testing.assert_allclose(model.predict(INSIDE), expected, atol=1e-9)
    # Neither is the free fit, nor that cut off.
    free = model.set_params(bounds=None).fit(X, shower(X)).predict(INSIDE)
    assert expected.min() >= 0 and abs(expected - np.maximum(free, 0)).max() > 0.05


def test_bounds_hold_outside_the_domain_if_all_values_pass_them(rng):
    X = rng.random((200, 2))
    model = TwoStageEBSplineRegressor(0.25, bounds=(None, -3), **FIXED).fit(X, X[:, 0])
    assert model.predict(AROUND).max() <= -3


def test_constant_values_on_a_bound_raise_no_warning(rng, recwarn):
    model = TwoStageEBSplineRegressor(bounds=(0, None)).fit(rng.random((30, 2)), np.zeros(30))
    assert not recwarn.list and model.predict(INSIDE).max() < 1e-9


@every
@pytest.mark.parametrize("chunked", [False, True])
def test_grids_are_bounded_too(estimator, chunked):
    axis = np.linspace(0, 1, 21)
    values = shower(mesh([axis, axis])).reshape(21, 21)
    grid = xr.DataArray(values, {"x": axis, "y": axis})
    model = estimator(bounds=(0, None)).fit_grid(grid.chunk(8) if chunked else grid)
    assert model.predict(INSIDE).min() >= 0
    assert rmse(model.predict(INSIDE), shower(INSIDE)) < 0.5


@pytest.mark.parametrize(
    "bounds", [0, (1, 0), (0, 0), (0, np.nan), ("a", 1), (0, 1, 2), [(0, 1)] * 2]
)
def test_bad_bounds_are_refused(rng, bounds):
    with pytest.raises(ValueError, match="bounds"):
        TwoStageEBSplineRegressor(bounds=bounds).fit(rng.random((20, 2)), rng.random(20))
