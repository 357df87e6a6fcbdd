"""The solves of one fit: a pilot, the penalty that follows from it, and what the result shows."""

from dataclasses import replace
from itertools import chain

from skspline.fitting.adaptive.lakes import Lakes
from skspline.fitting.adaptive.steps import strips_with_steps, without_ringing
from skspline.fitting.adaptive.stiffness import Stiffness
from skspline.fitting.problem import Problem
from skspline.fitting.solver.levels import Plan
from skspline.fitting.solver.metric import Metric
from skspline.fitting.solver.solution import Solution
from skspline.fitting.solver.variation import EVEN, Variation
from skspline.fitting.solver.workers import Workers


def solve_adapted(
    plan: Plan,
    problem: Problem,
    workers: Workers,
    anisotropic: bool,
    n_jobs: int | None,
    pilot: Solution | None = None,
) -> Solution:
    """The fit with the problem's adaptation. The ``pilot`` is the plain one, if that is at hand."""
    adaptation, unbounded = problem.adaptation, replace(problem, limits=None)
    variation = EVEN
    if anisotropic or adaptation.usual_bending:
        pilot = pilot or plan.solve(unbounded, workers, rough=True)
        if anisotropic:
            metric = Metric(problem, plan.spaces, plan.occupancy, pilot.stack, n_jobs)
            variation = replace(variation, metric=metric)
    if pilot and adaptation.usual_bending:
        stiffness = Stiffness(pilot, plan.occupancy, adaptation.usual_bending, n_jobs)
        variation = replace(variation, stiffness=stiffness)

    solution = pilot if pilot and variation is EVEN else plan.solve(problem, workers, variation)
    if adaptation.lakes and problem.grid.ndim == 2 and not problem.trial:
        solution = _with_level_lakes(solution, plan, problem, workers, variation)
    if adaptation.least_step and solution.spaces is plan.spaces:
        suspects = strips_with_steps(solution, adaptation.least_step)
        # Ringing just beyond a sector's edge counts too.
        plan.solve_beside(solution, workers, variation, chain(*suspects))
        solution = without_ringing(solution, workers, adaptation.least_step, suspects)
    return solution


def _with_level_lakes(
    solution: Solution, plan: Plan, problem: Problem, workers: Workers, variation: Variation
) -> Solution:
    """Each output that sank into lakes is solved again."""
    if solution.spaces is not plan.spaces:  # finer cells have shown that it keeps its bounds
        fit = replace(
            plan.solve(replace(problem, limits=None), workers, variation), problem=problem
        )
    else:
        fit = solution
    for output, lakes in enumerate(Lakes.of_each_output(fit, plan.occupancy)):
        if lakes is None:
            continue
        taut = replace(variation, tension=lakes)
        level = plan.amended(fit, workers, taut, lakes.tiles(problem.tiling.size))
        if problem.n_outputs > 1 and level.spaces is solution.spaces:
            for own, earlier in zip(level.stack, solution.stack, strict=True):
                earlier[:, output] = own[:, output]
            level = replace(level, stack=solution.stack)
        solution = level
    return solution
