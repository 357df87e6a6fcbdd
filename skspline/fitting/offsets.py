"""A constant for each group of rows, such as the datum of a survey line.

As dummy covariates, thousands of groups would be thousands of outputs. And the penalty would move
the slope of the ground into them, wherever the lines lie side by side. So they are found from what
only they can explain: how the residuals of different groups differ within one small cell. That is
a sparse system, which is solved in turn with the surface.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skspline.fitting import covariates
from skspline.fitting.clouds.cloud import Cloud, Reduction
from skspline.fitting.objective import Objective
from skspline.fitting.options import Choice
from skspline.fitting.points.rows import Points, site_hash
from skspline.fitting.predictor import Predictor
from skspline.fitting.tuning import density, outliers
from skspline.support.arrays import Array
from skspline.support.warn import warn

# The share of a full search that is spent on parameters which only serve to find the offsets.
EFFORT = 0.3
# The first parameters are chosen among the stripes, and soon replaced.
MOST_STEPS = (3, 25)
# The steps end at a change of this share of the residuals' scatter.
TOLERANCE = 0.005
# Groups are compared in cells of so many of the surface's, or in larger ones until this share of
# them meet another.
CELL_SIDE, MEETING = 2.0, 0.9
# A large cloud lends some of its cells, so that their sums take at most some 200 MB.
MOST_CELLS = 2**21
# Unless the loss is least squares, a residual counts as at most so many times their scatter, and
# the surface leaves out its point.
LARGEST_RESIDUAL = 4.0


class Offsets(NamedTuple):
    codes: Array  # of the groups, sorted
    values: Array  # (n_groups, n_outputs), with mean 0

    def of(self, points: Points) -> Array:
        assert points.groups is not None
        return self.values[self.codes.searchsorted(points.groups)]

    def removed(self, points: Points) -> Points:
        """The step that levels the groups. They are then one survey, and are not held out."""
        return points.changed(y=points.y - self.of(points), groups=None)


def levelled(objective: Objective, cloud: Cloud) -> tuple[Cloud, Offsets]:
    """For one output: the cloud less its offsets, and those."""
    if cloud.summary.rows.groups is None:
        raise ValueError("offsets=True finds a constant for each group, so fit needs groups.")
    codes = cloud.reduce(Reduction("list groups", _codes, _all_codes))
    offsets = Offsets(codes, np.zeros((len(codes), 1)))
    if len(codes) == 1:
        return cloud.map(offsets.removed), offsets
    # Any smoothing of the user's may be none, which would leave no residuals to compare.
    options = replace(objective.options, smoothing=None, limits=None, adaptive=False)
    rough = replace(objective, options=replace(options, weighting="uniform")).rough(EFFORT)
    levelling = _Levelling.of(rough, cloud, offsets)
    for most_steps in MOST_STEPS:
        is_settled = levelling.settle(most_steps)
    if not is_settled:
        warn(
            "The offsets had not quite settled. Where groups neither cross nor overlap, they can "
            "hardly be told from the surface.",
            RuntimeWarning,
        )
    offsets = levelling.finished()
    cloud = cloud.map(offsets.removed)
    return cloud.surveyed().with_ranges(x_range=cloud.summary.x_range), offsets


def _codes(points: Points) -> Array:
    return np.unique(np.asarray(points.groups))


def _all_codes(parts: Sequence[Array]) -> Array:
    return np.unique(np.concatenate(parts))


@dataclass(frozen=True)
class _Residuals:
    """What the offsets and a surface leave, cut off at a size."""

    offsets: Offsets
    surface: Predictor
    largest: float = np.inf

    def __sizeof__(self) -> int:
        return self.surface.__sizeof__()

    def __call__(self, points: Points) -> Array:
        left = (points.y - self.offsets.of(points))[:, 0] - self.surface(points)
        return np.clip(left, -self.largest, self.largest)

    def levelled(self, points: Points) -> Points:
        """The step that gives the rows which the next surface is fitted to."""
        if self.largest < np.inf:
            points = points.take(np.flatnonzero(abs(self(points)) < self.largest))
        return self.offsets.removed(points)


class _Table(NamedTuple):
    """A row for each group in each cell."""

    cells: Array
    groups: Array
    weights: Array
    totals: Array  # of the weighted residuals

    def added(self) -> "_Table":
        cells, which = np.unique(self.cells, return_inverse=True)
        count = int(self.groups.max(initial=0)) + 1
        keys, row = np.unique(which * count + self.groups, return_inverse=True)
        sums = (np.bincount(row, own, len(keys)) for own in (self.weights, self.totals))
        return _Table(cells[keys // count], keys % count, *sums)

    def contrasts(self, count: int) -> tuple[sparse.csr_array, Array]:
        """The normal equations of the groups' constants, where each cell has a constant too."""
        cell = np.unique(self.cells, return_inverse=True)[1]
        in_cell = np.bincount(cell, self.weights)[cell]
        shape = int(cell.max(initial=0)) + 1, count
        roots = sparse.csr_array((self.weights / np.sqrt(in_cell), (cell, self.groups)), shape)
        matrix = sparse.diags_array(np.bincount(self.groups, self.weights, count)) - roots.T @ roots
        own = self.totals - self.weights * np.bincount(cell, self.totals)[cell] / in_cell
        return sparse.csr_array(matrix), np.bincount(self.groups, own, count)


def _table(
    residuals: _Residuals, size: Array, corner: Array, share: float, points: Points
) -> _Table:
    cells = density.cell_numbers(points.X, size, corner)
    if share < 1:
        lent = np.flatnonzero(site_hash(cells[:, None].astype(float)) < share)
        points, cells = points.take(lent), cells[lent]
    groups = residuals.offsets.codes.searchsorted(np.asarray(points.groups))
    return _Table(cells, groups, points.counts, points.counts * residuals(points)).added()


