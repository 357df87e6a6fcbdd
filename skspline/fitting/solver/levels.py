"""The whole solve: a first guess from coarse to fine, correction cycles, and the limits."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from math import prod
from typing import NamedTuple, Self

import numpy as np

from skspline._arrays import Array
from skspline._threads import thread_map
from skspline.fitting.problem import Problem, halo_for
from skspline.fitting.solver import bounds, tiles
from skspline.fitting.solver.active_tiles import is_even, least_weights, plan_tiles
from skspline.fitting.solver.breaklines import line_evidence
from skspline.fitting.solver.census import Census
from skspline.fitting.solver.cycles import Cycles, add
from skspline.fitting.solver.frames import Frame, Strip, own_box, strips
from skspline.fitting.solver.metric import Metric
from skspline.fitting.solver.refinement import refined
from skspline.fitting.solver.solution import Solution
from skspline.fitting.solver.spaces import Spaces, Stack
from skspline.fitting.solver.workers import Aids, Job, Threads, Workers
from skspline.fitting.sums.cell_sums import Sums
from skspline.splines.tensor_product.grid import Index

# The weight of a cell over the penalty's, in all of a window. From the first on, its edges fade
# within the margin: its tile needs no correction, and the level above need not be solved. From the
# second on, free edges serve better than a coarser level.
SETTLING_WEIGHT = 0.5
DETACHING_WEIGHT = 3.0
# The cycles stop at a change of this share of the values' half-range, and what is left is several
# times smaller. With next to no smoothing the data are exact, and deserve up to the second figure.
TOLERANCE = 1e-4
EXACT_TOLERANCE = 1e-8
# A change that stays above this share is no result at all.
FAILURE = 1e-2


class _Kind(NamedTuple):
    """How a strip's first guess is made; see `Job`."""

    detached: bool = False
    between: bool = False
    again: bool = False


def _between(final: frozenset[Index], counts: Index) -> frozenset[Index]:
    """In the plane, the tiles of every other row that have final ones on both sides.

    Solved after those, they need no margin there, which saves two thirds of their arithmetic.
    """
    if len(counts) != 2:
        return frozenset()

    def is_flanked(i: int, j: int) -> bool:
        beside = product(range(max(i - 1, 0), min(i + 2, counts[0])), (j - 1, j + 1))
        return all(tile in final for tile in beside if tile[1] < counts[1])

    return frozenset(tile for tile in final if tile[1] % 2 and is_flanked(*tile))


