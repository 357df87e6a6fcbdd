"""Which cells hold data, and how much: all that is needed to plan a solve."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from math import prod
from typing import Self

import numpy as np

from skspline.domains.footprint import Footprint
from skspline.fitting.sums.blocks import BLOCK_BITS
from skspline.fitting.sums.sorting import cell_indices
from skspline.splines.tensor_product.grid import Grid, Index, paste
from skspline.splines.tensor_product.sector import TILE_BITS, Sector
from skspline.support.arrays import Array, State, cell_keys, distinct, find_keys

# Weights are kept for groups of 2^this cells a side, wide enough for chance to leave none empty.
GROUP_BITS = 2


@dataclass(frozen=True)
class Occupancy:
    """The occupied cells of one level, by blocks."""

    blocks: Array  # (n, ndim), sorted
    cells: Array  # (n, side, side, ...), boolean
    weights: Array  # the same for groups of cells: their total weight

    def __sizeof__(self) -> int:
        return self.blocks.nbytes + self.cells.nbytes + self.weights.nbytes

    @classmethod
    def of_means(cls, grid: Grid, means: Array) -> Self:
        bits, ndim = BLOCK_BITS[grid.ndim - 1], grid.ndim
        cells = cell_indices(means[:, :ndim], grid.cells).T
        # Means come block by block, so few rows start a new one.
        new = np.ones(len(means), dtype=bool)
        new[1:] = reduce(np.logical_or, [np.diff(column >> bits) != 0 for column in cells])
        blocks, which = distinct(cells.T[new] >> bits)
        places = groups = which[np.cumsum(new) - 1]
        for column in cells & ((1 << bits) - 1):
            places = (places << bits) + column
            groups = (groups << bits - GROUP_BITS) + (column >> GROUP_BITS)
        occupied = np.zeros((len(blocks), *[1 << bits] * ndim), dtype=bool)
        occupied.reshape(-1)[places] = True
        weights = np.bincount(groups, means[:, -1], occupied.size >> GROUP_BITS * ndim)
        return cls(blocks, occupied, weights.reshape(len(blocks), *[1 << bits - GROUP_BITS] * ndim))

    @classmethod
    def combined(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        blocks, which = distinct(np.vstack([part.blocks for part in parts]))
        occupied = np.zeros((len(blocks), *parts[0].cells.shape[1:]), dtype=bool)
        weights = np.zeros((len(blocks), *parts[0].weights.shape[1:]))
        for part in parts:
            own, which = np.split(which, [len(part.blocks)])
            occupied[own] |= part.cells
            weights[own] += part.weights
        return cls(blocks, occupied, weights)

    @property
    def typical_weight(self) -> float:
        """The mean weight of an occupied cell."""
        return float(self.weights.sum() / max(np.count_nonzero(self.cells), 1))

    @cached_property
    def numbers(self) -> dict[Index, int]:
        """The position of each block."""
        return {block: n for n, block in enumerate(map(tuple, self.blocks.tolist()))}

    def window(self, low: Index, high: Index) -> Array:
        """The occupied cells of a box, which may reach beyond the grid."""
        side, occupied = self.cells.shape[1], np.zeros(np.subtract(high, low), dtype=bool)
        spans = (range(i // side, (j - 1) // side + 1) for i, j in zip(low, high, strict=True))
        for block in product(*spans):
            if (number := self.numbers.get(block)) is not None:
                paste(occupied, low, self.cells[number], tuple(b * side for b in block))
        return occupied

    def shared_weights(self, grid: Grid, sites: Array) -> Array:
        """The weight of each site's group of cells, shared equally among its sites."""
        side = self.cells.shape[1]
        cells = cell_indices(np.maximum(grid.locate(sites), 0), grid.cells)
        counts = tuple(-(-n // side) for n in grid.cells)
        blocks, present = find_keys(*(cell_keys(a, counts) for a in (self.blocks, cells // side)))
        within = cell_keys(cells % side >> GROUP_BITS, self.weights.shape[1:])
        groups = blocks * self.weights[0].size + within
        return present * self.weights.ravel()[groups] / np.bincount(groups)[groups]

    def coarser(self) -> tuple[Self, Array]:
        """The next level's cells, without weights, and the block there of each of this level's."""
        (count, side, *_), ndim = self.cells.shape, self.blocks.shape[1]
        parents, which = distinct(self.blocks >> 1)
        cells = np.zeros((len(parents), *(2, side // 2) * ndim), dtype=bool)
        places = (part for half in (self.blocks & 1).T for part in (half, slice(None)))
        cells[(which, *places)] = pooled(self.cells)
        return type(self)(parents, cells.reshape(-1, *[side] * ndim), np.empty((count, 0))), which

    def within(self, sector: Sector | None) -> Self:
        if sector is None:
            return self
        own = sector.holds(self.blocks * self.cells.shape[1] >> TILE_BITS)
        return type(self)(self.blocks[own], self.cells[own], self.weights[own])

    def state(self) -> State:
        bits = np.packbits(self.cells.reshape(len(self.cells), prod(self.cells.shape[1:])), axis=1)
        return {"blocks": self.blocks, "bits": bits, "weights": self.weights}

    @classmethod
    def from_state(cls, state: State) -> Self:
        count, ndim = state["blocks"].shape
        cells = np.unpackbits(state["bits"].view(np.uint8), axis=1).view(bool)
        shape = count, *[1 << BLOCK_BITS[ndim - 1]] * ndim
        return cls(state["blocks"].astype(np.int64), cells.reshape(shape), state["weights"])

    def footprint(self, grid: Grid) -> Footprint:
        shape = np.array(self.cells.shape[1:])
        bits = np.packbits(self.cells.reshape(len(self.cells), shape.prod()), axis=1)
        centres = grid.start + (self.blocks * shape + 0.5) * grid.step
        return Footprint(centres, grid.step, shape, bits)


def through_boxes(first: Array, last: Array) -> Iterator[Array]:
    """One index of each small box from ``first`` to ``last``, again until all have been given."""
    for step in product(*map(range, (last - first).max(axis=0, initial=0) + 1)):
        yield np.minimum(first + step, last)


def pooled(cells: Array) -> Array:
    """Blocks of cells with each pair along every axis added, or for booleans joined."""
    for axis in range(1, cells.ndim):
        before = (slice(None),) * axis
        cells = cells[(*before, slice(0, None, 2))] + cells[(*before, slice(1, None, 2))]
    return cells
