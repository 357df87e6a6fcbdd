"""scikit-learn's checks and tools, on all three estimators."""

import pickle
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import shapely
import sklearn
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    estimator_checks_generator,
)
from surfaces import fixed, franke

from skspline import PowellSabinQI, SibsonThomsonQI, TwoStageEBSplineRegressor
from skspline.estimators import inputs

ESTIMATORS = [TwoStageEBSplineRegressor, PowellSabinQI, SibsonThomsonQI]

# Checks that feed more than four columns, and those that feed three or four.
TOO_WIDE = {
    "check_dataframe_column_names_consistency",
    "check_dtype_object",
    "check_estimators_dtypes",
    "check_regressor_data_not_an_array",
    "check_regressor_multioutput",
    "check_regressors_int",
    "check_regressors_train",
    "check_sample_weight_equivalence_on_dense_data",
}
TOO_WIDE_FOR_A_PLANE = {
    "check_dict_unchanged",
    "check_dont_overwrite_parameters",
    "check_estimators_nan_inf",
    "check_estimators_pickle",
    "check_f_contiguous_array_estimator",
    "check_fit2d_predict1d",
    "check_fit_score_takes_y",
    "check_methods_sample_order_invariance",
    "check_methods_subset_invariance",
    "check_n_features_in_after_fitting",
    "check_pipeline_consistency",
    "check_positive_only_tag_during_fit",
    "check_regressors_no_decision_function",
    "check_sample_weights_list",
    "check_supervised_y_2d",
}


def two_columns(X):
    """The first, and the one that the checks make useful."""
    return X[:, [0, min(4, X.shape[1] - 1)]]


class TwoColumns:
    """Checks all the columns, but fits two."""

    def fit(self, X, y, sample_weight=None):
        return self.narrowed(super().fit, X, y, sample_weight)

    def narrowed(self, fit, X, y, sample_weight):
        widths, table_of = [], inputs.table_of

        def narrow(*arguments):
            table, labels, ndim = table_of(*arguments)
            widths.append(ndim)
            return table._replace(X=two_columns(table.X)), labels, 2

        with patch.object(inputs, "table_of", narrow):
            fit(X, y, sample_weight)
        self.n_features_in_ = widths[0]
        return self

    def _apply(self, name, function, subject, X, *others):
        return super()._apply(name, function, subject, two_columns(X), *others)


class NarrowTwoStage(TwoColumns, TwoStageEBSplineRegressor):
    def partial_fit(self, X, y, sample_weight=None):
        if not hasattr(self, "spline_"):
            return self.narrowed(super().partial_fit, X, y, sample_weight)
        table, width = inputs.further_table(self, X, y, sample_weight), self.n_features_in_
        with patch.object(
            inputs, "further_table", lambda *_: table._replace(X=two_columns(table.X))
        ):
            super().partial_fit(X, y, sample_weight)
        self.n_features_in_ = width
        return self


class NarrowPowellSabin(TwoColumns, PowellSabinQI):
    pass


class NarrowSibsonThomson(TwoColumns, SibsonThomsonQI):
    pass


NARROW = dict(
    zip(ESTIMATORS, [NarrowTwoStage, NarrowPowellSabin, NarrowSibsonThomson], strict=True)
)


def all_checks():
    for kind in ESTIMATORS:
        checks = [check for _, check in estimator_checks_generator(kind())]
        for number, check in enumerate(checks):
            yield pytest.param(
                kind,
                check.func,
                check.keywords,
                id=f"{kind.__name__}-{check.func.__name__}-{number}",
            )
        yield pytest.param(kind, check_dataframe_column_names_consistency, {})


@pytest.mark.parametrize(("kind", "check", "options"), list(all_checks()))
def test_estimator_checks(kind, check, options):
    wide = TOO_WIDE if kind is TwoStageEBSplineRegressor else TOO_WIDE | TOO_WIDE_FOR_A_PLANE
    if check.__name__ in wide:
        with pytest.raises((ValueError, AssertionError)) as refusal:
            check(kind.__name__, kind(), **options)
        assert "Pass only the coordinates" in str(refusal.value.__cause__ or refusal.value)
        kind = NARROW[kind]
    check(kind.__name__, kind(), **options)


@pytest.fixture
def table(rng):
    X = pd.DataFrame(rng.random((400, 2)), columns=["east", "north"])
    return X, franke(X) + 0.02 * rng.normal(size=400)


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_grid_search_in_a_pipeline(kind, table):
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), kind(**fixed(0.2)))
    name = f"{kind.__name__.lower()}__smoothing"
    search = GridSearchCV(pipeline, {name: [1e4, 0.1, 100]}, cv=3).fit(*table)
    assert search.best_params_ == {name: 0.1}
    assert search.best_score_ > 0.98
    assert list(search.best_estimator_[-1].feature_names_in_) == ["east", "north"]


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_weights_are_routed(kind, table):
    (X, y), weight = table, np.arange(400) % 2
    with sklearn.config_context(enable_metadata_routing=True):
        model = kind(**fixed(0.05)).set_fit_request(sample_weight=True)
        model.set_score_request(sample_weight=True)
        scores = cross_val_score(
            model, X, np.where(weight, y, 99), params={"sample_weight": weight}
        )
    assert scores.min() > 0.95


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_clone_and_pickle_with_a_polygon(kind, table):
    model = kind(**fixed(0.1, domain=shapely.box(0, 0, 1, 1))).fit(*table)
    for twin in (pickle.loads(pickle.dumps(model)), clone(model).fit(*table)):
        np.testing.assert_array_equal(twin.predict(table[0]), model.predict(table[0]))
