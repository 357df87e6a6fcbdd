"""A batch of points, and the summary of a cloud that one pass gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from skspline._arrays import Array, frozen
from skspline._compile import kernel

# A cloud of at most this many rows is kept whole in its summary.
FEW_POINTS = 200_000


class Points(NamedTuple):
    """Contiguous float64 arrays: X (n, ndim), y (n, n_outputs) and positive weights or None."""

    X: Array
    y: Array
    weight: Array | None = None

    @classmethod
    def of(cls, X: Any, y: Any, weight: Any = None) -> "Points":
        values = frozen(y)
        values = values[:, None] if values.ndim == 1 else values
        return cls(frozen(X), values, None if weight is None else frozen(weight))

    @classmethod
    def joined(cls, parts: Sequence["Points"]) -> "Points":
        weighted = any(part.weight is not None for part in parts)
        weight = np.concatenate([part.counts for part in parts]) if weighted else None
        return cls.of(np.vstack([p.X for p in parts]), np.vstack([p.y for p in parts]), weight)

    @property
    def size(self) -> int:
        return len(self.X)

    @property
    def counts(self) -> Array:
        return np.ones(self.size) if self.weight is None else self.weight

    def take(self, rows: Any) -> "Points":
        weight = None if self.weight is None else self.weight[rows]
        return self.of(self.X[rows], self.y[rows], weight)

    def merged(self) -> "Points":
        """One row for each site, in sorted order, with its total weight and mean value."""
        if not self.size:
            return self.of(self.X, self.y, self.counts)
        order = np.argsort(self.X[:, 0])
        if (np.diff(self.X[order, 0]) == 0).any():
            order = np.lexsort(self.X.T[::-1])
        X, y, weight = self.X[order], self.y[order], self.counts[order]
        first = np.flatnonzero(np.r_[True, (X[1:] != X[:-1]).any(axis=1)])
        if len(first) == self.size:
            return self.of(X, y, weight)
        total = np.add.reduceat(weight, first)
        # About the least value, so that equal values keep every digit.
        least = np.minimum.reduceat(y, first)
        excess = y - np.repeat(least, np.diff(first, append=self.size), axis=0)
        mean = least + np.add.reduceat(excess * weight[:, None], first) / total[:, None]
        return self.of(X[first], mean, total)


class BadRow(ValueError):
    """Input that is wrong in one row of a batch; whoever knows the batch's place names it."""

    def __init__(self, problem: str, row: int) -> None:
        super().__init__(problem, row)
        self.problem, self.row = problem, row


def column_ranges(values: Array, name: str) -> Array:
    """Minimum and maximum of each column, shape (2, n_columns); refuses NaN and infinity."""
    ranges = np.empty((2, values.shape[1]))
    if not _column_ranges(frozen(values).reshape(-1), ranges):
        row = int(np.isfinite(values).all(axis=1).argmin())
        kind = "NaN" if np.isnan(values[row]).any() else "infinity"
        raise BadRow(f"Input {name} contains {kind}", row)
    return ranges


@kernel
def _column_ranges(flat: Array, ranges: Array) -> bool:
    # Many rows side by side make one long loop, which vectorises for any number of columns.
    columns = ranges.shape[1]
    lanes = 64 * columns
    low, high, zero = np.empty(lanes), np.empty(lanes), np.empty(lanes)
    for lane in range(lanes):
        low[lane], high[lane], zero[lane] = np.inf, -np.inf, 0.0
    for start in range(0, len(flat), lanes):
        for lane in range(min(lanes, len(flat) - start)):
            value = flat[np.uint64(start + lane)]
            low[lane] = value if value < low[lane] else low[lane]
            high[lane] = value if value > high[lane] else high[lane]
            zero[lane] += value - value
    finite = True
    for lane in range(lanes):
        column = lane % columns
        ranges[0, column] = low[lane] if lane < columns else min(ranges[0, column], low[lane])
        ranges[1, column] = high[lane] if lane < columns else max(ranges[1, column], high[lane])
        finite &= zero[lane] == 0
    return finite


@dataclass(frozen=True)
class Summary:
    """What one pass learns of the rows that have weight."""

    size: int
    x_range: Array  # (2, ndim)
    y_range: Array  # (2, n_outputs)
    points: Points | None  # all of them, if they are few

    @classmethod
    def of(cls, points: Points) -> Self:
        ranges = column_ranges(points.X, "X"), column_ranges(points.y, "y")
        return cls(points.size, *ranges, points if points.size <= FEW_POINTS else None)

    @classmethod
    def combined(cls, parts: Sequence[Self]) -> Self:
        def spanning(ranges: list[Array]) -> Array:
            return np.array([np.min(ranges, axis=0)[0], np.max(ranges, axis=0)[1]])

        size = sum(part.size for part in parts)
        few = [part.points for part in parts if part.points is not None]
        return cls(
            size,
            spanning([part.x_range for part in parts]),
            spanning([part.y_range for part in parts]),
            Points.joined(few) if size <= FEW_POINTS else None,
        )

    @property
    def offset(self) -> Array:
        """Subtracted from the values while fitting, so that a large mean costs no digits."""
        return self.y_range[0] / 2 + self.y_range[1] / 2

    @property
    def amplitude(self) -> Array:
        """Half the range of each output, or 1 for a constant one."""
        half = self.y_range[1] / 2 - self.y_range[0] / 2
        return np.where(half > 0, half, 1.0)
