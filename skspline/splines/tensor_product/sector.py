"""A set of tiles of the finest level, of any shape, in the plane."""

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from skspline.splines.tensor_product.grid import Index, box_shape, paste, shifted, widened
from skspline.support.arrays import Array

# Cells along a tile's side, as a power of two. The tiles of a sector are also a spline's blocks.
TILE_BITS = 5


@dataclass(frozen=True)
class Sector:
    """The tiles marked in a box, out of ``counts`` along each axis."""

    low: Index
    mask: Array
    counts: Index

    @property
    def high(self) -> Index:
        return tuple(np.add(self.low, self.mask.shape).tolist())

    @cached_property
    def tiles(self) -> frozenset[Index]:
        return frozenset(map(tuple, self.positions().tolist()))

    def positions(self) -> Array:
        return np.argwhere(self.mask) + self.low

    def window(self, low: Index, high: Index) -> Array:
        """Which tiles of any box belong to it."""
        marks = np.zeros(box_shape(low, high), dtype=bool)
        paste(marks, low, self.mask, self.low)
        return marks

    def holds(self, tiles: Array) -> Array:
        """Which of some tiles (..., 2) belong to it."""
        places = np.clip(tiles - self.low + 1, 0, np.add(self.mask.shape, 1)).astype(int)
        return np.pad(self.mask, 1)[places[..., 0], places[..., 1]]

    def widened(self, rings: int) -> Self:
        low, high = widened(self.low, self.high, rings, self.counts)
        marks = self.window(shifted(low, -rings), shifted(high, rings))
        return type(self)(low, _any_within(marks, rings), self.counts)

    def seam(self, rings: int) -> Self:
        """The rings around it, and its own tiles that touch them."""
        wider = self.widened(rings)
        low, high = widened(wider.low, wider.high, 1, self.counts)
        foreign = np.zeros(np.add(wider.mask.shape, 2), dtype=bool)
        paste(foreign, shifted(wider.low, -1), ~self.window(low, high), low)
        return type(self)(wider.low, wider.mask & _any_within(foreign, 1), self.counts)

    def under(self, level: int, tile: Index) -> tuple[bool, bool]:
        """Whether it has any of the tiles that a coarser level's tile covers, and whether all."""
        low = tuple(t << level for t in tile)
        high = tuple(map(min, shifted(low, 1 << level), self.counts))
        ends = zip(low, high, self.low, strict=True)
        count = int(self.mask[tuple(slice(max(i - o, 0), max(j - o, 0)) for i, j, o in ends)].sum())
        return count > 0, count > 0 and count == prod(box_shape(low, high))


def _any_within(marks: Array, reach: int) -> Array:
    """Whether anything is marked in the square around each entry, for all but the outermost."""
    for axis in range(marks.ndim):
        marks = np.asarray(sliding_window_view(marks, 2 * reach + 1, axis).any(axis=-1))
    return marks
