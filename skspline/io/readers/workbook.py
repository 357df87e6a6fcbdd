"""Reading a sheet of an Excel workbook, through openpyxl."""

import csv
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from datetime import date, timedelta
from pathlib import Path
from typing import IO, TYPE_CHECKING

from skspline.io.files import ARCHIVE_ERRORS
from skspline.io.readers.dialect import decimal_mark
from skspline.io.readers.source import choose_layer
from skspline.io.readers.text import TextSource
from skspline.support.optional import require

if TYPE_CHECKING:
    from openpyxl.cell import ReadOnlyCell
    from openpyxl.worksheet.worksheet import Worksheet


class WorkbookSource(TextSource):
    """A sheet as the CSV that it would be exported to, with all its digits.

    So titles, units, totals and numbers typed as text are dealt with as in any table, and a line's
    number is that of its row.
    """

    def __init__(
        self, path: Path, wanted: Sequence[str | int], sheet: str | None, decimal: str | None
    ) -> None:
        self.path = path
        sheets = _export(path, sheet, decimal)

        def is_table(name: str) -> bool:
            with suppress(ValueError):
                self._read_as(sheets[name], wanted, decimal)
                return len(self.numeric) + len(self.dates) > 1
            return False

        suitable = [name for name in sheets if len(sheets) == 1 or is_table(name)]
        chosen = choose_layer(path, list(sheets), suitable, None, "tables of numbers")
        self._read_as(sheets[chosen], wanted, decimal)

    def _read_as(self, text: bytes, wanted: Sequence[str | int], decimal: str | None) -> None:
        self.text = text
        super().__init__(self.path, wanted, "utf-8", ",", decimal)

    @contextmanager
    def _open(self) -> Iterator[IO[bytes]]:
        yield io.BytesIO(self.text)


def _export(path: Path, wanted: str | None, decimal: str | None) -> dict[str, bytes]:
    """The wanted sheet, or else each visible one, as CSV."""
    openpyxl = require("openpyxl", "excel", "Reading a workbook")
    try:
        with (
            path.open("rb") as stream,
            warnings.catch_warnings(action="ignore"),  # about styles and extensions
            closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book,
        ):
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            if wanted is not None:
                names = [sheet.title for sheet in book.worksheets]
                sheets = [book[choose_layer(path, names, names, wanted, "sheets")]]
            return {sheet.title: _as_csv(sheet, decimal) for sheet in sheets}
    except (*ARCHIVE_ERRORS, KeyError, SyntaxError, TypeError) as error:
        raise ValueError(f"{path.name} is not an Excel workbook, or is damaged: {error}") from None


def _as_csv(sheet: "Worksheet", decimal: str | None) -> bytes:
    sheet.reset_dimensions()  # some writers state too small a range, which would lose rows
    cells = list(sheet.iter_rows())
    if decimal is None:  # true numbers have no mark, and take that of those that were typed as text
        typed = [(0, cell.value) for row in cells for cell in row if isinstance(cell.value, str)]
        with suppress(ValueError):  # the reader of text names the line
            decimal = decimal_mark(typed, ",")[0]
    rows = [[_as_text(cell, decimal) for cell in row] for row in cells]
    used = {column for row in rows for column, cell in enumerate(row) if cell} or {0}
    first, end = min(used), max(used) + 1
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows((row + [""] * end)[first:end] for row in rows)
    return text.getvalue().encode()


def _as_text(cell: "ReadOnlyCell", decimal: str | None) -> str:
    value = cell.value
    if isinstance(value, date):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, float) and decimal == ",":
        return re.sub(r",\d{3}$", r"\g<0>0", str(value).replace(".", ","))  # unlike a thousand
    if isinstance(value, timedelta):  # what Excel makes of an angle typed as 50:30:15
        minutes, seconds = divmod(abs(value).total_seconds(), 60)
        sign = "-" * (value < timedelta())
        text = f"{sign}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
        return text.removesuffix(".000")
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format):  # shown as 00417
        return f"{value:0{len(cell.number_format)}d}"
    return "" if value is None else str(value)
