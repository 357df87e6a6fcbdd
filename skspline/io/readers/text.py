"""Reading CSV and whitespace-separated text.

pyarrow parses each block of lines. Only a block that it refuses is read line by line, which
copes with rarer spellings or finds the line to blame.
"""

import codecs
import io
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from itertools import filterfalse, islice
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute
import pyarrow.csv

from skspline.io.files import compression, open_binary
from skspline.io.readers import conventions
from skspline.io.readers.angles import SpacedAngles, parse_angle
from skspline.io.readers.columnar import NULLS, dates_of_text, stack_columns
from skspline.io.readers.dialect import (
    BLANKS,
    COMMENT,
    LEGACY,
    Dialect,
    detect,
    is_filler,
    is_number,
    is_other_date,
    microseconds,
    records,
    split,
    wide_encoding,
)
from skspline.io.readers.source import Batch, Source
from skspline.support.names import direction, fold

# The layout is judged from the first bytes, and from more, up to a limit, if they hold few rows.
SAMPLE_BYTES = 2**17
SAMPLE_ROWS = 100
LONGEST_PREAMBLE = 2**23
BLOCK_BYTES = 2**22

_FILLER = re.compile(rf"\n(?:{COMMENT}[^\n]*|[ \t,;|\"]*)(?=\n)".encode())
_SUMMARIES = {"total", "totals", "grand total", "sum", "average"}
_DECIMAL_COMMA = r"^([+-]?\d*),(\d+(?:[eE][+-]?\d+)?)$"