def _joint_table(parts: Sequence[_Table]) -> _Table:
    return _Table(*map(np.concatenate, zip(*parts, strict=True))).added()


@dataclass
class _Levelling:
    objective: Objective
    cloud: Cloud
    residuals: _Residuals
    scatter: float = 0.0
    last_move: float = 0.0  # the greatest of any group

    @classmethod
    def of(cls, objective: Objective, cloud: Cloud, offsets: Offsets) -> "_Levelling":
        summary = cloud.summary
        if objective.loss.is_quadratic:
            return cls(objective, cloud, _Residuals(offsets, Predictor(0.0)))
        limits = outliers.plausible_range(summary.rows, summary.bounds)
        low, high = ends = np.clip(summary.y_range, *limits)
        middle, half = float(low[0] + high[0]) / 2, float(high[0] - low[0]) / 2
        residuals = _Residuals(offsets, Predictor(middle), 1.01 * half or np.inf)
        return cls(objective, cloud.with_ranges(y_range=ends), residuals)

    def _choose(self) -> Choice:
        cloud, objective = self.cloud.map(self.residuals.levelled), self.objective
        if not objective.covariates:
            return objective.choose(cloud)
        slopes = self.residuals.surface.slopes
        if slopes is None:
            slopes = covariates.slopes_of_plane(cloud.summary, objective.loss.is_quadratic)
        return objective.choose(covariates.less_trend(cloud, slopes))

    def _fit(self, choice: Choice) -> None:
        cloud, rows = self.cloud.map(self.residuals.levelled), self.cloud.summary.rows
        surface = covariates.predictor_of(self.objective, cloud, choice)
        self.residuals = replace(self.residuals, surface=surface, largest=np.inf)
        typical = outliers.weighted_median(abs(self.residuals(rows))[:, None], rows.counts)[0]
        self.scatter = max(outliers.NORMAL_SPREAD * typical, 1e-6 * cloud.summary.amplitude[0])
        if not self.objective.loss.is_quadratic:
            # A group that is still on the move is no blunder.
            largest = max(LARGEST_RESIDUAL * self.scatter, 2 * self.last_move)
            self.residuals = replace(self.residuals, largest=largest)

    def _contrasts(self, size: Array) -> tuple[sparse.csr_array, Array]:
        summary = self.cloud.summary
        cells = min(np.prod(np.ptp(summary.bounds, axis=1) / size + 1), summary.size / 8)
        of = partial(_table, self.residuals, size, summary.x_range[0], MOST_CELLS / max(cells, 1))
        table = self.cloud.reduce(Reduction("compare groups", of, _joint_table))
        return table.contrasts(len(self.residuals.offsets.codes))

    def _move_to(self, values: Array) -> None:
        offsets = self.residuals.offsets._replace(values=(values - values.mean())[:, None])
        self.last_move = float(abs(offsets.values - self.residuals.offsets.values).max())
        self.residuals = replace(self.residuals, offsets=offsets)

    def settle(self, most_steps: int) -> bool:
        """With parameters that are chosen anew; whether the steps came to an end."""
        from scipy.sparse.linalg import cg

        choice, summary = self._choose(), self.cloud.summary
        self._fit(choice)
        size, weight = CELL_SIDE * choice.spacing, float(summary.rows.counts.mean())
        matrix, load = self._contrasts(size)
        while (
            np.mean(matrix.diagonal() > 1e-6 * weight) < MEETING
            and (size < 2 * np.ptp(summary.bounds, axis=1)).any()
        ):
            matrix, load = self._contrasts(size := 2 * size)
        # The offsets are taken to be random, so that errors cannot add up along a chain of groups.
        spread = self.residuals.offsets.values.std() or 10 * self.scatter
        ridge = weight * (self.scatter / spread) ** 2
        matrix = matrix + ridge * sparse.eye_array(len(load))
        scaling = sparse.diags_array(1 / matrix.diagonal())
        places, changes = [], []
        for _ in range(most_steps):
            places.append(self.residuals.offsets.values[:, 0])
            changes.append(cg(matrix, load - ridge * places[-1], rtol=1e-10, M=scaling)[0])
            self._move_to(following := _extrapolated(places, changes))
            if np.std(following - places[-1]) <= TOLERANCE * self.scatter:
                return True
            self._fit(choice)
            load = self._contrasts(size)[1]
        return False

    def finished(self) -> Offsets:
        """With each group's mean residual added, to which all of its rows contribute."""
        sums = Reduction(
            "add residuals", partial(_by_group, self.residuals), partial(np.sum, axis=0)
        )
        totals, weights = self.cloud.reduce(sums)
        self._move_to(self.residuals.offsets.values[:, 0] + totals / weights)
        return self.residuals.offsets


def _by_group(residuals: _Residuals, points: Points) -> Array:
    codes, weight = residuals.offsets.codes, points.counts
    groups = codes.searchsorted(np.asarray(points.groups))
    return np.array(
        [np.bincount(groups, own, len(codes)) for own in (weight * residuals(points), weight)]
    )


def _extrapolated(places: list[Array], changes: list[Array]) -> Array:
    """Anderson's acceleration: a step from the mixture of the places whose change is least."""
    if len(places) == 1:
        return places[0] + changes[0]
    moves, differences = np.diff(places, axis=0).T, np.diff(changes, axis=0).T
    mixture = np.linalg.lstsq(differences, changes[-1], rcond=1e-4)[0]
    return places[-1] + changes[-1] - (moves + differences) @ mixture
