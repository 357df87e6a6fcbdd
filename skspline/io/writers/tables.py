"""Choosing the writer of a table of points. Each takes Arrow batches, one at a time."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pyarrow.parquet

from skspline.io.writers.delimited import DELIMITERS, write_delimited
from skspline.io.writers.layers import DRIVERS, require_layer_writer, write_points

# Of a RecordBatchReader, the file, the eastward and northward column if any, and their CRS.
Writer = Callable[[Any, Path, tuple[int, int] | None, Any], None]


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


def _write_parquet(table: Any, path: Path) -> None:
    with pyarrow.parquet.ParquetWriter(path, table.schema) as writer:
        for batch in table:
            writer.write_batch(batch)
