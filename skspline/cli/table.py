"""A table that repeats the rows of the input, with further columns."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from skspline.io.readers.source import Source
from skspline.io.readers.survey import Survey
from skspline.io.writers.delimited import as_text
from skspline.support.arrays import Array
from skspline.support.names import distinct, fold
from skspline.support.warn import warn

if TYPE_CHECKING:
    import pandas as pd


class OutputTable:
    """The first ``n_leading`` columns of a survey, those that are added, and then all the others.

    Columns that the survey does not read as numbers are written as the input has them.
    """

    def __init__(
        self, survey: Survey, n_leading: int, added: Sequence[str], texts: Sequence[int] = ()
    ) -> None:
        """``texts`` are the places of the added columns that hold no numbers."""
        self.others: dict[Source, list[int]] = {}
        self.keys: dict[Source, list[str]] = {}
        self.types: dict[str, pa.DataType] = {}
        self.read = [k for k in range(len(survey.names)) if k not in survey.labels]
        self.n_leading = n_leading
        for source, places in zip(survey.sources, survey.positions, strict=True):
            used = [places[k] for k in self.read]
            own = {i: kind for i, kind in source.own_columns().items() if i not in used}
            self.others[source] = list(own)
            self.keys[source] = distinct([source.names[i] for i in own])
            for name, kind in zip(self.keys[source], own.values(), strict=True):
                # Where files disagree on a column's type, text can hold both.
                self.types[name] = kind if self.types.get(name, kind) == kind else pa.string()
        names = [survey.names[k] for k in self.read]
        kinds = [
            pa.timestamp("us") if k in survey.columns.dates else pa.float64() for k in self.read
        ]
        kinds[n_leading:n_leading] = [
            pa.string() if k in texts else pa.float64() for k in range(len(added))
        ]
        first = distinct([*names[:n_leading], *added])
        rest = [self._rename(name, first) for name in (*names[n_leading:], *self.types)]
        kinds += self.types.values()
        self.schema = pa.schema(zip(distinct([*first, *rest]), kinds, strict=True))

    @staticmethod
    def _rename(name: str, taken: list[str]) -> str:
        if fold(name) not in map(fold, taken):
            return name
        warn(f"The input's own {name!r} is written as '{name}_input'.")
        return f"{name}_input"

    def batch(
        self,
        frame: "pd.DataFrame",
        added: Sequence[Array],
        source: Source,
        others: Sequence[pa.Array | Array],
    ) -> pa.RecordBatch:
        arrays = [frame.iloc[:, k].to_numpy() for k in self.read]
        arrays[self.n_leading : self.n_leading] = added
        found = dict(zip(self.keys[source], others, strict=True))
        arrays += [found.get(name, pa.nulls(len(frame), kind)) for name, kind in self.types.items()]
        return pa.record_batch(list(map(_as_type, arrays, self.schema.types)), schema=self.schema)


def _as_type(cells: pa.Array | Array, kind: pa.DataType) -> pa.Array:
    array = pa.array(cells) if isinstance(cells, np.ndarray) else cells
    array = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    if array.type == kind:
        return array
    return as_text(array) if kind == pa.string() else array.cast(kind)
