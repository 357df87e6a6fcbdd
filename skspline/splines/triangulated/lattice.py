"""A uniform lattice of rectangular cells in the plane."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from skspline.support.arrays import Array, distinct, frozen, parse_region, per_axis


@dataclass(frozen=True, eq=False)
class Lattice:
    """The cells ``first`` up to ``stop``; node (i, j) lies at ``origin + (i, j) * spacing``.

    A window keeps the numbering of the whole, so that both round positions alike.
    """

    origin: Array
    spacing: Array
    first: Array
    stop: Array

    @classmethod
    def of(cls, origin: ArrayLike, spacing: ArrayLike, cells: ArrayLike) -> Self:
        return cls(
            frozen(per_axis(origin, 2, "origin", positive=False)),
            frozen(per_axis(spacing, 2, "spacing")),
            np.zeros(2, dtype=np.int64),
            np.array(cells, dtype=np.int64),
        )

    @property
    def cells(self) -> Array:
        return self.stop - self.first

    @property
    def bounds(self) -> Array:
        return np.stack([self.position(self.first), self.position(self.stop)], axis=1)

    @property
    def axes(self) -> list[Array]:
        """The coordinates of the nodes."""
        return [np.linspace(a, b, n + 1) for (a, b), n in zip(self.bounds, self.cells, strict=True)]

    def position(self, index: Array, axis: int | slice = slice(None)) -> Array:
        return self.origin[axis] + index * self.spacing[axis]

    def cell_of(self, coordinates: Array, axis: int | slice = slice(None)) -> Array:
        """The nearest cell to each point, or to each coordinate along one axis."""
        with np.errstate(over="ignore"):
            index = np.floor((coordinates - self.origin[axis]) / self.spacing[axis])
        return np.minimum(np.maximum(index, self.first[axis]), self.stop[axis] - 1).astype(np.int64)

    def window(self, first: Array, stop: Array) -> Self:
        return replace(self, first=np.maximum(first, self.first), stop=np.minimum(stop, self.stop))

    def around(self, low: ArrayLike, high: ArrayLike) -> Self:
        """The cells that are nearest to the points of a box."""
        return self.window(self.cell_of(np.asarray(low)), self.cell_of(np.asarray(high)) + 1)

    def within(self, region: ArrayLike | None) -> Self:
        """The cells of an ``(xmin, xmax, ymin, ymax)`` region; None is all of them."""
        return self if region is None else self.around(*parse_region(region, 2).T)

    def blocks(self, size: int) -> Iterator[Self]:
        """Square windows that tile the lattice."""
        for corner in product(*map(range, self.first, self.stop, (size, size))):
            yield self.window(np.array(corner), np.add(corner, size))

    def group(self, points: Array, size: Array | int) -> tuple[Array, Array]:
        """The first cells of the blocks of ``size`` cells that hold points; each point's block."""
        blocks, members = distinct((self.cell_of(points) - self.first) // size)
        return self.first + blocks * size, members
