"""The errors of a fitted model in its own coordinates, or why it has none."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np

from skspline.domains.surface import Surface
from skspline.estimators.predictors import Simulations, StandardError, Trended
from skspline.fitting.covariates import Trend
from skspline.fitting.points.rows import FEW_POINTS
from skspline.fitting.uncertainty.errors import Errors
from skspline.globe.spline import GlobeDraws, GlobeSpline
from skspline.splines.stacked import StackedSpline
from skspline.support.arrays import Array

DECLINED = "It was fitted with uncertainty=False. Refit it with uncertainty=True."
TOO_LARGE = (
    f"It was fitted to more than {FEW_POINTS:,} rows, for which uncertainty='auto' keeps none. "
    "Refit it with uncertainty=True."
)
READ_DIRECTLY = (
    "It read a grid directly, and fitted nothing. Refit it with uncertainty=True, which fits the "
    "nodes as points."
)
OF_FUNCTION = (
    "It was fitted to a function, which has no noise. Refit it to points, with uncertainty=True."
)
NOT_SAVED = "Its file is of a format that holds none. Refit it with uncertainty=True."


@dataclass(frozen=True)
class Uncertainty:
    """The errors of all outputs, or of each that was fitted apart; on the globe, on its sheet."""

    parts: tuple[Errors, ...] = ()
    limits: Array | None = None  # (2, n_outputs): the model's bounds
    lack: str = OF_FUNCTION  # why there are no parts, and what to do

    @classmethod
    def stacked(cls, outputs: Sequence[Self]) -> Self:
        """Of outputs that were fitted apart. If one lacks errors, all do."""
        if lacking := [own for own in outputs if not own.parts]:
            return lacking[0]
        limits = [own.limits for own in outputs if own.limits is not None]
        return cls(tuple(own.parts[0] for own in outputs), np.hstack(limits) if limits else None)

    def _require(self) -> None:
        if not self.parts:
            raise ValueError(f"This model has no standard errors. {self.lack}")

    def standard_error(
        self, fit: Surface, trend: Trend | None, n_jobs: int | None
    ) -> StandardError:
        self._require()
        maps = [part.map(n_jobs) for part in self.parts]
        spline = maps[0] if len(maps) == 1 else StackedSpline(maps)
        if isinstance(fit.spline, GlobeSpline):
            return StandardError(fit.spline.with_sheet(spline), fit.domain, trend=trend)
        return StandardError(spline, fit.domain, trend=trend)

    def simulations(
        self, fit: Surface, trend: Trend | None, count: int, random_state: Any, n_jobs: int | None
    ) -> Simulations:
        if not isinstance(count, Integral) or isinstance(count, bool) or count < 1:
            raise ValueError(f"n_samples must be a positive integer; got {count!r}.")
        self._require()
        rng = random_state
        if not isinstance(rng, np.random.Generator):
            from sklearn.utils import check_random_state

            rng = np.random.default_rng(check_random_state(rng).randint(2**31 - 1))
        departures: list[Any] = [
            part.deviations(int(count), int(rng.integers(2**62)), n_jobs) for part in self.parts
        ]
        if isinstance(globe := fit.spline, GlobeSpline):
            departures = [GlobeDraws(globe.atlas, own, globe.bounds) for own in departures]
        n_covariates = 0 if trend is None else trend.slopes.shape[1]
        normals = rng.standard_normal((fit.spline.n_outputs, n_covariates, count))
        return Simulations(with_trend(fit, trend), departures, trend, normals, self.limits)


def with_trend(surface: Surface, trend: Trend | None) -> Surface:
    """The surface that predicts from rows of coordinates and covariates."""
    if trend is None:
        return surface
    return Trended(surface.spline, surface.domain, surface.value_range, replace(trend, smooths=()))
