"""From a first stage to a model: its own spline, or a quasi-interpolant of that."""

from dataclasses import replace

import numpy as np

from skspline.fitting import losses
from skspline.fitting.first_stage import FirstStage
from skspline.fitting.uncertainty.errors import LEAST_SITES, Errors
from skspline.model.chosen import Chosen
from skspline.model.model import Model
from skspline.model.response import GroupOffsets, Response
from skspline.model.settings import Settings
from skspline.model.surface import Surface
from skspline.model.uncertainty import DECLINED, ENVELOPE, TOO_FEW, TOO_LARGE, Uncertainty
from skspline.quasi import fits
from skspline.splines.base import Spline
from skspline.support.warn import warn

# As a share of the values' half-range: less than this from the first stage is no leak to speak of.
LEAK = 0.02


def second_stage(stage: FirstStage, settings: Settings) -> Model:
    spline: Spline = stage.spline
    if settings.operator is not None:
        # A smoothed fit needs no more cells than just suffice for it. On the same cells the
        # functionals would add an error several times as large as its own.
        split = 2 if stage.choice.smoothing else 1
        operator = replace(settings.operator, limits=stage.problem.limits)
        spline = fits.of_spline(operator, stage.spline, stage.domain, split, settings.n_jobs)
        _warn_of_leaks(stage, spline)
    if stage.n_fallbacks:
        warn(
            f"The data left {stage.n_fallbacks} local fits unstable, and they were smoothed "
            "lightly. Use a larger spacing or smoothing.",
            RuntimeWarning,
        )
    lack = DECLINED if settings.uncertainty is False else TOO_LARGE
    options = settings.options
    lack = ENVELOPE if options.quantile in (0, 1) else lack
    errors, loss = stage.errors, losses.named(options.loss)
    # The steps of a series lend each other a dispersion.
    if errors and loss.fits_covariates and not settings.labels.series and _is_sparse(errors):
        errors, lack = None, TOO_FEW
    laws = (stage.measurement,) if stage.measurement else ()
    return Model(
        settings.labels,
        Surface(spline, stage.domain, stage.value_range),
        Chosen.of_stage(stage),
        stage.footprint,
        Uncertainty((errors,) if errors else (), stage.problem.limits, lack, stage.surplus),
        stage.trend,
        response=Response(loss.link, laws, options.quantile is not None),
        offsets=stage.offsets and GroupOffsets.stacked([stage.offsets]),
    )


def _is_sparse(errors: Errors) -> bool:
    return errors.cells is None and errors.sites.size < LEAST_SITES


def _warn_of_leaks(stage: FirstStage, spline: Spline) -> None:
    """Their B-splines are not split, so the functionals mix shores that are a few cells apart."""
    grid, division = stage.problem.grid, stage.problem.division
    if division is None:
        return
    cuts = division[0].cuts
    anchors = cuts.anchors.repeat(np.diff(cuts.starts), axis=0)
    shore = grid.start + (0.9 * cuts.edges[:, :2] + 0.1 * anchors) * grid.step
    if not len(shore := shore[stage.domain.contains(shore)]):
        return
    misses = abs(spline(shore) - stage.spline(shore)).reshape(len(shore), -1)
    error = 0 if stage.choice.cv_error is None else stage.choice.cv_error
    leaks = (misses > np.maximum(2 * error, LEAK * stage.problem.amplitude)).any(axis=1)
    if leaks.any():
        worst = misses.max(axis=1).argmax()
        warn(
            f"Values leak across a narrow gap in the domain, by {misses[worst].max():.3g} at "
            f"{shore[worst].tolist()}. TwoStageEBSplineRegressor keeps such shores apart; here "
            "only a smaller spacing does.",
            RuntimeWarning,
        )
