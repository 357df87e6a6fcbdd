"""What the formats that are read through Arrow share: typed columns, and geometries."""

import re
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Generic, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skspline.io.readers.angles import parse_angle
from skspline.io.readers.dialect import MISSING
from skspline.io.readers.geometries import points_of
from skspline.io.readers.source import Batch, Source
from skspline.support.arrays import Array
from skspline.support.names import direction, distinct, fold

NULLS = sorted({form for word in MISSING for form in (word, word.upper(), word.title())})
# What a GIS measures of each line. Beside the heights in its vertices, that is not the value.
_LENGTH = re.compile(r"(shape|st)[_.]*(st)?len\w*(\(.*\))?|length")

Part = TypeVar("Part")
Tables = Iterator[tuple[pa.Array | None, list[pa.Array]]]


class ColumnarSource(Source, Generic[Part]):
    """A table whose columns have types. If it has geometries, their coordinates come first."""

    has_lines = False
    in_degrees = False

    def _set_columns(self, n_axes: int, fields: Sequence[pa.Field]) -> None:
        """Describe a table of ``n_axes`` coordinates from geometries, and then Arrow fields."""
        attributes = [field.name for field in fields]
        # Heights are often an attribute called Z, over geometries whose z is 0.
        taken = {fold(name) for name in attributes}
        axes = ["x", "y", "geometry_z" if "z" in taken else "z"][:n_axes]
        self.names = distinct([*axes, *attributes]) if n_axes else attributes
        self.types = [pa.float64()] * n_axes + [field.type for field in fields]
        self.n_axes, self.position = n_axes, (0, 1) if n_axes else None
        tests = (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal)
        numbers = [i for i, kind in enumerate(self.types) if any(test(kind) for test in tests)]
        self.dates = [
            i
            for i, kind in enumerate(self.types)
            if pa.types.is_timestamp(kind) or pa.types.is_date(kind)
        ]
        self.readable = [*numbers, *self.dates]
        self.numeric = [i for i in numbers if i in self.own_columns()]
        if self.has_lines:
            self.incidental = [i for i in numbers if _LENGTH.fullmatch(fold(self.names[i]))]

    def _points(self, geometries: pa.Array) -> tuple[Array, Array | None]:
        return points_of(
            geometries, self.path, in_degrees=self.in_degrees, lists_are_lines=self.has_lines
        )

    def own_columns(self) -> dict[int, pa.DataType]:
        # pandas and Dask store an unnamed index under a name in double underscores.
        return {i: kind for i, kind in enumerate(self.types) if not self.names[i].startswith("__")}

    def find(self, column: str | int) -> int:
        index = super().find(column)
        if index not in self.readable:
            self._admit_text(index)
        return index

    def find_label(self, column: str | int) -> int:
        with suppress(ValueError):
            return self.find(column)
        return super().find(column)

    def has_numbers(self, column: int) -> bool:
        return column in self.readable or pa.types.is_boolean(self.types[column])

    def _admit_text(self, index: int) -> None:
        """Let a column of text be read if it begins with numbers or dates."""
        kind = getattr(self.types[index], "value_type", self.types[index])  # of categories
        if pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_null(kind):
            tables = self._tables(self.parts(1)[0], [index - self.n_axes], self.n_axes > 0)
            cells = next((arrays[0] for _, arrays in tables), pa.nulls(0))
            for convert in (partial(_numbers_of_text, name=self.names[index]), dates_of_text):
                with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
                    convert(cells)
                    self.readable.append(index)
                    if convert is dates_of_text:
                        self.dates = [*self.dates, index]
                    return
        raise ValueError(
            f"Column {self.names[index]!r} of {self.path.name} holds {self.types[index]}, "
            "not numbers or dates."
        )

    def _typed(self, index: int, column: pa.Array) -> pa.Array:
        """A column as numbers or dates."""
        if pa.types.is_primitive(column.type) or pa.types.is_decimal(column.type):
            return column
        try:
            if index in self.dates:
                return dates_of_text(column)
            return _numbers_of_text(column, self.names[index])
        except pa.ArrowInvalid as error:
            raise ValueError(f"Column {self.names[index]!r} of {self.path.name}: {error}") from None

    @abstractmethod
    def _tables(self, part: Part, fields: list[int], geometry: bool) -> Tables:
        """For each batch: its geometries if they are wanted, and the arrays of these fields."""

    def read(self, part: Part, columns: list[int], others: Sequence[int] = ()) -> Iterator[Batch]:
        wanted = list(dict.fromkeys([*columns, *others]))
        fields = [i for i in wanted if i >= self.n_axes]
        tables = self._tables(part, [i - self.n_axes for i in fields], self.n_axes > 0)
        for geometries, arrays in tables:
            found = dict(zip(fields, arrays, strict=True))
            if self.n_axes:
                coordinates, rows = self._points(geometries)
                if rows is not None:
                    found = {i: array.take(rows) for i, array in found.items()}
                found |= {i: pa.array(coordinates[:, i]) for i in range(self.n_axes)}
            values = stack_columns([self._typed(i, found[i]) for i in columns])
            yield Batch(values, [found[i] for i in others])


def _with_nulls(cells: pa.Array) -> pa.Array:
    cells = pc.utf8_trim_whitespace(cells.cast(pa.string()))
    return pc.if_else(pc.is_in(cells, pa.array(NULLS)), None, cells)


def _numbers_of_text(cells: pa.Array, name: str) -> pa.Array:
    """Under the name of a coordinate they may be angles, though not those of the other axis."""
    cells, axis = _with_nulls(cells), direction(name)
    try:
        return cells.cast(pa.float64())
    except pa.ArrowInvalid:
        if axis is None:
            raise
    texts = [
        repr(angle.degrees)
        if (angle := parse_angle(cell or "")) and angle.axis != 1 - axis
        else cell
        for cell in cells.to_pylist()
    ]
    return pa.array(texts, pa.string()).cast(pa.float64())


def dates_of_text(cells: pa.Array) -> pa.Array:
    """ISO text as timestamps, if all of it has a time zone or none has."""
    cells = _with_nulls(cells)
    try:
        return cells.cast(pa.timestamp("us"))
    except pa.ArrowInvalid:
        return cells.cast(pa.timestamp("us", "UTC"))


def stack_columns(columns: Sequence[pa.Array]) -> Array:
    """Arrow arrays as the rows of a float64 array, with NaN for null."""
    out = np.empty((len(columns), len(columns[0])))
    for row, column in zip(out, columns, strict=True):
        if pa.types.is_temporal(column.type):  # with a time zone, Arrow holds them in UTC
            zone = getattr(column.type, "tz", None)
            column = column.cast(pa.timestamp("us", zone), safe=False).cast(pa.int64())
        if column.type != pa.float64():
            column = column.cast(pa.float64(), safe=False)
        row[:] = column.to_numpy(zero_copy_only=False)
    return out
