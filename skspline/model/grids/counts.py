"""How many of the fitted rows lie in each cell of a grid."""

import zlib
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import NamedTuple, Self

import numpy as np

from skspline.coordinates.series import Series
from skspline.fitting.clouds.batches import Batches, LocalTable
from skspline.fitting.clouds.cloud import Reduction, Steps
from skspline.fitting.points.rows import Points
from skspline.fitting.points.summary import FEW_POINTS
from skspline.support.arrays import Array, is_dask
from skspline.support.limits import require_memory
from skspline.support.mapped import let_go, mapped_zeros

COUNT_ATTRS = {
    "long_name": "number of points",
    "standard_name": "number_of_observations",
    "units": "1",
}
NO_ROWS = (
    f"count needs the positions of the points. A model keeps those of a fit to {FEW_POINTS:,} "
    "rows or fewer; of more it reads X again, which a saved or pickled model cannot. Nor has one "
    "that read a grid directly, a function, or batches by partial_fit. Fit it again, or use "
    "skspline grid --count."
)
# Counts of more bytes than this are held in a temporary file.
HELD_BYTES = 2**26
# Rows by which a change to a large X is noticed.
CHECKED_ROWS = 1024


class Sites(NamedTuple):
    """The positions of rows; for a series, the step of each, or which steps each has a value at."""

    X: Array
    steps: Array | None = None

    @classmethod
    def of(cls, points: Points, series: Series | None) -> Self:
        """Of the rows that have weight and a value."""
        points = points.weighted()
        present = ~np.isnan(points.y)
        if series is not None and not series.is_long:
            by_step = present.reshape(-1, len(series.names), series.n_steps)
            return cls(points.X, np.asarray(by_step.any(axis=1)))
        if not present.all():
            points = points.take(np.flatnonzero(present.any(axis=1)))
        if series is None or points.covariates is None:
            return cls(points.X)
        return cls(points.X, points.covariates[:, -1].astype(np.int64))


@dataclass(frozen=True)
class Rows:
    """The inputs of a large fit, to be read again. They do not go with a copy of the model."""

    table: LocalTable | None = None
    checksum: int = 0

    @classmethod
    def of(cls, table: LocalTable) -> Self:
        return cls(table, _checksum(table.X))

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), ()


def _checksum(X: object) -> int:
    if not isinstance(X, np.ndarray):
        return 0
    return zlib.crc32(X[:: len(X) // CHECKED_ROWS + 1].tobytes())


@dataclass(frozen=True)
class Bins:
    """The cells about the nodes of a grid, which meet halfway between them.

    ``axes`` are the nodes along each column, and ``order`` the columns as the grid has them.
    """

    axes: list[Array]
    order: Sequence[int]
    east: int | None  # the column of longitudes, on the globe
    series: Series | None
    steps: Array | None = None  # of the grid if given, for an axis of one node

    @property
    def shape(self) -> tuple[int, ...]:
        further = self.series.shape if self.series else ()
        return *further, *(len(self.axes[axis]) for axis in self.order)

    def _along(self, axis: int, x: Array) -> Array:
        """The number of each point's node, or -1. A point on an edge counts for the cell above."""
        ranks = np.argsort(self.axes[axis])
        nodes = self.axes[axis][ranks]
        if len(nodes) == 1 and self.steps is None:
            return np.zeros(len(x), int)
        gaps = np.diff(nodes) if self.steps is None or len(nodes) > 1 else self.steps[[axis]]
        edges = np.r_[nodes[0] - gaps[0] / 2, nodes[1:] - gaps / 2, nodes[-1] + gaps[-1] / 2]
        slack = 1e-9 * gaps.min() + 4 * np.spacing(abs(edges).max())
        edges[:-1] -= slack
        edges[-1] += slack
        if axis == self.east:
            x = edges[0] + (x - edges[0]) % 360
        return np.r_[-1, ranks, -1][np.searchsorted(edges, x, "right")]

    def filled(self, sites: Sites) -> tuple[Array, Array]:
        """The cells that hold any of the sites, as places in the flat grid, and how many."""
        keys, inside, size = np.zeros(len(sites.X), np.int64), np.ones(len(sites.X), bool), 1
        for axis in self.order:
            numbers = self._along(axis, sites.X[:, axis])
            keys, inside = keys * len(self.axes[axis]) + numbers, inside & (numbers >= 0)
            size *= len(self.axes[axis])
        keys = keys[inside]
        if sites.steps is not None and sites.steps.ndim == 2:
            rows, steps = np.nonzero(sites.steps[inside])
            keys = keys[rows] + steps * size
        elif sites.steps is not None:
            keys = keys + sites.steps[inside] * size
        return np.unique(keys, return_counts=True)

    def of_points(self, points: Points) -> tuple[Array, Array]:
        return self.filled(Sites.of(points, self.series))


def counted(source: Sites | Rows | None, bins: Bins) -> Array:
    """The number of rows in each cell."""
    if source is None or (isinstance(source, Rows) and source.table is None):
        raise ValueError(NO_ROWS)
    size = prod(bins.shape)
    counts = mapped_zeros(size, np.int32) if 4 * size > HELD_BYTES else np.zeros(size, np.int32)

    def add(cells: tuple[Array, Array]) -> None:
        counts[cells[0]] += cells[1]
        let_go(counts)

    if isinstance(source, Sites):
        add(bins.filled(source))
        return counts.reshape(bins.shape)
    assert source.table is not None
    if _checksum(source.table.X) != source.checksum:
        raise ValueError("count reads X again, and X has been changed since the fit.")
    if any(map(is_dask, source.table)):
        from skspline.distributed.cloud import DaskHolder

        require_memory(48.0 * size, "Counting on Dask", "Use a larger spacing or a smaller region.")
        reduction = Reduction("count points", partial(Bins.of_points, bins), _joined)
        with closing(DaskHolder(source.table, 1, 0)) as holder:
            holder.summarise(Steps(), False)  # which lines the partitions up
            add(holder.reduce(Steps(), reduction))
    else:
        for load in Batches.of_table(source.table).loaders:
            add(bins.of_points(load()))
    return counts.reshape(bins.shape)


def chunked_as(layer: Array, counts: Array) -> Array:
    """The counts, in the chunks of a layer that is lazy."""
    if not is_dask(layer):
        return counts
    import dask.array as da

    return da.from_array(counts, da.asarray(layer).chunks, name=False)


def _joined(parts: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    keys, counts = map(np.concatenate, zip(*parts, strict=True))
    cells, places = np.unique(keys, return_inverse=True)
    return cells, np.bincount(places, counts, len(cells)).astype(np.int64)
