"""Walls that do not ring, calm ground beside them, and waves and peaks that are left alone."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from surfaces import in_sectors

from skspline import TwoStageEBSplineRegressor
from skspline.fitting.problem import Adaptation
from skspline.model import per_output


def house(X, height=6):
    turned = (X - 15) @ [[0.9, 0.44], [-0.44, 0.9]]
    return height * (abs(turned) < (7, 4)).all(axis=1), abs(abs(turned) - (7, 4)).min(axis=1)


@pytest.fixture(scope="module")
def town():
    rng = np.random.default_rng(1)
    X = 30 * rng.random((4000, 2))
    z = house(X)[0] + rng.normal(0, 0.03, len(X))
    return X, z, 30 * rng.random((20_000, 2)), TwoStageEBSplineRegressor().fit(X, z)


def test_a_wall_does_not_ring_and_stays_steep(town):
    X, z, probes, model = town
    found, (truth, from_wall) = model.predict(probes), house(probes)
    assert found.min() > -0.2 and found.max() < 6.2
    assert abs(found - truth)[from_wall > 1.2].max() < 0.4
    assert TwoStageEBSplineRegressor(adaptive=False).fit(X, z).predict(probes).min() < -0.5


def test_calm_ground_is_smoothed_more_than_the_walls_allow(town):
    X, z, probes, model = town
    calm = probes[np.hypot(*(probes - 15).T) > 12]
    even = TwoStageEBSplineRegressor(adaptive=False).fit(X, z)
    assert model.predict(calm).std() < 0.75 * even.predict(calm).std()


def test_tiles_on_dask_give_the_same_walls(town):
    X, z, probes, model = town
    names = "spacing", "smoothing", "tension", "anisotropy"
    again = TwoStageEBSplineRegressor(**{k: getattr(model, f"{k}_") for k in names}, tile_size=32)
    local = again.fit(X, z).predict(probes)
    assert local.min() > -0.2 and np.quantile(abs(local - model.predict(probes)), 0.99) < 0.05
    lazy = again.fit(da.from_array(X, (1500, 2)), da.from_array(z, 1500))
    assert_allclose(lazy.predict(probes), local, atol=1e-6)


def test_a_step_on_a_line_does_not_ring(rng):
    x = rng.random((1500, 1))
    model = TwoStageEBSplineRegressor().fit(x, (x[:, 0] > 0.4) + rng.normal(0, 0.005, 1500))
    found = model.predict(np.linspace(0, 1, 5000)[:, None])
    assert found.min() > -0.03 and found.max() < 1.03


@pytest.mark.parametrize("shape", ["wave", "peak"])
def test_smooth_extremes_keep_their_height(rng, shape):
    def ground(X):
        if shape == "wave":
            return np.sin(25 * X[:, 0])
        return np.exp(-((X - 0.5) ** 2).sum(axis=1) / 0.004)

    X = rng.random((3000, 2))
    model = TwoStageEBSplineRegressor().fit(X, ground(X) + rng.normal(0, 0.003, len(X)))
    top = np.array([[4.5 * np.pi / 25 if shape == "wave" else 0.5, 0.5]])
    assert model.predict(top) == pytest.approx(1, abs=0.02)


def test_walls_along_the_edges_of_sectors_are_those_of_the_whole(rng, monkeypatch):
    X = 256 * rng.random((130_000, 2))
    z = rng.normal(0, 0.03, len(X))
    for centre in [(60, 113), (143, 40), (200, 141), (115, 200)]:
        z += 5 * (abs(X - centre).max(axis=1) < 15)
    tension = per_output.adapted(0.0, np.array(Adaptation(least_step=0.8)))
    model = TwoStageEBSplineRegressor(1, smoothing=0.03, tension=tension, anisotropy=False)
    whole = model.fit(X, z).predict(X)
    in_sectors(monkeypatch)
    assert_allclose(model.fit(X, z).predict(X), whole, atol=0.003)
