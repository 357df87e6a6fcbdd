"""A condition on rows, such as ``return_number == 1 and z < 900``. It is parsed, and never run."""

import operator
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, NoReturn, TypeAlias

import numpy as np

from skspline.support.arrays import Array

COMPARISONS: dict[str, Callable[..., object]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<=": operator.le,
    ">=": operator.ge,
    "<": operator.lt,
    ">": operator.gt,
}
_TOKEN = re.compile(
    r"""(?P<date>\d{4}-\d\d-\d\d(T[\d:.]+(Z|[+-]\d\d:\d\d)?)?)
    |(?P<number>[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(?![\w.]))
    |(?P<text>"[^"]*"|'[^']*')
    |(?P<name>[^\W\d][\w.]*|`[^`]+`)
    |(?P<sign>[=!<>]=|[<>()\[\],])
    |(?P<other>\S)""",
    re.VERBOSE,
)
_WORDS = ("and", "or", "not", "in")
_TRUTHS = {"true": 1.0, "false": 0.0}
_HINTS = {
    "=": "Write == to compare.",
    "&": "Write and.",
    "|": "Write or.",
    "!": "Write not, or !=.",
    **dict.fromkeys("\"'`", "The quote is not closed."),
}
# Far more than anyone types, and far less than Python's stack holds.
MOST_NESTING = 50


class Column(NamedTuple):
    name: str


Operand: TypeAlias = Column | float | str


class Comparison(NamedTuple):
    """``sign`` is one of ``COMPARISONS``. A list of several is met by any of them."""

    column: Column
    sign: str
    others: tuple[Operand, ...]


class Logic(NamedTuple):
    word: str  # "and", "or", or with one part "not"
    parts: "tuple[Condition, ...]"


Condition: TypeAlias = Comparison | Logic


class _Token(NamedTuple):
    kind: str
    text: str
    place: int


def parse(text: str) -> Condition:
    """Comparisons and ``in`` lists, joined by ``and``, ``or``, ``not`` and brackets."""
    parser = _Parser(unicodedata.normalize("NFC", text))
    condition = parser.joined("or", 0)
    if parser.next.kind != "end":
        parser.fail("and, or, or the end")
    return condition


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        found = [_Token(str(own.lastgroup), own[0], own.start()) for own in _TOKEN.finditer(text)]
        found = [
            _Token("sign", own.text.lower(), own.place) if own.text.lower() in _WORDS else own
            for own in found
        ]
        self.waiting = [_Token("end", "", len(text)), *reversed(found)]

    @property
    def next(self) -> _Token:
        return self.waiting[-1]

    def takes(self, *signs: str) -> str | None:
        is_there = self.next.kind == "sign" and self.next.text in signs
        return self.waiting.pop().text if is_there else None

    def fail(self, wanted: str) -> NoReturn:
        kind, text, place = self.next
        found = "it ends" if kind == "end" else f"it has {self.text[place:][:30]!r}"
        where = f"after {self.text[:place].strip()[-40:]!r}" if place else "at its start"
        raise ValueError(f"--where needs {wanted} {where}, but {found}. {_HINTS.get(text, '')}")

    def joined(self, word: str, depth: int) -> Condition:
        parts: list[Condition] = []
        while not parts or self.takes(word):
            parts.append(self.joined("and", depth) if word == "or" else self.single(depth))
        return Logic(word, tuple(parts)) if parts[1:] else parts[0]

    def single(self, depth: int) -> Condition:
        if depth > MOST_NESTING:
            raise ValueError(f"--where is nested more than {MOST_NESTING} deep.")
        if self.takes("not"):
            return Logic("not", (self.single(depth + 1),))
        if self.takes("("):
            inner = self.joined("or", depth + 1)
            return inner if self.takes(")") else self.fail("a closing bracket")
        left, chain = self.operand(), []
        if (word := self.takes("not", "in")) is not None:
            if word == "not" and not self.takes("in"):
                self.fail("in")
            among = self.comparison(left, "==", self.listed())
            return among if word == "in" else Logic("not", (among,))
        while sign := self.takes(*COMPARISONS):
            right = self.operand()
            chain.append(self.comparison(left, sign, (right,)))
            left = right
        return Logic("and", tuple(chain)) if chain else self.fail("a comparison such as == or <")

    def comparison(self, left: Operand, sign: str, others: tuple[Operand, ...]) -> Comparison:
        if isinstance(left, Column):
            return Comparison(left, sign, others)
        if others[1:] or not isinstance(others[0], Column):
            raise ValueError(
                f"--where compares {left!r} with no column. Quotes mark text; put a column's name "
                "in `backticks` if it has spaces."
            )
        return Comparison(others[0], sign.translate(str.maketrans("<>", "><")), (left,))

    def listed(self) -> tuple[Operand, ...]:
        opening = self.takes("(", "[") or self.fail("a list such as (1, 2)")
        closing, items = ")" if opening == "(" else "]", [self.operand()]
        while self.takes(",") and self.next.text != closing:
            items.append(self.operand())
        return tuple(items) if self.takes(closing) else self.fail(f"a comma or {closing}")

    def operand(self) -> Operand:
        if self.next.kind not in ("name", "number", "date", "text"):
            self.fail("a column, a number or text in quotes")
        kind, text, _ = self.waiting.pop()
        if kind == "name":
            return _TRUTHS.get(text.lower(), Column(text.strip("`")))
        return float(text) if kind == "number" else text[1:-1] if kind == "text" else text


def comparisons(condition: Condition) -> Iterator[Comparison]:
    if isinstance(condition, Comparison):
        yield condition
    else:
        for part in condition.parts:
            yield from comparisons(part)


def column_names(condition: Condition) -> list[str]:
    operands = (own for column, _, others in comparisons(condition) for own in (column, *others))
    return list(dict.fromkeys(own.name for own in operands if isinstance(own, Column)))


def changed(condition: Condition, change: Callable[[Comparison], Comparison]) -> Condition:
    if isinstance(condition, Comparison):
        return change(condition)
    return Logic(condition.word, tuple(changed(part, change) for part in condition.parts))


def outcome(condition: Condition, columns: Mapping[str, Array]) -> tuple[Array, Array]:
    """Where it is true, and where false. As in SQL, a comparison with a blank is neither."""
    if isinstance(condition, Logic):
        true, false = zip(*(outcome(part, columns) for part in condition.parts), strict=True)
        if condition.word == "not":
            return false[0], true[0]
        if condition.word == "and":
            return np.logical_and.reduce(true), np.logical_or.reduce(false)
        return np.logical_or.reduce(true), np.logical_and.reduce(false)
    values = columns[condition.column.name]
    is_known, holds = _is_known(values), np.zeros(len(values), bool)
    for other in condition.others:
        against = columns[other.name] if isinstance(other, Column) else other
        is_known &= _is_known(against) if isinstance(against, np.ndarray) else True
        holds |= np.asarray(COMPARISONS[condition.sign](values, against))
    return holds & is_known, ~holds & is_known


def _is_known(values: Array) -> Array:
    return np.asarray(values != "" if values.dtype.kind == "U" else ~np.isnan(values))
