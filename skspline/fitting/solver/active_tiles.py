"""Which tiles of each level are worth solving, from the cells that hold data."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Any, Self

import numpy as np

from skspline._arrays import Array
from skspline._limits import require_memory
from skspline.domains.footprint import Footprint
from skspline.fitting.problem import Problem
from skspline.fitting.sums.blocks import BLOCK_BITS
from skspline.fitting.sums.sorting import cell_indices
from skspline.splines.tensor_product.grid import Grid, Index

# A level with more tiles than this is solved only where the data crowd: isolated points are
# resolved well enough by a coarser level.
MANY_TILES = 200


@dataclass(frozen=True)
class Occupancy:
    """The occupied cells of one level, by blocks."""

    blocks: Array  # (n, ndim)
    cells: Array  # (n, side, side, ...), boolean

    def __sizeof__(self) -> int:
        return self.blocks.nbytes + self.cells.nbytes

    @classmethod
    def of_means(cls, grid: Grid, means: Array) -> Self:
        bits = BLOCK_BITS[grid.ndim - 1]
        cells = cell_indices(means[:, : grid.ndim], grid.cells).T
        # Means come block by block, so few rows start a new one.
        new = np.ones(len(means), dtype=bool)
        new[1:] = reduce(np.logical_or, [np.diff(column >> bits) != 0 for column in cells])
        blocks, which = _distinct(cells.T[new] >> bits)
        occupied = np.zeros((len(blocks), *[1 << bits] * grid.ndim), dtype=bool)
        occupied[(which[np.cumsum(new) - 1], *(cells & ((1 << bits) - 1)))] = True
        return cls(blocks, occupied)

    @classmethod
    def combined(cls, parts: Sequence[Self]) -> Self:
        blocks, which = _distinct(np.vstack([part.blocks for part in parts]))
        occupied = np.zeros((len(blocks), *parts[0].cells.shape[1:]), dtype=bool)
        for part in parts:
            own, which = np.split(which, [len(part.blocks)])
            occupied[own] |= part.cells
        return cls(blocks, occupied)

    def footprint(self, grid: Grid) -> Footprint:
        shape = np.array(self.cells.shape[1:])
        bits = np.packbits(self.cells.reshape(len(self.cells), -1), axis=1)
        return Footprint(
            grid.start + (self.blocks * shape + 0.5) * grid.step, grid.step, shape, bits
        )


def _distinct(rows: Array) -> tuple[Array, Array]:
    """``np.unique(rows, axis=0, return_inverse=True)`` for small non-negative integers, faster."""
    shape = tuple(rows.max(axis=0, initial=0) + 1)
    keys, which = np.unique(np.ravel_multi_index(tuple(rows.T), shape), return_inverse=True)
    return np.stack(np.unravel_index(keys, shape), axis=1), which


def _pooled(cells: Array) -> Array:
    for axis in range(1, cells.ndim):
        before = (slice(None),) * axis
        cells = cells[(*before, slice(0, None, 2))] | cells[(*before, slice(1, None, 2))]
    return cells


def _tiles_near(problem: Problem, level: int, blocks: Array, cells: Array) -> Array:
    """The tiles within a margin of the occupied cells of these blocks."""
    side, ndim = cells.shape[1], blocks.shape[1]
    used: list[Any] = [
        cells.any(axis=tuple(set(range(1, ndim + 1)) - {a + 1})) for a in range(ndim)
    ]
    first = blocks * side + np.stack([line.argmax(axis=1) for line in used], axis=1)
    last = (blocks + 1) * side - 1 - np.stack([line[:, ::-1].argmax(axis=1) for line in used], 1)
    reach, size = problem.margin() - problem.grid.degree, problem.tiling.size
    limit = np.subtract(problem.tiling.counts(level), 1)
    first = np.clip((first - reach) // size, 0, limit)
    last = np.clip((last + reach + problem.grid.degree) // size, 0, limit)
    steps = product(*map(range, (last - first).max(axis=0, initial=0) + 1))
    return _distinct(np.vstack([np.minimum(first + step, last) for step in steps]))[0]


def plan_tiles(problem: Problem, occupancy: Occupancy) -> list[frozenset[Index]]:
    """The tiles to solve at each level, finest first."""
    tiling, ndim = problem.tiling, problem.grid.ndim
    blocks, cells = occupancy.blocks, occupancy.cells
    side, inside = cells.shape[1], tuple(range(1, ndim + 1))
    plan = []
    refined = np.zeros(len(blocks), dtype=bool)
    for level in range(tiling.top):
        halved = _pooled(cells)
        tiles = _tiles_near(problem, level, blocks, cells)
        if len(tiles) > MANY_TILES:
            refined |= 5 * _pooled(halved).sum(axis=inside) <= 4 * cells.sum(axis=inside)
            tiles = _tiles_near(problem, level, blocks[refined], cells[refined])
        else:
            refined[:] = True
        require_memory(
            40.0 * problem.n_outputs * len(tiles) * tiling.size**ndim,
            f"With spacing {problem.grid.step.tolist()}, the coefficients near the data",
            "Use a larger spacing.",
        )
        plan.append(frozenset(map(tuple, tiles.tolist())))

        parents, which = _distinct(blocks >> 1)
        cells = np.zeros((len(parents), *(2, side // 2) * ndim), dtype=bool)
        cells[(which, *(part for half in (blocks & 1).T for part in (half, slice(None))))] = halved
        blocks, cells = parents, cells.reshape(len(parents), *[side] * ndim)
        refined = np.bincount(which, refined, len(parents)) > 0
    return [*plan, frozenset([(0,) * ndim])]
