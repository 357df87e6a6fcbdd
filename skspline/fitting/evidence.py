"""All that a fit needs to know of the points, in a form that adds across batches.

The grid is cut into blocks of cells. A block is held as its points or as its cell sums,
whichever is smaller, and a block without data is not held at all.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache, reduce
from math import prod
from typing import Any, NamedTuple, Self

import numpy as np

from skspline._arrays import Array, frozen, mesh
from skspline._threads import slices, thread_count, thread_map
from skspline.fitting import moments, sorting
from skspline.splines.basis import powers_in_bernstein
from skspline.splines.grid import Index, Indexing

# Cells along a block's side, as a power of two, by dimension: a block's sums fit the L2 cache.
BLOCK_BITS = (8, 4, 3, 2)


@cache
def _power_functional(degree: int, powers: Index) -> Array:
    return reduce(np.multiply.outer, powers_in_bernstein(degree)[list(powers)]).ravel()


@dataclass(frozen=True)
class Layout:
    """The cells that evidence is summed on."""

    cells: Index
    degree: int
    n_outputs: int
    thinned: bool = False  # keep only the site nearest the centre of each cell

    @property
    def ndim(self) -> int:
        return len(self.cells)

    @property
    def bits(self) -> int:
        return BLOCK_BITS[self.ndim - 1]

    @cached_property
    def block_shape(self) -> Index:
        return (1 << self.bits,) * self.ndim

    @cached_property
    def blocks(self) -> Index:
        return tuple(-(-n >> self.bits) for n in self.cells)

    @cached_property
    def n_weight_sums(self) -> int:
        return (2 * self.degree + 1) ** self.ndim

    @cached_property
    def n_sums(self) -> int:
        return self.n_weight_sums + self.n_outputs * (self.degree + 1) ** self.ndim

    def corners(self, keys: Array) -> Array:
        """The first cell of each block."""
        return np.stack(np.unravel_index(keys, self.blocks), axis=1) << self.bits

    def power_sums(self, sums: Array, powers: Sequence[int] | Array) -> Array:
        """Each cell's sum of weight times t^powers, with t the position within the cell."""
        functional = _power_functional(2 * self.degree, tuple(powers))
        flat = sums.reshape(-1, sums.shape[-1])[:, : len(functional)]
        return (flat @ functional).reshape(sums.shape[:-1])

    def add_moments(self, rows: Array, *where: Any, softness: float, sums: Array) -> None:
        sizes = (moments.basis_sizes(self.ndim, n * self.degree) for n in (2, 1))
        moments.add_moments(
            frozen(rows), *where, self.cells, self.bits, self.n_outputs, softness, *sizes, sums
        )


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
        batches: Sequence[tuple[Indexing, Array, Array | None]],
        offset: Array,
        n_jobs: int | None = 1,
    ) -> Self:
        """Sort batches of (``Grid.indexing``, values, weights) into blocks, by counting."""
        located = thread_map(lambda batch: _locate(layout, batch[0]), batches, n_jobs)
        keys = np.unique(np.concatenate([own[counts > 0] for own, counts, _ in located]))
        places = [keys.searchsorted(own[counts > 0]) for own, counts, _ in located]
        totals, cursors = np.zeros(len(keys), dtype=np.int64), []
        for place, (_, counts, _) in zip(places, located, strict=True):
            cursors.append(totals[place])
            totals[place] += counts[counts > 0]
        starts = np.append(0, np.cumsum(totals))
        weighted = batches[0][2] is not None
        rows = np.empty((starts[-1], layout.ndim + layout.n_outputs + weighted))

        def write(number: int) -> None:
            (indexing, y, weight), (_, counts, buckets) = batches[number], located[number]
            counts[counts > 0] = cursors[number] + starts[places[number]]
            values = frozen(y), frozen(offset), frozen([] if weight is None else weight)
            sorting.sort_rows(*map(frozen, indexing), layout.cells, *values, buckets, counts, rows)

        thread_map(write, range(len(batches)), n_jobs)
        sums = np.empty((0, prod(layout.block_shape), layout.n_sums))
        return cls(layout, keys, starts, rows, keys[:0], sums)

    @classmethod
    def of_means(
        cls, layout: Layout, placed: Sequence[tuple[Array, Array]], n_jobs: int | None = 1
    ) -> Self:
        """The evidence of batches of ``cell_means`` rows, each after their index coordinates."""
        ndim, unmoved = layout.ndim, (np.zeros(layout.ndim), np.ones(layout.ndim))
        batches = [((x, *unmoved), means[:, ndim:-1], means[:, -1]) for x, means in placed]
        return cls.of_points(layout, batches, np.zeros(layout.n_outputs), n_jobs)

    def pieces(self, blocks: int = 256) -> list[Self]:
        """Views of a few blocks each."""
        return [
            replace(
                self,
                keys=self.keys[part],
                starts=self.starts[part.start : part.stop + 1]
                if len(self.keys[part])
                else self.starts[:1],
                sum_keys=self.sum_keys[part],
                sums=self.sums[part],
            )
            for part in slices(max(len(self.keys), len(self.sum_keys), 1), blocks)
        ]

    def select(self, with_rows: Any, with_sums: Any) -> Self:
        """A copy of the blocks picked, by masks or sorted positions in ``keys``, ``sum_keys``."""
        first, last = self.starts[:-1][with_rows], self.starts[1:][with_rows]
        starts = np.append(0, np.cumsum(last - first))
        rows = np.empty((starts[-1], self.rows.shape[1]))
        _copy_runs(self.rows, first, last, starts[:-1], rows)
        sums = self.sum_keys[with_sums], self.sums[with_sums]
        return type(self)(self.layout, self.keys[with_rows], starts, rows, *sums)

    def within(self, low: Index, high: Index) -> Self:
        """The blocks that overlap a box of cells."""
        side = 1 << self.layout.bits
        corners = self.layout.corners(self.keys), self.layout.corners(self.sum_keys)
        return self.select(*(np.all((c + side > low) & (c < high), axis=1) for c in corners))

    def window(self, low: Index, high: Index, softness: float = 0.0) -> Array:
        """The sums of a box of cells, shape (*cells, n_sums); see ``add_moments`` for softness."""
        layout, bits = self.layout, self.layout.bits
        shape = tuple([j - i for i, j in zip(low, high, strict=True)])
        inset = tuple([i % (1 << bits) for i in low])
        cover = _cover(layout.blocks, bits, inset, shape)
        wanted = cover.keys + sum(
            [(i >> bits) * n for i, n in zip(low, cover.strides, strict=True)]
        )
        sums = np.zeros((prod(shape), layout.n_sums))
        if len(self.sum_keys):
            places, present = _positions(self.sum_keys, wanted)
            first = places[cover.block] * self.sums.shape[1] + cover.first
            last = first + cover.length * present[cover.block]
            _copy_runs(self.sums, first, last, cover.target, sums)
        if len(self.keys):
            places, present = _positions(self.keys, wanted)
            found = places[present]
            corners, targets = np.array([low]).repeat(len(found), 0), np.zeros(len(found), int)
            where = self.starts[found], self.starts[found + 1], corners, targets, shape
            layout.add_moments(self.rows, *where, softness=softness, sums=sums[None])
        return sums.reshape(*shape, -1)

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
        totals = self.sums @ _mean_functionals(layout)
        block, cell = np.nonzero(totals[..., -1] > 0)
        summed = totals[block, cell]
        summed[:, :-1] /= summed[:, -1:]
        summed[:, : layout.ndim] += layout.corners(self.sum_keys)[block]
        summed[:, : layout.ndim] += mesh([np.arange(n) for n in layout.block_shape])[cell]
        return np.vstack([means[:count], summed])