class Plan:
    """What is solved where. It serves any smoothing and tension on the same grid."""

    def __init__(self, problem: Problem, census: Census) -> None:
        self.problem, self.data = problem, census.occupancy
        lines = line_evidence(problem)
        if lines:
            plain = replace(problem, weighting="uniform")
            census = Census.combined([census, Census.of(plain, lines[0], lines[0].cell_means())])
        self.occupancy = census.occupancy
        self.aids = Aids(self.data.typical_weight, lines, census.loose_parts(problem))
        self.spaces = Spaces(problem, plan_tiles(problem, self.occupancy))

    @cached_property
    def _least_weights(self) -> list[dict[Index, float]]:
        found = []
        for space in self.spaces.levels[: min(self.spaces.top, 2)]:
            active = np.reshape(sorted(space.active), (-1, self.problem.grid.ndim)).astype(int)
            weights = least_weights(self.problem, self.data, space.level, active)
            found.append(dict(zip(sorted(space.active), weights.tolist(), strict=True)))
        return found

    @cached_property
    def _is_even(self) -> bool:
        return is_even(self.problem, self.data)

    def dense(self, problem: Problem, level: int, ratio: float) -> frozenset[Index]:
        """The tiles in whose windows the data outweigh the penalty so many times everywhere."""
        if level >= len(self._least_weights):
            return frozenset()
        least = ratio * problem.smoothing * (1 + problem.penalty(0)[1])
        return frozenset(t for t, weight in self._least_weights[level].items() if weight > least)

    def settled(self, problem: Problem, metric: Metric | None) -> frozenset[Index]:
        """The finest tiles whose first guess is final."""
        # In more dimensions the margin is too thin for that.
        needed = halo_for(problem.smoothing / self.aids.typical_weight)
        if problem.margin() < problem.grid.degree + (2 if problem.trial else needed):
            return frozenset()
        # Along a metric's stiff direction, a window's edges are felt beyond its margin.
        if metric and not problem.trial:
            return frozenset()
        dense, splits = self.dense(problem, 0, SETTLING_WEIGHT), problem.splits(0)
        if splits is None:
            # Where the penalty outweighs even data, the coarser level is itself nearly right.
            penalty = problem.smoothing * (1 + problem.tension)
            is_plain = problem.grid.ndim == 2 and problem.limits is None and not problem.trial
            if is_plain and SETTLING_WEIGHT * penalty >= self.aids.typical_weight and self._is_even:
                return self.spaces.levels[0].active
            return dense
        frames = {tile: Frame.around(problem, 0, (tile,)) for tile in dense}
        return frozenset(tile for tile, frame in frames.items() if not len(frame.copies))

    def solve(
        self, problem: Problem, workers: Workers, pilot: Solution | None, n_jobs: int | None = 1
    ) -> Solution:
        """Solve; with a ``pilot``, in the metric that follows its features."""
        metric = (
            Metric(problem, self.spaces, self.occupancy, pilot.stack, n_jobs) if pilot else None
        )
        workers.forget()
        stack, fallbacks = self._first_guess(problem, workers, metric)
        empty = 0 if self.aids.loose is None else int(self.aids.loose.empty.sum())
        solution = Solution(problem, self.spaces, stack, self.data, fallbacks, n_empty_parts=empty)
        if problem.smoothing and not problem.trial:
            solution = self._corrected(solution, workers, metric)
            if problem.limits is not None:
                solution = self._bounded(solution, workers, metric)
        workers.forget()
        return solution

    def fit(
        self, problem: Problem, workers: Workers, anisotropic: bool, n_jobs: int | None
    ) -> Solution:
        """Solve, after a pilot fit if ``anisotropic``."""
        # A mere first guess as the pilot would leave its seams in the metric.
        pilot = self.solve(replace(problem, limits=None), workers, None) if anisotropic else None
        return self.solve(problem, workers, pilot, n_jobs)

    def _first_guess(
        self, problem: Problem, workers: Workers, metric: Metric | None
    ) -> tuple[Stack, int]:
        """Each level's tiles, solved once against the level above; and how many were altered."""
        spaces = self.spaces
        stack = [np.zeros((spaces.levels[-1].size, problem.n_outputs))]
        fallbacks = self._guess_level(problem, workers, metric, spaces.top, stack[0])
        for level in reversed(range(spaces.top)):
            stack.insert(0, spaces.subdivided(level, stack[0]))
            fallbacks += self._guess_level(problem, workers, metric, level, stack[0])
        return stack, fallbacks

    def _guess_level(
        self, problem: Problem, workers: Workers, metric: Metric | None, level: int, values: Array
    ) -> int:
        space, kinds, fallbacks = self.spaces.levels[level], self._strips(problem, level, metric), 0

        def job(strip: Strip) -> Job:
            kind = kinds[strip]
            frame = Frame.around(problem, level, strip, between=kind.between)
            rows, own = space.rows(frame), metric.on(level, frame) if metric else None
            return Job(strip, values[rows], own, space.free[rows], **kind._asdict())

        for between in (False, True):
            turn = [strip for strip, kind in kinds.items() if kind.between == between]
            results = workers.map(tiles.first_guess, level, turn, job) if turn else []
            for strip, (solved, altered) in zip(turn, results, strict=True):
                values[space.owned_rows(*own_box(problem, level, strip))] = solved
                fallbacks += altered * len(strip)
        return fallbacks

    def _strips(self, problem: Problem, level: int, metric: Metric | None) -> dict[Strip, _Kind]:
        """The strips of a level's first guess."""
        active = self.spaces.levels[level].active
        if not problem.smoothing:
            return dict.fromkeys(strips(active, problem.strip), _Kind(detached=level == 0))
        settled = self.settled(problem, metric)
        corrected = not problem.trial and (len(settled) < len(self.spaces.levels[0].active))
        if level == 1 and (settled or problem.trial):
            active -= self.dense(problem, 1, SETTLING_WEIGHT)
        groups = [(_Kind(again=corrected), active - settled if level == 0 else active)]
        if level == 0:
            detached = settled & self.dense(problem, 0, DETACHING_WEIGHT)
            between = _between(detached, problem.tiling.counts(0))
            groups += [
                (_Kind(), settled - detached),
                (_Kind(detached=True), detached - between),
                (_Kind(detached=True, between=True), between),
            ]
        return {strip: kind for kind, own in groups for strip in strips(own, problem.strip)}

    def _corrected(self, guess: Solution, workers: Workers, metric: Metric | None) -> Solution:
        """The solution of the whole system. It takes over the guess's arrays."""
        problem, settled = guess.problem, self.settled(guess.problem, metric)
        if not self.spaces.top or len(settled) == prod(problem.tiling.counts(0)):
            return guess
        share = np.clip(problem.smoothing / self.aids.typical_weight, EXACT_TOLERANCE, TOLERANCE)
        cycles = Cycles(problem, self.spaces, workers, metric, settled)
        correction, change = cycles.solve(cycles.residual(guess.stack), share * problem.amplitude)
        add(guess.stack, 1.0, correction)
        return _judged(guess, change)

    def _bounded(self, solution: Solution, workers: Workers, metric: Metric | None) -> Solution:
        """The best fit within the limits. It takes over the solution's arrays."""
        problem, stack = solution.problem, solution.stack
        assert problem.limits is not None
        limits, settled = problem.limits - problem.offset, self.settled(problem, metric)
        if not any(bounds.excess(values, limits).any() for values in stack):
            return solution
        # On large cells the coefficients can pass a limit that the surface keeps.
        if (finer := refined(solution)) and not bounds.excess(finer.stack[0], limits).any():
            return finer
        if settled:
            settled -= self._around_excess(stack[0], limits)
            workers.forget()
        cycles = Cycles(problem, self.spaces, workers, metric, settled)
        change = bounds.press_within(cycles, stack, limits, TOLERANCE * problem.amplitude)
        return replace(_judged(solution, change), pressed=True)

    def _around_excess(self, values: Array, limits: Array) -> set[Index]:
        """The finest tiles that pass a limit, and their neighbours."""
        finest = self.spaces.levels[0]
        passing = [
            t for t in finest.active if bounds.excess(finest.tile_values(t, values), limits).any()
        ]
        return {near for tile in passing for near in product(*((t - 1, t, t + 1) for t in tile))}


