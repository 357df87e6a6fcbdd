"""Reading Parquet tables, through pyarrow."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from skspline._arrays import Array
from skspline.io.files import compression, open_binary
from skspline.io.readers.source import Source


class ParquetSource(Source):
    """A Parquet file, in runs of row groups."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._open() as file:
            schema, metadata = file.schema_arrow, file.metadata
        self.names = schema.names
        self.types = [str(kind) for kind in schema.types]
        tests = (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal)
        self.readable = [i for i, kind in enumerate(schema.types) if any(t(kind) for t in tests)]
        # pandas and Dask store an unnamed index under a name in double underscores.
        self.numeric = [i for i in self.readable if not self.names[i].startswith("__")]
        self.rows = [metadata.row_group(i).num_rows for i in range(metadata.num_row_groups)]
        self.n_rows = metadata.num_rows

    @contextmanager
    def _open(self) -> Iterator[Any]:
        with open_binary(self.path) as stream:
            try:
                source = pa.BufferReader(stream.read()) if compression(self.path) else self.path
                with pyarrow.parquet.ParquetFile(source) as file:
                    yield file
            except (pa.ArrowInvalid, OSError) as error:
                raise ValueError(
                    f"{self.path.name} is a truncated or damaged Parquet file: {error}"
                ) from None

    def find(self, column: str | int) -> int:
        index = super().find(column)
        if index not in self.readable:
            raise ValueError(
                f"Column {self.names[index]!r} of {self.path.name} holds {self.types[index]}, "
                "not numbers."
            )
        return index

    def parts(self, size: int) -> list[list[int]]:
        if compression(self.path):
            return [list(range(len(self.rows)))]
        parts: list[list[int]] = [[]]
        held = 0
        for group, rows in enumerate(self.rows):
            if held >= size:
                parts.append([])
                held = 0
            parts[-1].append(group)
            held += 8 * rows * len(self.numeric)
        return parts

    def read(self, part: list[int], columns: list[int]) -> Iterator[Array]:
        names = [self.names[i] for i in columns]
        with self._open() as file:
            for group in part:
                table = file.read_row_group(group, list(dict.fromkeys(names)), use_threads=False)
                yield stack_columns(table, names)


def stack_columns(table: Any, names: list[str]) -> Array:
    """Columns of an Arrow table as the rows of a float64 array, with NaN for null."""
    out = np.empty((len(names), table.num_rows))
    for row, name in zip(out, names, strict=True):
        column = table[name]
        row[:] = (column if column.type == pa.float64() else column.cast("f8", False)).to_numpy()
    return out