class TextSource(Source):
    """A text table. Plain ones are cut into ranges of bytes; the others are read in order."""

    def __init__(
        self,
        path: Path,
        wanted: Sequence[str | int],
        encoding: str | None,
        delimiter: str | None,
        decimal: str | None,
    ) -> None:
        self.path = path
        head, whole = self._head()
        # None stands for UTF-8 or a code page, whose bytes need no decoding.
        self.encoding = wide_encoding(head) or encoding
        if head.startswith(codecs.BOM_UTF8):
            self.encoding = None
        try:
            text, self.guessed = self._decode(head, whole)
            if text.count("\0") > 4:  # a stray one in a label does no harm
                raise ValueError("it is not a text file, nor in a known format of points.")
            lines = re.split(r"\r*\n|\r", text.lstrip("\ufeff"))
            self.geosoft = conventions.is_geosoft(head_text := "\n".join(lines))
            if self.geosoft:
                lines = conventions.from_geosoft(head_text.encode()).decode().split("\n")
            lines = lines if whole else lines[:-1] or lines
            self.spaced_angles = SpacedAngles.of(
                lines[:SAMPLE_ROWS] + lines[SAMPLE_ROWS:][-SAMPLE_ROWS:]
            )
            if self.spaced_angles:
                lines = list(map(self.spaced_angles.close_up, lines))
            self.dialect = self._dialect(lines, delimiter, decimal, wanted)
        except ValueError as error:
            raise ValueError(f"Cannot read {path.name}: {error}") from None
        header, width = self.dialect.header, self.dialect.width
        self.named, self.numeric = header is not None, self.dialect.numeric
        own = {} if self.named else dict(zip(self._in_order_of_axes(), "xyz", strict=False))
        given = header or [""] * width
        self.names = [name or own.get(i, f"column{i}") for i, name in enumerate(given)]
        if header and not header[0]:  # row numbers, as pandas and R write them
            self.numeric = [i for i in self.numeric if i]
        self.dates = self.dialect.dates
        if set(self.dialect.angles.values()) == {0, 1} and len(self.dialect.angles) == 2:
            east, north, *_ = self._in_order_of_axes()
            self.position = east, north
        self._inspect(lines)
        self.bare_returns = re.search(r"\r(?!\r*\n|\r*$)", text) is not None
        self.seekable = not (
            compression(path) or self.encoding or self.dialect.multiline or self.bare_returns
        )

    def _in_order_of_axes(self) -> list[int]:
        """The columns of numbers, with any pair of angles first, and then what follows it."""
        angles = self.dialect.angles
        if len(angles) != 2:
            return self.numeric
        pair = sorted(angles, key=lambda i: (angles[i] == 1, i))
        return pair + sorted(set(self.numeric) - set(pair), key=lambda i: (i < max(pair), i))

    def _open(self) -> AbstractContextManager[IO[bytes]]:
        return open_binary(self.path)

    def _dialect(
        self,
        lines: list[str],
        delimiter: str | None,
        decimal: str | None,
        wanted: Sequence[str | int],
    ) -> Dialect:
        """How the table is written, with the names that GSLIB or a surveyor's layout gives."""
        names = conventions.gslib_names(lines)
        self.gslib, self.layout = names is not None, None
        if names:
            skip = len(names) + 2
            dialect = detect([""] * skip + lines[skip:], delimiter, decimal, ())
            if dialect.width != len(names):
                raise ValueError(f"it names {len(names)} columns, but has {dialect.width}.")
            return replace(dialect, header=names, skip=skip)
        dialect = detect(lines, delimiter, decimal, wanted)
        layout = str(wanted[0]) if wanted else self.path.suffix[1:]
        names = conventions.surveyor_names(layout)
        if not names or fold(layout) in map(fold, dialect.header or ()):
            return dialect
        measured = [names.index(name) for name in ("easting", "northing", "elevation")]
        if not set(measured) <= set(dialect.numeric):
            raise ValueError(f"its columns of numbers are not those of {layout.upper()}.")
        self.layout = layout
        free_text = names[-1] == "description"
        width = len(names) if free_text else dialect.width
        names += [""] * (width - len(names))
        return replace(dialect, header=names, width=width, numeric=measured, free_text=free_text)

    def _inspect(self, lines: list[str]) -> None:
        """Look in the first lines for signs that the table is not what it seems."""
        dialect = self.dialect
        above, body = lines[: dialect.skip], lines[dialect.skip : dialect.skip + 1000]
        rows = [split(line, dialect.delimiter) for line in body if not is_filler(line)]
        cells = (dialect.cells(line) for line in body if not is_filler(line))
        self.first_rows = list(
            islice((row for row in cells if len(row) == dialect.width), SAMPLE_ROWS)
        )
        is_bare = not (self.named or dialect.angles)
        self.point_file = is_bare and conventions.looks_like_point_file(rows, self.numeric)
        # Leica's PTS and others begin with the number of points.
        is_counted = len(above) == 1 and not self.named and above[0].strip().isdecimal()
        self.stated_rows = int(above[0]) if is_counted else None
        self.notes = self._notes_on_comments(above + body)

    def _notes_on_comments(self, lines: list[str]) -> list[str]:
        """A warning if a comment looks like the row of a point with a name such as "#12"."""
        dialect = self.dialect
        if 0 in dialect.numeric or dialect.multiline:
            return []
        for line in lines:
            cells = split(line, dialect.delimiter)
            if re.match(r"# ?\d", line) and len(cells) == dialect.width and is_number(cells[-1]):
                return [
                    f"Rows of {self.path.name} that begin with #, such as {line[:40]!r}, were "
                    "taken for comments. If they are points, put their names in quotes."
                ]
        return []

    def own_columns(self) -> dict[int, pa.DataType]:
        return dict.fromkeys(range(len(self.names)), pa.string())

    def _matches(self, column: str) -> list[int]:
        # GSLIB's names run on into descriptions, as in "V variable, concentration in ppm".
        first_words = [fold(name).split()[0] for name in self.names] if self.gslib else []
        return super()._matches(column) or [
            i for i, word in enumerate(first_words) if word.rstrip(",:") == fold(column)
        ]

    def doubt_of_order(self) -> str | None:
        if not self.point_file:
            return None
        return (
            f"{self.path.name} has no header, and seems to begin with a point number, as a "
            "surveyor's file does. Give as columns its layout, PNEZD (northing first) or PENZD, "
            "or else the numbers of x, y and the value."
        )

    def _head(self) -> tuple[bytes, bool]:
        """The first bytes, reaching well past any comments, and whether they are all there is."""
        with self._open() as stream:
            head = more = stream.read(SAMPLE_BYTES)
            while more and len(head) < LONGEST_PREAMBLE:
                lines = head.decode("latin-1").split("\n")[1:-1]
                rows = list(islice(filterfalse(is_filler, lines), SAMPLE_ROWS))
                if len(rows) == SAMPLE_ROWS:
                    break
                more = stream.read(len(head))
                head += more
            return head, not stream.read(1)

    def _decode(self, data: bytes, whole: bool) -> tuple[str, bool]:
        """The text, and whether its code page is a guess."""
        decoder = codecs.getincrementaldecoder(self.encoding or "utf-8")()
        try:
            return decoder.decode(data, final=whole), False
        except UnicodeDecodeError as error:
            if self.encoding:
                raise ValueError(f"it is not {self.encoding} text: {error.reason}.") from None
            return data.removeprefix(codecs.BOM_UTF8).decode(LEGACY, errors="replace"), True

    def describe(self) -> str:
        remark = "" if self.named else " It has no header line with a name for each column."
        return f"{super().describe()}{remark} {self.doubts(range(len(self.names))) or ''}".strip()

    def columns_for(self, asked: Sequence[str | int]) -> Sequence[str | int]:
        return [*self.numeric, *asked[1:]] if asked and asked[0] == self.layout else asked

    def doubts(self, columns: Sequence[int]) -> str | None:
        if self.guessed and not all(self.names[i].isascii() for i in columns):
            return (
                f"{self.path.name} is not UTF-8, so its column names were read as {LEGACY}. "
                "Set encoding if they look wrong."
            )
        return None

    def parts(self, size: int) -> list[tuple[int, int] | None]:
        if not self.seekable:
            return [None]
        with self.path.open("rb") as stream:
            for _ in range(self.dialect.skip):
                stream.readline()
            start, end = stream.tell(), self.path.stat().st_size
        return [(low, min(low + size, end)) for low in range(start, end, size)]

    def read(
        self, part: tuple[int, int] | None, columns: list[int], others: Sequence[int] = ()
    ) -> Iterator[Batch]:
        place, block = 0, b""
        for place, block in self._in_order() if part is None else self._in_range(*part):
            block = block.removeprefix(codecs.BOM_UTF8)
            if b"\r" in block:
                block = block.replace(b"\r", b"")
            if self.geosoft:
                block = conventions.from_geosoft(block)
            if self.spaced_angles:  # whatever the code page, its bytes stay as they are
                lines = block.decode("ascii", "surrogateescape").split("\n")
                block = "\n".join(map(self.spaced_angles.close_up, lines)).encode(
                    "ascii", "surrogateescape"
                )
            batch = self._parse(block, columns, others)
            batch = batch or self._parse_by_line(block, columns, others, place)
            batch.others = [self._as_text(*pair) for pair in zip(others, batch.others, strict=True)]
            yield batch
        if part is None or part[1] == self.path.stat().st_size:
            self._refuse_summary(block.rstrip(), place)

    def _as_text(self, column: int, cells: pa.Array) -> pa.Array:
        """Cells as they are written, but with the decimal point that our own numbers have."""
        cells = pyarrow.compute.utf8_trim_whitespace(cells)
        if self.dialect.decimal == "," and column in self.dialect.numeric:
            return pyarrow.compute.replace_substring_regex(cells, _DECIMAL_COMMA, r"\1.\2")
        return cells

    def _refuse_summary(self, block: bytes, place: int) -> None:
        """A spreadsheet's closing row of totals would pass for one wild point."""
        line = block[block.rfind(b"\n") + 1 :].decode("latin-1")
        words = {cell.lower().rstrip(":") for cell in split(line, self.dialect.delimiter)}
        if words & _SUMMARIES and not is_filler(line):
            where = self._line(place, block.count(b"\n"))
            raise ValueError(
                f"{where} sums up the table, and is no point: {line[:80]!r}. Remove it."
            )

    def _in_range(self, start: int, stop: int) -> Iterator[tuple[int, bytes]]:
        """Blocks of the lines that begin in a range of bytes, each with its offset."""
        with self.path.open("rb") as stream:
            if start:
                stream.seek(start - 1)
                stream.readline()
            while (offset := stream.tell()) < stop:
                block = stream.read(min(BLOCK_BYTES, stop - offset))
                if not block:
                    raise ValueError(f"{self.path.name} shrank while it was being read.")
                yield offset, block if block.endswith(b"\n") else block + stream.readline()

    def _in_order(self) -> Iterator[tuple[int, bytes]]:
        """Blocks of all lines, each with the number of lines before it."""
        # Latin-1 both ways leaves the bytes as they are.
        read_as, given_as = (self.encoding, "utf-8") if self.encoding else ("latin-1", "latin-1")
        with self._open() as raw:
            newline = None if self.bare_returns else "\n"
            stream = io.TextIOWrapper(raw, read_as, errors="replace", newline=newline)
            lines = self.dialect.skip
            for _ in range(lines):
                stream.readline()
            while block := stream.read(BLOCK_BYTES) + stream.readline():
                if self.dialect.multiline and block.count('"') % 2:
                    for line in iter(stream.readline, ""):
                        block += line
                        if line.count('"') % 2:
                            break
                yield lines, block.encode(given_as)
                lines += block.count("\n")

    def _parse(self, block: bytes, columns: list[int], others: Sequence[int]) -> Batch | None:
        """The values in a block, or None if pyarrow cannot be trusted with it."""
        if self.dialect.delimiter == BLANKS and b"\t" in block:
            block = block.replace(b"\t", b" ")
        # Single bytes are found ten times as fast as pairs.
        if not (any(mark in block for mark in b"#>%`") or (b"/" in block and b"//" in block)):
            batch = self._arrow(block, columns, others)
            if batch is not None and not np.isnan(batch.values).any():
                return batch
        if self.dialect.multiline:  # a line within a cell may look like a comment
            return None
        block = _FILLER.sub(b"", b"\n" + block + b"\n")
        block = _squeeze(block) if self.dialect.delimiter == BLANKS else block
        return self._arrow(block, columns, others)

    def _arrow(self, block: bytes, columns: list[int], others: Sequence[int]) -> Batch | None:
        dialect = self.dialect
        types = {str(i): pa.string() if i in self.dates else pa.float64() for i in columns}
        types |= {str(i): pa.string() for i in others}
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(block),
                pyarrow.csv.ReadOptions(
                    use_threads=False,
                    block_size=len(block) + 1,
                    column_names=[str(i) for i in range(dialect.width)],
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=dialect.delimiter, newlines_in_values=dialect.multiline
                ),
                pyarrow.csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    null_values=NULLS,
                    decimal_point=dialect.decimal,
                ),
            )
            arrays = [
                dates_of_text(table[str(i)]) if i in self.dates else table[str(i)] for i in columns
            ]
        except pa.ArrowInvalid:
            return None
        # A stray quote swallows the rows after it.
        if b'"' in block and table.num_rows != len(re.findall(b"[^\n]+", block)):
            return None
        return Batch(stack_columns(arrays), [table[str(i)] for i in others])

    def _parse_by_line(
        self, block: bytes, columns: list[int], others: Sequence[int], place: int
    ) -> Batch:
        dialect, rows, kept, remarks = self.dialect, [], [], {}
        parsers = [self._parser(column) for column in columns]
        try:
            text = block.decode()
        except UnicodeDecodeError:
            text = block.decode(LEGACY, errors="replace")
        for index, line in records(text.split("\n")):
            if is_filler(line):
                continue
            cells = dialect.cells(line)
            if len(cells) != dialect.width:
                raise ValueError(
                    f"{self._line(place, index)} has {len(cells)} fields where the table has "
                    f"{dialect.width}: {line[:80]!r}."
                )
            row = [parse(cells[i]) for parse, i in zip(parsers, columns, strict=True)]
            if None in row:
                if [cell.lstrip("\ufeff") for cell in cells] == dialect.header:  # joined files
                    continue
                column = columns[row.index(None)]
                raise ValueError(
                    f"{self._line(place, index)}: {self._fault(column, cells[column])}"
                )
            rows.append(row)
            kept.append([cells[i] for i in others])
        if others and text.encode() != block:
            remark = (
                f"have text that is not UTF-8, and was read as {LEGACY}. Set encoding if need be"
            )
            remarks[remark] = sum(not "".join(cells).isascii() for cells in kept)
        texts = [pa.array([cells[i] for cells in kept], pa.string()) for i in range(len(others))]
        return Batch(np.array(rows, dtype=float).reshape(-1, len(columns)).T, texts, remarks)

    def _parser(self, column: int) -> Callable[[str], float | None]:
        if column in self.dates:
            return microseconds
        is_coordinate = self.named and direction(self.names[column]) is not None
        if is_coordinate or column in self.dialect.angles:
            return partial(self.dialect.degrees, column)
        return self.dialect.number

    def _fault(self, column: int, cell: str) -> str:
        """Why a cell cannot be read."""
        what = f"{cell[:40]!r} in column {self.names[column]!r}"
        if column in self.dates or is_other_date(cell):
            return (
                f"{what} is not a date with the year first, such as 2021-03-14 or 2021-03-14T09:30."
            )
        if re.fullmatch(r"[-+]?[\d.,]+", cell):
            return f"{what} is not a number with decimal set to {self.dialect.decimal!r}."
        if column in self.dialect.angles and parse_angle(cell):
            return f"{what} has the hemisphere letter of the other coordinate."
        if column in self.dialect.angles:
            return f"{what} is not an angle such as 12:30:15E, 12°30.25'E or -12.504."
        return f"{what} is not a number."

    def _line(self, place: int, index: int) -> str:
        """Where a line of a block is. Lines are counted only once there is an error."""
        before = place
        if self.seekable:
            with self.path.open("rb") as stream:
                sizes = (min(BLOCK_BYTES, place - at) for at in range(0, place, BLOCK_BYTES))
                before = sum(stream.read(size).count(b"\n") for size in sizes)
        return f"Line {before + index + 1} of {self.path.name}"


def _squeeze(block: bytes) -> bytes:
    """One space between cells and none around them, in a block that newlines enclose."""
    space, newline = b" \n"
    data = np.frombuffer(block, np.uint8)
    follows_text = data[:-1] > space
    data = data[1:][(data[1:] != space) | follows_text]
    is_trailing = (data[:-1] == space) & (data[1:] == newline)
    return data[:-1][~is_trailing].tobytes()
