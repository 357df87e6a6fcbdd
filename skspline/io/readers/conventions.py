"""Text formats with conventions of their own: GSLIB, Geosoft XYZ and surveyors' point files."""

import re
from collections.abc import Sequence
from itertools import pairwise

from skspline.io.readers.dialect import is_number

_LINE_MARK = r"(?:line|tie|trend|base|test|random)[ \t]*[a-z]?\d[\w.:-]*[ \t]*$"
_GEOSOFT_SIGN = re.compile(rf"(?im)^[ \t]*(?:/[ \t=-]|/$|{_LINE_MARK})")
_GEOSOFT_REMARK = re.compile(rf"(?im)^[ \t]*(?:/+|{_LINE_MARK})".encode())
_FIELDS = {"P": "point", "N": "northing", "E": "easting", "Z": "elevation", "D": "description"}


def gslib_names(lines: Sequence[str]) -> list[str] | None:
    """The columns of a GSLIB (Geo-EAS) file: after a title and their number, a line for each."""
    # After the number may come the size of a grid.
    stated = len(lines) > 3 and re.fullmatch(r"\s*(\d{1,4})(\s+[-+.\deE]+)*[\s,]*", lines[1])
    if not stated or not 0 < (count := int(stated[1])) < len(lines) - 2:
        return None
    names = [" ".join(line.strip(" \t,").split()) for line in lines[2 : 2 + count]]
    first_row = next((line for line in lines[2 + count :] if line.strip()), "")
    cells = re.findall(r"[^\s,;]+", first_row)

    def is_name(name: str) -> bool:
        words = re.findall(r"[^\s,;]+", name)
        return 2 * sum(map(is_number, words)) <= len(words) > 0

    is_row = len(cells) == count and 2 * sum(map(is_number, cells)) > count
    return names if is_row and all(map(is_name, names)) else None


def is_geosoft(text: str) -> bool:
    """Whether text has Geosoft's comments, which begin with "/", or marks such as "Line 10"."""
    return _GEOSOFT_SIGN.search(text) is not None


def from_geosoft(block: bytes) -> bytes:
    """The same lines, with Geosoft's comments and marks as ordinary comments."""
    return _GEOSOFT_REMARK.sub(b"# ", block)


def surveyor_names(layout: str) -> list[str] | None:
    """The columns that a layout such as "PNEZD" or "ENZ" stands for."""
    letters = layout.upper()
    return (
        [_FIELDS[letter] for letter in letters] if re.fullmatch("P?(NE|EN)ZD?", letters) else None
    )


def looks_like_point_file(rows: Sequence[Sequence[str]], numeric: Sequence[int]) -> bool:
    """Whether rows without a header begin with a point's number or name, then three numbers."""
    rows = [row for row in rows if len(row) >= 4]
    if len(rows) < 3 or not {1, 2, 3} <= set(numeric):
        return False
    labels = [row[0] for row in rows]
    if len(set(labels)) < 0.9 * len(labels):  # a few points may have been shot twice
        return False
    if 0 not in numeric:  # with a name before and a description after
        return any(len(row) > 4 and not is_number(row[4]) for row in rows)
    labels = [label for label in labels if is_number(label)]
    if not all(label.isdecimal() for label in labels):
        return False
    rising = sum(int(a) < int(b) for a, b in pairwise(labels)) >= 0.8 * (len(labels) - 1)
    # A whole x goes with a whole y.
    return rising or not all(row[1].lstrip("-").isdecimal() for row in rows)
