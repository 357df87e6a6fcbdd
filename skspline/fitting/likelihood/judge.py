"""Scoring a choice of parameters by the deviance of data that were held out."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skspline.fitting.likelihood import newton
from skspline.fitting.likelihood.family import Family
from skspline.fitting.likelihood.predictor import Predictor
from skspline.fitting.likelihood.regions import bounds_of
from skspline.fitting.options import Choice
from skspline.fitting.points.rows import Points, site_hash
from skspline.fitting.solver.levels import Pyramid
from skspline.fitting.sums.merging import merge
from skspline.fitting.tuning.folds import PARTS, Fold, count_groups, make_folds
from skspline.fitting.tuning.judge import Judge, Setting, Verdict, fit_work
from skspline.support.arrays import Array
from skspline.support.threads import thread_map

import os
# Sites that the folds hold out, if there are enough.
HELD_SITES = int(os.environ.get("HELD", 4000))
# A trial starts from the best so far, and takes about so many steps to a change this small.
USUAL_STEPS, MOST_STEPS, TOLERANCE = 2, 12, float(os.environ.get("TOL", 0.2))


def folds_of(regions: Sequence[Points], bounds: Array) -> list[Fold]:
    """Folds of unmerged rows, in a whole cloud with these bounds or in windows into one."""
    folds = []
    for rows in regions:
        own = bounds if len(regions) == 1 else bounds_of(rows)
        # Groups that are too few to spare one would leave nothing to fit.
        rows = rows if count_groups(rows) > 1 else rows._replace(groups=None)
        sites = rows.merged_in_groups()
        count = -(-HELD_SITES * PARTS // (sites.size * len(regions)))
        for fold in make_folds(sites, own, None, count if sites.groups is None else PARTS // len(regions)):
            held = fold.held[0]
            if rows.groups is None:
                hidden = np.isin(site_hash(rows.X), site_hash(held.X))
            else:
                hidden = np.isin(rows.groups, np.asarray(held.groups))
            if not hidden.all():
                folds.append(Fold(rows.take(~hidden), (rows.take(hidden),), own))
    return folds


class Deviance(Judge):
    """Minimises the loss on each fold's training rows, with the slopes of ``start`` held fixed."""

    def __init__(
        self, setting: Setting, family: Family, folds: Sequence[Fold], start: Predictor
    ) -> None:
        self.setting, self.family, self.folds = setting, family, folds
        self.held = Points.joined([fold.held[0] for fold in folds])
        self.n_held = len(np.unique(site_hash(self.held.X)))
        self.extent = np.max([np.ptp(fold.bounds, axis=1) for fold in folds], axis=0)
        self._starts, self._best = [start] * len(folds), np.inf
        self._costs: dict[bytes, float] = {}

    def rough_axes(self, choice: Choice) -> Sequence[int]:
        return ()

    def fit_cost(self, choice: Choice) -> float:
        key, fold = choice.spacing.tobytes(), self.folds[0]
        if key not in self._costs:
            try:
                problem = self.setting.problem(choice, fold.bounds)
                pyramid = Pyramid.of(problem, merge([problem.evidence([fold.train])]))
                self._costs[key] = fit_work(problem, pyramid)
            except ValueError:  # past a size limit
                self._costs[key] = np.inf
        return self._costs[key]

    def cost(self, choice: Choice) -> float:
        return USUAL_STEPS * len(self.folds) * self.fit_cost(choice)

    def fit(self, number: int, choice: Choice) -> Predictor:
        """The minimum for one fold."""
        rows, start = self.folds[number].train, self._starts[number]
        problem, trend = self.setting.problem(choice, self.folds[number].bounds), start.trend(rows)
        problem = replace(problem, offset=np.array([self.family.start - trend.mean()]))

        def solve(_: Predictor, linear: Array) -> Predictor:
            response, weight = self.family.newton(rows.y[:, 0], linear)
            working = Points.of(rows.X, response - trend, weight * rows.counts)
            pyramid = Pyramid.of(problem, merge([problem.evidence([working])]))
            workers = pyramid.workers(problem)
            solution = pyramid.plan.solve(problem, workers, None)
            if choice.anisotropy:
                solution = pyramid.plan.solve(problem, workers, solution)
            return Predictor(0.0, ((1.0, solution.spline(())),), start.slopes)

        m = newton.minimise(self.family, solve, start, rows, TOLERANCE, MOST_STEPS)
        self.steps = m.n_steps
        return m.predictor

    def fits(self, choice: Choice) -> list[Predictor]:
        # Small solves hold the GIL for most of their time.
        n_jobs = self.setting.n_jobs if self.fit_cost(choice) > 3 else 1
        return thread_map(lambda number: self.fit(number, choice), range(len(self.folds)), n_jobs)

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
        score = float(np.log(deviance + 1e-12) / 2)
        if os.environ.get("V"): print(choice.spacing, f"{choice.smoothing:.3g} {choice.tension:.3g} {choice.anisotropy} {score:.4f} steps {self.steps} spent {self.spent:.0f}")
        if score < self._best:
            self._starts, self._best = fits, score
        return Verdict(score, score)
