"""Scoring a choice of parameters by the deviance of data that were held out."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from skspline.fitting.likelihood import newton
from skspline.fitting.likelihood.family import Family
from skspline.fitting.likelihood.regions import bounds_of
from skspline.fitting.options import Choice
from skspline.fitting.points.rows import Points, site_hash
from skspline.fitting.predictor import Predictor
from skspline.fitting.problem import Problem
from skspline.fitting.solver.levels import Pyramid
from skspline.fitting.sums.merging import merge
from skspline.fitting.tuning.folds import PARTS, Fold, count_groups, make_folds
from skspline.fitting.tuning.judge import Judge, Setting, Verdict, fit_work
from skspline.support.arrays import Array
from skspline.support.threads import thread_map

# Sites that the first folds hold out, if there are enough.
HELD_SITES = 2000
# A trial starts from the best so far, and takes about so many steps to a change this small.
USUAL_STEPS, MOST_STEPS, TOLERANCE = 2, 12, 0.1
# Steps beyond so many, as separable classes take, are charged to the budget afterwards.
SPARE_STEPS = 3
# The work of a step beside its solve; see `tuning.judge`.
WORK_PER_STEP, WORK_PER_ROW = 1.0, 2e-4


def _folds(rows: Points, bounds: Array) -> list[Fold]:
    """Of unmerged rows."""
    if count_groups(rows) < 2:  # to spare the only group would leave nothing to fit
        rows = rows._replace(groups=None)
    keys, folds = _keys(rows), []
    for fold in make_folds(rows.merged_in_groups(), bounds, None, PARTS):
        hidden = np.isin(keys, _keys(fold.held[0]))
        if not hidden.all():
            folds.append(Fold(rows.take(~hidden), (rows.take(hidden),), bounds))
    return folds


def _keys(rows: Points) -> Array:
    """What rows that are held out together share."""
    return site_hash(rows.X) if rows.groups is None else rows.groups


def _pyramid(problem: Problem, rows: Points) -> Pyramid:
    return Pyramid.of(problem, merge([problem.evidence([rows])]))


class Deviance(Judge):
    """Minimises the loss on each fold's training rows, with the slopes of ``start`` held fixed.

    ``windows`` are into a cloud, unless there is one, which is all of it.
    """

    def __init__(
        self, setting: Setting, family: Family, windows: Sequence[Points], start: Predictor
    ) -> None:
        self.setting, self.family, self.is_whole = setting, family, len(windows) == 1
        boxes = [setting.summary.bounds] if self.is_whole else list(map(bounds_of, windows))
        turns = zip_longest(*map(_folds, windows, boxes))
        self._all_folds = [fold for turn in turns for fold in turn if fold]
        self.extent = np.ptp(boxes, axis=2).max(axis=0)
        self._starts, self._costs = [start] * len(self._all_folds), dict[bytes, float]()
        self._n_held = np.cumsum([fold.held[0].merged().size for fold in self._all_folds])
        self.folds: Sequence[Fold] = []
        self.use_folds(max(self.folds_for(HELD_SITES), len(windows)))

    def folds_for(self, n_sites: int) -> int:
        """How many folds hold out so many sites."""
        return int(self._n_held.searchsorted(n_sites)) + 1

    def use_folds(self, count: int) -> bool:
        """Whether that adds any."""
        if min(count, len(self._all_folds)) <= len(self.folds):
            return False
        self.folds, self._best = self._all_folds[:count], np.inf
        self.held = Points.joined([fold.held[0] for fold in self.folds])
        self.n_held = int(self._n_held[len(self.folds) - 1])
        return True

    def fit_cost(self, choice: Choice) -> float:
        """Of one step."""
        key, fold = choice.spacing.tobytes(), self.folds[0]
        if key not in self._costs:
            try:
                problem = self.setting.problem(choice, fold.bounds)
                solve = fit_work(problem, _pyramid(problem, fold.train))
                self._costs[key] = solve + WORK_PER_STEP + WORK_PER_ROW * fold.train.size
            except ValueError:  # past a size limit
                self._costs[key] = np.inf
        return self._costs[key]

    def cost(self, choice: Choice) -> float:
        return USUAL_STEPS * len(self.folds) * self.fit_cost(choice)

    def _fit(self, number: int, choice: Choice) -> newton.Minimum:
        rows, start = self.folds[number].train, self._starts[number]
        problem, trend = self.setting.problem(choice, self.folds[number].bounds), start.trend(rows)
        problem = replace(problem, offset=np.array([self.family.start - trend.mean()]))

        def solve(_: Predictor, linear: Array) -> Predictor:
            response, weight = self.family.newton(rows.y[:, 0], linear)
            pyramid = _pyramid(problem, Points.of(rows.X, response - trend, weight * rows.counts))
            solution = pyramid.plan.solve(problem, pyramid.workers(problem))
            return Predictor(0.0, ((1.0, solution.spline(())),), start.slopes)

        return newton.minimise(self.family, solve, start, rows, TOLERANCE, MOST_STEPS)

    def fits(self, choice: Choice) -> list[Predictor]:
        """The minimum for each fold."""
        # Small solves hold the GIL for most of their time.
        n_jobs = self.setting.n_jobs if self.fit_cost(choice) > 4 else 1
        found = thread_map(lambda number: self._fit(number, choice), range(len(self.folds)), n_jobs)
        steps = sum(own.n_steps for own in found)
        self.spent += max(steps - SPARE_STEPS * len(found), 0) * self.fit_cost(choice)
        return [own.predictor for own in found]

    def at_held(self, fits: Sequence[Predictor]) -> Array:
        pairs = zip(fits, self.folds, strict=True)
        return np.concatenate([fit(fold.held[0]) for fit, fold in pairs])

    def verdict(self, choice: Choice) -> Verdict:
        self.spent += self.cost(choice)
        try:
            fits = self.fits(choice)
        except ValueError:  # a failed solve, or a fold past a size limit
            return Verdict(np.inf)
        deviance = self.family.deviance(self.held.y[:, 0], self.held.counts, self.at_held(fits))
        # On the scale of the logarithm of an RMSE, which is what the moves of a search expect.
        score = float(np.log(deviance + 1e-12) / 2)
        if score < self._best:
            self._starts[: len(fits)], self._best = fits, score
        return Verdict(score, score)
