"""Fitting the steps of a series, with parameters and errors that are pooled over them."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from skspline.coordinates.series import Series
from skspline.domains.footprint import Footprint
from skspline.domains.shapes import Domain
from skspline.fitting import losses
from skspline.fitting.clouds import shapes_of_data
from skspline.fitting.clouds.batches import in_this_process
from skspline.fitting.clouds.cloud import Cloud, Reduction
from skspline.fitting.first_stage import TOKEN_TENSION
from skspline.fitting.options import Choice, Options
from skspline.fitting.points.rows import Points
from skspline.fitting.problem import Adaptation
from skspline.fitting.tuning import density
from skspline.fitting.tuning.choose import FEW_SITES, TOO_FEW_SITES
from skspline.fitting.tuning.pooled import best_for_all, middle_choice
from skspline.fitting.uncertainty import pooled
from skspline.model.model import Model
from skspline.model.parameters import is_likelihood
from skspline.model.settings import Settings
from skspline.splines.blank import BlankSpline
from skspline.support.arrays import Array, spread_over
from skspline.support.progress import progress
from skspline.support.threads import single_blas_thread, thread_map

# Steps that are searched alone: as many as hold so many rows, within these limits. A larger step's
# own search is more to be trusted.
SEARCHED_ROWS, FEWEST_SEARCHED, MOST_SEARCHED = 10_000, 3, 7
# Steps of few sites, which are cheap to validate together: so many rows, and so many steps at most.
JUDGED_ROWS, MOST_JUDGED = 4_000, 40
# A smaller step is fitted mostly in Python, where threads only wait for each other.
LEAST_THREADED_ROWS = 2_000
# Fewer rows than this leave a dispersion uncertain by more than a third.
LEAST_FOR_DISPERSION = 20

Fit: TypeAlias = Callable[[Cloud, Sequence[Options], Domain | str | None, Settings], Model]


def fit_series(
    cloud: Cloud,
    options: Sequence[Options],
    domain: Domain | str | None,
    settings: Settings,
    fit: Fit,
) -> Model:
    """A stack of what ``fit`` makes of each step. ``options`` are those of each output."""
    series = settings.labels.series
    assert series is not None
    census = cloud.reduce(Reduction("count steps", partial(_Census.of, series), _Census.combined))
    sizes, telling = census.sizes, census.telling_sizes()
    # Slopes need more rows than a plane does.
    n_slopes = len(settings.covariate_names)
    least = len(cloud.summary.bounds) + n_slopes + 2 if n_slopes else 1
    lack = "too few values for the covariates" if n_slopes else "no values"
    if not (sizes >= least).reshape(len(series.names), -1).any(axis=1).all():
        raise ValueError(f"There is nothing to fit: all the steps of a variable have {lack}.")
    series.warn_of_empty(np.flatnonzero(sizes < least).tolist(), lack)
    variables = [
        [k for k in range(first, first + series.n_steps) if sizes[k] >= least]
        for first in range(0, series.n_outputs, series.n_steps)
    ]

    shape = domain if isinstance(domain, Domain) else None
    if shape is not None:
        cloud = shapes_of_data.require_inside(cloud, shape)
    quiet = replace(settings, verbose=0)
    steps = _Steps(in_this_process(cloud, 1), series, sizes, shape, quiet, fit, settings.verbose)
    options, errors = list(options), {}
    for outputs in variables:
        if options[outputs[0]].needs_search and not settings.by_output:
            choice = steps.pooled_choice(
                [k for k in outputs if telling[k]] or outputs, options[outputs[0]]
            )
            for output in outputs:
                options[output], errors[output] = _fixed(options[output], choice), choice.cv_error
    if isinstance(domain, str):
        spacings = [own.spacing for own in options if own.spacing is not None]
        finest = min(spacings or [np.ones(len(cloud.summary.bounds))], key=np.prod)
        steps = replace(steps, domain=shapes_of_data.shape_of(cloud, domain, finest))

    models = []
    for number, outputs in enumerate(variables):
        fitted = steps.fitted("fit steps", [(output, options[output]) for output in outputs])
        fitted = [_with_cv_error(own, errors.get(outputs[0])) for own in fitted]
        if is_likelihood(settings.options):
            fitted = _with_borrowed_dispersion(fitted, telling[outputs])
        else:
            fitted = _with_pooled_errors(fitted)
        found, blank = dict(zip(outputs, fitted, strict=True)), _blank(fitted[0])
        models += [found.get(number * series.n_steps + k, blank) for k in range(series.n_steps)]
    return Model.stacked(models, has_gaps=False)


@dataclass(frozen=True)
class _Steps:
    """All that the fit of any step needs. ``sizes`` are the numbers of their rows."""

    cloud: Cloud
    series: Series
    sizes: Array
    domain: Domain | None
    settings: Settings
    fit: Fit
    verbose: int

    def cloud_of(self, output: int) -> Cloud:
        """The step's rows, in the box of all steps."""
        own = self.cloud.map(partial(_of_output, self.series, output)).surveyed()
        own = replace(own, value_shape=()).with_ranges(x_range=self.cloud.summary.x_range)
        return in_this_process(own, 1 if self.cloud.summary.points else own.n_jobs)

    def __call__(self, job: tuple[int, Options]) -> Model:
        output, options = job
        try:
            return self.fit(self.cloud_of(output), [options], self.domain, self.settings)
        except ValueError as error:
            raise ValueError(f"In the step {self.series.describe(output)}: {error}") from None

    def fitted(self, name: str, jobs: Sequence[tuple[int, Options]]) -> list[Model]:
        """Steps that are at hand go side by side. Those of a large cloud each use all workers."""
        is_at_hand = self.cloud.summary.points is not None
        alone = replace(self, settings=replace(self.settings, n_jobs=1)) if is_at_hand else self
        if is_at_hand and "distributed" in sys.modules:
            from skspline.distributed.cloud import can_spread
            from skspline.distributed.steps import map_on_workers

            if can_spread():
                return map_on_workers(name, alone, jobs, self.verbose)
        is_threaded = is_at_hand and self.sizes.max() >= LEAST_THREADED_ROWS
        with progress(self.verbose, name, len(jobs)) as tick, single_blas_thread():

            def fit(job: tuple[int, Options]) -> Model:
                model = alone(job)
                tick()
                return model

            return thread_map(fit, jobs, self.settings.n_jobs if is_threaded else 1)

    def pooled_choice(self, outputs: list[int], options: Options) -> Choice:
        """The middle one of some steps' own choices, bettered on more steps if they are small."""
        size = float(np.median(self.sizes[outputs]))
        telling = [output for output in outputs if self.sizes[output] >= size]
        count = int(np.clip(SEARCHED_ROWS / size, FEWEST_SEARCHED, MOST_SEARCHED))
        trials = replace(self, settings=replace(self.settings, operator=None, uncertainty=None))
        searched = trials.fitted("search", [(k, options) for k in spread_over(telling, count)])
        sites = searched[0].footprint
        assert isinstance(sites, Footprint)
        places, cell = sites.sites(SEARCHED_ROWS), searched[0].chosen.spacing
        site_spacing = cell
        if len(places) > TOO_FEW_SITES:
            site_spacing = density.size_for_cells(places, cell, len(places) / 2)
        needs_cells = options.limits is not None or options.faults is not None
        choice = middle_choice(list(map(_choice_of, searched)), site_spacing, is_finest=needs_cells)
        choice = _as_given(choice, options)

        is_linear = losses.named(options.loss).is_quadratic and options.breaklines is None
        if not (is_linear and choice.smoothing and TOO_FEW_SITES < size <= FEW_SITES):
            return choice
        judged = spread_over(telling, int(min(JUDGED_ROWS / size, MOST_JUDGED)))
        fitted = trials.fitted("validate", [(k, _fixed(options, choice)) for k in judged])
        # These rows are on the spline's own coordinates, and less any trend.
        parts = [part for own in fitted for part in own.uncertainty.parts]
        rows = [part.sites for part in parts]
        if not rows or rows[0].groups is not None:
            return choice
        bounds, land = self.cloud.summary.bounds, parts[0].problem.domain
        with single_blas_thread():
            return best_for_all(choice, rows, options, bounds, land, site_spacing)


