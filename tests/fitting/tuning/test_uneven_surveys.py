"""Automatic parameters for sites in clusters, on tracks, and around wide gaps."""

import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator
from surfaces import fixed, rmse

from skspline import TwoStageEBSplineRegressor as Regressor


def ground(rng):
    """A random surface with detail at all scales."""
    frequency, angle = np.geomspace(2, 400, 300), rng.uniform(0, 2 * np.pi, 300)
    waves = frequency * [np.cos(angle), np.sin(angle)]
    phase = rng.uniform(0, 2 * np.pi, 300)
    return lambda X: np.sin(X @ waves + phase) @ frequency**-0.9


def clusters(rng):
    """Towns of stations, most of which stand beside another."""
    towns = rng.random((30, 2))[rng.integers(30, size=450)]
    stations = towns + rng.choice([0.01, 0.08], (450, 1)) * rng.normal(size=(450, 2))
    return stations[rng.integers(450, size=1400)] + 1e-6 * rng.normal(size=(1400, 2))


def tracks(rng):
    start, end = rng.random((2, 12, 1, 2))
    return (start + (end - start) * rng.random((12, 80, 1))).reshape(-1, 2)


def ratio_to_radial_functions(rng, survey):
    X = rng.permutation(survey(rng))
    y, new = ground(rng)(X), len(X) // 4
    kernels = "linear", "thin_plate_spline"
    peers = [RBFInterpolator(X[new:], y[new:], kernel=k, smoothing=1e-9) for k in kernels]
    error = rmse(Regressor(anisotropy=False).fit(X[new:], y[new:]).predict(X[:new]), y[:new])
    return error / min(rmse(peer(X[:new]), y[:new]) for peer in peers)


@pytest.mark.parametrize("survey", [clusters, tracks])
def test_detail_among_close_sites_is_kept(rng, survey):
    assert ratio_to_radial_functions(rng, survey) < 1.2


def test_a_common_direction_is_carried_across_a_wide_gap(rng):
    def ridges(X):
        return np.sin(12 * (X[:, 0] + X[:, 1]))

    X = rng.random((6000, 2))
    gap = np.hypot(*(X - 0.5).T) < 0.3
    errors = []
    for anisotropy in (False, True):
        model = Regressor(**fixed(0.01, 0.05) | {"anisotropy": anisotropy})
        errors.append(rmse(model.fit(X[~gap], ridges(X[~gap])).predict(X[gap]), ridges(X[gap])))
    assert errors[1] < 0.3 * errors[0]


def test_cells_narrow_along_the_rough_axis(rng):
    X = rng.random((3000, 3))
    y = X[:, 0] * X[:, 1] + np.sin(40 * X[:, 2]) + 0.05 * rng.normal(size=len(X))
    model = Regressor().fit(X, y)
    assert model.spacing_[2] < model.spacing_[:2].min() / 3
    assert model.cv_error_ < 0.07


def test_close_stations_that_disagree_raise_no_spikes():
    """Repeated visits reward a fit that interpolates, which needs cells that part the stations."""
    rng = np.random.default_rng(2)

    def step(X):
        return np.tanh(20 * (X.sum(axis=1) - 1))

    stations = rng.random((800, 2))
    stations[:30] = stations[30:60] + 3e-4 * rng.normal(size=(30, 2))
    y, visits = step(stations) + 0.1 * rng.normal(size=800), rng.integers(800, size=2400)
    X = stations[visits] + 1e-7 * rng.normal(size=(2400, 2))
    model = Regressor(anisotropy=False).fit(X, y[visits])
    near = (stations[:30, None] + rng.uniform(-0.01, 0.01, (30, 400, 2))).reshape(-1, 2).clip(0, 1)
    assert rmse(model.predict(near), step(near)) < 0.3
