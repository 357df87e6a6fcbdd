"""Robust fits on awkward data, and the honesty of ``cv_error_``."""

import dask
import dask.array as da
import numpy as np
import pytest

import skspline
from skspline import TwoStageEBSplineRegressor
from skspline.fitting.points import summary
from skspline.fitting.tuning import choose

QUERY = np.random.default_rng(1).uniform(0.05, 0.95, (2000, 2))


def wave(X):
    return np.sin(3 * X[:, 0]) * np.cos(2 * X[:, 1])


def rmse(a, b):
    return np.sqrt(np.mean((a - b) ** 2))


def robust(spacing=0.15, **parameters):
    return TwoStageEBSplineRegressor(spacing, loss="tukey", anisotropy=False, **parameters)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["largest float", "all sizes", "a third", "a patch"])
def test_outliers_of_any_size(rng, kind):
    X = rng.random((1000, 2))
    wrong, size = {
        "largest float": (rng.random(1000) < 0.02, -np.finfo(float).max),
        "all sizes": (rng.random(1000) < 0.08, 10 ** rng.uniform(0.5, 38, 1000)),
        "a third": (rng.random(1000) < 0.33, 9.97e36),
        "a patch": (np.hypot(*(X - 0.5).T) < 0.12, -9999),
    }[kind]
    y = np.where(wrong, size, wave(X) + rng.normal(0, 0.01, 1000))
    model = robust().fit(X, y)
    assert rmse(model.predict(QUERY), wave(QUERY)) < 0.005
    assert model.cv_error_ < 0.015
    assert (model.find_outliers(X, y) == wrong).all()


def test_inverse_variances_widen_the_threshold_of_light_points(rng, tmp_path):
    X, deviation = rng.random((1000, 2)), 10 ** rng.uniform(-2, 0, 1000)
    wrong = np.arange(1000) % 50 == 0
    y, weight = wave(X) + deviation * (rng.normal(size=1000) + 60 * wrong), deviation**-2
    skspline.save(robust().fit(X, y, weight), tmp_path / "m")
    model = skspline.load(tmp_path / "m")
    assert (model.find_outliers(X, y, weight) == wrong).all()
    with pytest.warns(UserWarning, match="Pass sample_weight"):
        model.find_outliers(X, y)


def test_counts_as_weights_are_repeats(rng):
    X, counts = rng.random((400, 2)), rng.integers(1, 6, 400)
    y = wave(X) + rng.normal(0, 0.02, 400) + (rng.random(400) < 0.03)
    repeated = robust().fit(X.repeat(counts, 0), y.repeat(counts)).predict(QUERY)
    np.testing.assert_allclose(robust().fit(X, y, counts).predict(QUERY), repeated, atol=1e-7)


def test_the_edges_of_roofs_are_no_outliers(rng):
    X = rng.random((1500, 2))
    y = wave(X) + 5 * (abs(X - 0.4) < 0.15).all(axis=1) + rng.normal(0, 0.05, len(X))
    assert robust("auto").fit(X, y).find_outliers(X, y).sum() <= 5


def test_cv_error_counts_the_steps_that_a_robust_fit_cannot_follow(rng):
    def town(X):
        return wave(X) + 5 * (abs(X - 0.4) < 0.06).all(axis=1) + rng.normal(0, 0.05, len(X))

    X = rng.random((1500, 2))
    model = robust(0.04, smoothing=0.1, tension=0).fit(X, town(X))
    assert model.cv_error_ == pytest.approx(rmse(model.predict(QUERY), town(QUERY)), rel=0.4)


@pytest.mark.parametrize("few", [200_000, 1000], ids=["held whole", "sampled"])
def test_cv_error_includes_the_scatter_of_repeats(rng, monkeypatch, few):
    monkeypatch.setattr(summary, "FEW_POINTS", few)
    X = rng.random((200, 2)).repeat(10, axis=0)
    model = TwoStageEBSplineRegressor(0.2).fit(X, wave(X) + rng.normal(0, 0.1, 2000))
    assert model.cv_error_ == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize("domain", [None, "hull"])
def test_a_large_cloud_is_read_at_most_eight_times(rng, domain):
    count, reads = int(1.1 * max(summary.FEW_POINTS, choose.MOST_SITES)), []
    X, wrong = rng.random((count, 2)), rng.random(count) < 0.03
    y = wave(X) + rng.normal(0, 0.01, count) + wrong * 10 ** rng.uniform(-0.5, 4, count)
    lazy = da.from_delayed(dask.delayed(lambda: reads.append(1) or X)(), X.shape, float)
    model = robust(0.05 if domain else "auto", domain=domain).fit(lazy, y)
    assert len(reads) <= 8
    assert rmse(model.predict(QUERY), wave(QUERY)) < 1e-3
    assert (model.find_outliers(X, y) == wrong).all()
