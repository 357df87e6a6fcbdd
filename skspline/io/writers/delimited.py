"""Writing a table as CSV or tab-separated text."""

from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from skspline.io.staging import writing

DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": "\t", ".xyz": "\t"}

_FORMULA = r"^[=@\t\r]|^[+-]."
_NUMBER = r"(?i)^[+-]((\d[\d,]*\.?\d*|\.\d+)([ed][+-]?\d+)?|inf|nan)$"


def write_delimited(table: pa.RecordBatchReader, path: Path) -> None:
    """Write the rows. Arrow's own writer would put quotes around all text."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    delimiter, is_gmt = DELIMITERS[suffix], suffix == ".xyz"
    compression = "gzip" if path.suffix.lower() == ".gz" else None
    with writing(path), pa.output_stream(path, compression=compression) as stream:
        if not is_gmt:  # GMT's tables have no header, and no empty cells
            names = _cells(pa.array(table.schema.names), delimiter).to_pylist()
            stream.write(f"{delimiter.join(names)}\n".encode())
        for batch in table:
            columns = [_cells(column, delimiter).fill_null("") for column in batch.columns]
            if is_gmt:
                columns = [pc.if_else(pc.equal(cells, ""), "nan", cells) for cells in columns]
            lines = pc.binary_join_element_wise(*columns, delimiter)
            if len(lines):
                text = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")
                stream.write(text[0].as_buffer())
                stream.write(b"\n")


def as_text(column: pa.Array) -> pa.Array:
    """An Arrow array of any type as one of strings."""
    if pa.types.is_binary(column.type) or pa.types.is_large_binary(column.type):
        return pa.array([item and item.hex() for item in column.to_pylist()], pa.string())
    try:
        text = column.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # lists and the like
        return pa.array([None if v is None else str(v) for v in column.to_pylist()], pa.string())
    if pa.types.is_timestamp(column.type):
        return pc.replace_substring_regex(text, r"\.0+($|[Z+-])", r"\1")
    return text


def _cells(column: pa.Array, delimiter: str) -> pa.Array:
    text = as_text(column)
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        return text
    # A spreadsheet would run text such as "=A1" as a formula.
    runs = pc.and_not(
        pc.match_substring_regex(text, _FORMULA), pc.match_substring_regex(text, _NUMBER)
    )
    text = pc.if_else(runs, pc.binary_join_element_wise("'", text, ""), text)
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring_regex(text, f'["\r\n{delimiter}]'), quoted, text)
