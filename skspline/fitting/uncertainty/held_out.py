"""Residuals at points that a fit has not seen, each with the variance that the fit expected."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skspline.fitting.points.rows import Points
from skspline.fitting.problem import Problem
from skspline.fitting.solver.levels import Pyramid
from skspline.fitting.sums.merging import merge
from skspline.fitting.tuning import density
from skspline.fitting.uncertainty.leverage import leverage
from skspline.support.arrays import Array
from skspline.support.threads import thread_map

# Few sites are cheap to fit, and can spare few.
FOLDS, FOLDS_OF_FEW, FEW_SITES = 5, 10, 640


class HeldOut(NamedTuple):
    """Every row once, and then the rows of some blocks, which stand for gaps, once more."""

    rows: Array
    residuals: Array  # (n, n_outputs)
    variances: Array
    sites: Array  # for each row of the cloud, a number that its repeats share
    blocks: Array  # for each row of the cloud, the fold that hides its block, or -1
    folds_of_groups: Array | None  # for each row of the cloud, if it has groups


def pyramid_of(problem: Problem, points: Points, n_jobs: int | None = 1) -> Pyramid:
    return Pyramid.of(problem, merge([problem.evidence([points], n_jobs)], n_jobs), n_jobs)


def _folds(labels: Array, count: int) -> Array:
    """One of ``count`` folds for each label, whatever the order of the rows."""
    which = np.unique(labels, return_inverse=True)[1]
    return (np.random.default_rng(0).permutation(which.max() + 1) % count)[which]


def hold_out(fitted: Problem, modelled: Problem, points: Points, n_jobs: int | None) -> HeldOut:
    """Refit ``fitted`` in folds, with the variances of ``modelled``."""
    order = np.lexsort(points.X.T[::-1])
    new = np.append(True, np.diff(points.X[order], axis=0).any(axis=1))
    sites = np.empty(points.size, dtype=int)
    sites[order] = np.cumsum(new) - 1
    distinct, groups = points.X[order[new]], points.groups
    count = FOLDS_OF_FEW if len(distinct) <= FEW_SITES else FOLDS
    singles = _folds(sites if groups is None else groups, count)
    blocks = np.full(points.size, -1)
    if groups is None and len(distinct) > 4 * count:
        cell = density.size_for_cells(distinct, fitted.grid.step, len(distinct) / 2)
        block_numbers = density.cell_numbers(points.X, density.block_size(distinct, cell))
        # Half of the blocks get a fold that is never run, and so are never hidden.
        blocks = _folds(block_numbers, 2 * count)
    trial, alike = replace(fitted, trial=True), fitted is modelled
    modelled = trial if alike else replace(modelled, trial=True)

    def fold(number: int) -> tuple[Array, Array, Array]:
        held = (singles == number) | (blocks == number)
        if held.all():
            held = singles == number
        train, test = points.take(~held), points.take(held)
        pyramid = pyramid_of(trial, train)
        spline = pyramid.plan.solve(trial, pyramid.workers(trial), None).spline((trial.n_outputs,))
        variance = leverage(modelled, pyramid if alike else pyramid_of(modelled, train))
        return np.flatnonzero(held), test.y - spline(test.X), variance(test.X)

    numbers = np.unique(singles).tolist()
    parts = thread_map(fold, numbers, n_jobs)
    rows, residuals, variances = (np.concatenate(column) for column in zip(*parts, strict=True))
    hidden_in = np.repeat(numbers, [len(own_rows) for own_rows, _, _ in parts])
    stands_for_gap = singles[rows] != hidden_in
    order = np.lexsort([rows, stands_for_gap])
    return HeldOut(
        rows[order],
        residuals[order],
        np.maximum(variances[order], 0),
        sites,
        np.where(blocks < count, blocks, -1),
        None if groups is None else singles,
    )
