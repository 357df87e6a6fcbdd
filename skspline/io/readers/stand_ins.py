"""Numbers such as -9999 that stand in for missing values."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np

from skspline._arrays import Array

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


@dataclass(frozen=True)
class StandIns:
    """The numbers that are no data: those named, and customary ones far from the rest."""

    named: tuple[float, ...] = ()
    customary: bool = True

    @classmethod
    def parse(cls, nodata: Any) -> Self:
        """From the ``nodata`` argument of `read_points`."""
        items = [] if nodata is None else [nodata] if np.ndim(nodata) == 0 else list(nodata)
        numbers = [item for item in items if not (isinstance(item, str) and item == "keep")]
        if not all(isinstance(item, Real) and not isinstance(item, bool) for item in numbers):
            raise ValueError(f"nodata must be a number, 'keep' or a list of these; got {nodata!r}.")
        return cls(tuple(float(n) for n in numbers if np.isfinite(n)), len(numbers) == len(items))

    def blank(
        self, column: Array, is_coordinate: bool, more_values: Callable[[], Array] | None = None
    ) -> dict[float, int]:
        """Set a column's stand-ins to NaN, and count those of them that were not named."""
        if not is_coordinate:
            for number in self.named:
                column[_equal(column, number)] = np.nan
        # nodata=0 is not meant for points on an axis, so in a coordinate it must stand apart.
        numbers = [*CUSTOMARY * self.customary, *self.named * is_coordinate]
        suspects = _suspects(column, numbers, self.customary)
        if not suspects:
            return {}
        rest = _others(column, list(suspects))
        if len(rest) < ENOUGH_TO_JUDGE and more_values is not None:
            rest = np.concatenate([rest, _others(more_values(), [*suspects, *numbers])])
        found = {}
        for number, count in suspects.items():
            if len(rest) and _stands_apart(number, rest, is_coordinate):
                column[_equal(column, number)] = np.nan
                if number not in self.named:
                    found[number] = count
        return found


def _equal(column: Array, number: float) -> Array:
    slack = abs(number) * ROUNDING
    return (column >= number - slack) & (column <= number + slack)


def _suspects(column: Array, numbers: list[float], any_huge: bool) -> dict[float, int]:
    """The possible stand-ins that a column holds, and how often."""
    if not len(column) or not numbers:
        return {}
    low, high = np.fmin.reduce(column), np.fmax.reduce(column)
    numbers = [n for n in numbers if low - abs(n) * ROUNDING <= n <= high + abs(n) * ROUNDING]
    if any_huge and max(-low, high) >= HUGE:
        huge = np.unique(column[np.isfinite(column) & (np.abs(column) >= HUGE)])
        # Many different ones are measurements, such as molecules in a cubic metre.
        numbers += huge.tolist() if len(huge) <= 3 else []
    counts = {number: int(np.count_nonzero(_equal(column, number))) for number in numbers}
    return {number: count for number, count in counts.items() if count}


def _others(column: Array, suspects: list[float]) -> Array:
    keep = np.isfinite(column)
    for number in suspects:
        keep &= ~_equal(column, number)
    return column[keep]


def _stands_apart(number: float, rest: Array, is_coordinate: bool) -> bool:
    """Whether a number is too far from the other values to be one of them."""
    # Not the extremes, or one typing error would hide the stand-in.
    low, high = np.percentile(rest[:: len(rest) // 100_000 + 1], [1, 99])
    gap, spread = np.abs(rest - number).min(), high - low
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
