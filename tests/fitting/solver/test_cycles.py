"""Tiles give the surface of the single solve, in gaps too."""

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from surfaces import franke

from skspline import TwoStageEBSplineRegressor as Regressor
from skspline.fitting.solver import cycles
from skspline.support.arrays import mesh

NODES = mesh([np.linspace(0.01, 0.99, 120)] * 2)
NOISE = 0.01
CRESCENT = shapely.Point(0.5, 0.5).buffer(0.5) - shapely.Point(0.7, 0.55).buffer(0.35)


def with_lakes(rng, n=5000):
    X = rng.random((n, 2))
    for centre in rng.random((3, 2)):
        X = X[np.hypot(*(X - centre).T) > 0.2]
    return X, franke(X) + NOISE * rng.normal(size=len(X))


def departure(X, y, where=NODES, tile_size=16, **params):
    """The largest distance between the tiled fit and the single solve."""
    params = {"spacing": 1 / 70, "tension": 0, "anisotropy": False} | params
    tiled, whole = (Regressor(tile_size=size, **params).fit(X, y) for size in (tile_size, 999))
    return abs(tiled.predict(where) - whole.predict(where)).max()


@settings(max_examples=6)
@given(
    seed=st.integers(0, 999),
    smoothing=st.sampled_from([1e-4, 0.05, 30]),
    tension=st.sampled_from([0, 1]),
    anisotropy=st.booleans(),
)
def test_lakes_show_no_seams(seed, smoothing, tension, anisotropy):
    X, y = with_lakes(np.random.default_rng(seed))
    assert departure(X, y, smoothing=smoothing, tension=tension, anisotropy=anisotropy) < NOISE / 10


@pytest.mark.parametrize(
    "params",
    [
        {"domain": CRESCENT},
        {"faults": shapely.LineString([(0.1, 0.2), (0.6, 0.5), (0.7, 0.9)]), "domain": CRESCENT},
        {"degree": 2, "tile_size": 7, "halo": 0},
    ],
    ids=lambda params: "-".join(params),
)
def test_other_kinds_of_fit_show_no_seams(rng, params):
    X, y = with_lakes(rng)
    inside, nodes = (shapely.contains_xy(CRESCENT, *points.T) for points in (X, NODES))
    assert departure(X[inside], y[inside], NODES[nodes], smoothing=0.05, **params) < NOISE / 10


def test_the_pilot_leaves_no_seams_in_the_metric(rng):
    X, y = with_lakes(rng)
    assert departure(X, y, smoothing=0.05, anisotropy=True) < 1e-4 * np.ptp(y)


def test_bounds_show_no_seams(rng):
    X, y = with_lakes(rng)
    assert departure(X, y, smoothing=0.05, bounds=(0.2, 0.8)) < NOISE / 10


@pytest.mark.parametrize("ndim", [1, 3])
def test_other_dimensions_show_no_seams(rng, ndim):
    X = rng.random((1500, ndim))
    X = X[abs(X[:, 0] - 0.5) > 0.2]
    where, spacing = rng.uniform(0.05, 0.95, (3000, ndim)), 1 / (300 if ndim == 1 else 13)
    y = np.sin(5 * X).sum(axis=1) + NOISE * rng.normal(size=len(X))
    assert departure(X, y, where, 6, spacing=spacing, smoothing=0.1) < NOISE / 10


@pytest.mark.parametrize(("noise", "smoothing"), [(0.002, 0.01), (0, 1e-5)])
def test_drill_holes_show_no_seams(rng, noise, smoothing):
    """The first takes thin margins and a rough pilot; the second is too exact for either."""
    X = np.column_stack([rng.random((40, 2)).repeat(100, axis=0), rng.random(4000)])
    y = np.sin(5 * X).sum(axis=1) + noise * rng.normal(size=len(X))
    where = rng.uniform(X.min(axis=0), X.max(axis=0), (3000, 3))
    params = {"spacing": 1 / 12, "smoothing": smoothing, "anisotropy": True}
    assert departure(X, y, where, 6, **params) < 2e-4


@pytest.mark.parametrize("smoothing", [1e-5, 0.1, 10])
def test_dense_data_around_one_hole_show_no_seams(rng, smoothing):
    X = rng.random((100_000, 2))
    X = X[np.hypot(*(X - 0.2).T) > 0.1]
    y = franke(X) + NOISE * rng.normal(size=len(X))
    assert departure(X, y, spacing=0.01, smoothing=smoothing) < NOISE / 10


def test_exact_data_with_next_to_no_smoothing_converge(rng):
    X = rng.random((10_000, 2))
    X = X[np.hypot(*(X - 0.5).T) > 0.2]
    assert departure(X, franke(X), smoothing=1e-7) < 1e-6


@pytest.mark.parametrize(("n", "smoothing"), [(100_000, 1), (6000, 10)], ids=["dense", "even"])
def test_data_without_gaps_need_no_cycle(rng, monkeypatch, n, smoothing):
    monkeypatch.setattr(cycles.Cycles, "solve", None)
    X = rng.random((n, 2))
    y = franke(X) + NOISE * rng.normal(size=n)
    assert departure(X, y, smoothing=smoothing) < NOISE / 10


def test_exact_dense_data_need_no_cycle_and_noisy_ones_get_them(rng, monkeypatch):
    X = rng.random((50_000, 2))
    assert departure(X, rng.normal(size=len(X)), X, smoothing=1e-7) < 1e-5
    monkeypatch.setattr(cycles.Cycles, "solve", None)
    assert departure(X, np.sin(X[:, 0] / 9) + X[:, 1], smoothing=1e-7) < 1e-8


def test_a_metric_leaves_no_seams_in_dense_data(rng):
    X = rng.random((50_000, 2))
    y = np.sin(5 * X[:, 0]) * X[:, 1]
    params = {"spacing": 1 / 70, "smoothing": 1.5, "tension": 0, "anisotropy": True}
    error = np.std(Regressor(**params).fit(X, y).predict(X) - y)
    assert departure(X, y, X, **params) < error / 10


def test_not_converging_is_never_silent(rng, monkeypatch):
    X, y = with_lakes(rng)
    model = Regressor(1 / 70, smoothing=0.05, tension=0, anisotropy=False, tile_size=8, halo=0)
    monkeypatch.setattr(cycles, "MOST_CYCLES", 1)
    with pytest.raises(np.linalg.LinAlgError, match="did not converge"):
        model.fit(X, y)
    monkeypatch.setattr(cycles, "MOST_CYCLES", 2)
    with pytest.warns(RuntimeWarning, match="did not quite converge"):
        model.fit(X, y)


def test_lone_points_at_the_edge_of_fine_tiles_converge(rng, monkeypatch):
    """Only the towns get the finest level, and some of the lone points fall on its last cells."""
    towns = rng.random((25, 2)).repeat(40, axis=0) + 0.004 * rng.normal(size=(1000, 2))
    X = np.vstack([rng.random((2500, 2)), towns]).clip(0, 1)
    y = franke(X) + NOISE * rng.normal(size=len(X))
    monkeypatch.setattr(cycles, "MOST_CYCLES", 12)
    model = Regressor(spacing=1 / 700, smoothing=1e-4, tension=0.25, anisotropy=False).fit(X, y)
    assert abs(model.predict(NODES) - franke(NODES)).max() < 10 * NOISE
