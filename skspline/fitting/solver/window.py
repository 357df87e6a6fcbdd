"""The local problem of a strip of tiles: the normal equations on its window, and their solve."""

from collections.abc import Container, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
from scipy import ndimage, sparse

from skspline._arrays import Array
from skspline.domains.extension import extend, touched
from skspline.domains.shapes import WHOLE
from skspline.fitting.problem import Problem
from skspline.fitting.solver import banded, stencils
from skspline.fitting.solver.metric import pilot_metric
from skspline.fitting.sums.cell_sums import Evidence
from skspline.splines.tensor_product.basis import along_axes
from skspline.splines.tensor_product.grid import Index, box_slices
from skspline.splines.tensor_product.hierarchy import Hierarchy

# Least share of the penalty that a cut cell carries, which keeps slivers well conditioned.
LEAST_COVERAGE = 0.01
# Without smoothing, relative to the mean cell weight: the penalty that settles what the data
# leave open, and the one for coarse levels and for windows whose plain fit is wild.
VANISHING_SMOOTHING = 1e-10
LIGHT_SMOOTHING = 1e-3
# A fit is wild if it strays this many half-ranges from the middle of the values.
WILD = 5.0
# Penalty stencils up to this size are kept for other windows.
SHARED_PENALTY_ENTRIES = 2**19


@dataclass(frozen=True)
class Stage:
    """What all tiles of one round share."""

    problem: Problem
    level: int
    active: Container[Index]  # the level's tiles that are solved at all
    evidence: Evidence
    guess: Hierarchy  # holds the coefficients around each window
    pilot: Hierarchy | None = None  # steers the anisotropy


