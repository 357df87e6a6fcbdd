"""A saved model at the points of some files, and the measured values to compare it with."""

from __future__ import annotations

import argparse
from collections import Counter
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from skspline.cli.checks import unit_in_name
from skspline.cli.inputs import (
    columns_to_predict,
    crs_of_points,
    east_and_north,
    free_numbers,
    open_inputs,
)
from skspline.coordinates.attributes import metres_in
from skspline.coordinates.crs import height_unit, is_same_place, plane_unit, projection
from skspline.coordinates.gate import height_factor
from skspline.estimators.fitted import ModelOwner, model_of
from skspline.io.readers.source import Source
from skspline.io.readers.survey import Survey
from skspline.model.model import Model
from skspline.splines.links import Angle
from skspline.support.arrays import Array
from skspline.support.names import fold, horizontal, in_degrees, words_of
from skspline.support.warn import warn

if TYPE_CHECKING:
    import pandas as pd
    from pyproj import CRS

_HEIGHTS = ("z", "elevation", "elev", "height", "depth")


def feature_names(model: Model) -> list[str]:
    labels = model.labels
    names = labels.covariates.among(labels.coordinates) if labels.covariates else labels.coordinates
    return list(names or ())


def output_names(model: Model) -> list[str]:
    if model.labels.classes is not None:
        return [f"probability_{label}" for label in model.labels.classes]
    if (series := model.labels.series) is None:
        return model.labels.values or ["value"] * model.predictor.n_outputs
    one = series._replace(names=series.names[:1])
    return [f"{name}_{one.describe(k)}" for name in series.names for k in range(series.n_steps)]


def open_points(
    args: argparse.Namespace,
    features: list[str],
    coordinates: list[int],
    n_features: int,
    measured: str | None = None,
    labels: Sequence[str] = (),
) -> Survey:
    """A surface's columns in the input files, then any like the one ``measured``, then labels."""
    wanted = [*(args.columns or features), *(args.values or ()), *labels]
    sources = open_inputs(args, wanted, all_classes=True)
    columns, values = list(sources[0].columns_for(args.columns or [])), list(args.values or ())
    is_layout = bool(args.columns) and columns != args.columns
    if is_layout or (measured is not None and len(columns) == n_features + 1):
        columns, values = columns[:n_features], values or columns[n_features:]
        columns = columns[:: -1 if is_layout and horizontal(features) == (1, 0) else 1]
    columns = columns or columns_to_predict(sources[0], features, n_features)
    if len(columns) != n_features:
        raise ValueError(
            f"The model takes {n_features} coordinates, but --columns has {len(columns)}."
        )
    if measured is not None:
        if len(values) > 1:
            raise ValueError(f"--values takes the one column that is compared; got {values}.")
        taken = [*map(sources[0].find, columns), *map(sources[0].find_label, labels)]
        columns += values or [_measured_column(sources[0], measured, taken)]
    # Rows that cannot be evaluated are kept, so that the output lines up with the input.
    survey = Survey.of(sources, columns, "keep", args.nodata, coordinates[-1] + 1)
    ours, theirs = horizontal(features), horizontal(survey.names[:n_features])
    if sources[0].named and ours and theirs and ours != theirs:
        raise ValueError(
            f"The model takes {', '.join(features)}, in that order, but --columns has "
            f"{', '.join(survey.names)}."
        )
    return survey.selecting(args.where)


def _is_height(name: str) -> bool:
    return any(word in _HEIGHTS for word in words_of(name))


def _measured_column(source: Source, name: str, taken: list[int]) -> int:
    """That of the surface's name, or else the only one left, or else the one of heights."""
    free = free_numbers(source, taken)
    for found in (
        [i for i, own in enumerate(source.names) if fold(own) == fold(name) and i not in taken],
        free if source.named else free[:1],
        [i for i in free if _is_height(source.names[i]) and _is_height(name)],
    ):
        if len(found) == 1:
            return found[0]
    raise ValueError(
        f"Name the column of {source.path.name} to compare with {name!r} with --values. "
        f"{source.describe()}"
    )


def projector(
    crs: CRS | None, names: list[str], target: CRS | None, features: list[str], noun: str
) -> Callable[[Array], Array] | None:
    """From the points' CRS to that of a model or a raster, if they differ."""
    if crs is not None and target is not None:
        return None if is_same_place(crs, target) else projection(crs, target)
    if target is not None and target.is_projected and in_degrees(names):
        raise ValueError(
            f"The {noun} is in {target.name}, but {' and '.join(names)} are degrees. "
            "Give the points' --crs, such as EPSG:4326, and they are projected."
        )
    if crs is not None and crs.is_projected and in_degrees(features):
        raise ValueError(
            f"The points are in {crs.name}, but the {noun} is in degrees and has no CRS to "
            "project them to. Fit it again with --crs."
        )
    return None


