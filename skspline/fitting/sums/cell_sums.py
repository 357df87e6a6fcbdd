"""All that a fit needs to know of the points, in a form that adds across batches.

The grid is cut into blocks of cells. A block is held as its points or as its cell sums,
whichever is smaller, and a block without data is not held at all.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import NamedTuple, Protocol, Self

import numpy as np

from skspline.fitting.sums import moments, sorting
from skspline.fitting.sums.blocks import Layout
from skspline.splines.tensor_product.grid import Index, Indexing, box_shape
from skspline.support.arrays import Array, find_keys, frozen, is_among, mesh
from skspline.support.threads import slices, thread_map

# Few enough for a thread's share of the work to be small, and for their sums to take little memory.
BLOCKS_PER_PIECE = 128
# For each cell. Up to here, equations are made sooner from the rows than from their sums.
FEW_ROWS = 24


class Placed(NamedTuple):
    """A batch of points on a grid."""

    indexing: Indexing
    values: Array
    weight: Array | None
    sheets: Array | None = None  # of each point, unless all are on the first


class RowRuns(NamedTuple):
    """Some blocks, of which the k-th has ``rows[first[k]:last[k]]``."""

    rows: Array
    first: Array
    last: Array


class Sums(Protocol):
    """What the solver asks of a level's evidence, wherever that is held."""

    @property
    def layout(self) -> Layout: ...

    def pieces(self) -> list[Callable[[], "Evidence"]]: ...

    def of_blocks(self, keys: Array) -> "Evidence":
        """Those of the blocks with these sorted keys that it has, on all sheets."""

    def window(self, low: Index, high: Index, sheet: int = 0, softness: float = 0.0) -> Array: ...

    def near(self, low: Index, high: Index) -> "Evidence":
        """In memory, and with at least the first sheet's blocks that a box overlaps."""

    def few_rows(self, low: Index, high: Index) -> list[RowRuns] | None:
        """The rows of the first sheet's blocks that a box overlaps; None if they are many."""


