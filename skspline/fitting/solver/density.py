"""How densely the data fill the tiles, which decides how little work these need."""

from functools import cached_property
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from skspline.fitting.problem import Problem
from skspline.fitting.solver.occupancy import GROUP_BITS, Occupancy, pooled, through_boxes
from skspline.splines.tensor_product.grid import Index
from skspline.splines.tensor_product.sector import Sector
from skspline.support.arrays import Array, cell_keys, find_keys, mesh

# A group of cells of which a smaller share is occupied counts as a gap, however heavy it is.
LEAST_OCCUPIED = 0.15
# In an even cloud, each patch of two groups a side has this share of its cells occupied, and of the
# mean weight. Chance alone keeps to that down to about one point a cell.
EVEN_SHARE = 0.25


class Density:
    """Weights are those of one finest cell. They serve any smoothing on the problem's grid.

    The data are known on the tiles ``seen``, or else everywhere.
    """

    def __init__(
        self,
        problem: Problem,
        occupancy: Occupancy,
        tiles: list[frozenset[Index]],
        seen: Sector | None = None,
    ) -> None:
        self._problem, self._occupancy, self._tiles, self._seen = problem, occupancy, tiles, seen
        self.typical_weight = occupancy.typical_weight

    @property
    def greatest_weight(self) -> float:
        """In the heaviest group of cells, or else the typical one."""
        cells = 1 << GROUP_BITS * self._problem.grid.ndim
        return max(self._occupancy.weights.max(initial=0) / cells, self.typical_weight)

    @property
    def occupied_share(self) -> float:
        """Of the cells in the blocks that have data."""
        shares, _, judged = self._groups(GROUP_BITS, self._whole_groups)
        return float(shares[judged].mean())

    def heavier_than(self, level: int, weight: float) -> frozenset[Index]:
        """Those tiles of level 0 or 1 whose windows have more than this weight everywhere."""
        if level >= len(self._least_weights):
            return frozenset()
        return frozenset(t for t, least in self._least_weights[level].items() if least > weight)

    def bridged(self, weight: float, span: int) -> frozenset[Index]:
        """The finest tiles of a plane whose wide windows have this weight in all squares of
        ``span`` groups a side, and so no gap as wide.
        """
        return frozenset(t for t, least in self._least_over_gaps(span).items() if least > weight)

    @cached_property
    def is_even(self) -> bool:
        """Whether the data cover the whole grid with much the same weight."""
        bits, grid = GROUP_BITS + 1, self._problem.grid
        whole = np.floor_divide(grid.cells, 1 << bits)
        shares, weights, judged = self._groups(bits, whole)
        expected = whole.prod(dtype=float)
        if self._seen is not None:
            side = self._problem.tiling.size >> bits
            expected = np.clip(whole - side * self._seen.positions(), 0, side).prod(axis=1).sum()
        if not judged.any() or judged.sum() < expected:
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
        problem = self._problem
        shares, weights, judged = self._groups(GROUP_BITS, self._whole_groups)
        lightest = np.where(judged, weights * (shares >= LEAST_OCCUPIED), np.inf).min(axis=1)
        levels = range(min(problem.tiling.top, 2))
        return [self._least_around(level, lightest, problem.margin()) for level in levels]

    def _least_over_gaps(self, span: int) -> dict[Index, float]:
        """For each finest tile, the weight in the lightest square of groups around it.

        Squares may reach beyond the grid, since a gap along its edge is felt twice as far.
        """
        occupancy = self._occupancy
        side, weights = (
            occupancy.weights.shape[1],
            np.pad(occupancy.weights, ((0, 1), (0, 0), (0, 0))),
        )
        around = np.empty((len(occupancy.blocks), 3, side, 3, side), dtype=np.float32)
        for i, j in product(range(3), repeat=2):
            around[:, i, :, j] = weights[self._places(occupancy.blocks + np.array([i - 1, j - 1]))]
        reach = slice(side + 1 - span, 2 * side + span - 1)
        sums = around.reshape(-1, 3 * side, 3 * side)[:, reach, reach]
        for axis in (1, 2):
            sums = sliding_window_view(sums, span, axis) @ np.ones(span, dtype=np.float32)
        firsts = side * occupancy.blocks[:, :, None] + np.arange(1 - span, side)
        inside = firsts < self._whole_groups[:, None]
        lightest = sums.min(
            (1, 2), where=inside[:, 0, :, None] & inside[:, 1, None], initial=np.inf
        )
        return self._least_around(
            0, lightest / (span << GROUP_BITS) ** 2, self._problem.wide_margins[1]
        )

    @property
    def _whole_groups(self) -> Array:
        return np.maximum(np.floor_divide(self._problem.grid.cells, 1 << GROUP_BITS), 1)

    def _places(self, blocks: Array) -> Array:
        """The position of each block in the occupancy; -1 if it has no data."""
        side = self._occupancy.cells.shape[1]
        counts = tuple(-(-n // side) + 2 for n in self._problem.grid.cells)
        keys = (cell_keys(own + 1, counts) for own in (self._occupancy.blocks, blocks))
        places, present = find_keys(*keys)
        return np.where(present, places, -1)

    def _least_around(self, level: int, by_block: Array, reach: int) -> dict[Index, float]:
        """The least over the blocks that each tile's window meets; 0 if one has no data."""
        problem, side = self._problem, self._occupancy.cells.shape[1]
        active, size = sorted(self._tiles[level]), problem.tiling.size
        tiles, ends = np.reshape(active, (-1, problem.grid.ndim)).astype(int), self._whole_groups
        first = np.maximum(tiles * size - reach - problem.grid.degree << level, 0) // side
        last = np.minimum((tiles + 1) * size + reach << level, (ends << GROUP_BITS) - 1) // side
        least, by_block = np.full(len(tiles), np.inf), np.append(by_block, 0)
        for block in through_boxes(first, last):
            least = np.minimum(least, by_block[self._places(block)])
            if not least.any():
                break
        return dict(zip(active, least.tolist(), strict=True))