class _Census(NamedTuple):
    """For each output, the number of its rows, and their least and greatest value."""

    sizes: Array
    least: Array
    greatest: Array

    @classmethod
    def of(cls, series: Series, points: Points) -> Self:
        y, present = points.y, ~np.isnan(points.y)
        if not series.is_long:
            ends = np.fmin.reduce(y, initial=np.inf), np.fmax.reduce(y, initial=-np.inf)
            return cls(present.sum(axis=0), *ends)
        assert points.covariates is not None
        (rows, variables), values = np.nonzero(present), y[present]
        outputs = variables * series.n_steps + points.covariates[rows, -1].astype(int)
        least, greatest = np.full(series.n_outputs, np.inf), np.full(series.n_outputs, -np.inf)
        np.minimum.at(least, outputs, values)
        np.maximum.at(greatest, outputs, values)
        return cls(np.bincount(outputs, minlength=series.n_outputs), least, greatest)

    @classmethod
    def combined(cls, parts: Sequence[Self]) -> Self:
        sizes, least, greatest = zip(*parts, strict=True)
        return cls(np.sum(sizes, axis=0), np.min(least, axis=0), np.max(greatest, axis=0))

    def telling_sizes(self) -> Array:
        """0 for a step that is the same everywhere, as a dry day is: any parameters suit it."""
        return self.sizes * (self.greatest > self.least)


