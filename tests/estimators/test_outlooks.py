"""Quantiles, chances and simulations of least squares."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from surfaces import fixed, franke

import skspline
from skspline import TwoStageEBSplineRegressor
from skspline.model import censoring
from skspline.model.outlooks import SCORES


@pytest.fixture(scope="module")
def skewed():
    rng = np.random.default_rng(0)
    X = rng.random((2500, 2))
    first, *again = franke(X) + rng.exponential(0.1, (5, len(X)))
    return TwoStageEBSplineRegressor(**fixed(0.15)).fit(X, first), X, np.array(again)


def test_quantiles_and_draws_have_the_tails_of_the_residuals(skewed):
    model, X, again = skewed
    levels = [0.05, 0.5, 0.99]
    quantiles = model.predict_quantiles(X, levels)
    for values in (again, model.sample_y(X, 8, noise=True).T):
        below = (values[..., None] <= quantiles).mean(axis=(0, 1))
        assert (abs(below - levels) < [0.025, 0.04, 0.006]).all()


def test_maps_agree_with_points(skewed):
    model, at = skewed[0], [[0.5, 0.25]]
    low, high = model.predict_quantiles(at, [0.2, 0.9])[0]
    grid = model.to_xarray(0.25, std="surface", quantiles=[0.2, 0.9], exceedance=high, chunks=3)
    node = grid.sel(x=0.5, y=0.25)
    assert grid.value_quantile.dims == ("quantile", "y", "x")
    assert_allclose(node.value_quantile, [low, high])
    assert_allclose(node.value_exceedance.sel(threshold=high), 0.1)
    assert_allclose(node.value_std, model.predict(at, return_std=True, noise=False)[1])
    assert node.value_std < model.predict(at, return_std=True)[1][0] / 3


@pytest.mark.parametrize("levels", [[0], [0.5, 95], "high", [[0.5]], [np.nan]])
def test_quantiles_are_chances(levels, skewed):
    with pytest.raises(ValueError, match="between 0 and 1"):
        skewed[0].predict_quantiles(skewed[1], levels)


def test_draws_that_are_cut_off_keep_their_mean():
    mean, limits = np.linspace(0, 1, 11), np.array([0, 1])
    centres = censoring.centre(mean, np.full(11, 0.3), limits, SCORES)
    assert_allclose(np.clip(centres[:, None] + 0.3 * SCORES, 0, 1).mean(axis=1), mean, atol=1e-3)


def test_bounded_simulations_have_the_total_of_the_data(rng, tmp_path):
    X = rng.random((400, 2))
    y = np.maximum(np.sin(9 * X[:, 0]) * np.cos(7 * X[:, 1]) - 0.2 + rng.normal(0, 0.1, 400), 0)
    model = TwoStageEBSplineRegressor(0.1, smoothing=0.3, tension=0, anisotropy=False)
    skspline.save(model.set_params(bounds=(0, None)).fit(X, y), tmp_path / "model")
    model = skspline.load(tmp_path / "model")
    assert model.predict(X).mean() > 1.05 * y.mean()
    for noise in (False, True):
        draws = model.sample_y(X, 200, noise=noise)
        assert draws.min() == 0 and draws.mean() == pytest.approx(y.mean(), rel=0.025)
    assert model.predict_quantiles(X, [0.01]).min() == 0
