"""The coarse-to-fine solve in one process."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Self

from skspline._arrays import Array
from skspline._threads import thread_map
from skspline.fitting.problem import Problem
from skspline.fitting.solver.active_tiles import Occupancy, plan_tiles
from skspline.fitting.solver.tiles import Solved, extend_tile, solve_strip, strips
from skspline.fitting.solver.window import Stage
from skspline.fitting.sums.cell_sums import Evidence
from skspline.splines.tensor_product.grid import Index
from skspline.splines.tensor_product.hierarchy import Hierarchy
from skspline.splines.tensor_product.spline import TensorSpline


@dataclass(frozen=True)
class Solution:
    """The joined tiles of one fit."""

    problem: Problem
    hierarchy: Hierarchy
    occupancy: Occupancy
    n_fallbacks: int

    def spline(self, value_shape: tuple[int, ...], n_jobs: int | None = 1) -> TensorSpline:
        """The second stage: extend the inner coefficients, and lay all out for evaluation."""
        problem, hierarchy = self.problem, self.hierarchy
        if problem.domain is not None:
            keys = [key for key in hierarchy.tiles if key[0] == 0]
            values = thread_map(lambda key: extend_tile(problem, hierarchy, key[1]), keys, n_jobs)
            hierarchy = replace(hierarchy, tiles=hierarchy.tiles | dict(zip(keys, values)))  # noqa: B905
        return TensorSpline._of_hierarchy(hierarchy, problem.offset, value_shape)


def solve_tiles(
    stage: Stage,
    tiles: Sequence[Index],
    n_jobs: int | None = 1,
    tick: Callable[[], object] = lambda: None,
) -> tuple[Hierarchy, int]:
    """Some tiles of one round, and how many of them fell back on an altered problem."""

    def solve(strip: list[Index]) -> list[tuple[Index, Solved]]:
        results = solve_strip(stage, strip)
        for _ in strip:
            tick()
        return list(zip(strip, results, strict=True))

    results = dict(chain(*thread_map(solve, strips(stage.problem, tiles), n_jobs)))
    solved = {(stage.level, tile): results[tile][0] for tile in tiles}
    return replace(stage.guess, tiles=solved), sum(altered for _, altered in results.values())


@dataclass(frozen=True)
class Pyramid:
    """The evidence of every level, which serves any smoothing and tension on the same grid."""

    evidence: list[Evidence]
    occupancy: Occupancy
    plan: list[frozenset[Index]]

    @classmethod
    def of(cls, problem: Problem, finest: Evidence, n_jobs: int | None = 1) -> Self:
        evidence = [finest]

        def means_of(level: int) -> list[Array]:
            return thread_map(partial(problem.means, level), evidence[level].pieces(), n_jobs)

        means = means_of(0)
        occupied = thread_map(partial(Occupancy.of_means, problem.grid), means, n_jobs)
        occupancy = Occupancy.combined(occupied)
        plan = plan_tiles(problem, occupancy)
        for level in range(problem.tiling.top):
            means = means_of(level) if level else means
            evidence.append(problem.coarser_evidence(level, means, n_jobs))
        return cls(evidence, occupancy, plan)

    def count_solves(self, problem: Problem) -> int:
        return sum(len(tiles) * problem.sweeps(level) for level, tiles in enumerate(self.plan))

    def solve(
        self,
        problem: Problem,
        pilot: Hierarchy | None = None,
        n_jobs: int | None = 1,
        tick: Callable[[], object] = lambda: None,
    ) -> Solution:
        hierarchy, fallbacks = Hierarchy(problem.tiling, problem.n_outputs), 0
        for level, tiles in reversed(list(enumerate(self.plan))):
            for _ in range(problem.sweeps(level)):
                stage = Stage(problem, level, tiles, self.evidence[level], hierarchy, pilot)
                solved, altered = solve_tiles(stage, sorted(tiles), n_jobs, tick)
                hierarchy, fallbacks = hierarchy.updated([solved]), fallbacks + altered
        return Solution(problem, hierarchy, self.occupancy, fallbacks)