def _of_output(series: Series, output: int, points: Points) -> Points:
    if series.is_long:
        assert points.covariates is not None
        output, step = divmod(output, series.n_steps)
        points = points.take(np.flatnonzero(points.covariates[:, -1] == step))
        assert points.covariates is not None
        others = points.covariates[:, :-1]
        points = points.changed(covariates=others if others.shape[1] else None)
    points = points.changed(y=points.y[:, [output]])
    return points.take(np.flatnonzero(~np.isnan(points.y[:, 0])))


def _choice_of(model: Model) -> Choice:
    chosen = model.chosen
    penalty = float(chosen.smoothing), float(chosen.tension), bool(chosen.anisotropy)
    # The other parts of an adaptation are in the values' unit, and suit only their own step.
    has_lakes = chosen.adaptation is not None and Adaptation(*chosen.adaptation).lakes
    return Choice(chosen.spacing, *penalty, chosen.cv_error, Adaptation(lakes=bool(has_lakes)))


def _as_given(choice: Choice, options: Options) -> Choice:
    """Numbers that the user has fixed are in the units of whichever cells are chosen."""
    smoothing = choice.smoothing if options.smoothing is None else options.smoothing
    tension = choice.tension if options.tension is None else options.tension
    return replace(choice, smoothing=smoothing, tension=tension)


def _fixed(options: Options, choice: Choice) -> Options:
    # The token lets a step be tamed, as it would be after a search of its own.
    tension = max(choice.tension, TOKEN_TENSION) if options.tension is None else options.tension
    is_shared = options.adaptation is None and not options.adaptive
    return replace(
        options,
        adaptation=choice.adaptation if is_shared else options.adaptation,
        spacing=choice.spacing,
        smoothing=choice.smoothing,
        tension=tension,
        anisotropy=choice.anisotropy,
    )


def _with_cv_error(model: Model, error: Array | None) -> Model:
    if error is None or model.chosen.cv_error is not None:
        return model
    return replace(model, chosen=replace(model.chosen, cv_error=error))


def _with_pooled_errors(models: list[Model]) -> list[Model]:
    """A step of many sites knows its own errors best."""
    parts = {k: own.uncertainty.parts[0] for k, own in enumerate(models) if own.uncertainty.parts}
    parts = {k: own for k, own in parts.items() if own.cells is None}
    if all(own.sites.size > FEW_SITES for own in parts.values()):
        return models
    shared = dict(zip(parts, pooled.pooled(list(parts.values())), strict=True))
    return [
        replace(own, uncertainty=replace(own.uncertainty, parts=(shared[k],)))
        if k in parts and parts[k].sites.size <= FEW_SITES
        else own
        for k, own in enumerate(models)
    ]


def _with_borrowed_dispersion(models: list[Model], sizes: Array) -> list[Model]:
    """Steps that cannot tell how measurements scatter take that from the median of the others."""
    can_tell = sizes >= min(LEAST_FOR_DISPERSION, sizes.max())

    def scatter(model: Model) -> float:
        if not (laws := model.response.measurements):
            return float(np.ptp(np.asarray(model.surface.value_range)))
        return float(laws[0].variance(np.full(1, 0.5), np.zeros(1))[0])

    lenders = sorted(
        (own for own, tells in zip(models, can_tell, strict=True) if tells), key=scatter
    )
    lender = lenders[len(lenders) // 2]

    def borrowing(model: Model) -> Model:
        pairs = zip(model.uncertainty.parts, lender.uncertainty.parts, strict=False)
        parts = tuple(pooled.borrowed(*pair) for pair in pairs) or model.uncertainty.parts
        errors = replace(model.uncertainty, parts=parts)
        return replace(model, uncertainty=errors, response=lender.response)

    return [own if tells else borrowing(own) for own, tells in zip(models, can_tell, strict=True)]


def _blank(like: Model) -> Model:
    """The model of a step without values, with the domain and the parameters of another."""
    spline, errors = like.surface.spline, like.uncertainty
    blank = BlankSpline(spline.bounds, spline.spacing)
    return replace(
        like,
        surface=replace(like.surface, spline=blank, value_range=np.full((2, 1), np.nan)),
        chosen=replace(like.chosen, cv_error=None, n_fallbacks=0),
        footprint=Footprint.of_sites(np.empty((0, spline.ndim))),
        uncertainty=replace(errors, parts=tuple(map(pooled.unknown, errors.parts))),
    )
