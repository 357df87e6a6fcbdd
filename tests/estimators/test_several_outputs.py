"""Each of several outputs is fitted as it would be alone, and its parameters can be passed back."""

import pickle

import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from sklearn.base import clone
from surfaces import fixed

import skspline
from skspline import TwoStageEBSplineRegressor as Regressor
from skspline.fitting.solver.levels import Plan

FOUR = ("spacing", "smoothing", "tension", "anisotropy")


def unlike(gaps=False):
    """A noisy plane beside exact ripples."""
    rng = np.random.default_rng(0)
    X = rng.random((300, 2))
    Y = np.column_stack([X @ (1, 2) + rng.normal(0, 0.5, 300), np.sin(12 * X).prod(axis=1)])
    Y[:40, 0] = np.nan if gaps else Y[:40, 0]
    return X, Y


def chosen(model):
    return {name: getattr(model, f"{name}_") for name in FOUR}


@pytest.fixture(scope="module")
def complete():
    return Regressor().fit(*unlike())


@pytest.mark.parametrize("parameters", [{}, fixed(0.1, loss="tukey"), fixed(0.1, anisotropy=True)])
def test_an_output_does_not_feel_its_neighbour(parameters):
    X, Y = unlike()
    Y[::25, 1] += 9 * ("loss" in parameters)
    together = Regressor(**parameters).fit(X, Y).predict(X, return_std=True)
    for k in range(2):
        alone = Regressor(**parameters).fit(X, Y[:, k]).predict(X, return_std=True)
        assert_allclose(np.array(together)[..., k], alone, atol=1e-9)


def test_without_gaps_the_parameters_read_as_those_of_one_output(complete):
    assert complete.spacing_.shape == (2,) and complete.smoothing_.per_output.shape == (2,)
    assert isinstance(complete.smoothing_, float) and f"{complete.tension_:.2g}"
    assert complete.anisotropy_ in (True, False)
    X, Y = unlike()
    ripples = Regressor().fit(X, Y[:, 1])
    assert (complete.smoothing_, *complete.spacing_) == (ripples.smoothing_, *ripples.spacing_)
    # So they serve a fit of another number of outputs, and arithmetic gives one value for all.
    assert_allclose(Regressor(**chosen(complete)).fit(X, Y[:, 1]).predict(X), ripples.predict(X))
    changed = fixed(2 * complete.spacing_, 2 * complete.smoothing_)
    assert not hasattr(Regressor(**changed).fit(X, Y).spline_, "parts")


@pytest.mark.parametrize("gaps", [False, True])
def test_parameters_come_back_through_clone_pickle_and_files(tmp_path, gaps):
    X, Y = unlike(gaps)
    first = Regressor().fit(X, Y)
    assert np.ndim(first.smoothing_) == gaps
    skspline.save(first, tmp_path / "first")
    again = clone(Regressor(**chosen(skspline.load(tmp_path / "first"))))
    again = pickle.loads(pickle.dumps(again)).fit(X, Y)
    assert again.cv_error_ is None
    skspline.save(again, tmp_path / "again")
    for model in (again, skspline.load(tmp_path / "again").fit(X, Y)):
        assert_allclose(model.predict(X), first.predict(X), atol=1e-9)


def test_parameters_along_dates_and_of_knots_come_back():
    X, Y = unlike()
    dated = pd.DataFrame({"x": X[:, 0], "t": pd.Timestamp(0) + pd.to_timedelta(X[:, 1], "D")})
    for table, given in ((dated, {}), (X, {"knots": [np.linspace(0, 1, 9) ** 2] * 2})):
        first = Regressor(**given).fit(table, Y)
        again = Regressor(**given, **chosen(first)).fit(table, Y)
        assert_allclose(again.predict(table), first.predict(table), atol=1e-6)


@pytest.mark.parametrize(
    ("smoothing", "gaps", "solves"),
    [(0.1, (), [4]), ([0.1, 5, 0.1, 0.1], (), [3, 1]), (0.1, (0, 3), [2, 2])],
)
def test_outputs_with_one_matrix_share_a_solve(monkeypatch, smoothing, gaps, solves):
    (X, Y), seen, solve = unlike(), [], Plan.solve
    Y = np.hstack([Y, -Y])
    Y[:9, list(gaps)] = np.nan
    monkeypatch.setattr(
        Plan, "solve", lambda *a, **k: seen.append(a[1].n_outputs) or solve(*a, **k)
    )
    found = Regressor(**fixed(0.1, smoothing)).fit(X, Y).predict(X)
    assert seen == solves
    assert_allclose(found[:, 3], Regressor(**fixed(0.1, 0.1)).fit(X, Y[:, [3, 3]]).predict(X)[:, 0])


def test_rows_of_parameters_must_match_the_outputs():
    with pytest.raises(ValueError, match="entries for 3 outputs, but y has 2"):
        Regressor(smoothing=[1, 2, 3]).fit(*unlike())
    with pytest.raises(ValueError, match="smoothing and tension must have one entry"):
        Regressor(smoothing=[1, 2], tension=[0]).fit(*unlike())


def test_a_fitted_model_keeps_its_faults(tmp_path):
    X, _ = unlike()
    fault, other = (shapely.LineString([(x, -1), (x, 2)]) for x in (0.5, 0.2))
    model = Regressor(**fixed(0.1, faults=fault)).fit(X, X[:, 1] + 3 * (X[:, 0] > 0.5))
    (before,) = model.contours(0.5)
    skspline.save(model.set_params(faults=other), tmp_path / "model")
    for own in (model, skspline.load(tmp_path / "model")):
        assert_allclose(own.contours(0.5), [before])
