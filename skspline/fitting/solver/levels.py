"""The whole solve: a first guess from coarse to fine, correction cycles, and the limits."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from skspline.fitting.problem import Problem
from skspline.fitting.solver import bounds, panels, tiles
from skspline.fitting.solver.active_tiles import SEEN_RINGS, border_of, plan_tiles
from skspline.fitting.solver.breaklines import line_evidence
from skspline.fitting.solver.census import Census, LooseParts
from skspline.fitting.solver.cycles import Cycles, add
from skspline.fitting.solver.density import Density
from skspline.fitting.solver.frames import Frame, Strip, own_box
from skspline.fitting.solver.refinement import refined
from skspline.fitting.solver.schedule import Schedule, Treatment, neighbourhood
from skspline.fitting.solver.solution import Solution
from skspline.fitting.solver.spaces import Spaces, Stack
from skspline.fitting.solver.variation import EVEN, Variation
from skspline.fitting.solver.workers import KEPT_BYTES, Aids, Job, Threads, Workers
from skspline.fitting.sums.cell_sums import Sums
from skspline.splines.tensor_product.grid import Index
from skspline.splines.tensor_product.sector import Sector
from skspline.support.arrays import Array
from skspline.support.threads import thread_map

# The cycles stop at a change of this share of the values' half-range, and what is left is several
# times smaller. With next to no smoothing the data are exact, and deserve up to the second figure.
TOLERANCE = 1e-4
EXACT_TOLERANCE = 1e-8
# On high ground with little noise, that share is more than the noise. A search of a large cloud
# sets the least step by its errors, and this much of it is about a twelfth of their RMSE.
STEP_TOLERANCE = 1 / 300
# A pilot may stop at a change so many times as large, which mostly spares it a cycle. At 300 its
# seams show in the metric, where there is little noise.
ROUGHNESS = 10
# A change that stays above this share is no result at all.
FAILURE = 1e-2


class Plan:
    """What is solved where. It serves any smoothing and tension on the same grid.

    For a ``sector``, the census is that of the data around it, and ``loose`` that of all data.
    """

    def __init__(
        self,
        problem: Problem,
        census: Census,
        sector: Sector | None = None,
        loose: LooseParts | None = None,
    ) -> None:
        self.problem, self.data, self.sector = problem, census.occupancy, sector
        seen = sector and sector.widened(SEEN_RINGS)
        lines = line_evidence(problem, seen)
        if lines:
            more = Census.of_cells(problem, lines[0].cell_means()) if sector else None
            census = Census.combined([census, more or Census.of_lines(problem, lines[0])])
        self.occupancy = census.occupancy
        self.tiles = plan_tiles(problem, self.occupancy, sector)
        border = border_of(problem, self.tiles[0])
        loose = loose if sector else census.loose_parts(problem)
        self.aids = Aids(self.data.typical_weight, lines, loose, border)
        self.density = Density(problem, self.data, self.tiles, seen)

    @cached_property
    def spaces(self) -> Spaces:
        """A search prices many plans that it never solves."""
        return Spaces(self.problem, self.tiles, self.sector)

    def solve(
        self,
        problem: Problem,
        workers: Workers,
        variation: Variation = EVEN,
        *,
        rough: bool = False,
    ) -> Solution:
        """A ``rough`` solve is good enough for a pilot."""
        stiffening = variation.stiffening
        schedule = Schedule(problem, self.spaces, self.density, stiffening, rough, self.sector)
        workers.forget()
        stack, fallbacks = self._first_guess(schedule, workers, variation)
        empty = 0 if self.aids.loose is None else int(self.aids.loose.empty.sum())
        solution = Solution(problem, self.spaces, stack, self.data, fallbacks, n_empty_parts=empty)
        if problem.smoothing and not problem.trial:
            solution = self._corrected(solution, schedule, workers, variation)
            if problem.limits is not None:
                solution = self._bounded(solution, schedule, workers, variation)
        workers.forget()
        return solution

    def amended(
        self, solution: Solution, workers: Workers, variation: Variation, tiles: set[Index]
    ) -> Solution:
        """The solution for a penalty that differs from its own only on some finest tiles."""
        problem = solution.problem
        if problem.limits is not None or not self.spaces.top:
            return self.solve(problem, workers, variation)
        schedule = Schedule(
            problem,
            self.spaces,
            self.density,
            variation.stiffening,
            False,
            self.sector,
            frozenset(tiles),
        )
        guess = replace(solution, stack=[values.copy() for values in solution.stack])
        solution = self._corrected(guess, schedule, workers, variation)
        workers.forget()
        return solution

    def solve_beside(
        self, solution: Solution, workers: Workers, variation: Variation, tiles: Iterable[Index]
    ) -> None:
        """Give a first guess to the neighbours of some tiles that a sector has left unsolved."""
        if self.sector is None:
            return
        where = solution.problem, self.spaces, self.density
        schedule = Schedule(*where, variation.stiffening, False, self.sector)
        if unsolved := frozenset(neighbourhood(tiles) - schedule.needed):
            schedule = replace(schedule, only=unsolved)
            self._guess_level(schedule, workers, variation, 0, solution.stack[0])
            workers.forget()

    def _first_guess(
        self, schedule: Schedule, workers: Workers, variation: Variation
    ) -> tuple[Stack, int]:
        """Each level's tiles, solved once against the level above; and how many were altered."""
        spaces = self.spaces
        stack = [np.zeros((spaces.levels[-1].size, schedule.problem.n_outputs))]
        fallbacks = self._guess_level(schedule, workers, variation, spaces.top, stack[0])
        for level in reversed(range(spaces.top)):
            stack.insert(0, spaces.subdivided(level, stack[0]))
            fallbacks += self._guess_level(schedule, workers, variation, level, stack[0])
        return stack, fallbacks

    def _guess_level(
        self,
        schedule: Schedule,
        workers: Workers,
        variation: Variation,
        level: int,
        values: Array,
    ) -> int:
        problem, space, fallbacks = schedule.problem, self.spaces.levels[level], 0

        def job(treatments: dict[Strip, Treatment], strip: Strip) -> Job:
            frame = Frame.around(problem, level, strip, treatments[strip].margins)
            rows, own = space.rows(frame), variation.on(level, frame)
            return Job(strip, values[rows], own, space.free[rows], **treatments[strip]._asdict())

        in_strips, in_panels = schedule.guesses(level)
        # Panels are final, and so go first: they give the strips beside them better rims.
        for task, own in ((panels.first_guess, in_panels), (tiles.first_guess, in_strips)):
            results = workers.map(task, level, list(own), partial(job, own)) if own else []
            for strip, (solved, altered) in zip(own, results, strict=True):
                box = own_box(problem, level, strip)
                rows = space.box_rows(*box).ravel() if own is in_panels else space.owned_rows(*box)
                values[rows] = solved
                fallbacks += altered * len(strip)
        return fallbacks

    def _corrected(
        self, guess: Solution, schedule: Schedule, workers: Workers, variation: Variation
    ) -> Solution:
        """The solution of the whole system. It takes over the guess's arrays."""
        problem, settled = guess.problem, schedule.settled
        if not schedule.needs_cycles:
            return guess
        share = np.clip(problem.smoothing / self.aids.typical_weight, EXACT_TOLERANCE, TOLERANCE)
        tolerance = share * problem.amplitude
        if least_step := problem.adaptation.least_step:
            tolerance = np.minimum(tolerance, STEP_TOLERANCE * least_step)
        tolerance *= ROUGHNESS if schedule.rough else 1
        cycles = Cycles(
            problem, self.spaces, workers, variation, settled, schedule.margins, keep=schedule.keeps
        )
        load = cycles.residual(guess.stack)
        if schedule.is_filled:
            # The least eigenvalue of the B-splines' Gram matrix bounds the change that is due.
            gram = (2 * (2 / np.pi) ** (2 * problem.grid.degree + 2)) ** problem.grid.ndim
            excess = abs(load[0]) >= tolerance * gram * self.aids.typical_weight
            finest = self.spaces.levels[0]
            due = [tile for tile in finest.active if finest.tile_values(tile, excess).any()]
            if not due:
                return guess
            if len(quiet := finest.active - neighbourhood(due) - settled) > len(due):
                workers.forget()
                cycles = replace(cycles, settled=settled | quiet)
                load = cycles.residual(guess.stack)
        correction, change = cycles.solve(load, tolerance)
        add(guess.stack, 1.0, correction)
        return guess if schedule.rough else _judged(guess, change)

    def _bounded(
        self, solution: Solution, schedule: Schedule, workers: Workers, variation: Variation
    ) -> Solution:
        """The best fit within the limits. It takes over the solution's arrays."""
        problem, stack = solution.problem, solution.stack
        assert problem.limits is not None
        limits, settled = problem.limits - problem.offset, schedule.settled
        if not any(bounds.excess(values, limits).any() for values in stack):
            return solution
        # On large cells the coefficients can pass a limit that the surface keeps.
        if (finer := refined(solution)) and not bounds.excess(finer.stack[0], limits).any():
            return finer
        if settled:
            settled -= self._around_excess(stack[0], limits) & schedule.needed
            workers.forget()
        cycles = Cycles(problem, self.spaces, workers, variation, settled)
        change = bounds.press_within(cycles, stack, limits, TOLERANCE * problem.amplitude)
        return replace(_judged(solution, change), pressed=True)

    def _around_excess(self, values: Array, limits: Array) -> set[Index]:
        """The finest tiles that pass a limit, and their neighbours."""
        finest = self.spaces.levels[0]
        passing = [
            t for t in finest.active if bounds.excess(finest.tile_values(t, values), limits).any()
        ]
        return neighbourhood(passing)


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
    def of(
        cls,
        problem: Problem,
        finest: Sums,
        n_jobs: int | None = 1,
        sector: Sector | None = None,
        loose: LooseParts | None = None,
    ) -> Self:
        evidence = [finest]

        def means_of(level: int) -> list[Array]:
            pieces = evidence[level].pieces()
            return thread_map(lambda load: problem.means(level, load()), pieces, n_jobs)

        means = means_of(0)
        count = partial(Census.of_cells, problem) if sector else partial(Census.of, problem, finest)
        counted = thread_map(count, means, n_jobs)
        plan = Plan(problem, Census.combined(counted), sector, loose)
        for level in range(problem.tiling.top):
            means = means_of(level) if level else means
            evidence.append(problem.coarser_evidence(level, means, n_jobs))
        return cls(evidence, plan)

    def workers(
        self, problem: Problem, n_jobs: int | None = 1, room: float = KEPT_BYTES
    ) -> Threads:
        return Threads(problem, self.plan.aids, self.evidence, n_jobs, room=room)
