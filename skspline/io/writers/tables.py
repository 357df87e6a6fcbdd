"""Choosing the writer of a table of points. Each takes Arrow batches, one at a time."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.parquet

from skspline.io.staging import writing
from skspline.io.writers.delimited import DELIMITERS, write_delimited
from skspline.io.writers.layers import DRIVERS, require_layer_writer, write_points

if TYPE_CHECKING:
    import pyproj

# Of the rows, the file, the eastward and northward column if any, and their CRS.
Writer = Callable[[pa.RecordBatchReader, Path, tuple[int, int] | None, "pyproj.CRS | None"], None]


def table_writer(path: Path, layer: str) -> Writer:
    """The writer for a file name's extension, which ".gz" may follow for text."""
    suffix = path.suffix.lower()
    if suffix in DRIVERS:
        require_layer_writer(path, layer)
        return lambda table, draft, position, crs: write_points(table, draft, layer, position, crs)
    if suffix == ".parquet":
        return lambda table, draft, *_: _write_parquet(table, draft)
    if Path(path.name.lower().removesuffix(".gz")).suffix in DELIMITERS:
        return lambda table, draft, *_: write_delimited(table, draft)
    raise ValueError(
        f"Cannot tell the format of {path.name}. End its name in .csv, .tsv, .xyz, .parquet, "
        ".gpkg or .geojson."
    )


def _write_parquet(table: pa.RecordBatchReader, path: Path) -> None:
    with writing(path), pyarrow.parquet.ParquetWriter(path, table.schema) as writer:
        for batch in table:
            writer.write_batch(batch)
