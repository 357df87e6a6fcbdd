"""The fit of ``skspline grid``: from options and points to a model, and what is said of that."""

from __future__ import annotations

import argparse
import inspect
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import timedelta
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

import skspline
from skspline.cli.arguments import METHODS
from skspline.cli.columns import Conversion
from skspline.cli.job import Job
from skspline.cli.kinds import OF_ERRORS
from skspline.coordinates.attributes import Attributes
from skspline.coordinates.covariates import Covariates
from skspline.model.fit import fit_table
from skspline.model.labels import Labels
from skspline.model.model import Model
from skspline.model.settings import Settings
from skspline.support.arrays import Array
from skspline.support.pile import Pile

if TYPE_CHECKING:
    import dask.dataframe as dd

    from skspline.estimators.base import SplineRegressor

# So many cells along the longer side cost little, however coarse the raster.
CHEAP_CELLS = 400
PARAMETERS = ("spacing", "smoothing", "tension", "anisotropy", "adaptive", "uncertainty")
OF_LOSS = ("loss", "power", "quantile", "period", "offsets")
# The one method that needs no estimator, and so no scikit-learn.
LEAN_METHOD = "eb-spline"


def check_method(args: argparse.Namespace) -> None:
    if args.method != LEAN_METHOD:
        taken = inspect.signature(getattr(skspline, METHODS[args.method])).parameters
        for name in ("bounds", "faults", "breaklines"):
            if getattr(args, name) is not None and name not in taken:
                raise ValueError(f"--method {args.method} does not take --{name}.")


def parameters_of(args: argparse.Namespace, job: Job) -> dict[str, object]:
    """The estimator's parameters, but for shapes from files."""
    given = {name: getattr(args, name) for name in (*PARAMETERS, *OF_LOSS)}
    given = {name: value for name, value in given.items() if value is not None}
    if args.bounds:
        given["bounds"] = tuple(args.bounds)
    if any(getattr(args, name) for name in OF_ERRORS):
        given["uncertainty"] = True
    if job.covariates:
        given["covariates"] = list(job.covariates)
    return given | {"domain": args.domain, "crs": job.crs}


def least_spacing(args: argparse.Namespace, job: Job, sample: Array) -> Array | None:
    """Ask for no finer cells than the raster can show, unless something else would show them."""
    in_one_unit = not job.dates and not job.on_globe
    if not (args.resolution and in_one_unit) or args.spacing or args.save_model or args.contours:
        return None
    steps = np.minimum(args.resolution, np.ptp(sample, axis=1).max() / CHEAP_CELLS)
    return steps if steps.all() else None


def estimator_of(
    method: str, parameters: Mapping[str, object], has_classes: bool = False
) -> SplineRegressor:
    name = "TwoStageEBSplineClassifier" if has_classes else METHODS[method]
    estimator: SplineRegressor = getattr(skspline, name)(**parameters)
    return estimator


def fit(
    points: Pile | dd.DataFrame, convert: Conversion, method: str, parameters: Mapping[str, object]
) -> Model:
    """Of points that have been converted. A pile is used up, unless it is to be kept."""
    job = convert.job
    ndim, attributes = len(job.coordinates), job.survey.attributes
    stated = ([attributes.get(name, {}) for name in own] for own in (job.coordinates, job.values))
    labels = Labels(job.coordinates, job.values, attributes=Attributes(*stated)).under(job.crs)
    labels = labels.in_steps(convert.series)._replace(classes=convert.classes)
    if dates := job.dates:
        labels = labels._replace(kinds=tuple("date" if a in dates else None for a in range(ndim)))
    if names := list(job.covariates):
        labels = labels._replace(covariates=Covariates([*range(ndim, ndim + len(names))], names))
    operator = None
    if method != LEAN_METHOD:
        from skspline.estimators.base import settings_of

        operator = settings_of(estimator_of(method, {}), Labels(), ndim).operator
    settings = Settings.of(parameters, labels, ndim, operator, f"--method {method}")
    # The command's cluster is there until all is written.
    settings = replace(settings, stays_on_workers=operator is None)
    model = fit_table(convert.table(points), settings)
    if model.offsets is None or job.groups is None:
        return model
    names_of_groups = job.survey.distinct(job.survey.names.index(job.groups))[1]
    return model.with_group_labels(names_of_groups.tolist())


def describe(model: Model, job: Job) -> Iterator[str]:
    """The parameters: on one line, or on one for each value if those were fitted apart."""
    chosen = model.chosen
    spacings = np.atleast_2d(model.coordinates.shown_steps(chosen.spacing))
    penalties = map(np.atleast_1d, (chosen.smoothing, chosen.tension, chosen.anisotropy))
    n_steps = series.n_steps if (series := model.labels.series) else 1
    names = job.values
    if (classes := model.labels.classes) is not None:  # of two, only the second is fitted
        names = list(map(str, classes[len(classes) == 2 :]))
    elif model.surface.spline.n_outputs > model.predictor.n_outputs:
        names = [f"{part} of {name}" for part in ("cosine", "sine") for name in names]
    each = [own[::n_steps] for own in (spacings, *penalties)]
    for name, spacing, smoothing, tension, is_steered in zip(names, *each, strict=False):
        yield (f"{name}: " if len(each[0]) > 1 else "") + (
            f"spacing {_numbers(spacing)}; smoothing {smoothing:.4g}; "
            f"tension {tension:.4g}; {'anisotropic' if is_steered else 'isotropic'}"
        )
    if model.trend is not None:
        by_step = model.trend.slopes.reshape(len(names), n_steps, -1)
        for value, slopes in zip(names, np.median(by_step, axis=1), strict=True):
            yield (
                "median " * (n_steps > 1)
                + f"slope of {value} on {', '.join(job.covariates)}: {_numbers(slopes)}"
            )
    if (offsets := model.offsets) is not None and offsets.labels:
        for name, own in zip(names, np.hsplit(offsets.values, len(names)), strict=True):
            ends = (np.unravel_index(end(own), own.shape) for end in (np.nanargmin, np.nanargmax))
            span = " to ".join(f"{own[at]:.4g} ({offsets.labels[at[0]]})" for at in ends)
            yield f"offsets of {name} in {len(own):,} groups: from {span}"
    if chosen.cv_error is not None:
        errors = np.sqrt(np.nanmean(chosen.cv_error.reshape(-1, n_steps) ** 2, axis=1))
        measure = "RMSE" if classes is None else "root Brier score"
        yield f"estimated error (held-out {measure}): {_numbers(errors)}"


def _numbers(values: ArrayLike) -> str:
    return ", ".join(
        f"{value / timedelta(days=1):.4g}d" if isinstance(value, timedelta) else f"{value:.4g}"
        for value in np.ravel(values)
    )
