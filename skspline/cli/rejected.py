"""The points that a robust fit ignores: how many they are, and the list of ``--rejected``."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from skspline.cli.columns import Conversion
from skspline.fitting.clouds.batches import BATCH_ROWS
from skspline.io.readers.survey import as_values
from skspline.model.model import Model
from skspline.model.predictors import beyond_threshold, values_at
from skspline.support.arrays import Array
from skspline.support.pile import Pile
from skspline.support.threads import slices, thread_map

if TYPE_CHECKING:
    import dask.dataframe as dd
    import pandas as pd
    import pyarrow as pa

LAYER = "rejected"


@dataclass(frozen=True)
class Judge:
    """Judges converted rows, of shape (n_columns, n_rows), as ``find_outliers`` does."""

    model: Model
    convert: Conversion

    def __sizeof__(self) -> int:
        return self.model.surface.__sizeof__()

    def _inputs(self, values: Array) -> tuple[Array, Array, Array, Array]:
        """The coordinates and covariates, the values less any offsets, weights, and outputs."""
        X, y, weight, groups = map(np.asarray, self.convert.table(values)[:4])
        y = y.reshape(len(X), len(self.convert.job.values))
        outputs = np.broadcast_to(np.arange(y.shape[1]), y.shape)
        if (series := self.model.labels.series) is not None:
            X, outputs = X[:, :-1], outputs * series.n_steps + X[:, -1:].astype(int)
        if (offsets := self.model.offsets) is not None:
            places = np.minimum(offsets.codes.searchsorted(groups), len(offsets.codes) - 1)
            y = y - offsets.values[places[:, None], outputs]
        return X, y, weight if weight.ndim else np.ones(len(X)), outputs

    def _runs(self, count: int) -> list[slice]:
        return slices(count, BATCH_ROWS // self.model.surface.spline.n_outputs + 1)

    def __call__(self, values: Array) -> Array:
        """Which rows are rejected. None is that was not in the fit."""
        model, job, is_rejected = self.model, self.convert.job, np.zeros(values.shape[1], bool)
        threshold = model.chosen.threshold
        assert threshold is not None
        needed = [k for k, name in enumerate(job.survey.names) if name not in job.values]
        whole = np.flatnonzero(np.isfinite(values[needed]).all(axis=0))
        for rows in (whole[run] for run in self._runs(len(whole))):
            X, y, weight, outputs = self._inputs(values[:, rows])
            wide = np.full((len(X), model.surface.spline.n_outputs), np.nan)
            np.put_along_axis(wide, outputs, y, axis=1)
            is_far = beyond_threshold(threshold, model.predictor, X, wide, weight, outside="nan")
            is_rejected[rows] = is_far & (weight > 0)
        return is_rejected

    def residuals(self, values: Array) -> Array:
        """The values less the surface, with a column for each."""
        X, y, _, outputs = self._inputs(values)
        for run in self._runs(len(X)):
            fitted = values_at(self.model.predictor, X[run], "nan").reshape(len(X[run]), -1)
            y[run] -= np.take_along_axis(fitted, outputs[run], axis=1)
        return y


def count_rejected(judge: Judge, points: "Pile | dd.DataFrame") -> int:
    """Among the converted points."""
    if isinstance(points, Pile):
        return sum(thread_map(lambda own: int(judge(points.values(own)).sum()), points.pieces, -1))
    from skspline.distributed.graphs import compute, task
    from skspline.distributed.shipping import ship

    (shared,) = ship([judge], "judge")
    counts = [task("count rejected", _in_frame, shared, own) for own in points.to_delayed()]
    return sum(compute("count rejected", 0, *counts))


def _in_frame(judge: Judge, frame: "pd.DataFrame") -> int:
    return int(judge(as_values(frame)).sum())


def write_rejected(judge: Judge, name: Path, draft: Path) -> int:
    """Read the files again, and write the rejected rows with all their columns. Return how many."""
    import pyarrow as pa

    from skspline.cli.table import OutputTable
    from skspline.io.writers.tables import table_writer

    job, count = judge.convert.job, 0
    # Rows that lack a value stay, so that the other columns line up.
    survey = replace(job.survey, columns=replace(job.survey.columns, missing="keep"))
    added = [f"{own}_residual" for own in job.values] if job.values[1:] else ["residual"]
    table = OutputTable(survey, len(job.coordinates) + len(job.values), added)

    def batches() -> Iterator["pa.RecordBatch"]:
        nonlocal count
        for frame, source, others in survey.stream(table.others):
            values = judge.convert(as_values(frame))
            rows = np.flatnonzero(judge(values))
            count += len(rows)
            cells = [own.take(rows) for own in others]
            yield table.batch(
                frame.iloc[rows], list(judge.residuals(values[:, rows]).T), source, cells
            )

    reader = pa.RecordBatchReader.from_batches(table.schema, batches())
    with warnings.catch_warnings():
        warnings.simplefilter(
            "ignore", UserWarning
        )  # they were given when the files were first read
        table_writer(name, LAYER)(reader, draft, job.position(), job.crs)
    return count
