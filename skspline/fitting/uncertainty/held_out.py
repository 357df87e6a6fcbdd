"""Residuals at points that a fit has not seen, each with the variance that the fit expected."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import ceil
from typing import NamedTuple, TypeAlias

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
# Up to so many rows of a block each tell something new of the errors in gaps.
INDEPENDENT_ROWS = 10
# From this many distinct measurements a site, those are held out singly, and not sites.
MANY_REPEATS = 1.5

Labelling: TypeAlias = Callable[[Points], Array]


class HeldOut(NamedTuple):
    """Every row that was drawn once, and then those of some blocks, which stand for gaps, again."""

    rows: Array
    residuals: Array  # (n, n_outputs)
    variances: Array
    worth: Array  # of each residual: less in a large block, which errs as one
    sites: Array  # for each row drawn, a number that its repeats share
    singles: Array  # and one that those share which were hidden as one
    blocks: Array  # and the fold that hides its block, or -1
    has_clusters: bool  # groups or repeated sites, which are then in the blocks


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
    return points.take(_measurement(points) < of_repeats)


@dataclass(frozen=True)
class _Cells:
    """Labels rows by their block."""

    size: Array
    corner: Array

    def __call__(self, points: Points) -> Array:
        return density.cell_numbers(points.X, self.size, self.corner)


def _group(points: Points) -> Array:
    assert points.groups is not None
    return points.groups


def _site(points: Points) -> Array:
    return site_hash(points.X)


def _measurement(points: Points) -> Array:
    return site_hash(np.hstack([points.X, points.y]))


@dataclass(frozen=True)
class _Fold:
    """The step that hides the rows with some of a single's labels, or some of a block's."""

    single: Labelling
    singles: Array
    block: Labelling
    blocks: Array

    def __call__(self, points: Points) -> Points:
        hashes = self.single(points)
        hidden = hashes <= self.singles.max(
            initial=0
        )  # which spares a large cloud most of the search
        hidden[hidden] = np.isin(hashes[hidden], self.singles)
        return points.take(~(hidden | np.isin(self.block(points), self.blocks)))


def _folds(labels: Array, count: int) -> Array:
    """One of ``count`` folds for each label, whatever the order of the rows."""
    which = np.unique(labels, return_inverse=True)[1]
    return (np.random.default_rng(0).permutation(which.max() + 1) % count)[which]


def hold_out(fitted: Problem, modelled: Problem, cloud: Cloud, drawn: Points) -> HeldOut:
    """Refit ``fitted`` to the cloud without each fold, with the variances of ``modelled``."""
    distinct, sites = _sites(drawn.X)
    measurements = _sites(np.hstack([drawn.X, drawn.y]))[1]
    # Where sites repeat, what is measured next is likely to be at a known one.
    is_repeated = measurements.max() + 1 > MANY_REPEATS * len(distinct)
    single, units = (_measurement, measurements) if is_repeated else (_site, sites)
    count = parts = FOLDS_OF_FEW if len(distinct) <= FEW_SITES else FOLDS
    if drawn.groups is None and not (cloud.summary.points or is_repeated):
        count = min(ceil(parts * len(distinct) / cloud.summary.n_sites), parts)
    singles = _folds(units, count)
    kinds, blocks = _blocks(drawn, distinct, fitted, count, parts, is_repeated)
    trial = replace(fitted, trial=True)
    prior = trial if fitted is modelled else replace(modelled, trial=True)
    # The folds of a small cloud run side by side, and each of a large one uses all threads.
    side_by_side, cloud = cloud.n_jobs if cloud.summary.points else 1, in_this_process(cloud, 1)

    def run(number: int) -> tuple[Array, Array, Array]:
        is_single, in_block = singles == number, blocks == number
        in_block &= not (is_single | in_block).all()
        block = kinds[number % len(kinds)]
        hidden = single(drawn.take(is_single)), np.unique(block(drawn.take(in_block)))
        train = cloud.map(_Fold(single, hidden[0], block, hidden[1]))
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
    worth = np.ones(len(rows))
    for turn, kind in enumerate(kinds):
        own = stands_for_gap & (hidden_in % len(kinds) == turn)
        _, which, sizes = np.unique(kind(drawn)[rows[own]], return_inverse=True, return_counts=True)
        worth[own] = np.minimum(np.sqrt(INDEPENDENT_ROWS / sizes[which]), 1)
    return HeldOut(
        rows[order],
        residuals[order],
        np.maximum(variances[order], 0),
        worth[order],
        sites,
        units,
        np.where(blocks < count, blocks, -1),
        drawn.groups is not None or is_repeated,
    )


def _blocks(
    drawn: Points, distinct: Array, fitted: Problem, count: int, parts: int, is_repeated: bool
) -> tuple[list[Labelling], Array]:
    """What the folds hide as blocks, in turns; and the fold of each row's, or ``count``."""
    if drawn.groups is not None:
        return [_group], _folds(drawn.groups, count)
    if is_repeated and len(distinct) <= FEW_SITES / 4:  # too few to spare a block
        return [_site], _folds(_sites(drawn.X)[1], count)
    if len(distinct) <= 4 * parts:
        return [_site], np.full(drawn.size, count)
    cell = density.size_for_cells(distinct, fitted.grid.step, len(distinct) / 2)
    wide = density.gap_size(distinct, cell, fitted.domain.contains if fitted.domain else None)
    sizes = [density.block_size(distinct, cell), *([] if wide is None else [wide])]
    kinds: list[Labelling] = [_Cells(size, distinct.min(axis=0)) for size in sizes]
    blocks = np.full(drawn.size, count)
    for turn, kind in enumerate(kinds):
        # Half of the blocks or more get a fold that is never run, and so are never hidden.
        folds = _folds(kind(drawn), 2 * parts)
        blocks = np.where((folds < count) & (folds % len(kinds) == turn), folds, blocks)
    return kinds, blocks


def _sites(X: Array) -> tuple[Array, Array]:
    """The distinct rows in sorted order, and the number of each row among them."""
    order = np.lexsort(X.T[::-1])
    new = np.append(True, np.diff(X[order], axis=0).any(axis=1))
    numbers = np.empty(len(X), dtype=int)
    numbers[order] = np.cumsum(new) - 1
    return X[order[new]], numbers
