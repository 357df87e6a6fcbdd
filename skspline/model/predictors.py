"""What is evaluated at rows of X beside the surface: its standard error, simulations, outliers.

The rows hold the coordinates, and then any covariates.
"""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from skspline.fitting.points.rows import site_hash
from skspline.fitting.trend import Trend
from skspline.fitting.tuning.outliers import Threshold
from skspline.model.outlooks import Drawn, Outlook
from skspline.model.surface import Surface
from skspline.splines.base import Order, Spline
from skspline.support.arrays import Array


@dataclass(frozen=True)
class StandardError:
    """``of_spline`` is the error of the spline, and of any noise; that of the slopes is added."""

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
class Readings:
    """Functions of the fit on the link's scale and its error, such as quantiles."""

    fit: Surface
    error: StandardError
    reads: Sequence[Callable[[Array, Array], Array]]

    def __sizeof__(self) -> int:
        return self.fit.__sizeof__() + self.error.__sizeof__()

    def evaluate(self, points: Array, outside: str, n_jobs: int | None = 1) -> Array:
        """Of shape (n_points, *value_shape, n_readings)."""
        linear = _columns(replace(self.fit, link=None).evaluate(points, None, outside, n_jobs))
        error = _columns(self.error.evaluate(points, outside, n_jobs))
        found = np.empty((len(points), self.fit.n_outputs, len(self.reads)))
        for number, read in enumerate(self.reads):
            found[..., number] = read(linear, error)
        return found.reshape(len(points), *self.fit.value_shape, len(self.reads))

    def only(self, points: Array, outside: str, n_jobs: int | None = 1) -> Array:
        """The one reading that there is."""
        return self.evaluate(points, outside, n_jobs)[..., 0]


@dataclass(frozen=True)
class Simulations:
    """Surfaces that the data allow: the fit, plus departures of the spline and of the slopes.

    With a ``noise_seed`` they are measurements of those surfaces.
    """

    fit: Surface
    departures: list[Spline]  # side by side they have a column for each output and draw
    normals: Array  # (n_outputs, n_covariates, n_draws)
    common: Array  # (n_draws, n_outputs)
    outlook: Outlook
    error: StandardError  # of the surface alone
    total: StandardError | None  # of a measurement, if that is needed
    noise_seed: int | None

    def __sizeof__(self) -> int:
        parts = self.fit, self.error, self.total, *self.departures
        return sum(part.__sizeof__() for part in parts)

    def evaluate(self, points: Array, outside: str, n_jobs: int | None = 1) -> Array:
        """Of shape (n_points, *value_shape, n_draws)."""
        ndim, (n_columns, _, count) = self.fit.spline.ndim, self.normals.shape
        linear = _columns(replace(self.fit, link=None).evaluate(points, None, outside, n_jobs))
        draws = np.hstack([own(points[:, :ndim], n_jobs=n_jobs) for own in self.departures])
        draws = draws.reshape(len(points), n_columns, count)
        if (trend := self.error.trend) is not None:
            for output, normals in enumerate(self.normals):
                draws[:, output] += _spreads(trend, output, points, n_jobs) @ normals
        error = _columns(self.error.evaluate(points, outside, n_jobs))
        total = _columns(self.total.evaluate(points, outside, n_jobs)) if self.total else None
        drawn = Drawn(linear, np.moveaxis(draws, -1, 0), error, self.common, total)
        if self.noise_seed is None:
            values = self.outlook.surfaces(drawn)
        else:
            # The points are part of the seed, so that the blocks of a Dask array differ.
            block = zlib.crc32(np.ascontiguousarray(points, dtype=float).tobytes())
            values = self.outlook.measurements(
                drawn, np.random.default_rng([self.noise_seed, block])
            )
        return np.moveaxis(values, 0, -1).reshape(len(points), *self.fit.value_shape, count)


def _columns(values: Array) -> Array:
    return values if values.ndim > 1 else values[:, None]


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
    """Whether any output of each row is beyond its threshold, and on no feature that was kept."""
    fitted = surface.evaluate(X, None, outside, n_jobs).reshape(len(X), surface.spline.n_outputs)
    if y.size != fitted.size:
        raise ValueError(f"y must hold {fitted.shape[1]} value(s) a row; got shape {y.shape}.")
    is_far = abs(fitted - y.reshape(fitted.shape)) > threshold.of(weight)
    if threshold.kept is not None:
        sites, (keys, outputs) = X[:, : surface.spline.ndim], threshold.kept.T
        for output, column in enumerate(is_far.T):
            own = sites[column] if surface.atlas is None else surface.atlas.place(sites[column])
            column[column] = ~np.isin(site_hash(own), keys[outputs == output])
    return np.asarray(is_far.any(axis=1))
