"""The columns that ``skspline predict`` adds for a model."""

import argparse
from typing import TYPE_CHECKING

import numpy as np

from skspline.cli.evaluation import output_names
from skspline.cli.kinds import OF_ERRORS
from skspline.estimators.fitted import ModelOwner, model_of
from skspline.estimators.inputs import rows_for
from skspline.support.arrays import Array

if TYPE_CHECKING:
    import pandas as pd


class Predicted:
    """For each output its value or its probability, and then what the options ask of it."""

    def __init__(self, estimator: ModelOwner, args: argparse.Namespace) -> None:
        self.estimator, self.model = estimator, model_of(estimator)
        model, n_jobs, self.readings, endings = self.model, estimator.n_jobs, [], [""]
        if any(getattr(args, name) for name in OF_ERRORS) and not model.uncertainty.parts:
            raise ValueError(
                f"The model has no standard errors. {model.uncertainty.lack} For skspline grid, "
                "that is --uncertainty."
            )
        if model.labels.classes is not None and (args.quantiles or args.exceedance):
            raise ValueError("Classes have no order, and so no --quantiles or --exceedance.")
        if args.std:
            self.readings.append(model.standard_error(n_jobs, noise=args.std is True))
            endings.append("_std")
        for kind, levels, read in (
            ("quantile", args.quantiles, model.quantiles),
            ("exceedance", args.exceedance, model.exceedance),
        ):
            self.readings += [read(levels, n_jobs)] if levels else []
            endings += [f"_{kind}_{level:.15g}" for level in levels or ()]
        self.names = [name + ending for name in output_names(model) for ending in endings]

    def __call__(self, X: "pd.DataFrame") -> Array:
        """Of shape (n_rows, n_outputs, n_endings)."""
        points, surface = np.asarray(rows_for(self.estimator, X), float), self.model.predictor
        outside, n_jobs = self.estimator.outside, self.estimator.n_jobs
        columns = [surface.evaluate(points, None, outside, n_jobs)[..., None]]
        columns += [own.evaluate(points, outside, n_jobs) for own in self.readings]
        return np.concatenate(columns, axis=-1)

    def likeliest(self, columns: list[Array]) -> Array:
        """The label of each row's class as text, from its columns; None where it has none."""
        classes = np.asarray(self.model.labels.classes)
        chances = np.array(columns[:: len(columns) // len(classes)])
        labels = classes.astype(str).astype(object)[chances.argmax(axis=0)]
        return np.where(np.isnan(chances[0]), np.array(None), labels)
