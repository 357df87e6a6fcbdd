"""The whole first stage: settle each output alone, read the domain, and solve."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skspline.domains.footprint import Footprint
from skspline.domains.shapes import Box, Domain
from skspline.fitting import covariates, losses
from skspline.fitting.clouds import shapes_of_data
from skspline.fitting.clouds.cloud import Cloud
from skspline.fitting.gaps import Corridor, in_gaps, tamed
from skspline.fitting.measurements import Measurement
from skspline.fitting.objective import Objective, Solved, Working
from skspline.fitting.offsets import Offsets, levelled
from skspline.fitting.options import Choice, Options
from skspline.fitting.predictor import Predictor
from skspline.fitting.problem import Problem
from skspline.fitting.sectors.mosaic import Tally
from skspline.fitting.solver.solution import Solution
from skspline.fitting.surplus import surplus_of
from skspline.fitting.trend import Trend
from skspline.fitting.tuning.outliers import Threshold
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
    trend: Trend | None = None
    offsets: Offsets | None = None
    measurement: Measurement | None = None
    surplus: Array | None = None  # if there are errors, and limits that changed the fit


class _Output(NamedTuple):
    """One output, with all that is settled before its last solve."""

    number: int
    objective: Objective
    working: Working  # its cloud has the values less what the slopes explain
    family: Cloud  # the outputs that have the same rows
    column: int  # among those
    offsets: Offsets | None

    def sharing_key(self) -> Hashable:
        """Outputs with the same key have the same matrix."""
        choice = self.working.choice
        if choice.anisotropy or self.offsets or not self.objective.loss.is_quadratic:
            return self.number
        return id(self.family), choice.key


def fit_cloud(
    cloud: Cloud,
    options: Sequence[Options],
    domain: Domain | str | None,
    uncertainty: bool | None = None,
    covariate_names: Sequence[str] = (),
) -> list[FirstStage]:
    """One stage for all outputs if they came out alike, and otherwise one for each.

    ``options`` are those of each output. The domain is a shape, one to read off the points ("hull",
    "data"), or their box. With ``uncertainty`` None, only a small cloud keeps what its errors need.
    """
    summary, shape = cloud.summary, domain if isinstance(domain, Domain) else None
    if options[0].spacing is not None:
        # Refuse an impossible request before any search.
        request = Choice(options[0].spacing, 1.0, 0.0)
        replace(options[0], limits=None).problem(request, summary, summary.bounds, shape)
    if shape is not None:
        cloud = shapes_of_data.require_inside(cloud, shape)
    options[0].require_lines_near((shape or Box(summary.bounds)).bounds)

    with single_blas_thread():
        loss, land = losses.named(options[0].loss), options[0].land(shape, summary.bounds)
        objectives = [Objective(loss, own, land, tuple(covariate_names)) for own in options]
        outputs = list(_settled(cloud, objectives))
        if isinstance(domain, str):
            finest = min((own.working.choice.spacing for own in outputs), key=np.prod)
            shape = shapes_of_data.shape_of(cloud, domain, finest)
            land = options[0].land(shape, summary.bounds)
        groups = defaultdict(list)
        for output in outputs:
            output = output._replace(objective=replace(output.objective, land=land))
            if options[0].faults is not None or options[0].breaklines is not None:
                output = _on_enough_cells(output) or output
            groups[output.sharing_key()].append(output)

        is_whole = len(groups) == 1 and not any(summary.gaps)
        ending = _Ending(shape or Box(summary.bounds), uncertainty)
        ending = replace(ending, value_shape=cloud.value_shape) if is_whole else ending
        stages = dict(pair for group in groups.values() for pair in ending.stages(group))
    return [stages[number] for number in sorted(stages)]


def _settled(cloud: Cloud, objectives: Sequence[Objective]) -> Iterator[_Output]:
    families = defaultdict(list)
    for number, gaps in enumerate(cloud.summary.gaps):
        families[gaps].append(number)
    for numbers in families.values():
        family = cloud.of_outputs(numbers)
        covariates.require_varying(family.summary, objectives[0].covariates)
        for column, number in enumerate(numbers):
            objective, own, offsets = objectives[number], family.of_outputs([column]), None
            options = objective.loss.admitted(objective.options, own.summary)
            objective = replace(objective, options=options)
            if options.offsets:
                own, offsets = levelled(objective, own)
            if objective.covariates and not objective.loss.fits_covariates:
                slopes = covariates.rough_slopes(objective, own)
                working = objective.settle(covariates.less_trend(own, slopes))
                working = working._replace(slopes=slopes)
            else:
                working = objective.settle(own)
            if objective.covariates and objective.options.smoothing is None:
                choice = covariates.with_least_smoothing(working.choice, own.summary)
                working = working._replace(choice=choice)
            yield _Output(number, objective, working, family, column, offsets)


def _on_enough_cells(output: _Output) -> _Output | None:
    """With the best choice on more cells, if its own are too few and may be changed."""
    objective, (cloud, choice, *_) = output.objective, output.working
    options, land = objective.options, objective.land
    extent = np.ptp(cloud.summary.bounds if land is None else land.bounds, axis=1)
    lacking = LEAST_CELLS[len(extent) - 1] / max((extent / choice.spacing).max(), 1)
    if options.spacing is not None or options.smoothing == 0 or lacking <= 1 + 1e-9:
        return None
    if output.working.iteration is not None:  # its cloud is no least-squares problem yet
        return output._replace(working=output.working._replace(choice=choice.on_cells(1 / lacking)))
    finer = replace(objective, options=replace(options, spacing=choice.spacing / lacking))
    return output._replace(
        working=output.working._replace(choice=finer.choose(cloud, estimate=True))
    )


def _joined(group: Sequence[_Output]) -> _Output:
    """Outputs that have the same matrix, as one with several columns."""
    first = group[0]
    if len(group) == 1:
        return first
    cloud = first.family.of_outputs([own.column for own in group])
    if (slopes := _side_by_side([own.working.slopes for own in group], axis=0)) is not None:
        cloud = covariates.less_trend(cloud, slopes)
    limits = _side_by_side([own.objective.options.limits for own in group], axis=1)
    objective = replace(first.objective, options=replace(first.objective.options, limits=limits))
    errors = _side_by_side([own.working.choice.cv_error for own in group], axis=0)
    working = Working(cloud, replace(first.working.choice, cv_error=errors), slopes=slopes)
    return first._replace(objective=objective, working=working)


def _side_by_side(parts: Sequence[Array | None], axis: int) -> Array | None:
    known = [part for part in parts if part is not None]
    return np.concatenate(known, axis) if len(known) == len(parts) else None


@dataclass(frozen=True)
class _Ending:
    """From settled outputs to their stages."""

    domain: Domain
    uncertainty: bool | None
    value_shape: tuple[int, ...] | None = None  # if one group has all outputs, and may stay whole

    def stages(self, group: Sequence[_Output]) -> Iterator[tuple[int, FirstStage]]:
        """Solve outputs that share a matrix. Each stage has the number of its first output."""
        joint = _joined(group)
        if (iteration := joint.working.iteration) is not None:
            joint = joint._replace(working=iteration.finish(joint.objective, joint.working.choice))
        solved, footprint = self._solve(joint)
        if solved.solution.tally.pressed and any(finer := [_on_enough_cells(own) for own in group]):
            ending = replace(self, value_shape=None) if len(group) > 1 else self
            for own, on_more_cells in zip(group, finer, strict=True):
                yield from ending.stages([on_more_cells or own])
            return
        warn_of_doubts(solved.solution.tally)
        if self.value_shape is not None and (
            stage := self._stage(joint, solved, footprint, self.value_shape)
        ):
            yield joint.number, stage
            return
        for column, own in enumerate(group):
            stage = self._stage(
                own if len(group) > 1 else joint, solved.of_output(column), footprint, ()
            )
            assert stage is not None
            yield own.number, replace(stage, n_fallbacks=0) if column else stage

    def _solve(self, output: _Output) -> tuple[Solved, Footprint]:
        objective, (cloud, choice, *_) = output.objective, output.working
        points, grid = cloud.summary.points, objective.problem(cloud, choice).grid
        raster = None if points else shapes_of_data.footprint_grid(grid)
        beside, marks = [shapes_of_data.presence(raster)] if raster else [], []
        if (positions := output.working.positions) is not None:
            beside, marks = [], list(map(positions.reduce, beside))
        if objective.covariates:
            solved = covariates.solve_with_trend(objective, cloud, choice, beside)
        else:
            is_read_again = self.uncertainty or objective.options.limits is not None
            if self.value_shape is not None and not (is_read_again or output.working.clearance):
                cloud = replace(cloud, holder=cloud.holder.for_last_pass())
            solved = objective.solve(cloud, choice, beside)
        if points:
            return solved, Footprint.of_sites(points.X)
        if raster:
            return solved, shapes_of_data.marked_footprint(raster, (marks or solved.results)[0])
        return solved, solved.solution.footprint()

    def _stage(
        self, output: _Output, solved: Solved, footprint: Footprint, value_shape: tuple[int, ...]
    ) -> FirstStage | None:
        """None if there are several outputs, and one must be tamed, which would change the rest."""
        options, working, trend = output.objective.options, output.working, solved.trend
        choice = working.choice
        if trend is not None and working.slopes is not None:
            trend = replace(trend, slopes=working.slopes + trend.slopes)
        cloud = replace(solved.cloud, value_shape=value_shape)
        solution = replace(solved.solution, is_result=True)
        spline = solution.spline(value_shape, cloud.n_jobs)
        values = options.value_range(cloud.summary)
        if working.clearance is not None:
            lift = working.clearance(
                Predictor(0.0, ((1.0, spline),), trend.slopes if trend else None)
            )
            spline = solution.map(partial(_raised, lift)).spline(value_shape, cloud.n_jobs)
        corridor = working.corridor or Corridor.of(values, solution.problem)
        # Only without tension is the surface meant to go on like a plane.
        may_tame = choice.smoothing and options.tension != 0 and not working.clearance
        strays = corridor.strays(spline, self.domain) if may_tame else np.empty(0)
        # Between the points, parameters that were all given mean just what they say.
        if len(strays) and (
            options.needs_search
            or options.tension == TOKEN_TENSION
            or in_gaps(strays, footprint, solution.problem.grid.step)
        ):
            if cloud.n_outputs > 1:
                return None
            choice = replace(choice, tension=choice.tension or TOKEN_TENSION)
            error = None if output.objective.loss.link else choice.cv_error
            spline = tamed(solution, spline, corridor, self.domain, footprint, error)

        errors, surplus, limits = None, None, solution.problem.limits
        is_wanted = self.uncertainty or (self.uncertainty is None and cloud.summary.points)
        if is_wanted and not working.clearance:
            errors = Errors.of(cloud, solution, footprint, working.dispersion)
            if limits is not None and solution.tally.pressed and working.dispersion is None:
                surplus = surplus_of(cloud, spline, limits)
        return FirstStage(
            spline,
            self.domain,
            values,
            footprint,
            choice,
            solution.problem,
            solution.tally.n_fallbacks,
            working.threshold,
            errors,
            trend,
            output.offsets,
            working.measurement,
            surplus,
        )


def _raised(lift: float, solution: Solution) -> Solution:
    return replace(solution, stack=[values + lift for values in solution.stack])


def warn_of_doubts(tally: Tally) -> None:
    if tally.shortfall:
        warn(
            "The tiles did not quite converge to one surface: it still changed by "
            f"{tally.shortfall:.2g} of the values' half-range. Use a larger smoothing or halo.",
            RuntimeWarning,
        )
    if tally.n_empty_parts:
        warn(
            f"{tally.n_empty_parts} part(s) of the domain, cut off by water or by faults, hold "
            "no points. Each is level, at the value of the nearest data.",
            RuntimeWarning,
        )
