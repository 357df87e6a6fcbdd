"""Cutting a plane into sectors that can be solved apart.

Among data, a point is felt for a few cells only, so a cut through them needs a narrow overlap.
Across a gap it is felt all the way. So each wide gap goes to one sector, with all its shores.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Self

import numpy as np

from skspline.fitting.points.rows import site_hash
from skspline.fitting.problem import STRIP_TILES, Problem
from skspline.fitting.solver.active_tiles import SEEN_RINGS
from skspline.fitting.solver.census import Census
from skspline.fitting.solver.occupancy import Occupancy
from skspline.fitting.sums.blocks import Layout
from skspline.fitting.sums.cell_sums import Evidence
from skspline.splines.tensor_product.sector import TILE_BITS, Sector
from skspline.support.arrays import Array, cell_keys, find_keys, mesh
from skspline.support.deferred import ndimage

# Tiles along a sector's side. Its solve takes some 100 MB, and its overlap a tenth of the time.
SECTOR_TILES = 24
# Data on fewer cells are solved whole, in some 300 MB.
WHOLE_CELLS = 1.2 * 2**20
# In cells: where the penalty carries a point further than this, the data are as good as a gap.
# The overlap is eight times as wide.
FELT_CELLS = 8
# About so many first guesses.
CYCLES_COST = 3
# Data on a smaller share of the grid lie in one wide gap, which is not worth a raster.
LEAST_SHARE = 0.01


def may_be_cut(problem: Problem) -> bool:
    grid = problem.grid
    is_usual = problem.tile_size is None and problem.weighting == "uniform" and grid.uneven is None
    is_local = problem.smoothing > 0 and problem.margin() + grid.degree <= 2**TILE_BITS
    return grid.ndim == 2 and is_usual and is_local and prod(grid.cells) > WHOLE_CELLS


@dataclass(frozen=True)
class Stock:
    """A little about each block of the finest sums. It adds up over separate blocks."""

    census: Census  # without its occupancy, which would grow with the cells
    keys: Array  # on the first sheet
    weights: Array
    checksums: Array  # empty, unless they are asked for

    def __sizeof__(self) -> int:
        return (
            self.census.__sizeof__()
            + self.keys.nbytes
            + self.weights.nbytes
            + self.checksums.nbytes
        )

    @classmethod
    def of(cls, problem: Problem, evidence: Evidence, is_checked: bool) -> Self:
        means, layout = problem.means(0, evidence), evidence.layout
        census = Census.of(problem, evidence, means, Occupancy.of_means(problem.grid, means[:0]))
        rows = evidence.rows[evidence.starts[0] : evidence.starts[-1]]
        firsts, weights = evidence.starts[:-1] - evidence.starts[0], np.diff(evidence.starts)
        if rows.shape[1] > layout.ndim + layout.n_outputs:
            weights = np.add.reduceat(rows[:, -1], firsts)
        weights = np.append(weights, layout.weights(evidence.sums).sum(axis=1))
        keys = np.append(evidence.keys, evidence.sum_keys)
        checksums = np.empty(0, np.uint64)
        if is_checked:
            # Rows come in any order on a cluster, and so sums differ in their last digits.
            sums = evidence.sums.reshape(-1, prod(evidence.sums.shape[1:])).astype(np.float32)
            by_rows = np.add.reduceat(_hashes(rows), firsts)
            checksums = np.append(by_rows, _hashes(sums)) * (2 * keys.astype(np.uint64) + 1)
        return cls(census, keys % prod(layout.blocks), weights.astype(np.float32), checksums)

    @classmethod
    def combined(cls, parts: Sequence[Self]) -> Self:
        """With the blocks in the order of their keys."""
        keys, weights, checksums = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("keys", "weights", "checksums")
        )
        order = np.argsort(keys, kind="stable")
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))  # sheets share their keys
        return replace(
            parts[0],
            census=Census.combined([part.census for part in parts]),
            keys=keys[order[firsts]],
            weights=np.add.reduceat(weights[order], firsts),
            checksums=np.add.reduceat(checksums[order], firsts) if len(checksums) else checksums,
        )

    def checksum(self, layout: Layout, sector: Sector | None) -> int:
        """Of the data that a sector sees, or of all."""
        if sector is None:
            return int(self.checksums.sum())
        places, present = find_keys(self.keys, blocks_seen(layout, sector))
        return int(self.checksums[places[present]].sum())


def _hashes(rows: Array) -> Array:
    return (site_hash(rows) * 2.0**53).astype(np.uint64)


def blocks_seen(layout: Layout, sector: Sector) -> Array:
    """The sorted keys of the blocks of sums that the solve of a sector reads."""
    tiles, side = sector.widened(SEEN_RINGS).positions(), 1 << TILE_BITS - layout.bits
    blocks = (side * tiles[:, None] + mesh([range(side)] * 2)).reshape(-1, 2)
    return np.sort(cell_keys(blocks[(blocks < layout.blocks).all(axis=1)], layout.blocks))


def cut(problem: Problem, stock: Stock) -> list[Sector]:
    """The sectors, with the dearest first; none if the plane is better solved whole."""
    layout, counts = problem.layout(0), problem.tiling.counts(0)
    size = prod(layout.block_shape)
    if len(stock.keys) < max(WHOLE_CELLS / size, LEAST_SHARE * prod(layout.blocks)):
        return []
    smoothing, tension = problem.penalty(0)
    least = size * smoothing * (FELT_CELLS**-4 + tension * FELT_CELLS**-2)
    firm = np.zeros(2 * np.array(counts), dtype=bool)
    firm[np.divmod(stock.keys, layout.blocks[1])] = stock.weights > least

    lines = [_shares(count) for count in counts]
    owners = 1 + lines[0][:, None] * (lines[1][-1] + 1) + lines[1]
    whole_blocks = [n >> layout.bits for n in layout.cells]
    gaps, _ = ndimage.label(_near_wide_gaps(firm, *whole_blocks), np.ones((3, 3)))
    # Narrow inlets lie beside wide gaps, and would make the next sector solve those too.
    gaps = np.where(gaps > 0, gaps, ndimage.maximum_filter(gaps, 3))
    n_owners = int(owners.max())
    for number, box in enumerate(ndimage.find_objects(gaps), 1):
        own = gaps[box] == number
        is_large = own.sum() > SECTOR_TILES**2 / 4
        n_owners += is_large
        owners[box][own] = n_owners if is_large else owners[box][own][0]

    loads = np.bincount(owners.ravel(), _by_tile(firm).ravel())
    if 2 * loads.max() > loads.sum():
        return []
    # Beside a gap the work and the memory are those of the cycles.
    loads += CYCLES_COST * np.bincount(owners.ravel(), (_by_tile(firm) & (gaps > 0)).ravel())
    boxes = ndimage.find_objects(owners)
    return [
        Sector((box[0].start, box[1].start), owners[box] == owner, counts)
        for owner in np.argsort(-loads, kind="stable").tolist()
        if owner and (box := boxes[owner - 1]) is not None
    ]


def _shares(count: int) -> Array:
    """The sector of each tile along an axis: about equal ones, of whole strips."""
    strips, n_strips = np.arange(count, dtype=np.int32) // STRIP_TILES, -(-count // STRIP_TILES)
    return strips * -(-count // SECTOR_TILES) // n_strips


def _by_tile(blocks: Array) -> Array:
    """Whether any of each tile's four blocks is marked."""
    return blocks[::2, ::2] | blocks[1::2, ::2] | blocks[::2, 1::2] | blocks[1::2, 1::2]


def _near_wide_gaps(firm: Array, rows: int, columns: int) -> Array:
    """The tiles on and beside any square of four blocks without data, of so many whole blocks.

    Squares may reach beyond the grid, since a gap along its edge is felt twice as far.
    """
    loose = np.pad(~firm[:rows, :columns], 1, constant_values=True)
    loose[[0, 0, -1, -1], [0, -1, 0, -1]] = False
    gaps = np.zeros_like(firm)
    gaps[:rows, :columns] = ndimage.binary_opening(loose, np.ones((2, 2)))[1:-1, 1:-1]
    near: Array = ndimage.binary_dilation(_by_tile(gaps), np.ones((3, 3)))
    return near
