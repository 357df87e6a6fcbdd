"""An estimator's model, and the attributes that show it."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from skspline.model import per_output
from skspline.model.model import Model
from skspline.support.arrays import Array

MODEL = "_fitted_model"


class ModelOwner(BaseEstimator):
    """What the estimators are once fitted. Of their parameters, only these two are still read."""

    n_jobs: int | None
    outside: str

    def __sklearn_is_fitted__(self) -> bool:
        return MODEL in vars(self)


def model_of(estimator: ModelOwner) -> Model:
    if MODEL not in vars(estimator):
        check_is_fitted(estimator)
    model: Model = vars(estimator)[MODEL]
    return model


def set_model(estimator: ModelOwner, model: Model) -> None:
    """Make an estimator a fitted one. Nothing else changes it, so a failed fit leaves it whole."""
    attributes = _attributes(model)
    for name in ("feature_names_in_", "coef_", "offsets_"):
        estimator.__dict__.pop(name, None)
    estimator.__dict__.update(attributes | {MODEL: model})


def _attributes(model: Model) -> dict[str, Any]:
    labels, chosen, spline = model.labels, model.chosen, model.surface.spline

    # The cosine and the sine of a direction have one error between them.
    shape = model.predictor.value_shape if labels.classes is None else spline.value_shape

    def by_output(values: Array | None) -> object:
        return None if values is None else np.reshape(values, shape)[()]

    parameters: dict[str, Any] = {
        "spacing_": model.coordinates.shown_steps(chosen.spacing),
        "smoothing_": chosen.smoothing,
        "tension_": chosen.tension,
        "anisotropy_": chosen.anisotropy,
    }
    if chosen.spacing.ndim > 1 and not chosen.has_gaps:
        # In the data's units. The least of them hides nothing of any output.
        stiffness = chosen.smoothing * chosen.spacing.prod(axis=1) ** (4 / spline.ndim - 1)
        shown = int(stiffness.argmin())
        parameters = {name: per_output.as_one(rows, shown) for name, rows in parameters.items()}
    if chosen.adaptation is not None:
        parameters["tension_"] = per_output.adapted(parameters["tension_"], chosen.adaptation)
    attributes = parameters | {
        "spline_": model.surface.shown_spline,
        "region_": model.region,
        "crs_": labels.crs,
        "target_names_": labels.values,
        "cv_error_": by_output(chosen.cv_error),
        "outlier_threshold_": by_output(chosen.outlier_threshold),
        "n_fallbacks_": chosen.n_fallbacks,
        "n_features_in_": spline.ndim + (0 if model.trend is None else model.trend.slopes.shape[1]),
    }
    names = labels.covariates.among(labels.coordinates) if labels.covariates else labels.coordinates
    if names is not None:
        attributes["feature_names_in_"] = np.asarray(names, dtype=object)
    if model.trend is not None:
        attributes["coef_"] = model.trend.slopes.reshape(*spline.value_shape, -1).copy()
    if model.offsets is not None:
        attributes["offsets_"] = model.offsets.by_label(shape)
    if labels.classes is not None:
        attributes["classes_"] = labels.classes.copy()
    return attributes
