"""Adding rows through the sums."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from surfaces import franke

import skspline
from skspline import TwoStageEBSplineRegressor as Regressor

FIXED = {"spacing": 0.06, "origin": (0, 0), "smoothing": 0.1, "tension": 0, "anisotropy": False}
NOISE = 0.05


@pytest.fixture
def survey(rng):
    """From east to west, so that the cells' numbers change, and with values that rise."""
    X = rng.random((24_000, 2))
    X = X[np.argsort(-X[:, 0])]
    return X, franke(X) - 3 * X[:, 0] + NOISE * rng.normal(size=len(X)), rng.random(len(X)) + 0.5


@pytest.mark.parametrize(
    "more",
    [
        {"anisotropy": True, "domain": "hull"},
        {"faults": shapely.LineString([(0.2, -0.1), (0.8, 1.1)]), "bounds": (-2, None)},
    ],
)
def test_batches_equal_one_fit(survey, more, tmp_path):
    (X, y, weight), parameters = survey, FIXED | more | {"uncertainty": False}
    model = Regressor(**parameters).partial_fit(X[:9000], y[:9000], weight[:9000])
    skspline.save(model.partial_fit(*(own[9000:16000] for own in survey)), tmp_path / "m")
    rest = (da.from_array(own[16000:], 3000) for own in survey)
    model, whole = skspline.load(tmp_path / "m").partial_fit(*rest), Regressor(**parameters)
    assert_allclose(model.predict(X), whole.fit(*survey).predict(X), atol=1e-6)
    assert_allclose(model.region_, whole.region_)


def test_the_model_does_not_grow_with_the_rows_and_has_errors(rng):
    model, sizes = Regressor(**FIXED | {"spacing": 0.2}), []
    for _ in range(3):
        X = rng.random((20_000, 2))
        sizes.append(
            len(pickle.dumps(model.partial_fit(X, X[:, 0] + rng.normal(0, NOISE, len(X)))))
        )
    assert sizes[-1] < 1.05 * sizes[0] < 2 * X.nbytes
    assert_allclose(model.predict(X[:50], return_std=True)[1], NOISE, rtol=0.15)
    assert model.to_xarray(0.1, max_distance=0.05).value.notnull().all()
    with pytest.raises(ValueError, match="count needs the positions"):
        model.to_xarray(count=True)
    with pytest.raises(ValueError, match="spacing has changed"):
        model.set_params(spacing=0.1).partial_fit(X, X[:, 0])


def test_automatic_parameters_stay_and_a_small_fit_goes_on(rng, tmp_path):
    X = pd.DataFrame(rng.random((300, 2)), columns=["x", "y"])
    y = pd.DataFrame({"a": franke(X), "b": X.x}) + NOISE * rng.normal(size=(300, 2))
    y.loc[::7, "b"] = np.nan
    model = Regressor().fit(X[:150], y[:150])
    skspline.save(model, tmp_path / "m")
    chosen = {name: getattr(model, f"{name}_") for name in FIXED if name != "origin"}
    model.partial_fit(X[150:], y[["b", "a"]][150:])
    assert_allclose(model.predict(X), Regressor(**chosen).fit(X, y).predict(X), atol=1e-6)
    with pytest.raises(ValueError, match="has not kept its sums"):
        skspline.load(tmp_path / "m").partial_fit(X, y)
    with pytest.raises(ValueError, match="y has 1 output"):
        model.partial_fit(X, y.a)


def test_a_penalty_that_varies_goes_on_with_the_sums(rng):
    X = rng.random((9000, 2))
    X = X[np.hypot(*(X - 0.5).T) > 0.25]
    y = np.hypot(*(X - 0.5).T) + 0.001 * rng.normal(size=len(X))  # banks that lead down to 0.25
    model = Regressor(0.025, anisotropy=False, uncertainty=False).partial_fit(X[:900], y[:900])
    assert model.partial_fit(X[900:], y[900:]).predict([[0.5, 0.5]]) > 0.23


def test_a_tiny_first_batch_does_not_settle_the_parameters(rng):
    X = rng.random((40, 2))
    model = Regressor(anisotropy=False).partial_fit(X[:2] / 100, [0, 0]).partial_fit(X, X[:, 0])
    assert model.spacing_.min() > 0.02


@pytest.mark.parametrize(
    ("parameters", "name"),
    [
        ({"loss": "huber"}, "loss='huber'"),
        ({"offsets": True}, "offsets"),
        ({"period": 360}, "period"),
        ({"covariates": [1]}, "covariates"),
        ({"crs": 4326}, "geographic"),
        ({"domain": "data"}, "domain='data'"),
        ({"smoothing": 0}, "smoothing=0"),
        ({"weighting": "thinned"}, "weighting"),
        ({"knots": [[0, 1], [0, 1]]}, "knots"),
        ({"breaklines": shapely.box(0, 0, 0.5, 0.5)}, "lakes"),
    ],
)
def test_what_needs_all_rows_is_refused_by_name(parameters, name, rng):
    with pytest.raises(ValueError, match=f"partial_fit does not take .*{name}"):
        Regressor(**parameters).partial_fit(rng.random((20, 2)), rng.random(20))