def _locate(layout: Layout, indexing: Indexing) -> tuple[Array, Array, Array]:
    """Keys of blocks, the points in each, and for each point its block's position among them."""
    size, dense = len(indexing[0]), prod(layout.blocks) <= max(len(indexing[0]), 2**12)
    buckets = np.empty(size, dtype=np.int32 if dense else np.int64)
    sorting.block_keys(*map(frozen, indexing), layout.cells, layout.bits, buckets)
    if dense:
        keys = np.arange(prod(layout.blocks))
    else:
        keys, which = np.unique(buckets, return_inverse=True)
        buckets = which.astype(np.int32)
    counts = np.zeros(len(keys), dtype=np.int64)
    sorting.count_buckets(buckets, counts)
    return keys, counts, buckets


def _mean_functionals(layout: Layout) -> Array:
    """Matrix from a cell's sums to the sums of weight times (position, values, 1)."""
    ndim, identity = layout.ndim, np.eye(layout.n_weight_sums)
    matrix = np.zeros((layout.n_sums, ndim + layout.n_outputs + 1))
    for column, powers in zip([-1, *range(ndim)], np.eye(ndim + 1, ndim, -1, int), strict=True):
        matrix[: len(identity), column] = layout.power_sums(identity, powers)
    unit = _power_functional(layout.degree, (0,) * ndim)
    matrix[len(identity) :, ndim:-1] = np.kron(np.eye(layout.n_outputs), unit.reshape(-1, 1))
    return matrix


class _Cover(NamedTuple):
    """The blocks that a box overlaps, and the runs of cells in which they fill it."""

    strides: list[int]  # of keys, along each axis
    keys: Array  # less that of the first block
    block: Array  # for each run, an index into ``keys``
    first: Array  # its first cell in the block
    length: Array
    target: Array  # its first cell in the box