def value_factor(
    survey: Survey, column: str, crs: CRS | None, name: str, units: str | None, target: CRS | None
) -> float:
    """A measured value's unit in that of a surface: by stated units, names, or vertical axes."""
    theirs = metres_in(survey.attributes.get(column, {}).get("units")) or unit_in_name(column)
    ours = metres_in(units) or unit_in_name(name)
    if not (_is_height(column) or _is_height(name)):  # a CRS says nothing of other values
        return theirs / ours if theirs and ours else 1.0
    axes = height_unit(crs), height_unit(target)
    if crs and target and (all(axes) or not (theirs or ours or any(axes))):
        factor = height_factor(crs, target, survey.label, "the surface")
        if not (theirs or ours):
            return factor
    # Only two vertical axes tell depths from heights.
    sign = np.sign(axes[0] * axes[1]) if axes[0] and axes[1] else 1.0
    theirs, ours = theirs or abs(axes[0] or 0), ours or abs(axes[1] or 0)
    if theirs and ours:
        return float(sign * theirs / ours)
    lacking, plane = ("the surface", target) if theirs else (survey.label, crs)
    if plane is None or not (theirs or ours):
        return 1.0
    factor = (theirs or plane_unit(plane)) / (ours or plane_unit(plane))
    if np.isclose(factor, 1, 1e-5):
        return 1.0
    warn(
        f"The heights of {lacking} state no unit. They were taken to be in that of {plane.name}, "
        f"and so those of {survey.label} were multiplied by {factor:.6g}."
    )
    return factor


def coordinate_columns(estimator: ModelOwner) -> list[int]:
    """The model's columns that are no covariates."""
    covariates = own.positions if (own := model_of(estimator).labels.covariates) else ()
    count = model_of(estimator).surface.spline.ndim + len(covariates)
    return [column for column in range(count) if column not in covariates]


class Evaluator:
    """The model's values at batches of points, which are first put in its CRS."""

    def __init__(
        self,
        estimator: ModelOwner,
        args: argparse.Namespace,
        measured: str | None = None,
        labels: Sequence[str] = (),
    ) -> None:
        self.estimator, self.model = estimator, model_of(estimator)
        if measured is not None and self.model.labels.classes is not None:
            raise ValueError("The model gives classes, which have no difference from a value.")
        self.features, self.axes = feature_names(self.model), coordinate_columns(estimator)
        self.n_features: int = vars(estimator)["n_features_in_"]
        self.survey = open_points(args, self.features, self.axes, self.n_features, measured, labels)
        self.crs = crs_of_points(args.crs, self.survey, self.n_features)
        self.plane = east_and_north(self.survey, self.n_features)
        if self.model.trend and (plane := self.model.coordinates.plane):
            self.plane = self.axes[plane[0]], self.axes[plane[1]]
        self.position = horizontal(self.features) or self.plane
        names = self.survey.names[: self.n_features]
        self.project = projector(self.crs, names, self.model.labels.crs, self.features, "model")
        self.counts: Counter[str] = Counter()

    def value_factor(self, output: int) -> float:
        """The measured values' unit in that of an output."""
        labels, column = self.model.labels, self.survey.names[self.n_features]
        name, units = (
            output_names(self.model)[output],
            labels.attributes.output(output).get("units"),
        )
        return value_factor(self.survey, column, self.crs, name, units, labels.crs)

    def difference(self, one: Array, other: Array) -> Array:
        """Of two values of the model's kind. Directions differ by the short way round."""
        link = self.model.response.link
        if not isinstance(link, Angle):
            return one - other
        return (one - other + link.period / 2) % link.period - link.period / 2

    def __call__(self, frame: pd.DataFrame, evaluate: Callable[[pd.DataFrame], Array]) -> Array:
        """The columns that ``evaluate`` gives, with NaN in the rows that it cannot be given."""
        X = frame.iloc[:, : self.n_features].copy()
        n_missing = int(X.isna().any(axis=1).sum())
        if self.project and self.position:
            X.iloc[:, list(self.position)] = self.project(X.iloc[:, list(self.position)].to_numpy())
            X = X.replace([np.inf, -np.inf], np.nan)
        X.attrs = {}
        whole = X.notna().all(axis=1).to_numpy()
        X = X[whole].set_axis(self.features or range(X.shape[1]), axis=1)
        found = evaluate(X)
        values = np.full((len(frame), int(np.prod(found.shape[1:]))), np.nan)
        values[whole] = found.reshape(-1, values.shape[1])
        self.counts.update(
            rows=len(frame),
            missing=n_missing,
            unprojected=len(frame) - len(X) - n_missing,
            beyond=self._count_beyond(X),
        )
        return values

    def _count_beyond(self, X: pd.DataFrame) -> int:
        """Points further from the model's region than a tenth of its size."""
        beyond, on_globe = np.zeros(len(X), dtype=bool), self.model.coordinates.globe is not None
        for axis, (low, high) in zip(self.axes, self.model.region, strict=True):
            margin, along = (high - low) / 10, X.iloc[:, axis]
            if on_globe and self.position and axis == self.position[0]:
                along = low - margin + (along - low + margin) % 360
            beyond |= ((along < low - margin) | (along > high + margin)).to_numpy()
        return int(beyond.sum())

    def warn(self) -> None:
        further = " or covariates" if self.model.trend else ""
        remarks = {
            "missing": f"have missing coordinates{further}, and got NaN.",
            "unprojected": "cannot be projected to the model's CRS, and got NaN.",
        }
        if self.estimator.outside == "extend":
            remarks["beyond"] = (
                "lie well beyond the area that was fitted, so their values are mere "
                "continuations. Check the columns and their CRS, or give --outside nan."
            )
        for kind, remark in remarks.items():
            if self.counts[kind]:
                warn(f"{self.counts[kind]:,} rows {remark}")
