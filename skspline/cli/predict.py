"""``skspline predict``: evaluate a saved model at points."""

from __future__ import annotations

import argparse
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
from tqdm import tqdm

import skspline
from skspline.cli.console import reporter, resume_collector
from skspline.cli.inputs import (
    columns_to_predict,
    crs_of_points,
    east_and_north,
    open_inputs,
    require_separate,
)
from skspline.cli.stopping import drafts_of
from skspline.coordinates.crs import is_same_place, projection
from skspline.estimators.fitted import model_of
from skspline.io.readers.source import Source
from skspline.io.readers.survey import Survey
from skspline.io.writers.delimited import as_text
from skspline.io.writers.tables import table_writer
from skspline.support.arrays import Array
from skspline.support.names import distinct, fold, horizontal, in_degrees
from skspline.support.warn import warn

if TYPE_CHECKING:
    import pandas as pd
    import pyproj


def run(args: argparse.Namespace) -> None:
    write = table_writer(args.output, "predictions")
    model = skspline.load(args.model)
    resume_collector()
    model.set_params(outside=args.outside or model.outside)
    survey, ndim = _open(args, model), model.n_features_in_
    require_separate([args.model, *(source.path for source in survey.sources)], [args.output])
    crs = crs_of_points(args.crs, survey, ndim)
    evaluate = Evaluator(model, survey, crs, args.std)
    targets = model.target_names_ or ["value"] * model.spline_.n_outputs
    if args.std:
        targets = [own for name in targets for own in (name, f"{name}_std")]
    table = OutputTable(survey, targets)

    def batches() -> Iterator[pa.RecordBatch]:
        stream = survey.stream(table.others)
        for frame, source, others in tqdm(
            stream, unit=" batches", disable=args.quiet or None, leave=False
        ):
            yield table.batch(frame, evaluate(frame), source, others)

    with drafts_of([args.output]) as drafts:
        reader = pa.RecordBatchReader.from_batches(table.schema, batches())
        write(reader, drafts[args.output], _position(model, survey), crs or model.crs_)
    evaluate.warn()
    projected = f", projected to {model.crs_.name}" if evaluate.project else ""
    reporter(args)(
        f"wrote {args.output}: {evaluate.counts['rows']:,} points, from columns "
        f"{', '.join(survey.names)}{projected}"
    )


def _open(args: argparse.Namespace, model: Any) -> Survey:
    """The model's coordinates in the input files."""
    features, ndim = list(getattr(model, "feature_names_in_", ())), model.n_features_in_
    sources = open_inputs(args, args.columns or features, all_classes=True)
    columns = list(sources[0].columns_for(args.columns or []))
    if args.columns and columns != args.columns:  # a layout, whose elevation is no coordinate
        columns = columns[:ndim][:: -1 if horizontal(features) == (1, 0) else 1]
    columns = columns or columns_to_predict(sources[0], features, ndim)
    if len(columns) != ndim:
        raise ValueError(f"The model takes {ndim} coordinates, but --columns has {len(columns)}.")
    # Rows that cannot be evaluated are kept, so that the output lines up with the input.
    survey = Survey.of(sources, columns, "keep", args.nodata, _coordinates(model)[-1] + 1)
    ours, theirs = horizontal(features), horizontal(survey.names)
    if sources[0].named and ours and theirs and ours != theirs:
        raise ValueError(
            f"The model takes {', '.join(features)}, in that order, but --columns has "
            f"{', '.join(survey.names)}."
        )
    return survey


def _coordinates(model: Any) -> list[int]:
    """The model's columns that are no covariates."""
    covariates = own.positions if (own := model_of(model).labels.covariates) else ()
    return [column for column in range(model.n_features_in_) if column not in covariates]


def _position(model: Any, survey: Survey) -> tuple[int, int] | None:
    """The columns that point east and north."""
    if not model_of(model).trend:
        return east_and_north(survey, model.n_features_in_)
    plane, columns = model_of(model).coordinates.plane, _coordinates(model)
    return plane and (columns[plane[0]], columns[plane[1]])


