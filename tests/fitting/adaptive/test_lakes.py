"""Gaps with a level rim lie flat, and others bend on."""

import pickle

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from surfaces import in_sectors

import skspline
from skspline import TwoStageEBSplineRegressor
from skspline.fitting.adaptive import lakes
from skspline.fitting.sectors import cutting

CHOSEN = ("spacing", "smoothing", "tension", "anisotropy")


def shore(X, centre=(60, 50)):
    """The distance inland from a lake that is no disc."""
    x, y = (X - centre).T
    return np.hypot(x, 1.3 * y) - 28 - 4 * np.sin(3 * np.arctan2(y, x))


def valley(X):
    inland = np.maximum(shore(X), 0)
    return 50 + 5 * np.tanh(inland / 12) + 0.05 * X[:, 0] * np.tanh(inland / 25) ** 2


def survey(rng, ground, n=2500, noise=0.04):
    X = rng.random((n, 2)) * (120, 100)
    water = X[shore(X) < -3]
    X = X[shore(X) > 0]
    return X, ground(X) + rng.normal(0, noise, len(X)), water


@pytest.fixture(scope="module")
def lake():
    X, z, water = survey(np.random.default_rng(0), valley)
    return X, z, water, TwoStageEBSplineRegressor().fit(X, z)


def passed_back(model, **others):
    return TwoStageEBSplineRegressor(**{k: getattr(model, f"{k}_") for k in CHOSEN}, **others)


def test_a_lake_lies_at_its_shore_within_its_errors(lake):
    *_, water, model = lake
    height, std = model.predict(water, return_std=True)
    assert abs(height - 50).max() < 0.6
    assert np.mean(abs(height - 50) < 1.96 * std) > 0.9


def test_plain_numbers_keep_their_meaning_and_adaptive_waives_it(lake):
    X, z, water, model = lake
    plain = passed_back(model).set_params(tension=float(model.tension_))
    assert plain.fit(X, z).predict(water).min() < 48.5
    assert passed_back(model, adaptive=False).fit(X, z).predict(water).min() < 48.5
    assert plain.set_params(adaptive=True).fit(X, z).predict(water).min() > 49.4


def test_fitted_parameters_repeat_it_after_cloning_pickling_and_saving(lake, tmp_path):
    X, z, water, model = lake
    skspline.save(model, tmp_path / "m")
    for source in (model, skspline.load(tmp_path / "m"), pickle.loads(pickle.dumps(model))):
        again = clone(passed_back(source)).fit(X, z)
        assert again.cv_error_ is None
        assert_allclose(again.predict(water), model.predict(water), atol=1e-9)


def test_dask_and_each_of_several_outputs_find_the_same_lake(lake):
    X, z, water, model = lake
    lazy = passed_back(model).fit(da.from_array(X, (700, 2)), da.from_array(z, 700))
    assert_allclose(lazy.predict(water), model.predict(water), atol=1e-6)
    # Upside down it is a hill with a hole in its top, which goes on rising.
    both = passed_back(model).fit(X, np.column_stack([-z, z])).predict(water)
    assert_allclose(both[:, 1], model.predict(water), atol=0.01)
    assert both[:, 0].max() > -48.5


def test_a_hole_in_the_side_of_a_hollow_bends_on(rng):
    def hollow(X):
        return 10 * np.cos(np.hypot(*(X - (72, 56)).T) / 25 + np.pi) + 0.2 * np.sin(X[:, 0] / 2)

    X, z, hole = survey(rng, hollow)
    found = TwoStageEBSplineRegressor().fit(X, z).predict(hole)
    assert found.min() < z.min() - 0.5
    assert np.sqrt(np.mean((found - hollow(hole)) ** 2)) < 0.8


def test_a_river_falls_with_its_banks_through_sectors(rng, monkeypatch):
    def ground(X):
        inland = np.maximum(abs(X[:, 1] - 96 - 10 * np.sin(X[:, 0] / 60)) - 11, 0)
        return 0.002 * X[:, 0] + 4 * np.tanh(inland / 10), inland

    monkeypatch.setattr(lakes, "FEW_CELLS", 0)
    X = rng.random((110_000, 2)) * (384, 192)
    z, inland = ground(X)
    given = X[inland > 0], z[inland > 0] + rng.normal(0, 0.03, np.sum(inland > 0))
    water, level = X[inland == 0], z[inland == 0]
    model = TwoStageEBSplineRegressor(1, smoothing=0.3, tension=0, anisotropy=False, adaptive=True)
    whole = model.fit(*given).predict(water)
    assert abs(whole - level).max() < 0.6
    monkeypatch.setattr(cutting, "WHOLE_CELLS", 2**14)
    monkeypatch.setattr(cutting, "SECTOR_TILES", 4)
    assert abs(passed_back(model).fit(*given).predict(water) - whole).max() < 0.1


def test_levelling_a_lake_leaves_a_far_and_wide_gap_as_it_was(rng):
    X = rng.random((110_000, 2)) * (384, 192)
    inland, from_gap = np.hypot(*(X - (40, 50)).T) - 18, np.hypot(*(X - (290, 96)).T) - 70
    z = 4 * np.tanh(np.maximum(inland, 0) / 8) + 0.05 * np.maximum(X[:, 0] - 120, 0)
    has_point = (inland > 0) & (from_gap > 0)
    given = X[has_point], z[has_point] + rng.normal(0, 0.03, has_point.sum())
    model = TwoStageEBSplineRegressor(1, smoothing=0.05, tension=0, anisotropy=False, adaptive=True)
    errors = abs(model.fit(*given).predict(X) - z)
    assert errors[inland < 0].max() < 0.6
    assert errors[from_gap < 0].max() < 0.6


def test_a_large_solve_of_dense_data_sees_small_ponds(rng, monkeypatch):
    monkeypatch.setattr(lakes, "FEW_CELLS", 0)
    monkeypatch.setattr(lakes, "MOST_PIXELS", 2**8)
    X = rng.random((25_000, 2)) * 128
    inland = np.hypot(*(X - 60).T) - 10
    z = 4 * np.tanh(np.maximum(inland, 0) / 8) + rng.normal(0, 0.03, len(X))
    model = TwoStageEBSplineRegressor(1, smoothing=0.05, tension=0, anisotropy=False, adaptive=True)
    assert model.fit(X[inland > 0], z[inland > 0]).predict(X[inland < 0]).min() > -0.6


@pytest.mark.parametrize(("centre", "radius"), [((170, 160), 42), ((140, 100), 9)])
def test_levelling_leaves_no_seam_between_sectors(rng, monkeypatch, centre, radius):
    X = rng.random((200_000, 2)) * 320
    inland = np.hypot(*(X - centre).T) - radius
    bank = np.tanh(np.maximum(inland, 0) / 8)
    z = bank * (4 + bank * np.sin(X[:, 0] / 2) * np.cos(X[:, 1] / 3) / 4)
    given = X[inland > 0], z[inland > 0] + rng.normal(0, 0.03, np.sum(inland > 0))
    model = TwoStageEBSplineRegressor(1, smoothing=0.03, tension=0, anisotropy=False, adaptive=True)
    whole = model.fit(*given).predict(X)
    assert whole.min() > -0.6
    in_sectors(monkeypatch)
    assert abs(passed_back(model).fit(*given).predict(X) - whole).max() < 0.003
