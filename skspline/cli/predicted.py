"""The columns that ``skspline predict`` adds for a model."""

import argparse
from typing import TYPE_CHECKING

import numpy as np

from skspline.cli.evaluation import output_names
from skspline.estimators.base import SplineRegressor
from skspline.estimators.fitted import model_of
from skspline.support.arrays import Array

if TYPE_CHECKING:
    import pandas as pd


class Predicted:
    """For each output its value, and then what the options ask of it."""

    def __init__(self, estimator: SplineRegressor, args: argparse.Namespace) -> None:
        self.estimator, self.args, model = estimator, args, model_of(estimator)
        if args.std and not model.uncertainty.parts:
            raise ValueError(
                f"The model has no standard errors. {model.uncertainty.lack} For skspline grid, "
                "that is --uncertainty."
            )
        endings = ["", *["_std"] * bool(args.std)]
        self.names = [name + ending for name in output_names(model) for ending in endings]

    def __call__(self, X: "pd.DataFrame") -> Array:
        found = self.estimator.predict(X, return_std=bool(self.args.std))
        return np.stack(found, axis=-1) if self.args.std else np.asarray(found)

    def residual(self, measured: Array, predicted: Array) -> Array:
        return measured - predicted
