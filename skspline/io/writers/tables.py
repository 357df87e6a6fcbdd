"""Writing points as CSV, whitespace-separated text or Parquet, a batch at a time."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": "\t", ".xyz": "\t"}


def table_suffix(path: Path) -> str:
    """The extension that decides the format, which ".gz" may follow for text."""
    name = path.name.lower()
    suffix = Path(name.removesuffix(".gz")).suffix
    if suffix not in _DELIMITERS and not name.endswith(".parquet"):
        raise ValueError(
            f"Cannot tell the format of {path.name}. End its name in .csv, .tsv, .xyz or .parquet."
        )
    return suffix


def write_table(batches: Iterable[Any], names: list[str], path: Path) -> int:
    """Write arrays of shape (n_rows, len(names)), and return the number of rows."""
    suffix, count = table_suffix(path), 0
    schema = pa.schema([(name, pa.float64()) for name in names])
    compression = "gzip" if path.suffix.lower() == ".gz" else None
    with pa.output_stream(path, compression=compression) as stream:
        if suffix == ".parquet":
            writer = pyarrow.parquet.ParquetWriter(stream, schema)
        else:
            if suffix != ".xyz":  # GMT's tables have no header
                stream.write(_header(names, _DELIMITERS[suffix]))
            options = pyarrow.csv.WriteOptions(include_header=False, delimiter=_DELIMITERS[suffix])
            writer = pyarrow.csv.CSVWriter(stream, schema, write_options=options)
        with writer:
            for batch in batches:
                writer.write_table(pa.table(list(batch.T), schema=schema))
                count += len(batch)
    return count


def _header(names: list[str], delimiter: str) -> bytes:
    # A spreadsheet would run a name such as "=A1" as a formula.
    cells = ["'" * name.startswith(("=", "+", "-", "@", "\t", "\r")) + name for name in names]
    line = io.StringIO()
    csv.writer(line, delimiter=delimiter, lineterminator="\n").writerow(cells)
    return line.getvalue().encode()
