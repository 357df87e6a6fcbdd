"""Scoring a choice of parameters on data that were held out."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skspline.domains.shapes import Domain
from skspline.fitting.adaptive.solve import solve_adapted
from skspline.fitting.adaptive.steps import strips_with_steps, without_ringing
from skspline.fitting.options import Choice, Options
from skspline.fitting.points.summary import Summary
from skspline.fitting.problem import Adaptation, Problem, solve_work
from skspline.fitting.solver.levels import Pyramid
from skspline.fitting.solver.solution import Solution
from skspline.fitting.sums.cell_sums import Evidence
from skspline.fitting.sums.merging import merge
from skspline.fitting.tuning.folds import Fold, near_repeats, validation_weights
from skspline.splines.tensor_product.spline import TensorSpline
from skspline.support.arrays import Array
from skspline.support.threads import thread_map

# Errors below this share of the values' half-range are rounding, and decide nothing.
ERROR_FLOOR = 1e-11
# Near repeats are scored apart where they are at least the first share of the sites. Their errors
# cease to matter below the second share of the RMSE of all.
MANY_REPEATS = 0.1
NEGLIGIBLE = 0.05
# Work is counted, never timed, so that the choice is the same on every machine. Its unit is about
# a millisecond of one core.
FLOPS_PER_UNIT = 6e7
WORK_PER_SOLVE = 0.5
WORK_PER_ROW = 1e-4
ANISOTROPIC_WORK = 1.5
# A fit that bends this many times more along one axis than along the mean of them may want
# narrower cells there. Fits on square cells understate it.
UNEVEN_BENDING = 1.25


class Held(NamedTuple):
    """One kind of held-out sites."""

    errors: Array  # (n, n_outputs)
    weight: Array
    close: Array  # whether each nearly repeats a site that was fitted


class Verdict(NamedTuple):
    score: float  # mean logarithm of the errors; less is better
    site_score: float = np.inf  # the same of single sites alone
    error: Array | None = None  # RMSE of each output at single held-out sites
    bulk: float = (
        np.inf
    )  # like the site score, but of the roots, which a few large errors leave alone
    median: float = np.inf  # of the errors at single sites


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

    def verdict(self, held: Sequence[Held]) -> Verdict:
        """From single sites, and then from blocks if there are any."""
        scores = [self._score(own) for own in held]
        errors, weight, _ = held[0]
        error = np.sqrt(weight @ errors**2 / weight.sum())
        sizes = abs(errors) + ERROR_FLOOR * self.summary.amplitude
        bulk = 2 * np.log(weight @ np.sqrt(sizes) / weight.sum()).mean()
        return Verdict(
            float(np.mean(scores)), scores[0], error, float(bulk), float(np.median(sizes))
        )

    def _score(self, held: Held) -> float:
        """The mean logarithm of the RMSE; in clusters, of near repeats and of the others apart.

        The errors of the former may be far smaller. In one sum with the others they would have no
        say, and a few lone sites would decide by chance.
        """
        weight, squares = held.weight / held.weight.sum(), held.errors**2
        floor, parts = (ERROR_FLOOR * self.summary.amplitude) ** 2, [weight]
        if weight @ held.close >= MANY_REPEATS and not held.close.all():
            floor = floor + NEGLIGIBLE**2 * (weight @ squares)
            parts = [weight * held.close, weight * ~held.close]
        logs = [part.sum() * np.log(part @ squares / part.sum() + floor).mean() for part in parts]
        return float(sum(logs) / 2)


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

    def rough_axes(self, choice: Choice) -> Sequence[int]:
        """The axes along which narrower cells are worth a trial."""
        return range(len(choice.spacing))

    @abstractmethod
    def verdict(self, choice: Choice) -> Verdict:
        """The held-out error of a choice."""


def fit_work(problem: Problem, pyramid: Pyramid) -> float:
    finest = pyramid.evidence[0]
    assert isinstance(finest, Evidence)  # trial fits are small
    work = WORK_PER_ROW * len(finest.rows) * problem.layout(0).n_sums / 65
    for level, tiles in enumerate(pyramid.plan.tiles):
        flops, size = solve_work(problem.window_shape(level), problem.grid.degree)
        each = WORK_PER_SOLVE + flops / FLOPS_PER_UNIT + size / 2e7
        work += len(tiles) * each * (2 if problem.splits(level) else 1)
    return work


def _pilot_key(number: int, choice: Choice) -> Hashable:
    return number, replace(choice, adaptation=Adaptation()).key


class HoldOut(Judge):
    """Fits each fold's training sites, and predicts the rest."""

    def __init__(self, setting: Setting, folds: Sequence[Fold]) -> None:
        self.setting, self.folds = setting, folds
        self.n_held = sum(fold.held[0].size for fold in folds)
        self.extent = np.max([np.ptp(fold.bounds, axis=1) for fold in folds], axis=0)
        self._weights = [
            np.concatenate([validation_weights(held) for held in kind])
            for kind in zip(*(fold.held for fold in folds), strict=True)
        ]
        self._close = [np.zeros(len(weights), dtype=bool) for weights in self._weights]
        self._close[0] = np.concatenate(
            [near_repeats(fold.held[0], fold.train, fold.bounds) for fold in folds]
        )
        self._pyramids: dict[tuple[int, bytes], Pyramid] = {}
        self._pilots: dict[Hashable, Solution] = {}
        self._latest: dict[int, tuple[Hashable, Solution]] = {}  # of each fold, before any limiting
        self._verdicts: dict[Hashable, Verdict] = {}
        self._costs: dict[bytes, float] = {}

    def _prepare(self, number: int, choice: Choice) -> tuple[Problem, Pyramid]:
        fold, key = self.folds[number], (number, choice.spacing.tobytes())
        problem = self.setting.problem(choice, fold.bounds)
        if key not in self._pyramids:
            self._pyramids[key] = Pyramid.of(problem, merge([problem.evidence([fold.train])]))
        return problem, self._pyramids[key]

    def pilot(self, number: int, choice: Choice, n_jobs: int | None = 1) -> Solution:
        """One fold's fit with the same penalty everywhere."""
        if (key := _pilot_key(number, choice)) not in self._pilots:
            problem, pyramid = self._prepare(number, choice)
            self._pilots[key] = pyramid.plan.solve(problem, pyramid.workers(problem, n_jobs))
        return self._pilots[key]

    def fit(self, number: int, choice: Choice, n_jobs: int | None = 1) -> TensorSpline:
        """The spline of one fold."""
        step = choice.adaptation.least_step
        choice = replace(choice, adaptation=choice.adaptation._replace(least_step=0.0))
        problem, pyramid = self._prepare(number, choice)
        workers, key = pyramid.workers(problem, n_jobs), (choice.key, choice.anisotropy)
        if number not in self._latest or self._latest[number][0] != key:
            pilot = self.pilot(number, choice, n_jobs)
            solved = solve_adapted(pyramid.plan, problem, workers, choice.anisotropy, n_jobs, pilot)
            self._latest[number] = key, solved
        solution = self._latest[number][1]
        if step:
            solution = without_ringing(solution, workers, step, strips_with_steps(solution, step))
        return solution.spline((problem.n_outputs,))

    def rough_axes(self, choice: Choice) -> Sequence[int]:
        spline, X = self.fit(0, choice), self.folds[0].train.X
        X, amplitude = X[:: len(X) // 500 or 1], self.setting.summary.amplitude
        low, high = self.folds[0].bounds.T
        bending = []
        for step in np.diag(np.minimum(choice.spacing, high - low) / 2):
            at = np.clip(X, low + step, high - step)
            second = spline(at - step) - 2 * spline(at) + spline(at + step)
            bending.append(np.log(abs(second / amplitude).mean() + ERROR_FLOOR))
        uneven = max(bending) - np.mean(bending) > np.log(UNEVEN_BENDING)
        return [int(np.argmax(bending))] if uneven else []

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
        solves = (_pilot_key(0, choice) not in self._pilots) + ANISOTROPIC_WORK * choice.anisotropy
        return len(self.folds) * self._solve_cost(choice) * max(solves, 0.1)

    def verdict(self, choice: Choice) -> Verdict:
        if (key := (choice.key, choice.anisotropy)) not in self._verdicts:
            self._verdicts[key] = self._verdict(choice)
        return self._verdicts[key]

    def _verdict(self, choice: Choice) -> Verdict:
        cost, count = self.cost(choice), len(self.folds)
        self.spent += cost
        # Small solves hold the GIL for most of their time.
        n_jobs = self.setting.n_jobs if cost > 3 * count else 1

        def errors(number: int) -> list[Array]:
            spline = self.fit(number, choice, n_jobs if count == 1 else 1)
            return [spline(held.X) - held.y for held in self.folds[number].held]

        try:
            by_fold = thread_map(errors, range(count), n_jobs)
        except ValueError:  # a failed solve, or a fold past a size limit
            return Verdict(np.inf)
        by_kind = map(np.vstack, zip(*by_fold, strict=True))
        kinds = map(Held, by_kind, self._weights, self._close)
        return self.setting.verdict([held for held in kinds if len(held.weight)])
