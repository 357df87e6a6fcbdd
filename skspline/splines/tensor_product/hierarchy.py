"""Coefficients stored by tiles and levels, only where a level adds something."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np

from skspline.splines.tensor_product.basis import along_axes
from skspline.splines.tensor_product.grid import Grid, Index, box_shape, paste
from skspline.support.arrays import Array


@dataclass(frozen=True)
class Tiling:
    """Which tile owns each coefficient. The ``top`` level is a single tile."""

    grid: Grid
    size: int
    top: int

    @cached_property
    def _levels(self) -> list[tuple[Index, Index]]:
        grids = [self.grid.at_level(level) for level in range(self.top + 1)]
        counts = [tuple(-(-n // self.size) for n in grid.cells) for grid in grids]
        counts[-1] = (1,) * self.grid.ndim
        return [(count, grid.coefficients) for count, grid in zip(counts, grids, strict=True)]

    def counts(self, level: int) -> Index:
        return self._levels[level][0]

    def box(self, level: int, tile: Index) -> tuple[Index, Index]:
        """A tile's coefficients; the last tile of an axis takes all that remain."""
        counts, ends = self._levels[level]
        low, high = [], []
        for axis, number in enumerate(tile):
            low.append(number * self.size)
            high.append(ends[axis] if number == counts[axis] - 1 else (number + 1) * self.size)
        return tuple(low), tuple(high)

    def spans(self, level: int, low: Index, high: Index) -> list[range]:
        """For each axis, the tiles that own part of a box of coefficients."""
        return [
            range(min(max(i, 0) // self.size, count - 1), min((j - 1) // self.size + 1, count))
            for i, j, count in zip(low, high, self.counts(level), strict=True)
        ]


@dataclass(frozen=True)
class Hierarchy:
    """Where a level has no tile, its coefficients are the next level's, subdivided."""

    tiling: Tiling
    n_outputs: int
    tiles: dict[tuple[int, Index], Array] = field(default_factory=dict)

    def window(self, level: int, low: Index, high: Index) -> Array:
        """A new array of one level's coefficients in a box, outputs last."""
        tiling = self.tiling
        keys = [(level, tile) for tile in product(*tiling.spans(level, low, high))]
        present = [key for key in keys if key in self.tiles]
        if len(present) == len(keys) or level == tiling.top:
            values = np.zeros((*box_shape(low, high), self.n_outputs))
        else:
            grid = tiling.grid.at_level(level)
            matrices = [grid.subdivision(a, low[a], high[a]) for a in range(grid.ndim)]
            values = along_axes(matrices, self.window(level + 1, *grid.parents(low, high)))
        for key in present:
            paste(values, low, self.tiles[key], tuple(t * tiling.size for t in key[1]))
        return values
