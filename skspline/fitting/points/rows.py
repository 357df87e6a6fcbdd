"""A batch of points, and the ways to check it and to draw from it."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from skspline.support.arrays import Array, frozen
from skspline.support.compile import kernel
from skspline.support.vectors import LANES, REGISTER, greatest, least, load, store

# Enough to measure the scale of residuals to about 1%.
SAMPLE_ROWS = 16_384


def _in_rows(values: ArrayLike) -> Array:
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
    covariates: Array | None = None  # (n, n_covariates)

    @classmethod
    def of(
        cls,
        X: Array,
        y: Array,
        weight: Array | None = None,
        groups: Array | None = None,
        covariates: Array | None = None,
    ) -> "Points":
        values = _in_rows(y)
        return cls(
            _in_rows(X),
            values[:, None] if values.ndim == 1 else values,
            None if weight is None else frozen(weight),
            None if groups is None else np.asarray(groups, dtype=np.int64),
            None if covariates is None else _in_rows(covariates),
        )

    @classmethod
    def joined(cls, parts: Sequence["Points"]) -> "Points":
        if any(part.weight is not None for part in parts):
            parts = [part._replace(weight=part.counts) for part in parts]
        columns = (
            [own for own in column if own is not None] for column in zip(*parts, strict=True)
        )
        return cls._of_columns(np.concatenate(own) if own else None for own in columns)

    @classmethod
    def _of_columns(cls, columns: Iterable[Array | None]) -> "Points":
        X, y, *others = columns
        assert X is not None and y is not None
        return cls.of(X, y, *others)

    def changed(self, **columns: Array | None) -> "Points":
        """With other arrays in the place of some."""
        return self._of_columns((self._asdict() | columns).values())

    @property
    def size(self) -> int:
        return len(self.X)

    @property
    def counts(self) -> Array:
        return np.ones(self.size) if self.weight is None else self.weight

    def take(self, rows: Array | slice) -> "Points":
        return self._of_columns(None if column is None else column[rows] for column in self)

    def weighted(self) -> "Points":
        """Without the rows of weight zero."""
        return self if self.weight is None or self.weight.all() else self.take(self.weight > 0)

    def merged(self) -> "Points":
        """One row for each site, in sorted order, with its total weight and mean value."""
        return self._replace(groups=None).merged_in_groups()

    def merged_in_groups(self) -> "Points":
        """Like ``merged``, but a site has a row for each group that measured it."""
        if not self.size:
            return self.changed(weight=self.counts)
        order = np.argsort(self.X[:, 0])
        if (np.diff(self.X[order, 0]) == 0).any():
            order = np.lexsort(self._keys().T[::-1])
        keys = self._keys()[order]
        first = np.flatnonzero(np.r_[True, (keys[1:] != keys[:-1]).any(axis=1)])
        sites, weight = self.take(order[first]), self.counts[order]
        if len(first) == self.size:
            return sites.changed(weight=weight)
        total = np.add.reduceat(weight, first)

        def mean(values: Array) -> Array:
            # About the least value, so that equal values keep every digit.
            lowest = np.minimum.reduceat(values[order], first)
            excess = values[order] - np.repeat(lowest, np.diff(first, append=self.size), axis=0)
            return lowest + np.add.reduceat(excess * weight[:, None], first) / total[:, None]

        covariates = None if self.covariates is None else mean(self.covariates)
        return sites.changed(y=mean(self.y), weight=total, covariates=covariates)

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


Step: TypeAlias = Callable[[Points], Points]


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
