"""Numbers such as -9999 that stand in for missing values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Self

import numpy as np

from skspline.support.arrays import Array
from skspline.support.pile import Piece, Pile

_NINES = (99, 99.9, 99.99, 999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 9999.999)
_LONG_NINES = (99999, 99999.9, 99999.99, 999999, 9999999, 99999999, 999999999)
CUSTOMARY = (
    *(-number for number in (*_NINES, *_LONG_NINES)),
    *(number for number in (*_NINES, *_LONG_NINES) if number >= 999),
    *(-999.25, -32767, -32768, 32767, 65535, -2147483647, -2147483648, 2147483647),
)
# From here on any number may be one: 1e20, 1e31, Surfer's 1.70141e38, the largest float32.
HUGE = 1e20
# As a share of the number. A stand-in may have been stored as float32, or scaled.
ROUNDING = 1e-7
# A partition with fewer other values than this is judged with some of the whole file's.
ENOUGH_TO_JUDGE = 100
# Of more values than this, a sample tells their spread.
JUDGED_VALUES = 100_000


@dataclass(frozen=True)
class StandIns:
    """The numbers that are no data: those named, and customary ones far from the rest."""

    named: tuple[float, ...] = ()
    customary: bool = True

    @classmethod
    def parse(cls, nodata: float | str | Sequence[float | str] | None) -> Self:
        """From the ``nodata`` argument of `read_points`."""
        items = [] if nodata is None else list(np.array(nodata, object, ndmin=1))
        numbers = [item for item in items if not (isinstance(item, str) and item == "keep")]
        if not all(isinstance(item, Real) and not isinstance(item, bool) for item in numbers):
            raise ValueError(f"nodata must be a number, 'keep' or a list of these; got {nodata!r}.")
        return cls(tuple(float(n) for n in numbers if np.isfinite(n)), len(numbers) == len(items))

    def blank(
        self,
        pile: Pile,
        column: int,
        is_coordinate: bool,
        witnesses: Callable[[], Array] | None = None,
    ) -> dict[float, int]:
        """Set a column's stand-ins to NaN, and count those of them that were not named.

        ``witnesses`` gives more rows of the file, shape (n_columns, n_rows).
        """
        if not is_coordinate:
            for number in self.named:
                _blank(pile, column, number)
        # nodata=0 is not meant for points on an axis, so in a coordinate it must stand apart.
        numbers = [*CUSTOMARY * self.customary, *self.named * is_coordinate]
        suspects = _suspects(pile, column, numbers, self.customary)
        if not suspects:
            return {}
        step = (len(pile) - sum(suspects.values())) // JUDGED_VALUES + 1
        rest, nearest = [], []
        for values in pile.column(column):
            others = _others(values, list(suspects))
            rest.append(others[:: max(step, 1)].copy())
            nearest += [others[np.abs(others - n).argmin()] for n in suspects if len(others)]
        if sum(map(len, rest)) < ENOUGH_TO_JUDGE and witnesses is not None:
            rest.append(_others(witnesses()[column], [*suspects, *numbers]))
        sample, found = np.concatenate(rest), {}
        for number, count in suspects.items():
            gap = np.abs(np.append(sample, nearest) - number).min(initial=np.inf)
            if len(sample) and _stands_apart(number, gap, sample, is_coordinate):
                _blank(pile, column, number)
                if number not in self.named:
                    found[number] = count
        return found


def _equal(values: Array, number: float) -> Array:
    slack = abs(number) * ROUNDING
    return (values >= number - slack) & (values <= number + slack)


def _may_hold(low: float, high: float, number: float) -> bool:
    return bool(low - abs(number) * ROUNDING <= number <= high + abs(number) * ROUNDING)


def _blank(pile: Pile, column: int, number: float) -> None:
    def blanked(values: Array) -> Array:
        values[column, _equal(values[column], number)] = np.nan
        return values

    def may_hold(piece: Piece) -> bool:
        low, high = piece.ranges[:, column]
        return _may_hold(low, high, number)

    pile.rewrite(blanked, may_hold)


def _suspects(pile: Pile, column: int, numbers: list[float], any_huge: bool) -> dict[float, int]:
    """The possible stand-ins that a column holds, and how often."""
    low, high = pile.span(column)
    numbers = [number for number in numbers if _may_hold(low, high, number)]
    if any_huge and max(-low, high) >= HUGE:
        numbers += _few_huge(pile, column)
    counts = dict.fromkeys(numbers, 0)
    for values in pile.column(column) if numbers else ():
        for number in counts:
            counts[number] += int(np.count_nonzero(_equal(values, number)))
    return {number: count for number, count in counts.items() if count}


def _few_huge(pile: Pile, column: int) -> list[float]:
    """The huge numbers, if few differ. Many are measurements, as of molecules in a volume."""
    huge = np.empty(0)
    for values in pile.column(column):
        huge = np.union1d(huge, values[np.isfinite(values) & (np.abs(values) >= HUGE)])
        if len(huge) > 3:
            return []
    return huge.tolist()


def _others(values: Array, suspects: list[float]) -> Array:
    keep = np.isfinite(values)
    for number in suspects:
        keep &= ~_equal(values, number)
    return values[keep]


def _stands_apart(number: float, gap: float, rest: Array, is_coordinate: bool) -> bool:
    """Whether a number, ``gap`` from the nearest other value, is too far to be one of them."""
    # Not the extremes, or one typing error would hide the stand-in.
    low, high = np.percentile(rest, [1, 99])
    spread = high - low
    # A longitude of -99 beside others of -97 is ordinary, however close together those are.
    if low <= number <= high or gap < abs(number) / 5:
        return False
    if abs(number) >= HUGE:
        return bool(abs(number) > 1000 * max(-low, high))
    if is_coordinate:
        return bool(gap > 2 * spread and (abs(number) > 360 or number == 0))
    if number < 0 <= low:  # among amounts that are never negative
        return True
    # Skewed data have real values far above the rest. Soundings to -7,700 must still expose -9999.
    return bool(gap > spread * (2 if number > 0 else 1 if number > -999 else 1 / 4))
