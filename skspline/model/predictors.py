"""What is evaluated at rows of X beside the surface: its standard error, simulations, outliers.

The rows hold the coordinates, and then any covariates.
"""

from dataclasses import dataclass

import numpy as np

from skspline.fitting.trend import Trend
from skspline.fitting.tuning.outliers import Threshold
from skspline.model.surface import Surface
from skspline.splines.base import Order, Spline
from skspline.support.arrays import Array


@dataclass(frozen=True)
class StandardError:
    """``of_spline`` is the error of the surface and the noise; that of the slopes is added."""

    of_spline: Surface
    trend: Trend | None

    def __sizeof__(self) -> int:
        return self.of_spline.__sizeof__() + self.trend.__sizeof__()

    def evaluate(self, points: Array, outside: str, n_jobs: int | None = 1) -> Array:
        spline = self.of_spline.spline
        values = self.of_spline.evaluate(points[:, : spline.ndim], None, outside, n_jobs)
        if self.trend is not None:
            for output, column in enumerate(values.reshape(len(points), spline.n_outputs).T):
                spreads = _spreads(self.trend, output, points, n_jobs)
                column[:] = np.sqrt(column**2 + (spreads**2).sum(axis=1))
        return values


@dataclass(frozen=True)
class Simulations:
    """Surfaces that the data allow: the fit, plus departures of the spline and of the slopes."""

    fit: Surface
    departures: list[Spline]  # side by side they have a column for each output and draw
    trend: Trend | None
    normals: Array  # (n_outputs, n_covariates, n_draws)
    limits: Array | None  # (2, n_outputs)

    def __sizeof__(self) -> int:
        return sum(part.__sizeof__() for part in (self.fit, self.trend, *self.departures))

    def evaluate(self, points: Array, outside: str, n_jobs: int | None = 1) -> Array:
        """Of shape (n_points, *value_shape, n_draws)."""
        spline, (n_outputs, _, count) = self.fit.spline, self.normals.shape
        means = self.fit.evaluate(points, None, outside, n_jobs)
        draws = np.hstack([own(points[:, : spline.ndim], n_jobs=n_jobs) for own in self.departures])
        draws = draws.reshape(len(points), n_outputs, count)
        draws += means.reshape(len(points), n_outputs, 1)
        if self.trend is not None:
            for output, normals in enumerate(self.normals):
                draws[:, output] += _spreads(self.trend, output, points, n_jobs) @ normals
        if self.limits is not None:
            np.clip(draws, *self.limits[:, :, None], out=draws)
        return draws.reshape(len(points), *spline.value_shape, count)


def _spreads(trend: Trend, output: int, points: Array, n_jobs: int | None) -> Array:
    smooth = trend.smooth_of(output)
    excesses = points[:, smooth.ndim :] - smooth(points[:, : smooth.ndim], n_jobs=n_jobs)
    return np.column_stack(trend.spreads(output, list(excesses.T)))


def values_at(
    surface: Surface,
    points: Array,
    outside: str,
    n_jobs: int | None = 1,
    order: Order | None = None,
) -> Array:
    """``evaluate`` of whichever kind of surface it is given."""
    return surface.evaluate(points, order, outside, n_jobs)


def beyond_threshold(
    threshold: Threshold,
    surface: Surface,
    X: Array,
    y: Array,
    weight: Array | None = None,
    *,
    outside: str,
    n_jobs: int | None = 1,
) -> Array:
    """Whether any output of each row is further from the surface than its threshold."""
    fitted = surface.evaluate(X, None, outside, n_jobs).reshape(len(X), surface.spline.n_outputs)
    if y.size != fitted.size:
        raise ValueError(f"y must hold {fitted.shape[1]} value(s) a row; got shape {y.shape}.")
    return np.asarray((abs(fitted - y.reshape(fitted.shape)) > threshold.of(weight)).any(axis=1))
