"""A constant for each group, and values that are angles."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from surfaces import fixed, franke

import skspline
from skspline import TwoStageEBSplineRegressor


def turn(angles):
    return (angles + 180) % 360 - 180


@pytest.mark.parametrize("loss", ["squared", "tukey"])
def test_offsets_of_side_by_side_lines_take_none_of_the_slope(loss, rng, tmp_path):
    line, offset = rng.integers(0, 20, 6000), rng.normal(0, 0.2, 20)
    X, offset = (
        np.c_[line + 1.4 * rng.random(6000), 20 * rng.random(6000)] / 20,
        offset - offset.mean(),
    )
    truth = 30 * X[:, 0] + franke(X)
    y = truth + offset[line] + rng.normal(0, 0.02, 6000)
    y[::50] += np.geomspace(0.5, 1e6, 120) * (loss == "tukey")
    model = TwoStageEBSplineRegressor(**fixed(0.06), offsets=True, loss=loss)
    skspline.save(model.fit(X, y, groups=[f"L{own:02}" for own in line]), tmp_path / "model")
    model = skspline.load(tmp_path / "model")
    assert list(model.offsets_) == [f"L{own:02}" for own in range(20)]
    assert_allclose(list(model.offsets_.values()), offset, atol=0.02)
    assert np.sqrt(np.mean((model.predict(X) - truth) ** 2)) < 0.015


def test_directions_cross_north(rng):
    X = rng.random((800, 2))
    truth = 330 + 60 * X[:, 0]
    first, again = rng.normal(truth, 5, (2, 800)) % 360
    model = TwoStageEBSplineRegressor(0.25, smoothing=1, tension=0, anisotropy=False, period=360)
    mean, std = model.fit(X, first).predict(X, return_std=True)
    assert 0 <= mean.min() < mean.max() < 360 and abs(turn(mean - truth)).max() < 4
    assert np.mean(abs(turn(again - mean)) < 1.96 * std) == pytest.approx(0.95, abs=0.03)
    assert turn(model.sample_y(X, 5, noise=True).T - mean).std() == pytest.approx(5, rel=0.15)
    assert np.median(model.gradient(X)[:, 0]) == pytest.approx(60, rel=0.1)
    assert_allclose(turn(model.predict(np.vstack(model.contours(0)))), 0, atol=1e-6)
    assert model.score(X, again) > 0.85
    with pytest.raises(ValueError, match="no direction exceeds"):
        model.to_xarray(exceedance=[10])


def test_a_series_of_directions_about_a_vortex(rng):
    X = rng.uniform(-1, 1, (400, 2))
    around = np.degrees(np.arctan2(X[:, 1], X[:, 0]))
    days = {"time": pd.date_range("2020", periods=2)}
    y = xr.DataArray(np.c_[around, around + 90], days, ("site", "time"), "wind")
    grid = TwoStageEBSplineRegressor(**fixed(0.2), period=360).fit(X, y).to_xarray(0.5).wind
    assert grid.dims == ("time", "y", "x")
    assert_allclose(grid.sel(x=-0.5, y=0.5), [135, 225], atol=2)
