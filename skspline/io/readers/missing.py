"""The rules for missing values, applied to all the rows that were read together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from skspline.io.readers.stand_ins import StandIns
from skspline.support.arrays import Array
from skspline.support.pile import Piece, Pile
from skspline.support.warn import warn


@dataclass(frozen=True)
class Columns:
    """What the columns hold, and what to do where a value is missing."""

    names: list[str]
    dates: list[int]
    coordinates: list[int]
    missing: str
    stand_ins: StandIns
    outputs: Sequence[int] = ()  # a row is dropped for these only if it lacks them all

    def clean(self, pile: Pile, label: str, witnesses: Callable[[], Array] | None = None) -> int:
        """Apply the rules, and return the number of rows that had a missing value.

        ``witnesses`` gives more rows, for a pile too small to tell a stand-in from a value.
        """
        self._blank_stand_ins(pile, label, witnesses and cache(witnesses))
        if pile.complete:
            return 0
        count, first, gaps = _count_missing(pile)
        by_column = zip(self.names, gaps, strict=True)
        report = (
            f"{count:,} of {len(pile):,} rows of {label} have missing values "
            f"({', '.join(f'{n:,} in {name!r}' for name, n in by_column if n)})"
        )
        if self.missing == "raise":
            raise ValueError(f"{report}, the first in data row {first + 1:,}.")
        if self.missing == "drop" and len(self.outputs) > 1:
            warn(f"{report}. Each value is fitted to the rows that have it.")
        elif self.missing == "drop":
            warn(f"{report} and were dropped.")
        pile.select(self._stays, _has_gaps)
        return count

    def _blank_stand_ins(
        self, pile: Pile, label: str, witnesses: Callable[[], Array] | None
    ) -> None:
        for column, name in enumerate(self.names):
            if column in self.dates:
                continue
            found = self.stand_ins.blank(pile, column, column in self.coordinates, witnesses)
            for number, count in found.items():
                warn(
                    f"{number:.10g}, which {count:,} rows of {label} have in {name!r}, lies far "
                    "from the other values and was taken to mean missing. Set nodata to 'keep' if "
                    "it is a value."
                )

    def _stays(self, values: Array) -> Array:
        """Which rows stay. Any value that they lack becomes NaN."""
        known = np.isfinite(values)
        values[~known] = np.nan
        if self.missing == "keep":
            return np.ones(values.shape[1], bool)
        outputs = list(self.outputs)
        keep = np.asarray(np.delete(known, outputs, axis=0).all(axis=0))
        if outputs:
            keep &= known[outputs].any(axis=0)
        return keep


def _has_gaps(piece: Piece) -> bool:
    return not piece.complete


def _count_missing(pile: Pile) -> tuple[int, int, Array]:
    """How many rows lack a value, the first of them, and how many lack each column."""
    count, first, start, gaps = 0, len(pile), 0, np.zeros(pile.width, dtype=int)
    for piece in pile.pieces:
        if _has_gaps(piece):
            unknown = ~np.isfinite(pile.values(piece))
            lacking = np.flatnonzero(unknown.any(axis=0))
            count, first = count + len(lacking), min(first, start + int(lacking[0]))
            gaps += unknown.sum(axis=1)
        start += piece.size
    return count, first, gaps
