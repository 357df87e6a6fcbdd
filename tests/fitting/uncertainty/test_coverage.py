"""Intervals that hold at the data and far from them at once."""

import numpy as np
import pytest

from skspline import TwoStageEBSplineRegressor


def held(model, X, y):
    mean, std = model.predict(X, return_std=True)
    return np.mean(abs(y - mean) < 1.96 * std)


@pytest.mark.parametrize("seed", [0, 4])
def test_with_groups_the_noise_on_the_tracks_is_held(seed):
    rng = np.random.default_rng(seed)
    track, (start, end) = rng.integers(0, 8, 700), rng.random((2, 8, 2))
    X = start[track] + rng.random((700, 1)) * (end - start)[track]
    first, again = np.sin(2 * np.pi * X + (1, 4)).mean(axis=1) + rng.normal(0, 0.03, (2, 700))
    assert held(TwoStageEBSplineRegressor().fit(X, first, groups=track), X, again) > 0.9


@pytest.mark.parametrize(("sites", "repeats", "noise"), [(120, 5, 0.02), (20, 40, 0.1)])
def test_repeated_sites_and_the_ground_between_them_are_held(rng, sites, repeats, noise):
    def ground(X):
        return np.sin(sites**0.5 * X[:, 0]) * np.cos(sites**0.5 * X[:, 1])

    X, between = rng.random((sites, 2)).repeat(repeats, axis=0), rng.random((2000, 2))
    first, again = ground(X) + rng.normal(0, noise, (2, len(X)))
    model = TwoStageEBSplineRegressor().fit(X, first)
    assert held(model, X, again) > 0.92 and held(model, between, ground(between)) > 0.85
    assert np.median(model.predict(X, return_std=True)[1]) < 3 * noise