class Evaluator:
    """The model's values at batches of points, which are first put in its CRS."""

    def __init__(self, model: Any, survey: Survey, crs: pyproj.CRS | None, std: bool) -> None:
        if std and not (uncertainty := model_of(model).uncertainty).parts:
            raise ValueError(
                f"The model has no standard errors. {uncertainty.lack} For skspline grid, "
                "that is --uncertainty."
            )
        self.std = std
        self.model, self.features = model, list(getattr(model, "feature_names_in_", ()))
        self.position = horizontal(self.features) or _position(model, survey)
        self.counts: Counter[str] = Counter()
        self.project = None
        if crs is not None and model.crs_ is not None:
            if not is_same_place(crs, model.crs_):
                self.project = projection(crs, model.crs_)
        elif model.crs_ is not None and model.crs_.is_projected and in_degrees(survey.names):
            raise ValueError(
                f"The model is in {model.crs_.name}, but {' and '.join(survey.names)} are degrees. "
                "Give the points' --crs, such as EPSG:4326, and they are projected."
            )
        elif crs is not None and crs.is_projected and in_degrees(self.features):
            raise ValueError(
                f"The points are in {crs.name}, but the model is in degrees and has no CRS to "
                "project them to. Fit it again with --crs."
            )

    def __call__(self, frame: pd.DataFrame) -> Array:
        X = frame.copy()
        if self.project and self.position:
            X.iloc[:, list(self.position)] = self.project(X.iloc[:, list(self.position)].to_numpy())
            X = X.replace([np.inf, -np.inf], np.nan)
        X.attrs = {}
        whole = X.notna().all(axis=1).to_numpy()
        X = X[whole].set_axis(self.features or range(X.shape[1]), axis=1)
        values = np.full((len(frame), self.model.spline_.n_outputs * (1 + self.std)), np.nan)
        predicted = self.model.predict(X, return_std=self.std)
        predicted = np.stack(predicted, axis=-1) if self.std else predicted
        values[whole] = predicted.reshape(-1, values.shape[1])
        n_missing = frame.attrs["n_missing"]
        self.counts.update(
            rows=len(frame),
            missing=n_missing,
            unprojected=len(frame) - len(X) - n_missing,
            beyond=self._count_beyond(X),
        )
        return values

    def _count_beyond(self, X: pd.DataFrame) -> int:
        """Points further from the model's region than a tenth of its size."""
        beyond = np.zeros(len(X), dtype=bool)
        on_globe = self.model.crs_ is not None and self.model.crs_.is_geographic
        for axis, (low, high) in zip(_coordinates(self.model), self.model.region_, strict=True):
            margin, along = (high - low) / 10, X.iloc[:, axis]
            if on_globe and self.position and axis == self.position[0]:
                along = low - margin + (along - low + margin) % 360
            beyond |= ((along < low - margin) | (along > high + margin)).to_numpy()
        return int(beyond.sum())

    def warn(self) -> None:
        further = " or covariates" if model_of(self.model).trend else ""
        remarks = {
            "missing": f"have missing coordinates{further}, and got NaN.",
            "unprojected": "cannot be projected to the model's CRS, and got NaN.",
        }
        if self.model.outside == "extend":
            remarks["beyond"] = (
                "lie well beyond the area that was fitted, so their values are mere "
                "continuations. Check the columns and their CRS, or give --outside nan."
            )
        for kind, remark in remarks.items():
            if self.counts[kind]:
                warn(f"{self.counts[kind]:,} rows {remark}")


class OutputTable:
    """The coordinates, the predictions, and then the other columns of the input as they are."""

    def __init__(self, survey: Survey, targets: Sequence[str]) -> None:
        self.others: dict[Source, list[int]] = {}
        self.keys: dict[Source, list[str]] = {}
        self.types: dict[str, pa.DataType] = {}
        for source, used in zip(survey.sources, survey.positions, strict=True):
            own = {i: kind for i, kind in source.own_columns().items() if i not in used}
            self.others[source] = list(own)
            self.keys[source] = distinct([source.names[i] for i in own])
            for name, kind in zip(self.keys[source], own.values(), strict=True):
                # Where files disagree on a column's type, text can hold both.
                self.types[name] = kind if self.types.get(name, kind) == kind else pa.string()
        first = distinct([*survey.names, *targets])
        kinds = [
            pa.timestamp("us") if i in survey.columns.dates else pa.float64()
            for i in range(len(first))
        ]
        names = distinct([*first, *(self._rename(name, first) for name in self.types)])
        self.schema = pa.schema(zip(names, [*kinds, *self.types.values()], strict=True))

    @staticmethod
    def _rename(name: str, taken: list[str]) -> str:
        if fold(name) not in map(fold, taken):
            return name
        warn(f"The input's own {name!r} is written as '{name}_input'.")
        return f"{name}_input"

    def batch(
        self, frame: pd.DataFrame, values: Array, source: Source, others: Sequence[pa.Array | Array]
    ) -> pa.RecordBatch:
        arrays = [pa.array(frame[name].to_numpy()) for name in frame] + list(
            map(pa.array, values.T)
        )
        found = dict(zip(self.keys[source], others, strict=True))
        for name, kind in self.types.items():
            array = found.get(name, pa.nulls(len(frame), kind))
            array = pa.array(array) if isinstance(array, np.ndarray) else array
            array = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
            arrays.append(array if array.type == kind else as_text(array))
        return pa.record_batch(arrays, schema=self.schema)
