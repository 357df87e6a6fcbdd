"""Strips that are parted by their seams give the surface of the single solve."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skspline import TwoStageEBSplineRegressor as Regressor
from skspline.fitting.solver import panels
from skspline.support.arrays import mesh

NOISE = 0.01
CELLS = np.array([150, 170])


@given(
    tiles=st.sets(st.tuples(st.integers(0, 5), st.integers(0, 5)), min_size=15),
    length=st.integers(1, 4),
)
def test_panels_are_rectangles_that_hold_each_tile_once(tiles, length):
    found = panels.panels(tiles, length)
    assert sorted(tile for panel in found for tile in panel) == sorted(tiles)
    for panel in found:
        first, last = np.array(panel[0]), np.array(panel[-1])
        assert len(panel) == np.prod(last - first + 1)
        assert (first // length == last // length).all()


@pytest.mark.parametrize(
    ("per_cell", "has_roofs", "params"),
    [
        (3, False, {"smoothing": 0.3}),
        (3, True, {"smoothing": 0.05}),
        (30, False, {"smoothing": 0.3, "degree": 2}),
        (8, False, {"smoothing": 0.3, "anisotropy": True}),
    ],
    ids=["rows", "roofs", "sums", "metric"],
)
def test_panels_show_no_seams(rng, monkeypatch, per_cell, has_roofs, params):
    X = rng.random((per_cell * CELLS.prod(), 2)) * CELLS
    X = X[~(has_roofs & (X % [23, 19] < 7).all(axis=1))]
    y = np.sin(X[:, 0] / 7) * np.cos(X[:, 1] / 5) + NOISE * rng.normal(size=len(X))
    solve, sizes = panels.first_guess, []

    def counted(stage, job):
        sizes.append(len(job.strip))
        return solve(stage, job)

    monkeypatch.setattr(panels, "first_guess", counted)
    params = {"spacing": 1, "tension": 0, "anisotropy": False} | params
    tiled = Regressor(**params).fit(X, y)
    assert max(sizes) > 4
    whole = Regressor(tile_size=999, **params).fit(X, y)
    nodes = mesh([np.arange(0.5, n, 0.7) for n in CELLS - 1])
    error = np.std(whole.predict(X) - y)
    assert abs(tiled.predict(nodes) - whole.predict(nodes)).max() < error / 10