@lru_cache(256)
def _cover(blocks: Index, bits: int, inset: Index, shape: Index) -> _Cover:
    """For a box that starts ``inset`` cells into a block."""
    strides = [prod(blocks[axis + 1 :]) for axis in range(len(blocks))]
    block, cell = np.divmod(mesh([np.arange(n) for n in shape]) + inset, 1 << bits)
    target = np.flatnonzero((cell[:, -1] == 0) | (np.arange(len(cell)) % shape[-1] == 0))
    keys, which = np.unique(block[target] @ strides, return_inverse=True)
    first = np.ravel_multi_index(tuple(cell[target].T), (1 << bits,) * len(shape))
    return _Cover(strides, keys, which, first, np.diff(target, append=len(cell)), target)


def _positions(keys: Array, wanted: Array) -> tuple[Array, Array]:
    """Where each wanted key is, and whether it is there at all."""
    places = keys.searchsorted(wanted)
    return places, keys.take(places, mode="clip") == wanted


def _copy_runs(rows: Array, first: Array, last: Array, targets: Array, out: Array) -> None:
    sorting.copy_runs(frozen(rows).ravel(), rows.shape[-1], first, last, targets, out.ravel())


def merge(
    parts: Sequence[Evidence], n_jobs: int | None = 1, *, summing: bool = True, reuse: bool = False
) -> Evidence:
    """The evidence of all the parts together.

    With ``summing``, blocks whose sums are smaller than their rows become sums. With ``reuse``
    the first part's sums may be overwritten.
    """
    layout, width = parts[0].layout, parts[0].rows.shape[1]
    keys = np.unique(np.concatenate([k for part in parts for k in (part.keys, part.sum_keys)]))
    places = [keys.searchsorted(part.keys) for part in parts]
    counts, summed = np.zeros(len(keys), dtype=np.int64), np.zeros(len(keys), dtype=bool)
    for part, place in zip(parts, places, strict=True):
        counts[place] += np.diff(part.starts)
        summed[keys.searchsorted(part.sum_keys)] = True
    size = prod(layout.block_shape)
    if summing and not layout.thinned:
        summed |= counts * width > size * layout.n_sums
    if len(parts) == 1 and summed.sum() == len(parts[0].sum_keys) and not layout.thinned:
        return parts[0]

    sum_keys = keys[summed]
    reuse = reuse and len(sum_keys) == len(parts[0].sum_keys)
    sums = parts[0].sums if reuse else np.zeros((len(sum_keys), size, layout.n_sums))
    for part in parts[reuse:]:
        for target, block in zip(sum_keys.searchsorted(part.sum_keys), part.sums, strict=True):
            sums[target] += block
    counts[summed] = 0
    ends = np.cumsum(counts)
    rows = np.empty((counts.sum(), width))
    cursor, sum_index, corners = ends - counts, np.cumsum(summed) - 1, layout.corners(keys)

    def absorb(span: tuple[int, int]) -> None:
        for part, place in zip(parts, places, strict=True):
            own = np.arange(*place.searchsorted(span))
            adding = summed[place[own]]
            k, at = own[adding], place[own[adding]]
            where = part.starts[k], part.starts[k + 1], corners[at], sum_index[at]
            layout.add_moments(part.rows, *where, layout.block_shape, softness=0.0, sums=sums)
            k, at = own[~adding], place[own[~adding]]
            _copy_runs(part.rows, part.starts[k], part.starts[k + 1], cursor[at], rows)
            cursor[at] += part.starts[k + 1] - part.starts[k]

    tasks = 1 if thread_count(n_jobs) == 1 else min(4 * thread_count(n_jobs), len(keys))
    edges = np.linspace(0, len(keys), tasks + 1).astype(int).tolist()
    thread_map(absorb, zip(edges[:-1], edges[1:], strict=True), n_jobs)  # noqa: RUF007
    merged = Evidence(layout, keys[~summed], np.append(0, ends[~summed]), rows, sum_keys, sums)
    return _thin(merged) if layout.thinned else merged


def _thin(evidence: Evidence) -> Evidence:
    """Keep the rows of the site nearest the centre of each cell."""
    if not len(evidence.rows):
        return evidence
    layout = evidence.layout
    sites = evidence.rows[:, : layout.ndim]
    cells = sorting.cell_indices(sites, layout.cells)
    number = np.ravel_multi_index(tuple(cells.T), layout.cells)
    order = np.lexsort([*sites.T, ((sites - cells - 0.5) ** 2).sum(axis=1), number])
    new = np.r_[True, np.diff(number[order]) != 0]
    winners = order[new][np.cumsum(new) - 1]
    kept = np.sort(order[(sites[order] == sites[winners]).all(axis=1)])
    return replace(evidence, starts=kept.searchsorted(evidence.starts), rows=evidence.rows[kept])
