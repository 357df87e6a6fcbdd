"""Exact leave-one-out errors, for clouds too small to spare a hold-out."""

from dataclasses import replace
from math import prod

import numpy as np

from skspline.domains.splitting import MAIN
from skspline.fitting.options import Choice
from skspline.fitting.points.rows import Points
from skspline.fitting.problem import Problem, solve_work
from skspline.fitting.solver.equations import Cells
from skspline.fitting.solver.frames import Frame
from skspline.fitting.solver.levels import Pyramid
from skspline.fitting.solver.workers import Shelf, Stage
from skspline.fitting.sums.merging import merge
from skspline.fitting.sums.sorting import cell_indices
from skspline.fitting.tuning.folds import near_repeats, validation_weights
from skspline.fitting.tuning.judge import FLOPS_PER_UNIT, Held, Judge, Setting, Verdict
from skspline.support.arrays import Array

MOST_COEFFICIENTS = 6000


class LeaveOneOut(Judge):
    """One eigendecomposition of the hat matrix serves every smoothing."""

    any_smoothing = True

    def __init__(self, setting: Setting, sites: Points, bounds: Array) -> None:
        whole = replace(setting.options, tile_size=MOST_COEFFICIENTS, weighting="uniform")
        self.setting, self.sites, self.bounds = replace(setting, options=whole), sites, bounds
        self.n_held, self._weights = sites.size, validation_weights(sites)
        self.extent = np.ptp(bounds, axis=1)
        self._close = near_repeats(sites, sites, bounds, skip=1)
        self._spectra: dict[tuple[bytes, float], tuple[Array, Array, float]] = {}

    def cost(self, choice: Choice) -> float:
        if (choice.spacing.tobytes(), choice.tension) in self._spectra:
            return 0.0
        try:
            grid = self.setting.problem(choice, self.bounds).grid
        except ValueError:  # past a size limit
            return np.inf
        n, size = self.sites.size, prod(grid.coefficients)
        if size > MOST_COEFFICIENTS:
            return np.inf
        flops, rank = solve_work(grid.coefficients, grid.degree)[0], min(n, size)
        flops += 5 * n * np.sqrt(flops * size) + 2 * n * size * rank + 1500 * rank**2 + 5 * rank**3
        return 1.5 + 2 * flops / FLOPS_PER_UNIT

    def _spectrum(self, choice: Choice) -> tuple[Array, Array, float]:
        """Eigenvalues and eigenvectors of the weighted hat matrix, and its smoothing."""
        sites, ndim = self.sites, len(self.bounds)
        reference = 0.01 * float(np.median(sites.counts)) / (1 + choice.tension)
        problem = self.setting.problem(replace(choice, smoothing=reference), self.bounds)
        pyramid = Pyramid.of(problem, merge([problem.evidence([sites])]))
        frame = Frame.around(problem, 0, ((0,) * ndim,))
        stage = Stage(problem, pyramid.plan.aids, 0, pyramid.evidence[0], Shelf())
        cells = Cells(stage, frame, None)
        factor = cells.equations(reference).factorise(cells.reached())
        half = factor.half_solve(_basis(problem, frame, sites.X) * np.sqrt(sites.counts))
        if len(half) >= sites.size:
            values, vectors = np.linalg.eigh(half.T @ half)
        else:
            values, vectors = np.linalg.eigh(half @ half.T)
            vectors = half.T @ vectors / np.sqrt(np.maximum(values, 1e-13))
        return np.minimum(values, 1)[values > 1e-13], vectors[:, values > 1e-13], reference

    def verdict(self, choice: Choice) -> Verdict:
        key = choice.spacing.tobytes(), choice.tension
        if key not in self._spectra:
            self.spent += self.cost(choice)
            self._spectra[key] = self._spectrum(choice)
        values, vectors, reference = self._spectra[key]
        lost = choice.smoothing / reference * (1 - values)
        lost /= values + lost
        root, squares = np.sqrt(self.sites.counts)[:, None], vectors**2
        y = root * (self.sites.y - self.setting.summary.offset)
        parts = vectors.T @ y
        residual, freedom = vectors @ (lost[:, None] * parts), squares @ lost
        if len(values) < len(y):
            residual += y - vectors @ parts
            freedom += 1 - squares.sum(axis=1)
        if freedom.min() < 1e-9:  # rounding would pass for a perfect fit
            return Verdict(np.inf)
        errors = residual / (root * freedom[:, None])
        return self.setting.verdict([Held(errors, self._weights, self._close)])


def _basis(problem: Problem, frame: Frame, X: Array) -> Array:
    """Every B-spline at every point, shape (unknowns, points)."""
    grid, splits = problem.grid, problem.splits(0)
    indices = np.clip(grid.locate(X), 0, grid.cells)
    if splits:
        cells, copies = splits.copies_at(indices)
    else:
        cells, copies = cell_indices(indices, grid.cells), np.array(MAIN)
    basis = np.zeros((frame.size, len(X)))
    basis[frame.unknowns_of(cells, copies), np.arange(len(X))[:, None]] = grid.basis(indices, cells)
    return basis
