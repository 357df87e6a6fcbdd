"""Reading Parquet and GeoParquet tables, through pyarrow."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from skspline.io.files import compression, open_binary
from skspline.io.readers.columnar import ColumnarSource, points_of
from skspline.io.readers.source import Source
from skspline.support.optional import require

ROWS_PER_BATCH = 2**20
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class ParquetSource(ColumnarSource):
    """A Parquet file, in runs of row groups. Folders such as ``year=2020`` above it are columns."""

    def __init__(self, path: Path, in_dataset: bool = False) -> None:
        self.path = path
        with self._open() as file:
            schema, metadata = file.schema_arrow, file.metadata
            self.geometry, self.crs, n_axes = self.geometry(file)
        self.stored = [field.name for field in schema if field.name != self.geometry]
        self.partition = {k: v for k, v in _partition_of(path).items() if k not in schema.names}
        fields = [field for field in schema if field.name != self.geometry]
        fields += [pa.field(key, value.type) for key, value in self.partition.items()]
        self._set_columns(n_axes, fields)
        self.incidental = range(len(self.names) - len(self.partition), len(self.names))
        self.numeric = [i for i in self.numeric if in_dataset or i not in self.incidental]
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

    def geometry(self, file: Any) -> tuple[str | None, str | None, int]:
        """GeoParquet's column of points, their CRS and their number of coordinates."""
        try:
            geo = json.loads((file.schema_arrow.metadata or {})[b"geo"])
            name = geo["primary_column"]
            column = geo["columns"][name]
            kinds = column.get("geometry_types") or []
        except (KeyError, TypeError, ValueError):
            return None, None, 0
        if name not in file.schema_arrow.names or not all("Point" in kind for kind in kinds):
            return None, None, 0  # the attributes of lines or polygons are a table like any other
        has_z = any(kind.endswith(("Z", "ZM")) for kind in kinds)
        if not kinds and (first := next(file.iter_batches(1000, columns=[name]), None)):
            has_z = bool(np.isfinite(points_of(first[name], self.path)[0][:, 2]).any())
        crs = column.get("crs", "OGC:CRS84")  # a missing entry means degrees; null means unknown
        if crs is not None:
            pyproj = require("pyproj", "geo", "Reading GeoParquet")
            try:
                crs = pyproj.CRS.from_user_input(crs).to_wkt()
            except pyproj.exceptions.CRSError:
                self.notes = [f"The CRS of {self.path.name} is not understood; give it yourself."]
                crs = None
        return name, crs, 2 + has_z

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

    def _tables(
        self, part: list[int], fields: list[int], geometry: bool
    ) -> Iterator[tuple[Any, list[Any]]]:
        names = [[*self.stored, *self.partition][i] for i in fields]
        stored = [name for name in names if name not in self.partition]
        count = 0
        with self._open() as file:
            if sum(self.rows) != self.n_rows:
                raise OSError(f"it announces {self.n_rows:,} rows, but holds {sum(self.rows):,}.")
            columns = stored + [self.geometry] * geometry
            batches = file.iter_batches(ROWS_PER_BATCH, part, columns, use_threads=False)
            for batch in batches if part else ():
                count += len(batch)
                arrays = [
                    batch[name] if name in stored else pa.repeat(self.partition[name], len(batch))
                    for name in names
                ]
                yield batch[self.geometry] if geometry else None, arrays
            if count != (announced := sum(self.rows[group] for group in part)):
                raise OSError(f"{count:,} rows were read where it announces {announced:,}.")


def _partition_of(path: Path) -> dict[str, Any]:
    """The Arrow scalars that folders named ``key=value`` give to the files in them."""
    found: dict[str, Any] = {}
    for folder in path.parents:
        key, equals, text = map(unquote, folder.name.partition("="))
        if not (key and equals):
            break
        found = {key: _partition_value(text)} | found
    return found


def _partition_value(text: str) -> Any:
    if text == _NULL_PARTITION:
        return pa.scalar(None)
    if not (text.isdecimal() and text.startswith("0") and text != "0"):  # keep leading zeros
        for kind in (pa.int64(), pa.float64(), pa.date32(), pa.timestamp("us")):
            with suppress(pa.ArrowInvalid):
                return pa.array([text]).cast(kind)[0]
    return pa.scalar(text)


def check_dataset(folder: Path, sources: list[Source]) -> None:
    """Compare a folder's files with the summary that its writer left, if it left one."""
    try:
        announced = pyarrow.parquet.read_metadata(folder / "_metadata").num_rows
    except (pa.ArrowInvalid, OSError):
        return
    if announced and announced != (held := sum(source.n_rows for source in sources)):
        raise ValueError(
            f"The files in {folder.name} hold {held:,} rows, but its _metadata announces "
            f"{announced:,}. Some are missing, or left from an earlier write. To read them all "
            f"the same, name them, as in '{folder}/*.parquet'."
        )
