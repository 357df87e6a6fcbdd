"""The knot grid of a tensor-product spline, and its coarser levels."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from operator import sub
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from skspline.splines.tensor_product.basis import power_pieces
from skspline.splines.tensor_product.dual import continuation
from skspline.support.arrays import Array, State, frozen
from skspline.support.limits import MAX_DEGREE, MAX_DIMENSIONS

Index = tuple[int, ...]
Indexing = tuple[Array, Array, Array]


def box_shape(low: Index, high: Index) -> Index:
    return tuple(map(sub, high, low))


def shifted(index: Index, step: int) -> Index:
    """The index so many steps further along every axis."""
    return tuple([i + step for i in index])


def widened(low: Index, high: Index, reach: int, ends: Index) -> tuple[Index, Index]:
    """A box with ``reach`` more on every side, but no more than from 0 to ``ends``."""
    return tuple([max(i - reach, 0) for i in low]), tuple(map(min, shifted(high, reach), ends))


def flat_strides(shape: Index) -> Array:
    """The step along each axis of a flattened box."""
    return np.cumprod([1, *shape[:0:-1]])[::-1]


def box_slices(low: Index, high: Index, origin: Index) -> tuple[slice, ...]:
    """The part of a box at or above ``origin``, as slices of an array that starts there."""
    ends = zip(low, high, origin, strict=True)
    return tuple([slice(a - o if a > o else 0, b - o if b > o else 0) for a, b, o in ends])


def paste(target: Array, target_low: Index, source: Array, source_low: Index) -> None:
    """Copy the overlap of two arrays that start at the given grid indices."""
    into, out_of = [], []
    for a, m, b, n in zip(target_low, target.shape, source_low, source.shape, strict=False):
        low, high = max(a, b), min(a + m, b + n)
        if high <= low:
            return
        into.append(slice(low - a, high - a))
        out_of.append(slice(low - b, high - b))
    target[tuple(into)] = source[tuple(out_of)]


def outer_rows(first: Array, second: Array) -> Array:
    """The outer product of each pair of rows, flattened."""
    return (first[:, :, None] * second[:, None]).reshape(-1, first.shape[1] * second.shape[1])


def _interpolate(x: Array, xs: Array, ys: Array) -> Array:
    """Piecewise linear, with the end pieces continued."""
    piece = np.searchsorted(xs[1:-1], x, side="right")
    return ys[piece] + (x - xs[piece]) * (ys[piece + 1] - ys[piece]) / (xs[piece + 1] - xs[piece])


@dataclass(frozen=True, eq=False)
class Grid:
    """A box of cells. Level 0 is the finest; each further level drops every other knot.

    Lengths are in cell units: the mean cell of this level has size 1. Index coordinates count
    cells, and differ from cell units only where the knots are not uniform.
    """

    start: Array
    step: Array  # mean cell size at level 0
    fine_cells: Index
    degree: int
    uneven: tuple[Array, ...] | None = None  # level 0's knots in cell units, if not uniform
    level: int = 0

    def state(self) -> State:
        return {
            "start": np.asarray(self.start),
            "step": np.asarray(self.step),
            "cells": np.array(self.fine_cells, dtype=np.int64),
            "degree": np.array(self.degree, dtype=np.int64),
            "knots": np.concatenate(self.uneven or [[]]),
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        cells, degree, knots = tuple(state["cells"].tolist()), int(state["degree"]), state["knots"]
        if not (
            1 <= len(cells) <= MAX_DIMENSIONS
            and 1 <= degree <= MAX_DEGREE
            and min(cells) > 0
            and state["start"].shape == state["step"].shape == (len(cells),)
            and np.isfinite([state["start"], state["step"]]).all()
            and len(knots) in (0, sum(cells) + len(cells))
        ):
            raise ValueError("The arrays do not describe the cells of a tensor-product spline.")
        uneven = tuple(np.split(knots, np.cumsum(np.add(cells, 1))[:-1])) if len(knots) else None
        return cls(state["start"], state["step"], cells, degree, uneven)

    def at_level(self, level: int) -> Self:
        if level == self.level:
            return self
        return type(self)(self.start, self.step, self.fine_cells, self.degree, self.uneven, level)

    @property
    def ndim(self) -> int:
        return len(self.fine_cells)

    @cached_property
    def cells(self) -> Index:
        return tuple(-(-n >> self.level) for n in self.fine_cells)

    @cached_property
    def coefficients(self) -> Index:
        return tuple(n + self.degree for n in self.cells)

    @property
    def bounds(self) -> Array:
        return np.stack([self.start, self.start + self.step * self.fine_cells], axis=1)

    def knots(self, axis: int, index: Array) -> Array:
        """Index coordinates along one axis, in cell units."""
        if self.uneven is None:
            return np.asarray(index, dtype=float)
        fine, scale = self.uneven[axis], 2.0**self.level
        return _interpolate(index * scale, np.arange(len(fine)), fine) / scale

    def units(self, indices: Array) -> Array:
        """Points (n, ndim) in index coordinates, in cell units."""
        return np.stack([self.knots(a, column) for a, column in enumerate(indices.T)], axis=1)

    def indices(self, units: Array) -> Array:
        """The inverse of ``units``."""
        if self.uneven is None:
            return units
        scale = 2.0**self.level
        columns = [
            _interpolate(column * scale, fine, np.arange(len(fine))) / scale
            for column, fine in zip(units.T, self.uneven, strict=True)
        ]
        return np.stack(columns, axis=1)

    def coarser_indices(self, indices: Array) -> Array:
        """Points in this level's index coordinates, in those of the next level."""
        if self.uneven is not None:
            indices = self.units(indices)
        return self.at_level(self.level + 1).indices(indices / 2)

    def indexing(self, points: Array) -> Indexing:
        """``(x, origin, scale)`` such that ``(x - origin) * scale`` are level 0's indices."""
        if self.uneven is None:
            return frozen(points), frozen(self.start), frozen(1 / self.step)
        indices = self.at_level(0).indices((points - self.start) / self.step)
        return frozen(indices), frozen(np.zeros(self.ndim)), frozen(np.ones(self.ndim))

    def locate(self, points: Array) -> Array:
        """Points in level 0's index coordinates."""
        x, origin, scale = self.indexing(points)
        return (x - origin) * scale

    def edges(self, low: Index, high: Index) -> list[Array]:
        """The edges of a box of cells, in the data's coordinates."""
        return [
            self.start[a] + self.step[a] * 2.0**self.level * self.knots(a, np.arange(i, j + 1))
            for a, (i, j) in enumerate(zip(low, high, strict=True))
        ]

    def local_knots(self, axis: int, cells: Array) -> Array:
        return self.knots(axis, cells[:, None] + np.arange(-self.degree, self.degree + 2))

    def inner_knots(self, axis: int, splines: Array) -> Array:
        return self.knots(axis, splines[:, None] + np.arange(1 - self.degree, 1))

    def table(self, make: Callable[..., Array], axis: int, cells: ArrayLike, *args: int) -> Array:
        """``make(local_knots, *args)`` for some cells: one shared row on uniform knots."""
        if self.uneven is None:
            return _uniform_table(make, self.degree, args)
        return frozen(make(self.local_knots(axis, np.asarray(cells)), *args))

    def _canonical(
        self, axis: int, low: int, high: int, period: int
    ) -> tuple["Grid", int, int, int]:
        """Arguments for a cached matrix: on uniform knots all alike runs share one."""
        if self.uneven is not None:
            return self, axis, low, high
        return _uniform_line(self.degree), 0, low % period, low % period + high - low

    def sampling(self, axis: int, low: int, high: int, t: tuple[float, ...], order: int) -> Array:
        """Matrix from the coefficients on a run of cells to a derivative at ``t`` in each cell."""
        return _sampling(*self._canonical(axis, low, high, 1), t, order)

    def basis(self, indices: Array, cells: Array, order: Index | None = None) -> Array:
        """The B-splines of each point's cell, or a derivative in cell units: (n, B-splines)."""
        values = np.ones((len(cells), 1))
        for axis, own in enumerate(cells.T):
            pieces = self.table(power_pieces, axis, own, order[axis] if order else 0)
            powers = np.vander(indices[:, axis] - own, self.degree + 1, increasing=True)
            values = outer_rows(values, (pieces * powers[:, None]).sum(axis=2))
        return values

    def continuation(self, splines: Array, cells: Array, coarser: int = 0) -> Array:
        """Weights (n, B-splines) of each cell's coefficients in that of another B-spline.

        The cells are those of the grid so many levels ``coarser``; see ``dual.continuation``.
        """
        source, weights = self.at_level(self.level + coarser), np.ones((len(cells), 1))
        for axis in range(self.ndim):
            knots = 2**coarser * source.local_knots(axis, cells[:, axis])
            line = continuation(self.inner_knots(axis, splines[:, axis]), knots)
            weights = outer_rows(weights, line)
        return weights

    def subdivision(self, axis: int, low: int, high: int) -> Array:
        """Matrix to coefficients ``low:high`` from those that ``parents`` names a level up."""
        return _subdivision(*self._canonical(axis, low, high, 2))

    def parents(self, low: Index, high: Index) -> tuple[Index, Index]:
        return tuple(i // 2 for i in low), tuple((j + self.degree + 1) // 2 for j in high)


@lru_cache
def _uniform_line(degree: int) -> Grid:
    return Grid(np.zeros(1), np.ones(1), (1,), degree)


@lru_cache
def _uniform_table(make: Callable[..., Array], degree: int, args: tuple[int, ...]) -> Array:
    return frozen(make(_uniform_line(degree).local_knots(0, np.zeros(1, dtype=int)), *args))


def _banded(weights: Array, first: Array, width: int) -> Array:
    matrix = np.zeros((len(weights), first[-1] + weights.shape[1]))
    np.put_along_axis(matrix, first[:, None] + np.arange(weights.shape[1]), weights, axis=1)
    return frozen(matrix[:, :width])


@lru_cache(256)
def _sampling(
    grid: Grid, axis: int, low: int, high: int, t: tuple[float, ...], order: int
) -> Array:
    pieces = power_pieces(grid.local_knots(axis, np.arange(low, high)), order)
    values = np.einsum("cam,tm->cta", pieces, np.vander(t, grid.degree + 1, increasing=True))
    first = np.repeat(np.arange(high - low), len(t))
    return _banded(values.reshape(len(first), -1), first, high - low + grid.degree)


@lru_cache(256)
def _subdivision(grid: Grid, axis: int, low: int, high: int) -> Array:
    splines = np.arange(low, high)
    coarse = 2 * grid.at_level(grid.level + 1).local_knots(axis, splines // 2)
    weights = continuation(grid.inner_knots(axis, splines), coarse)
    (first,), (last,) = grid.parents((low,), (high,))
    return _banded(weights, splines // 2 - first, last - first)