def _judged(solution: Solution, change: Array) -> Solution:
    """The solution with what its last change left above the tolerance, unless that is too much."""
    share = float(np.max(change / solution.problem.amplitude))
    if not share < FAILURE:
        raise np.linalg.LinAlgError(
            f"The tiles did not converge to one surface: it still changed by {share:.2g} of "
            "the values' half-range. Use a larger smoothing, spacing or halo."
        )
    return replace(solution, shortfall=max(solution.shortfall, share * (share > TOLERANCE)))


@dataclass(frozen=True)
class Pyramid:
    """The evidence of every level in this process, with its plan."""

    evidence: list[Sums]
    plan: Plan

    @classmethod
    def of(cls, problem: Problem, finest: Sums, n_jobs: int | None = 1) -> Self:
        evidence = [finest]

        def means_of(level: int) -> list[Array]:
            pieces = evidence[level].pieces()
            return thread_map(lambda load: problem.means(level, load()), pieces, n_jobs)

        means = means_of(0)
        counted = thread_map(partial(Census.of, problem, finest), means, n_jobs)
        plan = Plan(problem, Census.combined(counted))
        for level in range(problem.tiling.top):
            means = means_of(level) if level else means
            evidence.append(problem.coarser_evidence(level, means, n_jobs))
        return cls(evidence, plan)

    def workers(
        self, problem: Problem, n_jobs: int | None = 1, tick: Callable[[], object] = lambda: None
    ) -> Threads:
        return Threads(problem, self.plan.aids, self.evidence, n_jobs, tick)
