"""The classifier, and scikit-learn's checks of it."""

from unittest.mock import patch

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax
from sklearn.utils.estimator_checks import parametrize_with_checks

import skspline
from skspline import TwoStageEBSplineClassifier
from skspline.estimators import inputs

FIXED = {"smoothing": 0.1, "tension": 0.1, "n_jobs": 1}


class NarrowClassifier(TwoStageEBSplineClassifier):
    """Checks all the columns, but fits two: many checks feed more than a surface takes."""

    def fit(self, X, y, sample_weight=None):
        widths, table_of = [], inputs.table_of

        def narrow(*arguments):
            table, labels, ndim = table_of(*arguments)
            widths.append(ndim)
            return table._replace(X=table.X[:, :2]), labels, min(ndim, 2)

        with patch.object(inputs, "table_of", narrow):
            super().fit(X, y, sample_weight)
        self.n_features_in_ = widths[0]
        return self

    def _apply(self, name, function, subject, X, *others):
        return super()._apply(name, function, subject, X[:, :2], *others)


@parametrize_with_checks([NarrowClassifier(1.0, **FIXED)])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_chances_of_three_classes_in_maps_files_and_dask(rng, tmp_path):
    X = rng.random((1500, 2))
    truth = softmax(4 * np.column_stack([X, 1 - X.sum(axis=1) / 2]), axis=1)
    y = np.array(["clay", "peat", "sand"])[(rng.random((len(X), 1)) > truth.cumsum(1)).sum(axis=1)]
    skspline.save(TwoStageEBSplineClassifier(n_jobs=1).fit(X, y), tmp_path / "model")
    model = skspline.load(tmp_path / "model")
    assert abs(model.predict_proba(X) - truth).mean() < 0.04
    assert_array_equal(model.predict(X), model.classes_[model.predict_proba(X).argmax(axis=1)])
    grid = model.to_xarray(0.25, (0.25, 0.75, 0.25, 0.75), std=True, chunks=2).compute()
    assert grid.probability.dims == ("class", "y", "x")
    assert grid["class"].values.tolist() == ["clay", "peat", "sand"]
    assert_allclose(grid.probability.sel(x=0.5, y=0.25), model.predict_proba([[0.5, 0.25]])[0])
    assert 0.005 < grid.probability_std.mean() < 0.06
    lazy = da.from_array(X, (600, 2)), da.from_array(y, 600)
    assert model.score(*lazy) == pytest.approx(model.score(X, y))


def test_separable_classes_have_finite_odds(rng):
    X = rng.random((300, 2))
    model = TwoStageEBSplineClassifier(n_jobs=1).fit(X, X[:, 0] > 0.5)
    assert model.score(X, X[:, 0] > 0.5) > 0.99 and abs(model.decision_function(X)).max() < 100


@pytest.mark.parametrize(
    ("y", "weight", "message"),
    [
        (["a"] * 6, None, "only one class: 'a'"),
        (list("aaabbb"), [1, 1, 1, 0, 0, 0], "only one class: 'a'"),
        (np.linspace(0, 1, 6), None, "Unknown label type"),
        (["a", "b", None] * 2, None, "contains NaN"),
    ],
)
def test_refusals(y, weight, message, rng):
    with pytest.raises(ValueError, match=message):
        TwoStageEBSplineClassifier().fit(rng.random((6, 2)), y, weight)
