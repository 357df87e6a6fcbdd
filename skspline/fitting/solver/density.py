"""How densely the data fill the tiles, which decides how little work these need."""

from functools import cached_property

import numpy as np

from skspline.fitting.problem import Problem
from skspline.fitting.solver.occupancy import GROUP_BITS, Occupancy, pooled, through_boxes
from skspline.splines.tensor_product.grid import Index
from skspline.support.arrays import Array, cell_keys, find_keys, mesh

# A group of cells of which a smaller share is occupied counts as a gap, however heavy it is.
LEAST_OCCUPIED = 0.15
# In an even cloud, each patch of two groups a side has this share of its cells occupied, and of the
# mean weight. Chance alone keeps to that down to about one point a cell.
EVEN_SHARE = 0.25


class Density:
    """Weights are those of one finest cell. They serve any smoothing on the problem's grid."""

    def __init__(
        self, problem: Problem, occupancy: Occupancy, tiles: list[frozenset[Index]]
    ) -> None:
        self._problem, self._occupancy, self._tiles = problem, occupancy, tiles
        self.typical_weight = occupancy.typical_weight

    @property
    def greatest_weight(self) -> float:
        """In the heaviest group of cells, or else the typical one."""
        cells = 1 << GROUP_BITS * self._problem.grid.ndim
        return max(self._occupancy.weights.max(initial=0) / cells, self.typical_weight)

    def heavier_than(self, level: int, weight: float) -> frozenset[Index]:
        """Those tiles of level 0 or 1 whose windows have more than this weight everywhere."""
        if level >= len(self._least_weights):
            return frozenset()
        return frozenset(t for t, least in self._least_weights[level].items() if least > weight)

    @cached_property
    def is_even(self) -> bool:
        """Whether the data cover the whole grid with much the same weight."""
        bits, grid = GROUP_BITS + 1, self._problem.grid
        whole = np.floor_divide(grid.cells, 1 << bits)
        shares, weights, judged = self._groups(bits, whole)
        if not judged.any() or judged.sum() < whole.prod(dtype=float):
            return False
        shares, weights = shares[judged], weights[judged]
        return bool(shares.min() >= EVEN_SHARE and weights.min() >= EVEN_SHARE * weights.mean())

    def _groups(self, bits: int, whole: Array) -> tuple[Array, Array, Array]:
        """By block and group of 2^bits cells a side: the share occupied, the weight, and whether
        it is among the first ``whole`` along each axis. The others are too small to judge.
        """
        occupancy, ndim = self._occupancy, len(whole)
        counts, weights = occupancy.cells.astype(np.uint16), occupancy.weights
        for _ in range(bits):
            counts = pooled(counts)
        for _ in range(bits - GROUP_BITS):
            weights = pooled(weights)
        side, size = counts.shape[1], 1 << bits * ndim
        groups = occupancy.blocks[:, None] * side + mesh([range(side)] * ndim)
        shape = groups.shape[:2]
        return counts.reshape(shape) / size, weights.reshape(shape) / size, (groups < whole).all(2)

    @cached_property
    def _least_weights(self) -> list[dict[Index, float]]:
        """For each tile of the two finest levels, the weight in the lightest group around it."""
        grid, found = self._problem.grid, []
        whole = np.maximum(np.floor_divide(grid.cells, 1 << GROUP_BITS), 1)
        shares, weights, judged = self._groups(GROUP_BITS, whole)
        lightest = np.where(judged, weights * (shares >= LEAST_OCCUPIED), np.inf).min(axis=1)
        for level in range(min(self._problem.tiling.top, 2)):
            active = sorted(self._tiles[level])
            tiles = np.reshape(active, (-1, grid.ndim)).astype(int)
            least = self._least_around(level, tiles, lightest, whole << GROUP_BITS)
            found.append(dict(zip(active, least.tolist(), strict=True)))
        return found

    def _least_around(self, level: int, tiles: Array, by_block: Array, ends: Array) -> Array:
        """The least over the blocks that each tile's window meets before ``ends``; 0 for a gap."""
        problem, side = self._problem, self._occupancy.cells.shape[1]
        blocks = tuple(-(-n // side) for n in problem.grid.cells)
        keys = cell_keys(self._occupancy.blocks, blocks)
        size, reach = problem.tiling.size, problem.margin()
        first = np.maximum(tiles * size - reach - problem.grid.degree << level, 0) // side
        last = np.minimum((tiles + 1) * size + reach << level, ends - 1) // side
        least = np.full(len(tiles), np.inf)
        for block in through_boxes(first, last):
            places, present = find_keys(keys, cell_keys(block, blocks))
            least = np.minimum(least, np.where(present, by_block[places], 0))
            if not least.any():
                break
        return least
