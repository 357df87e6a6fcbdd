"""A batch of points, and the summary of a cloud that one pass gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from skspline.support.arrays import Array, frozen
from skspline.support.compile import kernel
from skspline.support.vectors import LANES, REGISTER, greatest, least, load, store

# A cloud of at most this many rows is kept whole in its summary.
FEW_POINTS = 200_000
SAMPLE_SITES = 16_384
SAMPLE_ROWS = 16_384


def _in_rows(values: Any) -> Array:
    """``frozen``. NumPy gathers short rows three times as fast column by column."""
    values = np.asarray(values)
    if values.ndim != 2 or values.flags.c_contiguous or values.shape[1] > 4:
        return frozen(values)
    rows = np.empty(values.shape)
    for target, column in zip(rows.T, values.T, strict=True):
        target[:] = column
    return frozen(rows)


class Points(NamedTuple):
    """Contiguous float64 arrays: X (n, ndim), y (n, n_outputs) and weights or None.

    ``groups``, if any, has an int64 code for each row. Validation holds a group out together.
    """

    X: Array
    y: Array
    weight: Array | None = None
    groups: Array | None = None

    @classmethod
    def of(cls, X: Any, y: Any, weight: Any = None, groups: Any = None) -> "Points":
        values = _in_rows(y)
        values = values[:, None] if values.ndim == 1 else values
        codes = None if groups is None else np.asarray(groups, dtype=np.int64)
        return cls(_in_rows(X), values, None if weight is None else frozen(weight), codes)

    @classmethod
    def joined(cls, parts: Sequence["Points"]) -> "Points":
        weighted = any(part.weight is not None for part in parts)
        weight = np.concatenate([part.counts for part in parts]) if weighted else None
        codes = [part.groups for part in parts if part.groups is not None]
        X, y = np.vstack([part.X for part in parts]), np.vstack([part.y for part in parts])
        return cls.of(X, y, weight, np.concatenate(codes) if codes else None)

    @property
    def size(self) -> int:
        return len(self.X)

    @property
    def counts(self) -> Array:
        return np.ones(self.size) if self.weight is None else self.weight

    def take(self, rows: Any) -> "Points":
        return self.of(*(None if column is None else column[rows] for column in self))

    def weighted(self) -> "Points":
        """Without the rows of weight zero."""
        return self if self.weight is None or self.weight.all() else self.take(self.weight > 0)

    def merged(self) -> "Points":
        """One row for each site, in sorted order, with its total weight and mean value."""
        return self._replace(groups=None).merged_in_groups()

    def merged_in_groups(self) -> "Points":
        """Like ``merged``, but a site has a row for each group that measured it."""
        if not self.size:
            return self.of(self.X, self.y, self.counts, self.groups)
        order = np.argsort(self.X[:, 0])
        if (np.diff(self.X[order, 0]) == 0).any():
            order = np.lexsort(self._keys().T[::-1])
        keys = self._keys()[order]
        first = np.flatnonzero(np.r_[True, (keys[1:] != keys[:-1]).any(axis=1)])
        X, y, weight = self.X[order[first]], self.y[order], self.counts[order]
        groups = None if self.groups is None else self.groups[order[first]]
        if len(first) == self.size:
            return self.of(X, y, weight, groups)
        total = np.add.reduceat(weight, first)
        # About the least value, so that equal values keep every digit.
        lowest = np.minimum.reduceat(y, first)
        excess = y - np.repeat(lowest, np.diff(first, append=self.size), axis=0)
        mean = lowest + np.add.reduceat(excess * weight[:, None], first) / total[:, None]
        return self.of(X, mean, total, groups)

    def _keys(self) -> Array:
        """What repeats of a measurement share."""
        return self.X if self.groups is None else np.column_stack([self.X, self.groups])

    def scatter(self) -> Array:
        """For each output, the mean square of the rows about their site's mean in their group."""
        keys = site_hash(self._keys())
        _, first, site = np.unique(keys, return_index=True, return_inverse=True)
        if len(first) == self.size:
            return np.zeros(self.y.shape[1])
        excess, weight = self.y - self.y[first[site]], self.counts
        totals = np.column_stack([np.bincount(site, weight * column) for column in excess.T])
        means = totals / np.bincount(site, weight)[:, None]
        return weight @ (excess - means[site]) ** 2 / weight.sum()


class MissingValue(ValueError):
    """y holds NaN, which is an error unless there are several outputs."""


class BadRow(ValueError):
    """Input that is wrong in one row of a batch; whoever knows the batch's place names it."""

    def __init__(self, problem: str, row: int) -> None:
        super().__init__(problem, row)
        self.problem, self.row = problem, row

    def located(self, place: str = "") -> ValueError:
        kind = MissingValue if self.problem == "Input y contains NaN" else ValueError
        return kind(f"{self.problem}, in row {self.row}{place}.")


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
    # Many rows side by side fill whole registers, for any number of columns.
    columns = ranges.shape[1]
    lanes = 4 * LANES * columns
    low, high, zero = np.empty(lanes), np.empty(lanes), np.empty(lanes)
    for lane in range(lanes):
        low[lane], high[lane], zero[lane] = np.inf, -np.inf, 0.0
    whole = len(flat) - len(flat) % lanes
    for start in range(0, whole, lanes):
        for lane in range(0, lanes, LANES):
            values = load(flat, start + lane, REGISTER)
            store(low, lane, least(values, load(low, lane, REGISTER)))
            store(high, lane, greatest(values, load(high, lane, REGISTER)))
            store(zero, lane, load(zero, lane, REGISTER) + (values - values))
    for lane in range(len(flat) - whole):
        value = flat[whole + lane]
        low[lane], high[lane] = min(value, low[lane]), max(value, high[lane])
        zero[lane] += value - value
    finite = True
    for lane in range(lanes):
        column = lane % columns
        ranges[0, column] = low[lane] if lane < columns else min(ranges[0, column], low[lane])
        ranges[1, column] = high[lane] if lane < columns else max(ranges[1, column], high[lane])
        finite &= zero[lane] == 0
    return finite


