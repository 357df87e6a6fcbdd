"""Working out, from its first lines, how a text table is written."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from skspline.io.readers.angles import Angle, parse_angle
from skspline.support.names import direction, fold, horizontal, is_time

BLANKS = " "  # as a delimiter: any run of spaces and tabs
# The code page of text that is not Unicode. Digits are the same in all.
LEGACY = "cp1252"
MISSING = frozenset(
    {"", "-", "--", "–", "—", ".", "?", "*"}
    | {"na", "n/a", "n.a.", "nan", "-nan", "+nan", "<na>", "null"}
    | {"none", "nodata", "nat", "missing", "\\n", "inf", "+inf", "-inf", "infinity", "-infinity"}
    | {"#n/a", "#nv", "#value!", "#div/0!", "#num!", "#ref!", "#name?", "#null!"}
)
# A row that begins with a spreadsheet's error value is data, not a comment.
COMMENT = r"[ \t]*(?:#(?!N/A|NV\b|NAME\?|[A-Z/0]+!)|>|%|//|```)"
# A quote that is not closed within so many lines is a stray one.
MOST_LINES_IN_CELL = 100
# The rows that decide the delimiter and the columns, and those that decide the decimal mark, which
# many cells leave open.
LAYOUT_ROWS, DECIMAL_ROWS = 200, 2000
ANGLE_ROWS = 20  # enough to show angles, which most files do not have

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_NUMBER_LIKE = re.compile(r"[+-]?[.,]?\d+([.,' ]\d+)*\.?(e[+-]?\d+)?", re.ASCII)
_ISO_DATE = re.compile(r"(\d{4})([-/])(\d\d?)\2(\d\d?)([T ]\d\d?:.*|T\d\d)?", re.ASCII)
_OTHER_DATE = re.compile(r"\d\d?(?:([-/.])\w{1,3}\1|\.? [^\W\d]{3,}\.? )\d{2,4}\b.*")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_GROUPED = r"[+-]?[1-9]\d{0,2}(?:[%s]\d{3})+"
_PLAIN = str.maketrans("−\u00a0\u202f\u2009’DdE", "-   'eee", "\ufeff\u200b\u200e\u200f\x1a")
_PLAIN |= {ord(own) + 0xFEE0: ord(own) for own in "0123456789+-."}  # their full-width forms
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class Dialect:
    """How to cut the lines of a file into numbers."""

    delimiter: str
    decimal: str
    grouped: bool  # whether the other of "." and "," is known to group thousands
    skip: int  # lines above the first row
    header: list[str] | None
    width: int
    numeric: list[int]
    dates: list[int]
    multiline: bool  # whether quoted cells hold line breaks
    free_text: bool = False  # whether the last cell may be absent, or hold the delimiter
    # The columns of angles, each with the axis that its name or its hemisphere letters show.
    angles: dict[int, int | None] = field(default_factory=dict)

    def cells(self, line: str) -> list[str]:
        """The cells of a row; as many as the table is wide, if the row allows it."""
        cells, last = split(line, self.delimiter), self.width - 1
        if self.free_text and len(cells) >= last:
            return [*cells[:last], self.delimiter.join(cells[last:])]
        # Spreadsheets drop and add empty last cells.
        if self.delimiter != BLANKS and not any(cells[self.width :]):
            return (cells + [""] * self.width)[: self.width]
        return cells

    def number(self, cell: str) -> float | None:
        """The value of a cell: NaN if it is missing, None if it is no number."""
        if is_missing(cell):
            return float("nan")
        text = _plain(cell)
        marks = " '" + self.grouped * ("," if self.decimal == "." else ".")
        whole, point, fraction = text.partition(self.decimal)
        if re.fullmatch(_GROUPED % marks, whole):
            whole = re.sub(f"[{marks}]", "", whole)
        text = whole + "." * bool(point) + fraction
        return float(text) if "." not in whole and _NUMBER.fullmatch(text) else None

    def degrees(self, column: int, cell: str) -> float | None:
        """The value of a cell that may also be an angle, though not one of the other axis."""
        if (number := self.number(cell)) is not None or not (angle := parse_angle(cell)):
            return number
        axes = {angle.axis, self.angles.get(column)} - {None}
        return angle.degrees if len(axes) < 2 else None


def microseconds(cell: str) -> float | None:
    """A date with the year first, in microseconds since 1970 UTC. NaN and None as for numbers."""
    if is_missing(cell):
        return float("nan")
    if not (parts := _ISO_DATE.fullmatch(cell.strip())):
        return None
    year, _, month, day, time = parts.groups("")
    time = re.sub(r"^[T ](?=\d:)", "T0", re.sub(" ?(UTC|GMT)$", "Z", time))
    try:
        moment = datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}{time}")
    except ValueError:
        return None
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) / timedelta(microseconds=1)


def is_other_date(cell: str) -> bool:
    """Whether a cell is a date such as 01/02/2024, whose day and month cannot be told apart."""
    return _OTHER_DATE.fullmatch(cell) is not None


def wide_encoding(head: bytes) -> str | None:
    """The UTF-16 or UTF-32 codec that a byte-order mark or a pattern of zero bytes shows."""
    for bom, name in _BOMS.items():
        if head.startswith(bom):
            return name
    even, odd = (head[start:4096:2].count(0) / max(len(head[:4096]), 1) for start in (0, 1))
    if max(even, odd) > 0.3 and min(even, odd) < 0.05:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def is_missing(cell: str) -> bool:
    return cell.strip().strip("\x1a").lower() in MISSING


def is_filler(line: str) -> bool:
    """Whether a line is a comment, a GMT segment header, or an empty row."""
    return not line.strip(' \t,;|"\r\n\x1a\u00a0\ufeff') or re.match(COMMENT, line) is not None


def split(line: str, delimiter: str) -> list[str]:
    """The cells of one row, without quotes and padding."""
    if delimiter == BLANKS:
        line = line.replace("\t", " ").strip()
        if "#" in line:
            line = re.sub(rf"(?<=\d) {COMMENT}.*", "", line)
        if '"' not in line:
            return [cell for cell in line.split(" ") if cell]
    elif '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def records(lines: Sequence[str]) -> list[tuple[int, str]]:
    """Rows with the index of their first line; a quoted cell may span several lines."""
    rows, index = [], 0
    while index < len(lines):
        count = 1
        if lines[index].count('"') % 2 and re.search(r'(^|[,;|\t])"[^"]*(""[^"]*)*$', lines[index]):
            later = range(index + 1, min(index + MOST_LINES_IN_CELL, len(lines)))
            count = next((i - index + 1 for i in later if lines[i].count('"') % 2), 1)
        rows.append((index, "\n".join(lines[index : index + count])))
        index += count
    return rows


def detect(
    lines: list[str], delimiter: str | None, decimal: str | None, wanted: Sequence[str | int]
) -> Dialect:
    """The dialect of a file that begins with ``lines``. What is given is not guessed."""
    rows = records(lines)
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].rstrip(" ")):  # Excel's own hint
        delimiter, rows = delimiter or declared[1], rows[1:]
    content = [(index, text) for index, text in rows if not is_filler(text)]
    if not content:
        raise ValueError("it holds no rows of data.")
    # From the end, which is the furthest from any title.
    sample = [text for _, text in content[-LAYOUT_ROWS:]]
    titles = [text for _, text in rows[:LAYOUT_ROWS]]
    delimiter = delimiter or _delimiter_of_angles(sample, titles) or _delimiter(sample)
    table = [cells for text in sample if _has_values(cells := split(text, delimiter))]
    if not table:
        raise ValueError(f"it holds no rows of numbers; one line is {sample[-1][:60]!r}.")
    width = max(Counter(map(len, table)).items(), key=lambda item: (item[1], item[0]))[0]
    columns = [[row[i] for row in table if i < len(row)] for i in range(width)]
    numeric = [i for i, cells in enumerate(columns) if _is_numeric(cells)]
    angular = {i: found for i, cells in enumerate(columns) if (found := _angles_in(cells))}

    filled = sorted({*numeric, *angular})
    first = next((i for i, text in content if _is_row(split(text, delimiter), filled, width)), None)
    if first is None:
        raise ValueError("no column holds numbers throughout.")
    above = [(i, text) for i, text in rows if i < first]
    at, header = _header(above, delimiter, columns, wanted)
    if header is not None:
        width = len(header)
        # Below the header only words, such as units, are passed over. A row with a number in it
        # is data, however faulty.
        below = ((i, text) for i, text in above if i > at and not is_filler(text))
        first = next((i for i, t in below if any(map(is_number, split(t, delimiter)))), first)
    body = [(i, split(text, delimiter)) for i, text in content if i >= first]
    placed = [(i + 1, row[j]) for i, row in body[:DECIMAL_ROWS] for j in numeric if j < len(row)]
    numeric += [
        j
        for j in range(len(columns), width)
        if _is_numeric([row[j] for _, row in body if j < len(row)])
    ]
    mark, grouped = (decimal, True) if decimal else decimal_mark(placed, delimiter)
    multiline = any("\n" in text for i, text in content if i >= first)
    dates = [i for i, cells in enumerate(columns) if _holds_dates(cells)]
    angles = _angle_columns(angular, header, dates, wanted)
    numeric = sorted({*numeric, *angles})
    return Dialect(
        delimiter, mark, grouped, first, header, width, numeric, dates, multiline, angles=angles
    )


def _plain(cell: str) -> str:
    return cell.translate(_PLAIN).strip().removeprefix("'")


def is_number(cell: str) -> bool:
    """Whether a cell is a number in some convention; dates such as 1.2.2024 are not."""
    text = _plain(cell)
    if not _NUMBER_LIKE.fullmatch(text):
        return False
    whole = re.sub(r"[.,]\d*(e[+-]?\d+)?$", "", text)
    return not re.search("[.,' ]", whole) or any(
        re.fullmatch(_GROUPED % ".,' ", part) for part in (whole, text)
    )


def _is_numeric(cells: list[str]) -> bool:
    present = [cell for cell in cells if not is_missing(cell)]
    return bool(present) and 2 * sum(map(is_number, present)) >= len(present)


def _is_angle(cell: str) -> bool:
    return not is_number(cell) and parse_angle(cell) is not None


def _has_values(cells: list[str]) -> bool:
    return any(map(is_number, cells)) or sum(map(_is_angle, cells)) > 1


def _angles_in(cells: list[str]) -> list[Angle]:
    """The angles in a column, if it mostly holds those or plain numbers. They may be times."""
    present = [cell for cell in cells if not is_missing(cell)]
    words = [cell for cell in present if not is_number(cell)]
    angles = [angle for cell in words if (angle := parse_angle(cell))]
    return angles if 2 * (len(words) - len(angles)) < len(present) else []


def _angle_columns(
    found: dict[int, list[Angle]],
    header: list[str] | None,
    dates: list[int],
    wanted: Sequence[str | int],
) -> dict[int, int | None]:
    """Which columns do hold angles, and not times or labels such as "33N"; and their axes."""
    names = dict(enumerate(header or ()))
    asked = {fold(str(column)) for column in wanted}
    marked = [i for i, angles in found.items() if any(angle.is_marked for angle in angles)]
    chosen = [i for i in found if direction(names.get(i, "")) is not None]
    chosen += [i for i in marked if {str(i), fold(names.get(i, ""))} & asked]
    counts = {
        i: Counter(a.axis for a in angles if a.axis is not None) for i, angles in found.items()
    }
    axes = {i: max(own, key=own.__getitem__, default=None) for i, own in counts.items()}
    if not horizontal(header or ()):  # no names tell, so only a pair is a position
        lettered = [[i for i in found if axes[i] == axis] for axis in (0, 1)]
        colons = [
            i
            for i, angles in found.items()
            if angles[0].spelling == "colons"
            and not is_time(names.get(i, ""))
            and i - 1 not in dates
        ]
        if len(lettered[0]) == len(lettered[1]) == 1:
            chosen += lettered[0] + lettered[1]
        elif len(symbols := [i for i in marked if axes[i] is None]) == 2:
            chosen += symbols
        elif len(colons) == 2 and (
            {str(i) for i in colons} <= asked
            or any(not 0 <= angle.degrees <= 24 for i in colons for angle in found[i])
        ):
            chosen += colons
    # A letter that contradicts the name of its column is then refused.
    named = {i: axis for i in chosen if (axis := direction(names.get(i, ""))) is not None}
    return {i: axes[i] for i in chosen} | named


def _holds_dates(cells: list[str]) -> bool:
    present = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(microseconds(cell) is not None for cell in present) > len(present)


def _is_row(cells: list[str], numeric: list[int], width: int) -> bool:
    """Whether a line is data, as opposed to a title or a header."""
    present = [cells[i] for i in numeric if i < len(cells) and not is_missing(cells[i])]
    numbers = sum(is_number(cell) or _is_angle(cell) for cell in present)
    if len(cells) == width:
        return all(map(is_missing, cells)) or 2 * numbers > len(present)
    return numbers == len(present) > 1


def _delimiter_of_angles(sample: list[str], titles: list[str]) -> str | None:
    """The delimiter that leaves two angles in most rows, whose blanks would mislead a count."""

    def has_pair(line: str, delimiter: str, is_named: bool) -> bool:
        angles = [parse_angle(cell) for cell in split(line, delimiter) if not is_number(cell)]
        found = [angle for angle in angles if angle]
        return sum(is_named or a.is_marked or a.spelling == "colons" for a in found) > 1

    rows = sample[-ANGLE_ROWS:]
    for delimiter in (";", "|", "\t", ",", BLANKS):
        if 2 * sum(has_pair(line, delimiter, True) for line in rows) >= len(rows):
            is_named = any(horizontal(split(line, delimiter)) for line in titles)
            if any(has_pair(line, delimiter, is_named) for line in rows):
                return delimiter
    return None


def _delimiter(sample: list[str]) -> str:
    def tally(delimiter: str) -> tuple[int, int]:
        """The cells that are numbers, and minus those that are not."""
        cells = [cell for line in sample for cell in split(line, delimiter)]
        numbers = sum(map(is_number, cells))
        return numbers, numbers - len(cells)

    rows = [line for line in sample if re.search(r"\d", line)] or sample
    for delimiter in ";|\t":
        if 2 * sum(delimiter in line for line in rows) < len(rows):
            continue
        if delimiter == "\t" and _tabs_only_pad(rows, sample[0]):
            return BLANKS
        numbers = tally(delimiter)[0]
        if numbers and numbers >= tally(",")[0] - len(rows):
            return delimiter
    # On a tie, as for "1,5 2,5", the reading that leaves fewer cells unexplained.
    return max((BLANKS, ","), key=tally)


def _tabs_only_pad(rows: list[str], first_line: str) -> bool:
    """Whether rows of numbers have one width if split at any blanks, and others if at tabs."""
    at_blanks = [split(line, BLANKS) for line in rows]
    widths = [len(cells) for cells in at_blanks if all(map(is_number, cells))]
    if 2 * len(widths) <= len(rows) or len(set(widths)) != 1:
        return False
    later_rows = rows[len(rows) // 2 :]
    tabs_fit = any(len(split(line, "\t")) == widths[0] for line in later_rows)
    return not tabs_fit and len(split(first_line, BLANKS)) == widths[0]


def _header(
    above: list[tuple[int, str]],
    delimiter: str,
    columns: list[list[str]],
    wanted: Sequence[str | int],
) -> tuple[int, list[str] | None]:
    """The line that names the columns, among titles, comments and units."""
    asked = {fold(name) for name in wanted if isinstance(name, str)}
    width, options, misfit = len(columns), [], None
    for index, text in above:
        comment = re.match(COMMENT + "+", text)
        if text.lstrip().startswith(">"):
            continue
        names = _names(text[comment.end() :] if comment else text, delimiter, width)
        if len(names) == width - 1 and not any(columns[-1]):  # the rows end in a delimiter
            names.append("")
        elif len(names) == width - 1 and text.startswith('"'):  # R's unnamed row numbers
            names.insert(0, "")
        known = sum(direction(name) is not None or fold(name) in asked for name in names)
        fits = len(names) == width or (len(names) > width and delimiter in text.replace(" ", ""))
        # Any sentence of the right length would pass for a header that is split at blanks.
        credible = known or not (comment and delimiter == BLANKS)
        if fits and credible and 2 * sum(map(bool, names)) > width:
            options.append((known, not comment, len(set(names) - {""}), index, names))
        elif not comment and (pair := horizontal(names)) and (delimiter == "," or pair != (0, 1)):
            misfit = f"the header on line {index + 1} has {len(names)} names for {width} columns."
    if misfit and not options:
        raise ValueError(misfit + " Do decimal commas split the numbers?" * (delimiter == ","))
    return max(options)[-2:] if options else (-1, None)


def _names(text: str, delimiter: str, width: int) -> list[str]:
    """The cells of a possible header, which is often typed less strictly than the rows."""
    for mark in ",;|" if delimiter == BLANKS else "":
        if mark in text and len(names := split(text, mark)) == width:
            return names
    names = split(text, delimiter)
    while len(names) > width and not names[-1]:
        names.pop()
    if len(names) == width or (len(names) > 1 and delimiter != BLANKS):
        return names
    if "," in text and len(names := split(text, ",")) == width:
        return names
    return re.findall(r"[^\s,;\"]+(?: [(\[][^)\]]*[)\]])?", text)  # "depth (m)" is one name


def decimal_mark(cells: list[tuple[int, str]], delimiter: str) -> tuple[str, bool]:
    """The decimal mark, and whether the other mark is seen to group thousands."""
    proven: dict[str, tuple[int, str]] = {}
    doubtful: dict[str, tuple[int, str]] = {}
    grouped = False
    for line, cell in cells:
        marks = re.findall("[.,]", cell)
        if not marks or (len(marks) == 1 and marks[0] in proven) or not is_number(cell):
            continue
        if len(marks) > 1:
            grouped = True
            mark = marks[-1] if marks[-1] != marks[0] else ".,".replace(marks[0], "")
            proven.setdefault(mark, (line, cell))
        elif re.fullmatch(_GROUPED % ".,", _plain(cell)):
            doubtful.setdefault(marks[0], (line, cell))
        else:
            proven.setdefault(marks[0], (line, cell))
    if len(proven) == 2:
        (line, cell), (other_line, other) = proven.values()
        raise ValueError(
            f"it mixes decimal points and commas: {cell!r} on line {line} and {other!r} on "
            f"line {other_line}."
        )
    if proven:
        return next(iter(proven)), grouped
    usual = "," if delimiter == ";" else "."
    if unusual := [example for mark, example in doubtful.items() if mark != usual]:
        line, cell = unusual[0]
        raise ValueError(
            f"{cell!r} on line {line} may hold a decimal mark or a thousands separator. "
            "Set decimal to '.' or ','."
        )
    return usual, False
