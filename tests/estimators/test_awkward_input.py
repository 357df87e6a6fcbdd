"""Clouds, types and mistakes as users bring them."""

import _thread
import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import RBFInterpolator
from surfaces import fixed, franke, rmse

from skspline import PowellSabinQI, SibsonThomsonQI
from skspline import TwoStageEBSplineRegressor as Regressor
from skspline.fitting.solver import tiles

every_estimator = pytest.mark.parametrize("kind", [Regressor, PowellSabinQI, SibsonThomsonQI])
RNG = np.random.default_rng(2)
X = RNG.random((150, 2))
Y = franke(X) + 0.02 * RNG.normal(size=150)


@every_estimator
@settings(max_examples=5)
@given(st.floats(-6e6, 6e6), st.floats(2, 5), st.floats(-1e6, 1e6), st.integers(0, 99))
def test_shifts_scalings_order_threads_and_counts(kind, shift, scale, offset, seed):
    rng = np.random.default_rng(seed)
    counts = rng.integers(0, 4, len(X))
    rows = rng.permutation(np.repeat(np.arange(len(X)), counts))
    moved = X * 10**scale + shift
    other = kind(n_jobs=1).fit(moved[rows], offset - 30 * Y[rows]).predict(moved)
    expected = kind(n_jobs=3).fit(X, Y, counts).predict(X)
    np.testing.assert_allclose((offset - other) / 30, expected, atol=1e-7)


@every_estimator
@pytest.mark.parametrize("dtype", [np.float32, np.int32, np.uint16, ">f8"])
def test_types_and_layouts(kind, dtype):
    table = np.asfortranarray(np.c_[X[:, 0], Y + 1, X[:, 1]] * 1000).astype(dtype)[::-1]
    table.flags.writeable = False
    plain, model = np.array(table, dtype=float), kind(**fixed(100))
    expected = model.fit(plain[:, ::2].copy(), plain[:, 1].copy()).predict(plain[:, ::2])
    np.testing.assert_array_equal(
        model.fit(table[:, ::2], table[:, 1]).predict(table[:, ::2]), expected
    )


@every_estimator
@pytest.mark.parametrize("direction", [(1, 0), (0, 1), (1, 0.6)])
def test_points_on_a_line(kind, direction):
    along = np.linspace(0, 1, 60)
    sites = 5 + np.outer(along, direction)
    model = kind(outside="nan").fit(sites, np.sin(3 * along))
    np.testing.assert_allclose(model.predict(sites), np.sin(3 * along), atol=5e-3)
    assert abs(model.set_params(outside="extend").predict(5 + X)).max() <= 1.5


@every_estimator
def test_repeats_of_one_site_give_their_mean(kind):
    np.testing.assert_allclose(kind().fit(np.ones((4, 2)), [1, 2, 3, 6]).predict(X), 3, atol=1e-6)


@every_estimator
def test_gradients_between_tracks_and_high_derivatives(kind):
    sites = np.c_[np.tile(np.linspace(0, 1, 150), 12), np.repeat(np.linspace(0, 1, 12), 150)]
    model = kind().fit(sites, np.c_[np.sin(2 * sites.sum(axis=1)), sites[:, 1]])
    slope = 2 * np.cos(2 * X.sum(axis=1))
    assert rmse(model.gradient(X)[:, 0], np.c_[slope, slope]) < 0.05
    assert not model.derivative(X, (7, 0)).any()
    with pytest.raises(ValueError, match="non-negative"):
        model.derivative(X, (-1, 0))


def awkward_sites(name, rng, count):
    unit = rng.random((count, 2))
    if name.startswith("corridor"):
        angle = float(name.split()[1])
        return unit * [200, 0.5] @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    if name == "patches":
        return unit * 4 + rng.integers(0, 2, (count, 1)) * [3e4, 2e4]
    if name == "density":
        return unit * np.where(np.arange(count) % 2, 8, 0.08)[:, None]
    return unit * 8


