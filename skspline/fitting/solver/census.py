"""What a look at the finest sums tells: where the data are, and which parts they leave loose."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from skspline.domains.cutting import WATER
from skspline.fitting.problem import Problem
from skspline.fitting.solver.occupancy import Occupancy
from skspline.fitting.sums.cell_sums import Evidence, Sums
from skspline.fitting.sums.sorting import cell_indices
from skspline.support.arrays import Array, mesh, rows_by_label

# Data whose deviation along some direction is below this share of their part's width lie on a line.
FLAT = 0.02
# In cells. In a wider part, the spread within a cell is below that share anyway.
SMALL_PART = 16
# Fewer cells may lie on a plane by chance. Of the values' spread, a smaller miss is rounding.
LEAST_CELLS_ON_PLANE, ROUNDING = 8, 1e-7


@dataclass(frozen=True)
class LooseParts:
    """The connected parts of the domain whose data do not settle a plane."""

    # (n_parts, ndim, ndim), in the finest cell units: across data that lie along a line or a plane,
    # as the slope there would be arbitrary.
    tension: Array
    # (n_parts, n_outputs): for a part without data the nearest value, and for the others NaN.
    levels: Array

    @property
    def empty(self) -> Array:
        return ~np.isnan(self.levels[:, 0])


@dataclass(frozen=True)
class Census:
    """It adds up over evidence on separate cells."""

    occupancy: Occupancy
    moments: Array  # for each part, of (1, position, values) with each cell counting once
    within: Array  # (n_parts, ndim, ndim): what the spread within the cells adds to those
    nearest: Array  # (n_parts, 1 + n_outputs): the distance and the values of the nearest cell

    def __sizeof__(self) -> int:
        return self.occupancy.__sizeof__() + self.moments.nbytes + self.nearest.nbytes

    @classmethod
    def of(
        cls, problem: Problem, evidence: Sums, means: Array, occupancy: Occupancy | None = None
    ) -> Self:
        """``means`` are the evidence's, or some of them. By default, so is the occupancy."""
        ndim, outlines = problem.grid.ndim, _outlines(problem)
        origins = np.array([outline.mean(axis=0) for outline in outlines])
        sites = means[:, :ndim]
        moments = np.zeros((len(outlines), means.shape[1], means.shape[1]))
        within = np.zeros((len(outlines), ndim, ndim))
        for part, rows in _by_part(problem, sites):
            centred = np.ones((means.shape[1], len(sites[rows])))
            centred[1:] = means[rows, :-1].T
            centred[1 : 1 + ndim] -= origins[part][:, None]
            moments[part] = centred @ centred.T
            if np.ptp(outlines[part], axis=0).min() < SMALL_PART and 0 < centred.shape[1] < 2**12:
                within[part] = _spread_within(problem, evidence, sites[rows])
        nearest = np.full((len(outlines), 1 + problem.n_outputs), np.inf)
        if len(sites) and (empty := moments[:, 0, 0] == 0).any():
            distances, rows = KDTree(sites, balanced_tree=False).query(origins[empty])
            nearest[empty] = np.column_stack([distances, means[rows, ndim:-1]])
        return cls(occupancy or Occupancy.of_means(problem.grid, means), moments, within, nearest)

    @classmethod
    def of_cells(cls, problem: Problem, means: Array) -> Self:
        """The occupancy alone, for a sector, whose data tell nothing of the parts of the domain."""
        nothing = np.zeros((0, 0, 0))
        return cls(Occupancy.of_means(problem.grid, means), nothing, nothing, np.zeros((0, 1)))

    @classmethod
    def of_lines(cls, problem: Problem, lines: Evidence) -> Self:
        return cls.of(replace(problem, weighting="uniform"), lines, lines.cell_means())

    @classmethod
    def combined(cls, parts: Sequence[Self]) -> Self:
        nearest = np.array([part.nearest for part in parts])
        return cls(
            Occupancy.combined([part.occupancy for part in parts]),
            np.sum([part.moments for part in parts], axis=0),
            np.sum([part.within for part in parts], axis=0),
            nearest[nearest[:, :, 0].argmin(axis=0), np.arange(nearest.shape[1])],
        )

    def loose_parts(self, problem: Problem) -> LooseParts | None:
        ndim, counts = problem.grid.ndim, self.moments[:, 0, 0]
        tension = np.zeros((len(counts), ndim, ndim))
        for part, outline in enumerate(_outlines(problem)):
            if counts[part]:
                mean = self.moments[part, 0, 1:] / counts[part]
                spread = self.moments[part, 1:, 1:] / counts[part] - np.outer(mean, mean)
                of_sites = spread[:ndim, :ndim] + self.within[part] / counts[part]
                variances, directions = np.linalg.eigh(of_sites)
                widths = np.maximum(np.ptp(outline @ directions, axis=0), 1)
                loose = variances < (FLAT * widths) ** 2
                if loose.any() and counts[part] >= LEAST_CELLS_ON_PLANE:
                    loose = loose * _doubt_of_slopes(spread, directions, widths)
                tension[part] = directions * loose * (10 / widths) ** 2 @ directions.T
        levels = np.where(counts[:, None] == 0, self.nearest[:, 1:], np.nan)
        return LooseParts(tension, levels) if tension.any() or not counts.all() else None