@kernel
def _hash_rows(bits: Array, out: Array) -> None:
    for i in range(len(bits)):
        mixed = np.uint64(0x9E3779B97F4A7C15)
        for a in range(bits.shape[1]):
            mixed += bits[i, a] if bits[i, a] << np.uint64(1) else np.uint64(0)  # -0.0 is 0.0
            mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            mixed ^= mixed >> np.uint64(31)
        out[i] = np.int64(mixed >> np.uint64(11)) * 2.0**-53


def site_hash(X: Array) -> Array:
    """A number in [0, 1) that looks random, and depends on nothing but the row."""
    out = np.empty(len(X))
    _hash_rows(frozen(X).view(np.uint64), out)
    return out


def least_sites(points: Points, rank: Callable[[Array], Array], count: int) -> Points:
    """The ``count`` sites of least rank, merged; the same however the rows were batched."""
    ranks, rows = rank(points.X), count + count // 8
    while True:
        few = points
        if rows < points.size:
            few = points.take(np.flatnonzero(ranks <= np.partition(ranks, rows)[rows]))
        sites = few.merged_in_groups()
        if sites.size >= count or few.size == points.size:
            return sites.take(np.argsort(rank(sites.X), kind="stable")[:count])
        rows *= 4


def least_rows(points: Points) -> Points:
    """The unmerged rows at the sites of least hash; the same however the rows were batched."""
    ranks = site_hash(points.X)
    if points.size > SAMPLE_ROWS:
        low = np.flatnonzero(ranks <= np.partition(ranks, SAMPLE_ROWS)[SAMPLE_ROWS])
        points, ranks = points.take(low), ranks[low]
    return points.take(np.lexsort((site_hash(points.y), ranks))[:SAMPLE_ROWS])


@dataclass(frozen=True)
class Summary:
    """What one pass learns of the rows that have weight."""

    size: int
    x_range: Array  # (2, ndim)
    y_range: Array  # (2, n_outputs)
    points: Points | None  # all of them, if they are few
    sample: Points | None = None  # if asked for and they are many, the sites of least hash
    sample_rows: Points | None = None  # and unmerged rows from the first of those sites

    @classmethod
    def of(cls, points: Points, sample_share: float = 0.0) -> Self:
        """Check and summarise a batch. The sample is drawn from hashes below ``sample_share``."""
        ranges = column_ranges(points.X, "X"), column_ranges(points.y, "y")
        if points.weight is not None:
            lightest = column_ranges(points.weight[:, None], "sample_weight")[0, 0]
            if lightest < 0:
                raise BadRow("sample_weight is negative", int((points.weight < 0).argmax()))
            if lightest == 0:
                return cls.of(points.weighted(), sample_share)
        if points.size <= FEW_POINTS:
            return cls(points.size, *ranges, points)
        if not sample_share:
            return cls(points.size, *ranges, None)
        drawn = points.take(np.flatnonzero(site_hash(points.X) < sample_share))
        if drawn.size < SAMPLE_SITES:
            return cls(points.size, *ranges, None, drawn, drawn)
        return cls(points.size, *ranges, None, _sample([drawn]), least_rows(drawn))

    @classmethod
    def combined(cls, parts: Sequence[Self], sample: bool = False) -> Self:
        def spanning(ranges: list[Array]) -> Array:
            return np.array([np.min(ranges, axis=0)[0], np.max(ranges, axis=0)[1]])

        size = sum(part.size for part in parts)
        ranges = spanning([p.x_range for p in parts]), spanning([p.y_range for p in parts])
        rows = [rows for part in parts if (rows := part.points or part.sample) is not None]
        if size <= FEW_POINTS:
            return cls(size, *ranges, Points.joined(rows))
        if not sample:
            return cls(size, *ranges, None)
        unmerged = [own for part in parts if (own := part.points or part.sample_rows) is not None]
        return cls(size, *ranges, None, _sample(rows), least_rows(Points.joined(unmerged)))

    @property
    def rows(self) -> Points:
        """Unmerged rows: all of them if they are few, and otherwise the sample's."""
        rows = self.points or self.sample_rows
        assert rows is not None
        return rows

    @property
    def bounds(self) -> Array:
        return self.x_range.T

    @property
    def sample_share(self) -> float:
        """The sample holds every site whose hash is at most this."""
        assert self.sample is not None
        return 1.0 if self.sample.size < SAMPLE_SITES else site_hash(self.sample.X[-1:])[0]

    @property
    def n_sites(self) -> float:
        """An estimate of the number of distinct sites, each counted once for each group."""
        assert self.sample is not None
        return self.sample.size / self.sample_share

    @property
    def offset(self) -> Array:
        """Subtracted from the values while fitting, so that a large mean costs no digits."""
        return self.y_range[0] / 2 + self.y_range[1] / 2

    @property
    def amplitude(self) -> Array:
        """Half the range of each output, or 1 for a constant one."""
        half = self.y_range[1] / 2 - self.y_range[0] / 2
        return np.where(half > 0, half, 1.0)


def _sample(parts: Sequence[Points]) -> Points:
    return least_sites(Points.joined(parts), site_hash, SAMPLE_SITES)
