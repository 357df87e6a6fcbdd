"""The whole first stage: choose the parameters, settle the domain, solve."""

from dataclasses import dataclass, replace

import numpy as np

from skspline.domains.footprint import Footprint
from skspline.domains.shapes import Box, Domain
from skspline.fitting.gaps import Corridor, in_gaps, tamed
from skspline.fitting.options import Choice, Options
from skspline.fitting.points import shapes_of_data
from skspline.fitting.points.cloud import Cloud
from skspline.fitting.problem import Problem
from skspline.fitting.solver.solution import Solution
from skspline.fitting.tuning.choose import choose
from skspline.fitting.tuning.outliers import Threshold
from skspline.fitting.tuning.robust import screen
from skspline.fitting.uncertainty.errors import Errors
from skspline.splines.tensor_product.spline import TensorSpline
from skspline.support.arrays import Array
from skspline.support.threads import single_blas_thread
from skspline.support.warn import warn

# Reported in place of no tension when the surface had to be tamed, so that passing it back does the
# same. It changes nothing else.
TOKEN_TENSION = 1e-20
# By dimension, the cells along the longest side that an automatic spacing must give where there
# are faults, or bounds that bind. Validation at the points sees too little of what larger cells do
# to the lines, and judges the fit without the bounds.
LEAST_CELLS = (256, 40, 12, 4)


@dataclass(frozen=True)
class FirstStage:
    """A finished first stage."""

    spline: TensorSpline
    domain: Domain
    value_range: Array
    footprint: Footprint | None
    choice: Choice
    problem: Problem
    n_fallbacks: int
    outlier_threshold: Threshold | None = None
    errors: Errors | None = None


def fit_cloud(
    cloud: Cloud, options: Options, domain: Domain | str | None, uncertainty: bool | None = None
) -> FirstStage:
    """Fit on a shape, on one read off the points ("hull", "data"), or on their bounding box.

    If ``uncertainty`` is None, only a small cloud keeps what its errors need.
    """
    summary = cloud.summary
    shape = domain if isinstance(domain, Domain) else None
    if options.spacing is not None:
        # Refuse an impossible request before any search.
        options.problem(Choice(options.spacing, 1.0, 0.0), summary, summary.bounds, shape)
    if shape is not None:
        cloud = shapes_of_data.require_inside(cloud, shape)
    options.require_lines_near((shape or Box(summary.bounds)).bounds)

    with single_blas_thread():
        inliers, threshold, land = cloud, None, options.land(shape, summary.bounds)
        if options.loss == "squared":
            choice = choose(cloud, options, land)
        else:
            inliers, choice, threshold = screen(cloud, options, land, hurried=domain is not None)
        if isinstance(domain, str):
            shape = shapes_of_data.shape_of(cloud, domain, choice.spacing)
            land = options.land(shape, summary.bounds)
        if options.faults is not None or options.breaklines is not None:
            choice = _on_enough_cells(inliers, options, land, choice)
        read_again = uncertainty or options.limits is not None
        solved = inliers if read_again else inliers.for_last_solve()
        problem, solution, footprint = _solve(solved, options, land, choice)
        if (
            solution.pressed
            and (finer := _on_enough_cells(inliers, options, land, choice)) is not choice
        ):
            choice, (problem, solution, footprint) = finer, _solve(inliers, options, land, finer)
        warn_of_doubts(solution)

        shape, values = shape or Box(summary.bounds), options.value_range(inliers.summary)
        spline, corridor = solution.spline(cloud.value_shape, cloud.n_jobs), Corridor(values)
        # Only without tension is the surface meant to go on like a plane.
        strays = corridor.strays(spline, shape) if choice.smoothing and options.tension != 0 else ()
        # Between the points, parameters that were all given mean just what they say.
        if len(strays) and (
            options.needs_search
            or options.tension == TOKEN_TENSION
            or in_gaps(np.asarray(strays), footprint, problem.grid.step)
        ):
            choice = replace(choice, tension=choice.tension or TOKEN_TENSION)
            spline = tamed(solution, spline, corridor, shape, footprint, choice.cv_error)

        errors, occupancy = None, solution.occupancy
        if summary.points and uncertainty is not False:
            points = inliers.reweight(summary.points)
            errors = Errors.of_points(problem, occupancy, points, cloud.value_shape)
        elif uncertainty:
            errors = Errors.of_cloud(
                problem, occupancy, footprint, inliers, spline, choice.cv_error
            )
    fallbacks = solution.n_fallbacks
    return FirstStage(
        spline, shape, values, footprint, choice, problem, fallbacks, threshold, errors
    )


def _on_enough_cells(cloud: Cloud, options: Options, land: Domain | None, choice: Choice) -> Choice:
    """The choice itself, or if its cells are too few and may be changed, the best on more."""
    extent = np.ptp(cloud.summary.bounds if land is None else land.bounds, axis=1)
    lacking = LEAST_CELLS[len(extent) - 1] / max((extent / choice.spacing).max(), 1)
    if options.spacing is not None or options.smoothing == 0 or lacking <= 1:
        return choice
    return choose(cloud, replace(options, spacing=choice.spacing / lacking), land, estimate=True)


def _solve(
    cloud: Cloud, options: Options, land: Domain | None, choice: Choice
) -> tuple[Problem, Solution, Footprint]:
    summary = cloud.summary
    problem = options.problem(choice, summary, summary.bounds, land)
    raster = None if summary.points else shapes_of_data.footprint_grid(problem.grid)
    beside = shapes_of_data.presence(raster) if raster else None
    solution, marks = cloud.solve(problem, choice.anisotropy, beside)
    if summary.points:
        return problem, solution, Footprint.of_sites(summary.points.X)
    if raster:
        return problem, solution, shapes_of_data.marked_footprint(raster, marks)
    return problem, solution, solution.occupancy.footprint(problem.grid)


def warn_of_doubts(solution: Solution) -> None:
    if solution.shortfall:
        _warn(
            "The tiles did not quite converge to one surface: it still changed by "
            f"{solution.shortfall:.2g} of the values' half-range. Use a larger smoothing or halo."
        )
    if solution.n_empty_parts:
        _warn(
            f"{solution.n_empty_parts} part(s) of the domain, cut off by water or by faults, hold "
            "no points. Each is level, at the value of the nearest data."
        )


def _warn(message: str) -> None:
    warn(message, RuntimeWarning)