@lru_cache(64)
def _groups(cells: Index, pool: int) -> Array:
    """Each cell's group of ``pool`` a side; a single last cell joins the group before it."""
    lines = [np.minimum(np.arange(n), max(n - 2, 0)) // pool for n in cells]
    return np.ravel_multi_index(np.ix_(*lines), [line[-1] + 1 for line in lines]).ravel()


@lru_cache(64)
def _full_coverage(cells: Index) -> Array:
    return np.broadcast_to(1.0, cells)


class Window:
    """The normal equations on a strip of tiles and its surroundings.

    The coefficients within the margin are free, and a rim of ``degree`` more is held at the
    guess. If ``detached``, the cells that touch the rim bring only their penalty: where data are
    dense this is a fit with free edges, which does not inherit the guess's error.
    """

    def __init__(self, stage: Stage, strip: Sequence[Index]) -> None:
        problem, level = stage.problem, stage.level
        self.stage, self.detached = stage, False
        self.grid = grid = problem.grid.at_level(level)
        self.own = problem.tiling.box(level, strip[0])[0], problem.tiling.box(level, strip[-1])[1]
        margin, degree = problem.margin(), grid.degree
        ends = list(zip(*self.own, grid.cells, strict=True))
        self.low, self.high = self._around(*self.own)
        # The cells on which every B-spline is free.
        self.core = (
            tuple(max(i - margin, 0) for i, _, _ in ends),
            tuple(min(j + margin - degree, n) for _, j, n in ends),
        )
        self.layout = stage.evidence.layout
        self.sums = problem.sums(level, stage.evidence, self.low, self.high)
        self.weight = self.layout.power_sums(self.sums, [0] * grid.ndim)

    def _around(self, low: Index, high: Index) -> tuple[Index, Index]:
        """The cells of the window for a box of coefficients."""
        margin, grid = self.stage.problem.margin(), self.grid
        return (
            tuple([max(i - margin - grid.degree, 0) for i in low]),
            tuple([min(j + margin, n) for j, n in zip(high, grid.cells, strict=True)]),
        )

    def is_dense(self, tile: Index, pool: int) -> bool:
        """Whether around a tile data outweigh the penalty in nearly all groups of cells.

        A group has ``pool`` cells a side.
        """
        problem, level = self.stage.problem, self.stage.level
        smoothing, tension = problem.penalty(level)
        near = self.weight[box_slices(*self._around(*problem.tiling.box(level, tile)), self.low)]
        weight = np.bincount(_groups(near.shape, pool), near.ravel())
        enough = weight > 3 * smoothing * (1 + tension) * pool**self.grid.ndim
        return np.count_nonzero(enough) > 0.97 * enough.size

    def assemble(self) -> bool:
        """Settle the unknowns and the right-hand sides; False if there is nothing to solve for."""
        stage, grid, low = self.stage, self.grid, self.low
        problem, degree = stage.problem, grid.degree
        core = box_slices(*self.core, low)
        if self.detached:
            for axis, part in enumerate(core):
                for rim in (slice(part.start), slice(part.stop, None)):
                    self.sums[(slice(None),) * axis + (rim,)] = 0
        self.whole = problem.is_whole(stage.level, self.high)
        if self.whole:
            self.cut, self.coverage = False, _full_coverage(self.weight.shape)
        else:
            coverage = problem.coverage(stage.level, low, self.high)
            self.whole = bool(coverage.min() >= WHOLE)
            self.cut = problem.domain is not None and not self.whole
            present = (coverage > 0) | (self.weight > 0)
            self.coverage = np.where(present, np.maximum(coverage, LEAST_COVERAGE), 0)

        top = tuple(j + degree for j in self.high)
        self.start = stage.guess.window(stage.level, low, top)
        self.free = np.zeros(self.start.shape[:-1], dtype=bool)
        self.free[box_slices(self.core[0], tuple(j + degree for j in self.core[1]), low)] = True
        for tile in product(*problem.tiling.spans(stage.level, low, top)):
            if tile not in stage.active:
                self.free[box_slices(*problem.tiling.box(stage.level, tile), low)] = False
        self.extra_tension = self._steady_loose_parts() if self.cut or self.free.all() else None
        self.ties: sparse.csr_array | None = None
        if self.cut:
            self.free &= touched(self.coverage > 0, degree)
            if stage.level == 0:
                self._tie_outer(core if self.detached else (slice(0, None),) * grid.ndim)
        if not self.free.any():
            return False
        self.sides = stencils.right_sides(grid, low, self.layout, self.sums)
        return True

    def _tie_outer(self, cells: tuple[slice, ...]) -> None:
        corner = tuple(i + part.start for i, part in zip(self.low, cells, strict=True))
        extension = extend(self.grid, corner, self.coverage[cells])
        if len(extension.outer):
            tied, self.ties = extension.matrix(self.low, self.free.shape, self.free)
            self.free &= ~tied.reshape(self.free.shape)
            flat = self.start.reshape(self.free.size, -1)
            self.start = (self.ties @ flat).reshape(self.start.shape)

    def _steady_loose_parts(self) -> Array | None:
        """Deal with parts of the domain that no held coefficient steadies.

        One without data is dropped, and keeps the guess. One whose data lie along a line or a
        plane gets tension across it, which is returned, as its slope there would be arbitrary.
        """
        ndim = self.grid.ndim
        labels, count = ndimage.label(self.coverage > 0, np.ones((3,) * ndim))
        inner = (slice(self.grid.degree, -self.grid.degree),) * ndim
        held = set(labels[touched(~self.free, self.grid.degree)[inner]].tolist())
        tension = None
        for label in set(range(1, count + 1)) - held:
            part = labels == label
            occupied = part & (self.weight > 0)
            if not occupied.any():
                self.coverage[part] = 0
                continue
            variances, directions = np.linalg.eigh(self._spread(occupied))
            extents = np.ptp(np.argwhere(part) @ directions, axis=0) + 1
            for variance, direction, extent in zip(variances, directions.T, extents, strict=True):
                if variance < (0.02 * extent) ** 2:
                    across = np.outer(direction, direction) * (10 / extent) ** 2
                    tension = np.multiply.outer(across, part) + (0 if tension is None else tension)
        return tension

    def _spread(self, cells: Array) -> Array:
        """Covariance of the data's positions in these cells, each cell counting once."""
        sums = self.sums[cells] / self.weight[cells][:, None]
        unit, power_sums = np.eye(self.grid.ndim, dtype=int), self.layout.power_sums
        within = np.stack([power_sums(sums, powers) for powers in unit], axis=1)
        second = np.array([[power_sums(sums, a + b).mean() for a in unit] for b in unit])
        centroids = np.argwhere(cells) + within
        centroids -= centroids.mean(axis=0)
        return second + (centroids.T @ centroids - within.T @ within) / len(sums)

    def _penalty(self, smoothing: float) -> Array:
        stage, ndim = self.stage, self.grid.ndim
        tension: Any = stage.problem.penalty(stage.level)[1]
        metric = None
        if stage.pilot is not None:
            metric = pilot_metric(stage.problem, stage.pilot, stage.level, self.low, self.high)
        elif self.extra_tension is not None:
            metric = np.eye(ndim).reshape(ndim, ndim, *[1] * ndim)
        small = self.free.size * self.layout.n_weight_sums < SHARED_PENALTY_ENTRIES
        if metric is None and self.whole and self.grid.uneven is None and small:
            return stencils.even_penalty(self.grid.degree, self.weight.shape, smoothing, tension)
        if metric is not None:
            tension = tension * metric + (0 if self.extra_tension is None else self.extra_tension)
        weight = smoothing * self.coverage
        return stencils.penalty_term(self.grid, self.low, weight, tension, metric)

    def stencil(self, smoothing: float) -> Array:
        penalty = self._penalty(smoothing) if smoothing else None
        return stencils.data_term(self.grid, self.low, self.sums, penalty)

    def factorise(self, stencil: Array) -> banded.Factor:
        return banded.factorise(stencil, self.grid.degree, self.free, self.ties)

    def solve(self) -> tuple[Array, bool]:
        """All the window's coefficients, and whether the problem had to be altered."""
        level, degree = self.stage.level, self.grid.degree
        smoothing = self.stage.problem.penalty(level)[0]
        altered = False
        if smoothing == 0:
            typical = self.weight.sum() / max(np.count_nonzero(self.weight), 1) or 1.0
            if level == 0:
                values = self._least_squares(VANISHING_SMOOTHING * typical)
                if self._is_tame(values):
                    return values, False
                altered = True
            smoothing = LIGHT_SMOOTHING * typical
        stencil = self.stencil(smoothing)
        # While the stencil is still in the cache.
        residual = stencils.residual(stencil, degree, self.sides, self.start)
        factor = self.factorise(stencil)
        values = self.start + factor.solve(residual)
        if not np.isfinite(values).all():
            raise np.linalg.LinAlgError(
                "A local fit overflowed. Rescale the values, the weights or the smoothing."
            )
        return values, altered or factor.shifted

    def _least_squares(self, smoothing: float) -> Array:
        """The plain fit; where the data leave it open, the smoothest one."""
        data = self.stencil(0.0)
        stencil = data + self._penalty(smoothing)
        factor, values = self.factorise(stencil), self.start
        # Refining against the data alone takes the penalty's bias out again.
        previous = np.inf
        for step, matrix in enumerate([stencil] + [data] * 30):
            change = factor.solve(stencils.residual(matrix, self.grid.degree, self.sides, values))
            values, size = values + change, abs(change / self.stage.problem.amplitude).max()
            if size < 1e-14 or (step > 2 and size > 0.8 * previous):
                break
            previous = size
        return values

    def _is_tame(self, values: Array) -> bool:
        grid = self.grid
        probes = [
            grid.sampling(a, self.low[a], self.high[a], (0.03, 0.5, 0.97), 0)
            for a in range(grid.ndim)
        ]
        size = abs(along_axes(probes, values) / self.stage.problem.amplitude)
        size = size.reshape(*(n for cells in self.weight.shape for n in (cells, 3)), -1)
        size = size.max(axis=(*range(1, 2 * grid.ndim, 2), -1))
        own = box_slices(tuple(i - grid.degree for i in self.own[0]), self.own[1], self.low)
        judged = (self.coverage >= WHOLE) | (self.coverage >= self.coverage.max())
        return bool((size[own][judged[own]] <= WILD).all())
