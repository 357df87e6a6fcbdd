"""Which tiles of each level are worth solving."""

from math import prod

import numpy as np

from skspline.fitting.problem import Problem
from skspline.fitting.solver.occupancy import Occupancy, pooled, through_boxes
from skspline.splines.tensor_product.grid import Index
from skspline.splines.tensor_product.sector import TILE_BITS, Sector
from skspline.support.arrays import Array, distinct
from skspline.support.limits import require_memory

# A level with more tiles than this is solved only where the data crowd: isolated points are
# resolved well enough by a coarser level.
MANY_TILES = 200
# By dimension: cells from the data beyond which the surface is smooth enough for the next level.
DETAIL_REACH = (32, 10, 3, 2)
# Rings of tiles around a sector whose data it sees: one more than may be solved.
SEEN_RINGS = 3


def _tiles_over(problem: Problem, level: int, first: Array, last: Array) -> Array:
    """The tiles that meet the boxes of cells from each ``first`` to its ``last``."""
    size, limit = problem.tiling.size, np.subtract(problem.tiling.counts(level), 1)
    first, last = np.clip(first // size, 0, limit), np.clip(last // size, 0, limit)
    return distinct(np.vstack(list(through_boxes(first, last))))[0]


def _tiles_near(problem: Problem, level: int, blocks: Array, cells: Array) -> Array:
    """The tiles within reach of the occupied cells of these blocks."""
    side, ndim = cells.shape[1], blocks.shape[1]
    used = [cells.any(axis=tuple(set(range(1, ndim + 1)) - {a + 1})) for a in range(ndim)]
    first = blocks * side + np.stack([np.argmax(line, axis=1) for line in used], axis=1)
    last = (blocks + 1) * side - 1 - np.stack([np.fliplr(line).argmax(1) for line in used], 1)
    reach = problem.margin() if problem.trial else max(problem.margin(), DETAIL_REACH[ndim - 1])
    return _tiles_over(problem, level, first - reach, last + reach)


def _tiles_on_splits(problem: Problem, level: int, seen: Sector | None) -> list[Array]:
    """Split B-splines are no subdivision of the next level's, nor are those beneath split ones."""
    tiles, reach = [], problem.grid.degree + 1
    for scale, splits in ((1, problem.splits(level)), (2, problem.splits(level + 1))):
        if splits:
            first = splits.cells * scale
            if seen is not None:
                first = first[
                    seen.widened(scale << level >> TILE_BITS).holds(first << level >> TILE_BITS)
                ]
            tiles.append(_tiles_over(problem, level, first - reach, first + scale - 1 + reach))
    return tiles


def plan_tiles(
    problem: Problem, occupancy: Occupancy, sector: Sector | None = None
) -> list[frozenset[Index]]:
    """The tiles to solve at each level, finest first. Each lies within one of the next level."""
    tiling, ndim = problem.tiling, problem.grid.ndim
    inside, plan = tuple(range(1, ndim + 1)), []
    refined, tiles = np.zeros(len(occupancy.blocks), dtype=bool), np.empty((0, ndim), dtype=int)
    seen = sector and sector.widened(SEEN_RINGS)
    for level in range(tiling.top):
        blocks, cells = occupancy.blocks, occupancy.cells
        near = _tiles_near(problem, level, blocks, cells)
        if len(near) > MANY_TILES or (sector is not None and level < 2):  # as the whole has many
            refined |= 5 * pooled(pooled(cells)).sum(axis=inside) <= 4 * cells.sum(axis=inside)
            near = _tiles_near(problem, level, blocks[refined], cells[refined])
        else:
            refined[:] = True
        tiles = np.vstack([near, tiles // 2, *_tiles_on_splits(problem, level, seen)])
        if sector is not None and level == 0:  # sectors meet on the finest level
            tiles = np.vstack([tiles[sector.holds(tiles)], sector.seam(SEEN_RINGS).positions()])
        tiles = distinct(tiles)[0]
        require_memory(
            40.0 * problem.n_outputs * len(tiles) * tiling.size**ndim,
            f"With spacing {problem.grid.step.tolist()}, the coefficients near the data",
            "Use a larger spacing.",
        )
        plan.append(frozenset(map(tuple, tiles.tolist())))
        occupancy, which = occupancy.coarser()
        refined = np.bincount(which, refined, len(occupancy.blocks)) > 0
    return [*plan, frozenset([(0,) * ndim])]


def occupied_tiles(problem: Problem, occupancy: Occupancy) -> frozenset[Index]:
    """The finest tiles that may hold data, whether they are solved or not."""
    side = occupancy.cells.shape[1]
    tiles = _tiles_over(problem, 0, occupancy.blocks * side, (occupancy.blocks + 1) * side - 1)
    return frozenset(map(tuple, tiles.tolist()))


def border_of(problem: Problem, finest: frozenset[Index]) -> frozenset[Index]:
    """The other tiles of the finest level that share B-splines with these."""
    size, degree = problem.tiling.size, problem.grid.degree
    if len(finest) in (0, prod(problem.tiling.counts(0))):
        return frozenset()
    first = np.array(list(finest)) * size
    around = _tiles_over(problem, 0, first - degree, first + size - 1 + degree)
    return frozenset(map(tuple, around.tolist())) - finest