def _doubt_of_slopes(spread: Array, directions: Array, widths: Array) -> Array:
    """For each direction, from 0 where a plane through the data holds across the whole width, to 1.

    ``spread`` is the covariance of the cells' positions and values.
    """
    ndim = len(widths)
    sites, shared, values = spread[:ndim, :ndim], spread[:ndim, ndim:], np.diag(spread)[ndim:]
    explained = (shared * np.linalg.lstsq(sites, shared)[0]).sum(axis=0)
    missed = np.max(1 - explained / np.maximum(values, 1e-300)).clip(ROUNDING**2)
    variances = np.einsum("ia,ij,ja->a", directions, sites, directions)
    return missed * widths**2 / np.maximum(variances, missed * widths**2)


def _outlines(problem: Problem) -> list[Array]:
    """For each part of the domain, points in the finest cell units that span it."""
    if problem.division:
        return problem.division.outlines
    grid, domain = problem.grid, problem.domain
    if domain is not None:
        count = (65, 33, 9, 5)[grid.ndim - 1]
        probes = mesh(np.linspace(low, high, count) for low, high in domain.bounds)
        if (inside := domain.contains(probes)).any():
            return [(probes[inside] - grid.start) / grid.step]
    return [mesh([(0.0, n) for n in grid.cells])]


def _by_part(problem: Problem, sites: Array) -> list[tuple[int, Array | slice]]:
    """The rows of the sites in each part that has any."""
    if not problem.division or len(problem.division.outlines) == 1:
        return [(0, slice(None))]
    splits = problem.division[0]
    parts = splits.cuts.lookup(cell_indices(sites, problem.grid.cells))[1]
    rows, pieces = splits.map.find(problem.grid, sites)
    parts[rows] = splits.parts[pieces]
    return [(part, rows) for part, rows in rows_by_label(parts).items() if part != WATER]


def _spread_within(problem: Problem, evidence: Sums, sites: Array) -> Array:
    """The sum of the covariances of the data within the cells that have these means."""
    grid, layout = problem.grid, evidence.layout
    cells, sheets = cell_indices(sites, grid.cells), np.zeros(len(sites), dtype=int)
    if splits := problem.splits(0):
        rows, pieces = splits.map.find(grid, sites)
        sheets[rows] = splits.sheets[pieces]
    low, high = tuple(cells.min(axis=0).tolist()), tuple((cells.max(axis=0) + 1).tolist())
    unit, total = np.eye(grid.ndim, dtype=int), np.zeros((grid.ndim, grid.ndim))
    if np.prod(np.subtract(high, low), dtype=float) > 2**14:  # long, and so spread out already
        return total
    for sheet in np.unique(sheets).tolist():
        sums = problem.sums(0, evidence, low, high, sheet)[tuple((cells[sheets == sheet] - low).T)]
        weight = layout.weights(sums)
        sums = sums[weight > 0] / weight[weight > 0, None]
        first = np.array([layout.power_sums(sums, powers) for powers in unit])
        total += [[layout.power_sums(sums, a + b).sum() for a in unit] for b in unit]
        total -= first @ first.T
    return total
