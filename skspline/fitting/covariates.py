"""Least squares with linear terms beside the spline.

With S the smoother and W the weights, the slopes that minimise the penalised sum of squares solve
C'W(I - S)C b = C'W(I - S)y. So the covariates C are fitted as further outputs, with the same
factorisations as y. Both sides then follow from the sums on the cells, with no further pass.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from skspline.fitting.clouds.batches import cloud_of
from skspline.fitting.clouds.cloud import Cloud, Reduction
from skspline.fitting.objective import Objective, Solved
from skspline.fitting.options import Choice
from skspline.fitting.points.rows import Points, column_ranges
from skspline.fitting.points.summary import Summary, spanning
from skspline.fitting.predictor import Predictor
from skspline.fitting.problem import Problem
from skspline.fitting.sectors.mosaic import Mosaic
from skspline.fitting.solver.levels import Plan
from skspline.fitting.solver.metric import Metric
from skspline.fitting.solver.products import products_with_data
from skspline.fitting.solver.solution import Solution
from skspline.fitting.solver.variation import Variation
from skspline.fitting.solver.workers import Workers
from skspline.fitting.trend import Trend
from skspline.support.arrays import Array, in_unit_box

# Parameters and slopes are settled in turn, until the slopes move by less than their own error.
MOST_ROUNDS = 3
# The share of a full search that is spent on parameters which only serve to find the slopes.
EFFORT = 0.5
# Times the mean weight. Without any smoothing, fine cells would take up the covariates too.
LEAST_SMOOTHING = 1e-5
# A covariate with less than this share of its variance left unexplained has only rounding left.
LEAST_SHARE = 1e-10
# Reweightings that bring least squares near to least absolute deviations.
ROBUST_STEPS = 30


def less_trend(cloud: Cloud, slopes: Array) -> Cloud:
    """The values less what slopes (n_outputs, n_covariates) explain, with the range at hand."""
    cloud = cloud.map(partial(_less_trend, slopes))
    return cloud.with_ranges(y_range=column_ranges(cloud.summary.rows.y, "y"))


def _less_trend(slopes: Array, points: Points) -> Points:
    return points.changed(y=points.y - points.covariates @ slopes.T)


def rough_slopes(objective: Objective, cloud: Cloud) -> Array:
    """For one output, from the rows at hand: near enough to choose parameters and find outliers."""
    summary, options = cloud.summary, objective.options
    rows, slopes = summary.rows, slopes_of_plane(summary, objective.loss.is_quadratic)
    if options.spacing is not None and rows.size < summary.size:
        spacing = options.spacing * (summary.size / rows.size) ** (1 / len(options.spacing))
        objective = replace(objective, options=replace(options, spacing=spacing, knots=None))
    sample = cloud_of(rows, cloud.n_jobs).with_ranges(x_range=summary.x_range)
    objective = objective.rough(EFFORT)
    for _ in range(MOST_ROUNDS):
        try:
            working = objective.settle(less_trend(sample, slopes))
            change = _solve_together(objective, working.cloud, working.choice).trend
        except ValueError:  # a sample may lack a rare class; the whole cloud is checked later
            break
        assert change is not None
        slopes = slopes + change.slopes
        is_linear = objective.loss.is_quadratic and not options.needs_search
        if is_linear or (change.slopes**2 <= np.diagonal(change.covariances[0])).all():
            break
    return slopes


def slopes_of_plane(summary: Summary, is_quadratic: bool) -> Array:
    """Those of a plane in the coordinates and the covariates."""
    rows, ranges = summary.rows, summary.covariate_range
    assert rows.covariates is not None
    scaled = in_unit_box(rows.covariates, ranges.T), in_unit_box(rows.X, summary.bounds)
    design = np.column_stack([*scaled, np.ones(rows.size)])
    values, weights = rows.y[:, 0] - np.median(rows.y), rows.counts
    solved = np.zeros(design.shape[1])
    for _ in range(1 if is_quadratic else ROBUST_STEPS):
        if not is_quadratic:  # least absolute deviations, with squares for the smaller half
            misses = abs(values - design @ solved)
            weights = rows.counts / np.maximum(misses, np.median(misses) or 1.0)
        weighted = design.T * weights
        solved = np.linalg.lstsq(weighted @ design, weighted @ values)[0]
    return solved[None, : ranges.shape[1]] / np.ptp(ranges, axis=0)


def with_least_smoothing(choice: Choice, summary: Summary) -> Choice:
    least = LEAST_SMOOTHING * float(summary.rows.counts.mean())
    return choice if choice.smoothing >= least else replace(choice, smoothing=least)


def solve_with_trend(
    objective: Objective, cloud: Cloud, choice: Choice, beside: Sequence[Reduction[Array]]
) -> Solved:
    """Like `Objective.solve`. The result's cloud has the values less the trend."""
    floored = with_least_smoothing(choice, cloud.summary)
    is_even = objective.options.weighting in (None, "uniform") and not any(choice.adaptation)
    if floored is choice and is_even:
        return _solve_together(objective, cloud, choice, beside)
    # These are no least squares with one penalty, so the slopes need a pass of their own.
    first = _solve_together(objective, cloud, replace(choice, anisotropy=False))
    return objective.solve(first.cloud, choice, beside)._replace(trend=first.trend)