@pytest.mark.parametrize(
    "name",
    ["corridor 0", "repeats", "density", "offset"]
    + [pytest.param(name, marks=pytest.mark.slow) for name in ("corridor 0.7", "patches", "stray")],
)
def test_awkward_clouds_are_fitted_as_well_as_by_a_local_rbf(rng, name):
    def f(sites):
        return np.sin(sites[:, 0]) * np.cos(sites[:, 1]) + 1e9 * (name == "offset")

    sites, query = awkward_sites(name, rng, 3000), awkward_sites(name, rng, 600)
    extra = {"stray": [[1e6, -3e5]], "repeats": sites[:1].repeat(5000, axis=0)}.get(name, sites[:0])
    sites = np.vstack([sites, extra])
    y = f(sites) + 0.01 * rng.normal(size=len(sites))
    peers = (RBFInterpolator(sites[:3000], y[:3000], 60, smoothing=s)(query) for s in (1e-3, 0.1))
    model = Regressor().fit(sites, y)
    assert rmse(model.predict(query), f(query)) < 1.15 * min(rmse(p, f(query)) for p in peers)
    assert sys.getsizeof(model.spline_) < 2e7


@every_estimator
@pytest.mark.parametrize(
    ("params", "arguments", "message"),
    [
        ({}, (np.where(X > 0.9, np.nan, X), Y), "X contains NaN, in row"),
        ({}, (X, np.where(Y > 1, np.inf, Y)), "y contains infinity"),
        ({}, (X, Y, -Y), "sample_weight is negative"),
        ({}, (X, np.ma.masked_greater(Y, 1)), "masked"),
        ({}, (X[:, 0], Y), "Expected 2D array"),
        ({}, (X, Y[1:]), "inconsistent numbers"),
        ({}, (np.tile(X, 3), Y), "n_features=6"),
        ({"spacing": 1e-12}, (X, Y), "spacing .* more than fit in memory"),
        ({"spacing": 1e-5, "tile_size": 10**5}, (X, Y), "smaller tile_size"),
        ({"spacing": (1, 2, 3)}, (X, Y), "spacing must be"),
        ({"smoothing": -1}, (X, Y), "smoothing must be"),
        ({"loss": "l1"}, (X, Y), "loss must be"),
    ],
)
def test_a_mistake_is_named_and_leaves_the_old_fit(kind, params, arguments, message):
    model = kind(**fixed(0.2)).fit(X, Y)
    before = model.predict(X)
    with pytest.raises(ValueError, match=message):
        model.set_params(**params).fit(*arguments)
    np.testing.assert_array_equal(model.predict(X), before)


CAPPED = """
import resource, numpy as np, pytest
from skspline import TwoStageEBSplineRegressor as Regressor
X = np.random.default_rng(0).random((50, 2))
model = Regressor(n_jobs=1).fit(X, X[:, 0])
model.to_xarray()
resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))
for request in (
    lambda: model.to_xarray(4e-5),
    lambda: Regressor(1e-3, tile_size=1000).fit(X, X[:, 0]),
    lambda: Regressor(1e-4).fit_function(np.sin, (0, 1, 0, 1)),
):
    pytest.raises(ValueError, request).match("GB")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs an address-space limit")
def test_large_requests_are_refused_under_a_memory_cap():
    subprocess.run(
        [sys.executable, "-c", CAPPED], check=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    )


def refit(model):
    return model.fit(X, Y).predict(X)


@every_estimator
@pytest.mark.filterwarnings("ignore:.*fork")
def test_threads_and_forks(kind, rng):
    model, query = kind(**fixed(0.01)).fit(X, Y), rng.random((200_000, 2))
    with ThreadPoolExecutor(4) as pool:
        for result in pool.map(model.predict, [query] * 4):
            np.testing.assert_array_equal(result, model.predict(query))
    if hasattr(os, "fork"):
        with multiprocessing.get_context("fork").Pool(1) as pool:
            np.testing.assert_array_equal(
                pool.apply_async(refit, [model]).get(60), model.predict(X)
            )


def test_ctrl_c_stops_the_tiles(monkeypatch, rng):
    solved, solve, threads = [], tiles.first_guess, threading.active_count()
    interrupted = []

    def interrupting(stage, job):
        if stage.level == 0:
            solved.extend(job.strip)
            if len(solved) > 20 and not interrupted:
                interrupted.append(_thread.interrupt_main())
        return solve(stage, job)

    monkeypatch.setattr(tiles, "first_guess", interrupting)
    with pytest.raises(KeyboardInterrupt):
        Regressor(**fixed(1 / 448), n_jobs=2).fit(rng.random((9000, 2)), rng.random(9000))
    assert len(solved) < 100  # of 196
    assert threading.active_count() <= threads
