"""Residuals at points that a fit has not seen, each with the variance that the fit expected."""

from dataclasses import dataclass, replace
from functools import partial
from math import ceil
from typing import NamedTuple

import numpy as np

from skspline.fitting.clouds.batches import in_this_process
from skspline.fitting.clouds.cloud import Cloud, Reduction
from skspline.fitting.points import summary
from skspline.fitting.points.rows import Points, site_hash
from skspline.fitting.problem import Problem
from skspline.fitting.sectors.summed import least_squares
from skspline.fitting.tuning import density
from skspline.fitting.uncertainty.leverage import leverage
from skspline.support.arrays import Array
from skspline.support.threads import thread_map

# A fold hides at most one part in so many. Few sites are cheap to fit, and can spare few.
FOLDS, FOLDS_OF_FEW, FEW_SITES = 5, 10, 640


class HeldOut(NamedTuple):
    """Every row that was drawn once, and then those of some blocks, which stand for gaps, again."""

    rows: Array
    residuals: Array  # (n, n_outputs)
    variances: Array
    sites: Array  # for each row drawn, a number that its repeats share
    blocks: Array  # for each row drawn, the fold that hides its block, or -1
    folds_of_groups: Array | None  # for each row drawn, if they have groups


def draw(cloud: Cloud) -> Points:
    """A copy of the rows to hold out: all of a small cloud, and about as many of a large one."""
    if (points := cloud.summary.points) is not None:
        return points.changed(covariates=None).take(np.arange(points.size))
    of_sites = min(summary.FEW_POINTS / cloud.summary.n_sites, 1)
    # Twice as many, so that rows are not thinned for a mere error in the count of the sites.
    of_repeats = 2 * summary.FEW_POINTS / (of_sites * cloud.summary.size)
    return cloud.reduce(
        Reduction("draw rows", partial(_drawn, of_sites, of_repeats), Points.joined)
    )


def _drawn(of_sites: float, of_repeats: float, points: Points) -> Points:
    points = points.changed(covariates=None).take(site_hash(points.X) < of_sites)
    return points.take(site_hash(np.hstack([points.X, points.y])) < of_repeats)


@dataclass(frozen=True)
class _Fold:
    """The step that hides some groups, or some sites and blocks."""

    keys: Array  # of the groups, or the sites' hashes
    blocks: Array
    block_size: Array
    corner: Array

    def hides(self, points: Points) -> Array:
        if points.groups is not None:
            return np.isin(points.groups, self.keys)
        hashes = site_hash(points.X)
        hidden = hashes <= self.keys[-1]  # which spares a large cloud most of the search
        hidden[hidden] = np.isin(hashes[hidden], self.keys)
        numbers = density.cell_numbers(points.X, self.block_size, self.corner)
        return hidden | np.isin(numbers, self.blocks)

    def __call__(self, points: Points) -> Points:
        return points.take(~self.hides(points))


def _folds(labels: Array, count: int) -> Array:
    """One of ``count`` folds for each label, whatever the order of the rows."""
    which = np.unique(labels, return_inverse=True)[1]
    return (np.random.default_rng(0).permutation(which.max() + 1) % count)[which]


def hold_out(fitted: Problem, modelled: Problem, cloud: Cloud, drawn: Points) -> HeldOut:
    """Refit ``fitted`` to the cloud without each fold, with the variances of ``modelled``."""
    distinct, sites = _sites(drawn.X)
    keys = site_hash(drawn.X) if drawn.groups is None else drawn.groups
    count = parts = FOLDS_OF_FEW if len(distinct) <= FEW_SITES else FOLDS
    if drawn.groups is None and not cloud.summary.points:
        count = min(ceil(parts * len(distinct) / cloud.summary.n_sites), parts)
    singles = _folds(sites if drawn.groups is None else drawn.groups, count)
    corner, block_size, blocks = distinct.min(axis=0), fitted.grid.step, np.full(drawn.size, count)
    if drawn.groups is None and len(distinct) > 4 * parts:
        cell = density.size_for_cells(distinct, fitted.grid.step, len(distinct) / 2)
        block_size = density.block_size(distinct, cell)
        # Half of the blocks or more get a fold that is never run, and so are never hidden.
        blocks = _folds(density.cell_numbers(drawn.X, block_size, corner), 2 * parts)
    trial = replace(fitted, trial=True)
    prior = trial if fitted is modelled else replace(modelled, trial=True)
    # The folds of a small cloud run side by side, and each of a large one uses all threads.
    side_by_side, cloud = cloud.n_jobs if cloud.summary.points else 1, in_this_process(cloud, 1)

    def run(number: int) -> tuple[Array, Array, Array]:
        is_single, in_block = singles == number, blocks == number
        in_block &= not (is_single | in_block).all()
        numbers = np.unique(density.cell_numbers(drawn.X[in_block], block_size, corner))
        train = cloud.map(_Fold(np.unique(keys[is_single]), numbers, block_size, corner))
        with train.summed(trial) as summed:
            spline = summed.solve(partial(least_squares, False)).spline((trial.n_outputs,))
            variance = leverage(summed) if prior is trial else None
        if variance is None:
            with train.summed(prior) as summed:
                variance = leverage(summed)
        test = drawn.take(rows := np.flatnonzero(is_single | in_block))
        return rows, test.y - spline(test.X), variance(test.X)

    numbers = np.unique(singles).tolist()
    results = thread_map(run, numbers, side_by_side)
    rows, residuals, variances = (np.concatenate(column) for column in zip(*results, strict=True))
    hidden_in = np.repeat(numbers, [len(own_rows) for own_rows, _, _ in results])
    stands_for_gap = singles[rows] != hidden_in
    order = np.lexsort([rows, stands_for_gap])
    return HeldOut(
        rows[order],
        residuals[order],
        np.maximum(variances[order], 0),
        sites,
        np.where(blocks < count, blocks, -1),
        None if drawn.groups is None else singles,
    )


def _sites(X: Array) -> tuple[Array, Array]:
    """The distinct rows in sorted order, and the number of each row among them."""
    order = np.lexsort(X.T[::-1])
    new = np.append(True, np.diff(X[order], axis=0).any(axis=1))
    numbers = np.empty(len(X), dtype=int)
    numbers[order] = np.cumsum(new) - 1
    return X[order[new]], numbers
