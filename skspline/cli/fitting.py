"""The fit of ``skspline grid``: from options and points to a model, and what is said of that."""

from __future__ import annotations

import argparse
import inspect
from collections.abc import Callable, Iterator, Mapping
from datetime import timedelta
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

import skspline
from skspline.cli.arguments import METHODS
from skspline.cli.job import Job
from skspline.coordinates.attributes import Attributes
from skspline.coordinates.covariates import Covariates
from skspline.coordinates.times import MICROSECONDS
from skspline.fitting.clouds.batches import Table
from skspline.fitting.points.groups import group_codes
from skspline.model.fit import fit_table
from skspline.model.labels import Labels
from skspline.model.model import Model
from skspline.model.settings import Settings
from skspline.support.arrays import Array
from skspline.support.pile import Pile, Selection

if TYPE_CHECKING:
    import dask.dataframe as dd

    from skspline.estimators.base import SplineRegressor

# So many cells along the longer side cost little, however coarse the raster.
CHEAP_CELLS = 400
PARAMETERS = ("spacing", "smoothing", "tension", "anisotropy", "loss", "uncertainty")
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
    given = {name: getattr(args, name) for name in PARAMETERS if getattr(args, name) is not None}
    if args.bounds:
        given["bounds"] = tuple(args.bounds)
    if args.std:
        given["uncertainty"] = True
    if job.covariates:
        given["covariates"] = list(job.covariates)
    return given | {"domain": args.domain, "crs": job.crs}


def least_spacing(args: argparse.Namespace, job: Job, sample: Array) -> Array | None:
    """Ask for no finer cells than the raster can show, unless something else would show them."""
    in_one_unit = not job.survey.columns.dates and not job.on_globe
    if not (args.resolution and in_one_unit) or args.spacing or args.save_model or args.contours:
        return None
    steps = np.minimum(args.resolution, np.ptp(sample, axis=1).max() / CHEAP_CELLS)
    return steps if steps.all() else None


def estimator_of(method: str, parameters: Mapping[str, object]) -> SplineRegressor:
    estimator: SplineRegressor = getattr(skspline, METHODS[method])(**parameters)
    return estimator


def fit(
    points: Pile | dd.DataFrame, job: Job, method: str, parameters: Mapping[str, object]
) -> Model:
    """A pile is used up."""
    ndim, attributes = len(job.coordinates), job.survey.attributes
    stated = ([attributes.get(name, {}) for name in own] for own in (job.coordinates, job.values))
    labels = Labels(job.coordinates, job.values, attributes=Attributes(*stated)).under(job.crs)
    if dates := job.survey.columns.dates:
        labels = labels._replace(kinds=tuple("date" if a in dates else None for a in range(ndim)))
    if names := list(job.covariates):
        labels = labels._replace(covariates=Covariates([*range(ndim, ndim + len(names))], names))
    operator = None
    if method != LEAN_METHOD:
        from skspline.estimators.base import settings_of

        operator = settings_of(estimator_of(method, {}), Labels(), ndim).operator
    settings = Settings.of(parameters, labels, ndim, operator, f"--method {method}")
    table = _table_of_pile(points, job) if isinstance(points, Pile) else _lazy_table(points, job)
    return fit_table(table, settings)


def _table(columns: Callable[[Any], Any], job: Job) -> Table[Any]:
    """``columns`` selects by one name or by a list of names."""
    X = columns([*job.coordinates, *job.covariates])
    y = columns(job.values if len(job.values) > 1 else job.values[0])
    weights, groups = (columns(name) if name else None for name in (job.weights, job.groups))
    return Table(X, y, weights, groups, len(job.covariates))


def _table_of_pile(pile: Pile, job: Job) -> Table[Selection]:
    place = job.survey.names.index

    def in_days_and_codes(values: Array) -> Array:
        for column in job.survey.columns.dates:
            days, rest = np.divmod(values[column], MICROSECONDS)
            values[column] = days + rest / MICROSECONDS
        if job.groups:
            values[place(job.groups)] = group_codes(values[place(job.groups)])
        return values

    def select(names: str | list[str]) -> Selection:
        return Selection(pile, place(names) if isinstance(names, str) else list(map(place, names)))

    if job.survey.columns.dates or job.groups:
        pile.rewrite(in_days_and_codes)
    return _table(select, job)


def _lazy_table(frame: dd.DataFrame, job: Job) -> Table[dd.DataFrame]:
    from skspline.estimators.inputs import table_of

    X, y, weights, groups, _ = _table(frame.__getitem__, job)
    return table_of(X, y, weights, groups, list(job.covariates), job.crs)[0]


def describe(model: Model, job: Job) -> Iterator[str]:
    """The parameters: on one line, or on one for each value if those were fitted apart."""
    chosen = model.chosen
    spacings = np.atleast_2d(model.coordinates.shown_steps(chosen.spacing))
    penalties = map(np.atleast_1d, (chosen.smoothing, chosen.tension, chosen.anisotropy))
    for name, spacing, smoothing, tension, is_steered in zip(
        job.values, spacings, *penalties, strict=False
    ):
        yield (f"{name}: " if len(spacings) > 1 else "") + (
            f"spacing {_numbers(spacing)}; smoothing {smoothing:.4g}; "
            f"tension {tension:.4g}; {'anisotropic' if is_steered else 'isotropic'}"
        )
    if model.trend is not None:
        for value, slopes in zip(job.values, model.trend.slopes, strict=True):
            yield f"slope of {value} on {', '.join(job.covariates)}: {_numbers(slopes)}"
    if chosen.cv_error is not None:
        yield f"estimated error (held-out RMSE): {_numbers(chosen.cv_error)}"


def _numbers(values: ArrayLike) -> str:
    return ", ".join(
        f"{value / timedelta(days=1):.4g}d" if isinstance(value, timedelta) else f"{value:.4g}"
        for value in np.ravel(values)
    )