@dataclass(frozen=True)
class Evidence:
    """Blocks held as rows (see ``sorting``), and other blocks held as sums. Keys are sorted."""

    layout: Layout
    keys: Array
    starts: Array  # block keys[k] has rows[starts[k]:starts[k + 1]]
    rows: Array
    sum_keys: Array
    sums: Array  # (blocks, cells in a block, n_sums)

    def __sizeof__(self) -> int:
        return self.rows.nbytes + self.sums.nbytes + 2 * self.keys.nbytes

    @classmethod
    def of_points(
        cls,
        layout: Layout,
        batches: Sequence[Placed],
        offset: Array,
        n_jobs: int | None = 1,
        spare: Array | None = None,
    ) -> Self:
        """Sort batches into blocks, by counting.

        The rows overwrite ``spare`` if they fit it, since fresh memory must first be zeroed.
        """
        located = thread_map(lambda batch: _locate(layout, batch), batches, n_jobs)
        keys = np.unique(np.concatenate([own[counts > 0] for own, counts, _ in located]))
        places = [keys.searchsorted(own[counts > 0]) for own, counts, _ in located]
        totals, cursors = np.zeros(len(keys), dtype=np.int64), []
        for place, (_, counts, _) in zip(places, located, strict=True):
            cursors.append(totals[place])
            totals[place] += counts[counts > 0]
        starts = np.append(0, np.cumsum(totals))
        shape = starts[-1], layout.ndim + layout.n_outputs + (batches[0].weight is not None)
        if spare is None or (rows := spare[: shape[0]]).shape != shape:
            rows = np.empty(shape)

        def write(number: int) -> None:
            (indexing, y, weight, _), (_, counts, buckets) = batches[number], located[number]
            counts[counts > 0] = cursors[number] + starts[places[number]]
            x, origin, scale = map(frozen, indexing)
            values = frozen(y), frozen(offset), frozen([] if weight is None else weight)
            sorting.sort_rows(x, origin, scale, layout.cells, *values, buckets, counts, rows)

        thread_map(write, range(len(batches)), n_jobs)
        sums = np.empty((0, prod(layout.block_shape), layout.n_sums))
        return cls(layout, keys, starts, rows, keys[:0], sums)

    @classmethod
    def empty(cls, layout: Layout) -> Self:
        ndim, offset = layout.ndim, np.zeros(layout.n_outputs)
        nowhere = np.empty((0, ndim)), np.zeros(ndim), np.ones(ndim)
        return cls.of_points(layout, [Placed(nowhere, np.empty((0, len(offset))), None)], offset)

    def pieces(self) -> list[Callable[[], "Evidence"]]:
        """Functions that give a few blocks each."""
        rows = replace(self, sum_keys=self.sum_keys[:0], sums=self.sums[:0])
        sums = replace(self, keys=self.keys[:0], starts=self.starts[:1])
        pieces: list[Callable[[], Evidence]] = [
            partial(replace, rows, keys=self.keys[s], starts=self.starts[s.start : s.stop + 1])
            for s in slices(len(self.keys), BLOCKS_PER_PIECE)
        ]
        pieces += [
            partial(replace, sums, sum_keys=self.sum_keys[s], sums=self.sums[s])
            for s in slices(len(self.sum_keys), BLOCKS_PER_PIECE)
        ]
        return pieces or [lambda: self]

    def select(self, with_rows: Array, with_sums: Array) -> Self:
        """A copy of the blocks picked, by masks or sorted positions in ``keys``, ``sum_keys``."""
        first, last = self.starts[:-1][with_rows], self.starts[1:][with_rows]
        starts = np.append(0, np.cumsum(last - first))
        rows = np.empty((starts[-1], self.rows.shape[1]))
        copy_rows(self.rows, first, last, starts[:-1], rows)
        sums = self.sum_keys[with_sums], self.sums[with_sums]
        return type(self)(self.layout, self.keys[with_rows], starts, rows, *sums)

    def of_blocks(self, keys: Array) -> Self:
        return self.select(*(self.layout.find(own, keys) for own in (self.keys, self.sum_keys)))

    def within(self, low: Index, high: Index) -> Self:
        """The blocks that overlap a box of cells."""
        side = 1 << self.layout.bits
        corners = self.layout.corners(self.keys), self.layout.corners(self.sum_keys)
        return self.select(*(np.all((c + side > low) & (c < high), axis=1) for c in corners))

    def window(self, low: Index, high: Index, sheet: int = 0, softness: float = 0.0) -> Array:
        """The sums of a box of cells, shape (*cells, n_sums); see ``add_moments`` for softness."""
        sums = np.zeros((*box_shape(low, high), self.layout.n_sums))
        self.add_window(low, sums, sheet, softness)
        return sums

    def near(self, low: Index, high: Index) -> Self:
        return self

    def few_rows(self, low: Index, high: Index) -> list[RowRuns] | None:
        wanted = self.layout.cover(low, box_shape(low, high))[0]
        if len(self.sum_keys) and is_among(self.sum_keys, wanted).any():
            return None
        places, present = find_keys(self.keys, wanted)
        first, last = self.starts[places[present]], self.starts[places[present] + 1]
        if (last - first).sum() > FEW_ROWS * len(wanted) * prod(self.layout.block_shape):
            return None
        return [RowRuns(frozen(self.rows), first, last)]

    def add_window(self, low: Index, sums: Array, sheet: int, softness: float) -> None:
        """Add to the sums of the box of cells that starts at ``low``."""
        layout, shape = self.layout, sums.shape[:-1]
        wanted, runs = layout.cover(low, shape, sheet)
        sums = sums.reshape(-1, layout.n_sums)
        if len(self.sum_keys):
            places, present = find_keys(self.sum_keys, wanted)
            first = places[runs.block] * self.sums.shape[1] + runs.first
            last = first + runs.length * present[runs.block]
            copy_rows(self.sums, first, last, runs.target, sums, add=True)
        if len(self.keys):
            places, present = find_keys(self.keys, wanted)
            found = places[present]
            corners, targets = np.array([low]).repeat(len(found), 0), np.zeros(len(found), int)
            self.add_moments(found, corners, targets, shape, softness, sums[None])

    def add_moments(
        self, held: Array, corners: Array, targets: Array, shape: Index, softness: float, out: Array
    ) -> None:
        """``moments.add_moments`` of the blocks ``keys[held]``."""
        layout, rows = self.layout, (frozen(self.rows), self.starts[held], self.starts[held + 1])
        wide, narrow = (moments.basis_sizes(layout.ndim, n * layout.degree) for n in (2, 1))
        blocks = layout.cells, layout.bits, layout.n_outputs
        moments.add_moments(*rows, corners, targets, shape, *blocks, softness, wide, narrow, out)

    def cell_means(self) -> Array:
        """For each occupied cell, a row of its centroid, mean values and total weight."""
        layout = self.layout
        width, size = layout.ndim + layout.n_outputs + 1, prod(layout.block_shape)
        means = np.empty((np.minimum(np.diff(self.starts), size).sum(), width))
        scratch = np.zeros((size, width))
        count = moments.mean_rows(
            frozen(self.rows), frozen(self.starts, int), layout.cells, layout.bits, scratch, means
        )
        if not len(self.sum_keys):
            return means[:count]
        totals = self.sums @ layout.mean_functionals()
        block, cell = np.nonzero(totals[..., -1] > 0)
        summed = totals[block, cell]
        summed[:, :-1] /= summed[:, -1:]
        summed[:, : layout.ndim] += layout.corners(self.sum_keys)[block]
        summed[:, : layout.ndim] += mesh(map(np.arange, layout.block_shape))[cell]
        return np.vstack([means[:count], summed])


def _locate(layout: Layout, batch: Placed) -> tuple[Array, Array, Array]:
    """Keys of blocks, the points in each, and for each point its block's position among them."""
    size = len(batch.values)
    n_keys = prod(layout.blocks) * (1 if batch.sheets is None else int(batch.sheets.max()) + 1)
    dense = n_keys <= max(size, 2**12)
    buckets: Array = np.empty(size, dtype=np.int32 if dense else np.int64)
    x, origin, scale = map(frozen, batch.indexing)
    sorting.block_keys(x, origin, scale, layout.cells, layout.bits, buckets)
    if batch.sheets is not None:
        buckets += batch.sheets * prod(layout.blocks)
    if dense:
        keys = np.arange(n_keys)
    else:
        keys, which = np.unique(buckets, return_inverse=True)
        buckets = which.astype(np.int32)
    counts = np.zeros(len(keys), dtype=np.int64)
    sorting.count_buckets(buckets, counts)
    return keys, counts, buckets


def copy_rows(
    rows: Array, first: Array, last: Array, targets: Array, out: Array, *, add: bool = False
) -> None:
    sorting.copy_runs(frozen(rows).ravel(), rows.shape[-1], first, last, targets, add, out.ravel())