def predictor_of(objective: Objective, cloud: Cloud, choice: Choice) -> Predictor:
    """The least-squares fit of one output, with the slopes of any covariates."""
    solve = partial(solve_with_trend, objective) if objective.covariates else objective.solve
    solved = solve(cloud, choice, ())
    spline = solved.solution.spline((), cloud.n_jobs)
    return Predictor(0.0, ((1.0, spline),), solved.trend.slopes if solved.trend else None)


def _solve_together(
    objective: Objective, cloud: Cloud, choice: Choice, beside: Sequence[Reduction[Array]] = ()
) -> Solved:
    summary, names, n_outputs = cloud.summary, objective.covariates, cloud.n_outputs
    choice = with_least_smoothing(choice, summary)
    objective = replace(objective, options=replace(objective.options, weighting="uniform"))
    wide = cloud.map(_with_covariates_as_outputs)
    wide = wide.with_ranges(y_range=np.hstack([summary.y_range, summary.covariate_range]))
    problem = objective.problem(wide, choice)
    centre = np.append(summary.bounds.mean(axis=1), problem.offset)
    passes: list[Reduction[Array]] = [
        Reduction("add moments", partial(_moments, centre), partial(np.sum, axis=0)),
        Reduction("find range", _value_range, spanning),
    ]
    with wide.summed(problem, [*passes, *beside]) as summed:
        moments, ranges, *results = summed.results
        _require_independent(moments, names, len(summary.bounds))
        squares = moments[-problem.n_outputs :, -problem.n_outputs :]
        solution = summed.solve(partial(_with_products, None))
        trend = _trend(solution, squares, summary, names)
        if choice.anisotropy:
            matrix = np.pad(_subtracting(trend.slopes), ((0, 0), (0, len(names))))
            solution = summed.solve(partial(_with_products, matrix))
            trend = _trend(solution, squares, summary, names)

    cloud = less_trend(cloud, trend.slopes)
    if summary.points is None:
        effects = summary.covariate_range[:, None] * trend.slopes
        widest = np.array([effects.max(axis=0), effects.min(axis=0)]).sum(axis=2)
        cloud = cloud.with_ranges(y_range=ranges[:, :n_outputs] - widest)
    solution = solution.recombined(_subtracting(trend.slopes), _like(problem, cloud.summary))
    return Solved(cloud, solution, results, trend)


def _with_products(
    steering: Array | None, plan: Plan, workers: Workers, n_jobs: int | None
) -> Solution:
    """The fit of all columns; if any, in the metric of the outputs that a matrix makes of them."""
    problem, metric = plan.problem, None
    if steering is not None:
        pilot = plan.solve(problem, workers, rough=True).recombined(steering, problem)
        metric = Metric(problem, plan.spaces, plan.occupancy, pilot.stack, n_jobs)
    solution = plan.solve(problem, workers, Variation(metric))
    return replace(solution, products=products_with_data(solution, workers))


