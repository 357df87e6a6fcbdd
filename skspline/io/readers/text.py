"""Reading CSV and whitespace-separated text.

pyarrow parses each block of lines. Only a block that it refuses is read line by line, which
copes with rarer spellings or finds the line to blame.
"""

import codecs
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from skspline._arrays import Array
from skspline.io.files import compression, open_binary
from skspline.io.readers.dialect import (
    BLANKS,
    COMMENT,
    MISSING,
    detect,
    is_filler,
    records,
    split,
    wide_encoding,
)
from skspline.io.readers.parquet import stack_columns
from skspline.io.readers.source import Source

SAMPLE_BYTES = 2**17
LONGEST_PREAMBLE = 2**23
BLOCK_BYTES = 2**22
# Names only: digits are the same in every code page.
LEGACY = "cp1252"

_FILLER = re.compile(rf"\n(?:{COMMENT}[^\n]*|[ \t,;|\"]*)(?=\n)".encode())
_SUMMARIES = {"total", "totals", "grand total", "sum", "average"}
_NULLS = sorted({form for word in MISSING for form in (word, word.upper(), word.title())})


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
                raise ValueError("it is not a text, LAS, LAZ or Parquet file.")
            lines = re.split(r"\r*\n|\r", text.lstrip("\ufeff"))
            self.dialect = detect(
                lines if whole else lines[:-1] or lines, delimiter, decimal, wanted
            )
        except ValueError as error:
            raise ValueError(f"Cannot read {path.name}: {error}") from None
        header, width = self.dialect.header, self.dialect.width
        self.named, self.numeric = header is not None, self.dialect.numeric
        own = {} if self.named else dict(zip(self.numeric, "xyz", strict=False))
        given = header or [""] * width
        self.names = [name or own.get(i, f"column{i}") for i, name in enumerate(given)]
        if header and not header[0]:  # row numbers, as pandas and R write them
            self.numeric = [i for i in self.numeric if i]
        self.bare_returns = re.search(r"\r(?!\r*\n|\r*$)", text) is not None
        self.seekable = not (
            compression(path) or self.encoding or self.dialect.multiline or self.bare_returns
        )

    def _head(self) -> tuple[bytes, bool]:
        """The first bytes, reaching well past any comments, and whether they are all there is."""
        with open_binary(self.path) as stream:
            head = more = stream.read(SAMPLE_BYTES)
            while more and len(head) < LONGEST_PREAMBLE:
                lines = head.decode("latin-1").split("\n")[1:-1]
                if len(list(islice((1 for line in lines if not is_filler(line)), 100))) == 100:
                    break
                head += (more := stream.read(len(head)))
            return head, not stream.read(1)

    def _decode(self, data: bytes, whole: bool) -> tuple[str, bool]:
        """The text, and whether its code page is a guess."""
        try:
            return codecs.getincrementaldecoder(self.encoding or "utf-8")().decode(
                data, whole
            ), False
        except UnicodeDecodeError as error:
            if self.encoding:
                raise ValueError(f"it is not {self.encoding} text: {error.reason}.") from None
            return data.removeprefix(codecs.BOM_UTF8).decode(LEGACY, errors="replace"), True

    def describe(self) -> str:
        remark = "" if self.named else " It has no header line with a name for each column."
        return f"{super().describe()}{remark} {self.doubts(range(len(self.names))) or ''}".strip()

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

    def read(self, part: tuple[int, int] | None, columns: list[int]) -> Iterator[Array]:
        place, block = 0, b""
        for place, block in self._in_order() if part is None else self._in_range(*part):
            block = block.removeprefix(codecs.BOM_UTF8)
            if b"\r" in block:
                block = block.replace(b"\r", b"")
            values = self._parse(block, columns)
            yield self._parse_by_line(block, columns, place) if values is None else values
        if part is None or part[1] == self.path.stat().st_size:
            self._refuse_summary(block.rstrip(), place)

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
        codecs_ = (self.encoding, "utf-8") if self.encoding else ("latin-1", "latin-1")
        with open_binary(self.path) as raw:
            newline = None if self.bare_returns else "\n"
            stream = io.TextIOWrapper(raw, codecs_[0], errors="replace", newline=newline)
            for _ in range(lines := self.dialect.skip):
                stream.readline()
            while block := stream.read(BLOCK_BYTES) + stream.readline():
                if self.dialect.multiline and block.count('"') % 2:
                    for line in iter(stream.readline, ""):
                        block += line
                        if line.count('"') % 2:
                            break
                yield lines, block.encode(codecs_[1])
                lines += block.count("\n")

    def _parse(self, block: bytes, columns: list[int]) -> Array | None:
        """The values in a block, or None if pyarrow cannot be trusted with it."""
        if self.dialect.delimiter == BLANKS and b"\t" in block:
            block = block.replace(b"\t", b" ")
        # Single bytes are found ten times as fast as pairs.
        if not (any(mark in block for mark in b"#>%") or (b"/" in block and b"//" in block)):
            values = self._arrow(block, columns)
            if values is not None and not np.isnan(values).any():
                return values
        if self.dialect.multiline:  # a line within a cell may look like a comment
            return None
        block = _FILLER.sub(b"", b"\n" + block + b"\n")
        return self._arrow(_squeeze(block) if self.dialect.delimiter == BLANKS else block, columns)

    def _arrow(self, block: bytes, columns: list[int]) -> Array | None:
        dialect = self.dialect
        names = [str(i) for i in columns]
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
                    column_types=dict.fromkeys(names, pa.float64()),
                    include_columns=list(dict.fromkeys(names)),
                    null_values=_NULLS,
                    decimal_point=dialect.decimal,
                ),
            )
        except pa.ArrowInvalid:
            return None
        # A stray quote swallows the rows after it.
        if b'"' in block and table.num_rows != len(re.findall(b"[^\n]+", block)):
            return None
        return stack_columns(table, names)

    def _parse_by_line(self, block: bytes, columns: list[int], place: int) -> Array:
        dialect, rows = self.dialect, []
        try:
            text = block.decode()
        except UnicodeDecodeError:
            text = block.decode(LEGACY, errors="replace")
        for index, line in records(text.split("\n")):
            if is_filler(line):
                continue
            cells = split(line, dialect.delimiter)
            # Spreadsheets drop and add empty last cells.
            if dialect.delimiter != BLANKS and not any(cells[dialect.width :]):
                cells = (cells + [""] * dialect.width)[: dialect.width]
            if len(cells) != dialect.width:
                raise ValueError(
                    f"{self._line(place, index)} has {len(cells)} fields where the table has "
                    f"{dialect.width}: {line[:80]!r}."
                )
            row = [dialect.number(cells[i]) for i in columns]
            if None in row:
                if [cell.lstrip("\ufeff") for cell in cells] == dialect.header:  # joined files
                    continue
                column = columns[row.index(None)]
                marks = re.fullmatch(r"[-+\d.,]+", cells[column])
                raise ValueError(
                    f"{self._line(place, index)}: {cells[column][:40]!r} in column "
                    f"{self.names[column]!r} is not a number"
                    + (f" with decimal set to {dialect.decimal!r}." if marks else ".")
                )
            rows.append(row)
        return np.array(rows, dtype=float).reshape(-1, len(columns)).T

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
    data = np.frombuffer(block, np.uint8)
    data = data[1:][(data[1:] != 32) | (data[:-1] > 32)]
    return data[:-1][(data[:-1] != 32) | (data[1:] != 10)].tobytes() if len(data) else b""
