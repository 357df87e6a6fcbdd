"""Scoring a choice of parameters on data that were held out."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skspline._arrays import Array
from skspline._threads import thread_map
from skspline.domains.shapes import Domain
from skspline.fitting.options import Choice, Options
from skspline.fitting.points.rows import Summary
from skspline.fitting.problem import Problem, solve_work
from skspline.fitting.solver.levels import Pyramid
from skspline.fitting.solver.solution import Solution
from skspline.fitting.sums.merging import merge
from skspline.fitting.tuning.folds import Fold, validation_weights
from skspline.splines.tensor_product.spline import TensorSpline

# Errors below this share of the values' half-range are rounding, and decide nothing.
ERROR_FLOOR = 1e-11
# Work is counted, never timed, so that the choice is the same on every machine. Its unit is about
# a millisecond of one core.
FLOPS_PER_UNIT = 6e7
WORK_PER_SOLVE = 0.5
WORK_PER_ROW = 1e-4
ANISOTROPIC_WORK = 1.9


class Verdict(NamedTuple):
    score: float  # mean logarithm of the errors; less is better
    site_score: float = np.inf  # the same of single sites alone
    error: Array | None = None  # RMSE of each output at single held-out sites


@dataclass(frozen=True)
class Setting:
    """What every trial fit shares."""

    options: Options
    summary: Summary
    domain: Domain | None
    n_jobs: int | None

    def problem(self, choice: Choice, bounds: Array) -> Problem:
        options = self.options
        if options.knots is not None and not np.allclose(choice.spacing / options.spacing, 1):
            options = replace(options, knots=None)  # a uniform grid stands in for them
        return options.problem(choice, self.summary, bounds, self.domain, trial=True)

    def verdict(self, squares: Array) -> Verdict:
        """From mean squared errors (kinds of hold-out, outputs), single sites first."""
        floored = squares + (ERROR_FLOOR * self.summary.amplitude) ** 2
        logs = np.log(floored) / 2
        return Verdict(float(logs.mean()), float(logs[0].mean()), np.sqrt(squares[0]))


class Judge(ABC):
    """Scores choices, and counts the work that it took."""

    spent = 0.0
    n_held: int  # single sites that a verdict rests on
    extent: Array  # of the largest region that is fitted
    any_smoothing = False  # whether one trial pays for all values of the smoothing

    @abstractmethod
    def cost(self, choice: Choice) -> float:
        """The work that ``verdict`` would add; infinite if the choice is out of reach."""

    def fit_cost(self, choice: Choice) -> float:
        """The work of one fit from scratch."""
        return self.cost(choice)

    @abstractmethod
    def verdict(self, choice: Choice) -> Verdict:
        """The held-out error of a choice."""


def fit_work(problem: Problem, pyramid: Pyramid) -> float:
    work = WORK_PER_ROW * len(pyramid.evidence[0].rows) * problem.layout(0).n_sums / 65
    for level, space in enumerate(pyramid.plan.spaces.levels):
        flops, size = solve_work(problem.window_shape(level), problem.grid.degree)
        each = WORK_PER_SOLVE + flops / FLOPS_PER_UNIT + size / 2e7
        work += len(space.active) * each * (2 if problem.splits(level) else 1)
    return work


class HoldOut(Judge):
    """Fits each fold's training sites, and predicts the rest."""

    def __init__(self, setting: Setting, folds: Sequence[Fold]) -> None:
        self.setting, self.folds = setting, folds
        self.n_held = sum(fold.held[0].size for fold in folds)
        self.extent = np.max([np.ptp(fold.bounds, axis=1) for fold in folds], axis=0)
        self._weights = [[validation_weights(held) for held in fold.held] for fold in folds]
        self._pyramids: dict[tuple[int, bytes], Pyramid] = {}
        self._pilots: dict[tuple[int, bytes, float, float], Solution] = {}
        self._costs: dict[bytes, float] = {}

    def _prepare(self, number: int, choice: Choice) -> tuple[Problem, Pyramid]:
        fold, key = self.folds[number], (number, choice.spacing.tobytes())
        problem = self.setting.problem(choice, fold.bounds)
        if key not in self._pyramids:
            self._pyramids[key] = Pyramid.of(problem, merge([problem.evidence([fold.train])]))
        return problem, self._pyramids[key]

    def fit(self, number: int, choice: Choice, n_jobs: int | None = 1) -> TensorSpline:
        """The spline of one fold."""
        problem, pyramid = self._prepare(number, choice)
        key = number, *choice.key
        workers = pyramid.workers(problem, n_jobs)
        if key not in self._pilots:
            self._pilots[key] = pyramid.plan.solve(problem, workers, None)
        solution = self._pilots[key]
        if choice.anisotropy:
            solution = pyramid.plan.solve(problem, workers, solution, n_jobs)
        return solution.spline((problem.n_outputs,))

    def _solve_cost(self, choice: Choice) -> float:
        key = choice.spacing.tobytes()
        if key not in self._costs:
            if len(self._pyramids) > 4 * len(self.folds):
                self._pyramids.clear()
            try:
                self._costs[key] = fit_work(*self._prepare(0, choice))
            except ValueError:  # past a size limit
                self._costs[key] = np.inf
        return self._costs[key]

    def fit_cost(self, choice: Choice) -> float:
        return self._solve_cost(choice) * (1 + ANISOTROPIC_WORK * choice.anisotropy)

    def cost(self, choice: Choice) -> float:
        solves = ((0, *choice.key) not in self._pilots) + ANISOTROPIC_WORK * choice.anisotropy
        return len(self.folds) * self._solve_cost(choice) * max(solves, 0.1)

    def verdict(self, choice: Choice) -> Verdict:
        cost, count = self.cost(choice), len(self.folds)
        self.spent += cost
        # Small solves hold the GIL for most of their time.
        n_jobs = self.setting.n_jobs if cost > 3 * count else 1

        def errors(number: int) -> list[list[float]]:
            spline = self.fit(number, choice, n_jobs if count == 1 else 1)
            kinds = zip(self.folds[number].held, self._weights[number], strict=True)
            return [[*w @ (spline(held.X) - held.y) ** 2, w.sum()] for held, w in kinds]

        try:
            totals = np.sum(thread_map(errors, range(count), n_jobs), axis=0)
        except ValueError:  # a failed solve, or a fold past a size limit
            return Verdict(np.inf)
        totals = totals[totals[:, -1] > 0]
        return self.setting.verdict(totals[:, :-1] / totals[:, -1:])
