"""One task's share of a file: its chosen rows, with labels as numbers."""

import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from skspline.fitting.points.groups import group_codes
from skspline.io.readers.selection import RowFilter
from skspline.io.readers.source import Batch, Source
from skspline.support.arrays import Array
from skspline.support.deferred import pd

if TYPE_CHECKING:
    import pyarrow as pa

Cells: TypeAlias = "Array | pa.Array"


@dataclass(frozen=True)
class Part:
    """``labels`` are the places among the ``columns`` of those that hold labels of any type."""

    source: Source
    piece: object
    columns: list[int]
    label: str
    labels: Sequence[int] = ()
    where: RowFilter | None = None

    def read(self, others: Sequence[int] = ()) -> Iterator[Batch]:
        if not self.labels and self.where is None:
            return self.source.read(self.piece, self.columns, others)
        return self._read_chosen(others)

    def _read_chosen(self, others: Sequence[int]) -> Iterator[Batch]:
        labelled, where = [self.columns[place] for place in self.labels], self.where
        plain = [own for place, own in enumerate(self.columns) if place not in self.labels]
        numbers = list(dict.fromkeys([*plain, *(where.numbers.values() if where else ())]))
        raw = [*others, *labelled, *(where.texts.values() if where else ())]
        raw = list(dict.fromkeys(raw))
        for batch in self.source.read(self.piece, numbers, raw):
            values = dict(zip(numbers, batch.values, strict=True))
            cells = dict(zip(raw, batch.others, strict=True))
            rows = np.arange(batch.values.shape[1])
            if where is not None:
                texts = [texts_of(cells[i]) for i in where.texts.values()]
                rows = rows[where.keeps([values[i] for i in where.numbers.values()], texts)]
            found = np.empty((len(self.columns), len(rows)))
            for place, (column, out) in enumerate(zip(self.columns, found, strict=True)):
                is_label = place in self.labels
                out[:] = label_codes(cells[column].take(rows)) if is_label else values[column][rows]
            yield Batch(found, [cells[i].take(rows) for i in others], batch.remarks)


def labels_of(cells: Cells) -> "pd.Series":
    """Without spaces around them, with accents in one form, and missing where they are blank."""
    column = pd.Series(cells if isinstance(cells, np.ndarray) else cells.to_pandas())
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if pd.api.types.infer_dtype(column) == "string":
        which, distinct = pd.factorize(column)
        cleaned = [unicodedata.normalize("NFC", label).strip() or None for label in distinct]
        column = pd.Series(np.array([*cleaned, None], dtype=object)[which], dtype=object)
    return column


def texts_of(cells: Cells) -> Array:
    """Empty where they are missing."""
    return labels_of(cells).astype(object).fillna("").to_numpy().astype(str)


def label_codes(cells: Cells) -> Array:
    """A number for each label, which is the same in every part; NaN for a blank."""
    column = labels_of(cells)
    known, numbers = column.notna().to_numpy(), np.full(len(column), np.nan)
    numbers[known] = group_codes(column[known])
    return numbers