def _with_covariates_as_outputs(points: Points) -> Points:
    assert points.covariates is not None
    return points.changed(y=np.hstack([points.y, points.covariates]), covariates=None)


def _value_range(points: Points) -> Array:
    return column_ranges(points.y, "y")


def _subtracting(slopes: Array) -> Array:
    """The matrix that takes values and covariates to the values less the trend."""
    return np.vstack([np.eye(len(slopes)), -slopes.T])


def _like(problem: Problem, summary: Summary) -> Problem:
    return replace(problem, offset=summary.offset, amplitude=summary.amplitude)


def _moments(centre: Array, points: Points) -> Array:
    design = np.column_stack([np.ones(points.size), np.hstack([points.X, points.y]) - centre])
    return (design.T * points.counts) @ design


def require_varying(summary: Summary, names: Sequence[str]) -> None:
    for name, (low, high) in zip(names, summary.covariate_range.T, strict=True):
        if high - low <= 4 * np.spacing(abs(high)):
            raise ValueError(
                f"The covariate {name} is constant: it is {low:g} at every point, so it has no "
                "slope. Leave it out."
            )


def _require_independent(moments: Array, names: Sequence[str], ndim: int) -> None:
    """Refuse a covariate that a plane in the coordinates, or the other covariates, stand for."""
    products = moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:]) / moments[0, 0]
    sizes = np.sqrt(np.maximum(np.diag(products), 1e-300))
    correlations, plane = products / np.outer(sizes, sizes), list(range(ndim))

    def is_explained(column: int, others: list[int]) -> bool:
        shared = correlations[others, column]
        inverse = np.linalg.pinv(correlations[np.ix_(others, others)], 1e-13)
        return bool(1 - shared @ inverse @ shared < LEAST_SHARE)

    first = len(products) - len(names)
    for column, name in enumerate(names, first):
        earlier = list(range(first, column))
        if is_explained(column, plane):
            raise ValueError(
                f"The covariate {name} is collinear with the coordinates: it is a plane in them, "
                "which the surface holds already. Leave it out."
            )
        if earlier and is_explained(column, plane + earlier):
            others = ", ".join(names[: len(earlier)])
            others += "" if is_explained(column, earlier) else " and the coordinates"
            raise ValueError(
                f"The covariate {name} is collinear with {others}, so their slopes cannot be told "
                "apart. Leave one out."
            )


def _trend(solution: Mosaic, squares: Array, summary: Summary, names: Sequence[str]) -> Trend:
    """From a solution for the values and then the covariates, Z, of which ``squares`` is Z'WZ."""
    problem, count = solution.problem, len(names)
    products = squares - solution.tally.products
    sizes = np.sqrt(np.maximum(np.diag(squares)[-count:], 1e-300))
    shares = products[-count:, -count:] / np.outer(sizes, sizes)
    least, directions = np.linalg.eigh((shares + shares.T) / 2)
    if least[0] < LEAST_SHARE:
        name = names[int(abs(directions[:, 0]).argmax())]
        raise ValueError(
            f"The covariate {name} is collinear with the surface, "
            "which can follow it exactly, so it has no slope of its own. Leave it out."
        )
    inverse = np.linalg.inv(shares) / np.outer(sizes, sizes)
    slopes = (inverse @ products[-count:, :-count]).T
    left = np.diag(products)[:-count] - (slopes * products[:-count, -count:]).sum(axis=1)
    noise = np.maximum(left, 0) / max(summary.size - count - len(summary.bounds) - 1, 1)
    covariances = noise[:, None, None] * (inverse + inverse.T) / 2
    smooth = solution.of_outputs(range(problem.n_outputs)[-count:]).spline((count,))
    return Trend(slopes, covariances, (smooth,))
