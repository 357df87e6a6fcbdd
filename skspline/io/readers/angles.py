"""Angles in degrees, minutes and seconds, and with the letter of their hemisphere."""

import re
from collections.abc import Sequence
from typing import NamedTuple, Self

_PLAIN = str.maketrans("º˚′’‘´″”“−\u00a0,", "°°''''\"\"\"- .")
_PART = r"(\d{1,2}(?:\.\d*)?)"
_DEGREES = r"(\d{1,3}(?:\.\d*)?)"
# Each gives degrees, minutes and seconds. An "s" is for seconds only after an "m" of its case.
_SPELLINGS = {
    "symbols": rf"{_DEGREES} *(?:°|deg) *(?:{_PART} *(?:' *|$| +)(?:{_PART} *(?:\"|'')?)?)?",
    "small letters": rf"{_DEGREES}d *(?:{_PART} *[m'] *(?:{_PART}[s\"]?)?)?",
    "capitals": rf"{_DEGREES}D *{_PART}M *(?:{_PART}S?)?",
    "colons": rf"{_DEGREES}:{_PART}(?::{_PART})?",
    "blanks": rf"{_DEGREES} +(?=\S+[ .]){_PART}(?: +{_PART})?",
    "lettered": rf"{_DEGREES}(?:[-d ] *{_PART}(?:[- ]{_PART})?)?",
}
_PATTERNS = {
    spelling: re.compile(rf"([NSEWnsew]?) *([-+]?){body} *([NSEWnsew]?)", re.ASCII)
    for spelling, body in _SPELLINGS.items()
}
_DIGITS = r"\d[\d.]*(?:[^\w\s,;|+-]{1,4}|[dms])?"  # with its symbol, in any code page
_SPACED = rf"{_DIGITS}(?: +{_DIGITS}){{0,2}}"


class Angle(NamedTuple):
    """What a cell says of an angle."""

    degrees: float
    axis: int | None  # 0 after E or W, and 1 after N or S
    spelling: str

    @property
    def is_marked(self) -> bool:
        """Whether it can be neither a time nor a run of separate numbers."""
        return self.axis is not None or self.spelling not in ("colons", "blanks")


def parse_angle(cell: str) -> Angle | None:
    """An angle such as 12:30:15E, 12°30.25', N 12 30 15 or 12.5W; None for a plain number."""
    text = cell.translate(_PLAIN).strip()
    for spelling, pattern in _PATTERNS.items():
        if found := pattern.fullmatch(text):
            before, sign, *parts, after = found.groups("")
            letter, numbers = (before + after).upper(), [float(part) for part in parts if part]
            if (
                len(letter) > 1
                or (letter and sign == "-")
                or (spelling, letter) == ("lettered", "")
            ):
                return None
            # Rounding leaves 60 seconds. Only the last part may have a fraction.
            if max(numbers[1:], default=0) > 60 or any(number % 1 for number in numbers[:-1]):
                return None
            size = sum(number / 60**place for place, number in enumerate(numbers))
            axis = int(letter in "NS") if letter else None
            if size > (90 if axis else 360):
                return None
            return Angle(-size if sign == "-" or letter in ("S", "W") else size, axis, spelling)
    return None


class SpacedAngles:
    """Two angles with blanks in them between other blanks, as in "12 30 15 N 45 10 5 E 7.5"."""

    def __init__(self, letter_leads: bool) -> None:
        angle = rf"([NSEW]) *{_SPACED}" if letter_leads else rf"{_SPACED} *([NSEW])"
        self.pattern = re.compile(rf"(?<![^\s,;])({angle})([ \t]+)({angle})(?![^\s,;])")
        self.letter_leads = letter_leads

    @classmethod
    def of(cls, lines: Sequence[str]) -> Self | None:
        """How most rows have such angles. None also if a header names each of their parts."""
        n_rows = sum(bool(re.match(r"[^#%/>].*\d", line)) for line in lines)
        # "7 N 50.5 W 12.5" reads both ways, but only one gives angles that are written alike.
        best = max(cls(False), cls(True), key=lambda own: own._likeness(lines))
        rows = [(i, cells) for i, line in enumerate(lines) if (cells := best._closed(line)[1])]
        if 2 * len(rows) <= n_rows or not all(parse_angle(c) for _, cells in rows for c in cells):
            return None
        titles, width = lines[: rows[0][0]], len(lines[rows[0][0]].split())
        is_named = any("lat" in t.lower() and len(t.lstrip("#% ").split()) == width for t in titles)
        return None if is_named else best

    def _likeness(self, lines: Sequence[str]) -> int:
        pairs = filter(None, (self._closed(line)[1] for line in lines))
        return sum(2 * a.count(":") + 1 + (("." in a) == ("." in b)) for a, b in pairs)

    def close_up(self, line: str) -> str:
        """The line with each angle as one cell."""
        return self._closed(line)[0]

    def _closed(self, line: str) -> tuple[str, list[str]]:
        found = self.pattern.search(line)
        if not found or " " not in found[1] or (found[2] in "NS") == (found[5] in "NS"):
            return line, []
        first, second = (re.findall(r"\d[\d.]*|[NSEW]", found[group]) for group in (1, 4))
        start, stop = found.span()
        # Numbers before or after the two may have been caught, and both have equally many parts.
        surplus = len(first) - len(second)
        if self.letter_leads and surplus < 0:
            second, stop = second[:surplus], start + len(found[0].rsplit(None, -surplus)[0])
        elif not self.letter_leads and surplus > 0:
            first, start = first[surplus:], stop - len(found[0].split(None, surplus)[-1])
        cells = [re.sub(":?([NSEW]):?", r"\1", ":".join(parts)) for parts in (first, second)]
        return line[:start] + found[3].join(cells) + line[stop:], cells
