"""The boxes of coefficients that one task works on."""

from collections.abc import Iterable
from math import prod
from operator import add
from typing import Self, TypeAlias

import numpy as np

from skspline.domains.cutting import corner_offsets
from skspline.fitting.problem import Problem
from skspline.splines.tensor_product.grid import Index, box_shape, box_slices, shifted
from skspline.support.arrays import Array, cell_keys, mesh

# Neighbouring tiles along the first axis, which are solved as one; or a panel of such rows.
Strip: TypeAlias = tuple[Index, ...]


def strips(tiles: Iterable[Index], length: int) -> list[Strip]:
    """Runs of neighbours along the first axis, each within one multiple of ``length``."""
    runs: list[list[Index]] = []
    for tile in sorted(tiles, key=lambda tile: (tile[0] // length, tile[1:], tile[0])):
        if runs and tile[0] % length and runs[-1][-1] == (tile[0] - 1, *tile[1:]):
            runs[-1].append(tile)
        else:
            runs.append([tile])
    return list(map(tuple, runs))


def own_box(problem: Problem, level: int, strip: Strip) -> tuple[Index, Index]:
    """The coefficients that a strip owns."""
    return problem.tiling.box(level, strip[0])[0], problem.tiling.box(level, strip[-1])[1]


def solved_box(
    problem: Problem, level: int, strip: Strip, margins: Index | None
) -> tuple[Index, Index]:
    """The coefficients of a strip and of its margin along each axis, by default the problem's."""
    (low, high), grid = own_box(problem, level, strip), problem.grid.at_level(level)
    margins = margins or (problem.margin(),) * grid.ndim
    return (
        tuple([max(i - margin, 0) for i, margin in zip(low, margins, strict=True)]),
        tuple(map(min, map(add, high, margins), grid.coefficients)),
    )


class Frame:
    """The cells from ``low`` to ``high`` on one level, and their *unknowns*.

    These are the box of coefficients from ``low`` to ``top``, flattened, and then the copies of
    the split B-splines among them.
    """

    def __init__(self, problem: Problem, level: int, low: Index, high: Index) -> None:
        self.low, self.high = low, high
        self.top = shifted(high, problem.grid.degree)
        self.cells, self.shape = box_shape(low, high), box_shape(low, self.top)
        splits = problem.splits(level)
        self.copies = splits.copies_in(low, self.top) if splits else np.empty(0, dtype=int)
        self.copied = splits.splines[self.copies] if splits else np.empty((0, len(low)), dtype=int)
        self.size = prod(self.shape) + len(self.copies)

    @classmethod
    def of_cells(cls, problem: Problem, level: int, strip: Strip) -> Self:
        """A strip's own cells."""
        low, high = own_box(problem, level, strip)
        return cls(problem, level, low, tuple(map(min, high, problem.grid.at_level(level).cells)))

    @classmethod
    def around(
        cls, problem: Problem, level: int, strip: Strip, margins: Index | None = None
    ) -> Self:
        """All cells under the B-splines of ``solved_box``."""
        return cls.of_coefficients(problem, level, *solved_box(problem, level, strip, margins))

    @classmethod
    def of_coefficients(cls, problem: Problem, level: int, low: Index, high: Index) -> Self:
        """All cells under a box of B-splines."""
        grid = problem.grid.at_level(level)
        first = tuple([max(i - grid.degree, 0) for i in low])
        return cls(problem, level, first, tuple(map(min, high, grid.cells)))

    def within(self, low: Index, high: Index) -> Array:
        """Which unknowns lie in a box of coefficients."""
        inside = np.zeros(self.size, dtype=bool)
        self.box(inside)[box_slices(low, high, self.low)] = True
        if len(self.copies):
            inside[prod(self.shape) :] = ((self.copied >= low) & (self.copied < high)).all(axis=1)
        return inside

    def box(self, values: Array) -> Array:
        """A view of the values of the unknowns as a box, without those of the copies."""
        return values[: prod(self.shape)].reshape(self.shape + values.shape[1:])

    def positions(self) -> Array:
        """The B-spline of each unknown."""
        return np.vstack([mesh(map(np.arange, self.low, self.top)), self.copied])

    def unknowns_of(self, cells: Array, copies: Array) -> Array:
        """The unknowns (n, B-splines) on some pieces, from their cells and ``Splits.copies``."""
        degree = self.top[0] - self.high[0]
        splines = (cells - self.low)[:, None] + corner_offsets(degree, len(self.low))
        main = cell_keys(splines, self.shape)
        return np.where(copies < 0, main, prod(self.shape) + self.copies.searchsorted(copies))
