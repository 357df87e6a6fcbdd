"""Robust fits, by reweighting each point from its residual."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skspline._arrays import Array
from skspline.domains.shapes import Domain
from skspline.domains.surface import Surface
from skspline.fitting.options import Choice, Options
from skspline.fitting.points.cloud import Cloud
from skspline.fitting.points.passes import Reduction
from skspline.fitting.points.rows import Points
from skspline.fitting.tuning.choose import choose
from skspline.splines.base import Spline

# In units of the scale: where Huber's weights start to fall, and beyond which a point is an
# outlier. The usual 1.345 and 4.685 suit normal errors; those of terrain have far heavier tails.
HUBER_BEND = 3.0
OUTLIER = 8.0
# A flexible fit passes through an outlier and hides it, so the first fits are stiffer.
STIFFENING = (256, 64, 16, 4, 1)
# The least scale, as a share of the values' half-range.
LEAST_SCALE = 1e-9
MOST_PEELS = 4
_BINS_PER_OCTAVE, _OCTAVES = 8, 60


@dataclass(frozen=True)
class Reweighting:
    """Weights times the loss's factor. With several outputs the worst residual counts."""

    spline: Spline
    scale: Array
    loss: str

    def __sizeof__(self) -> int:
        return self.spline.__sizeof__()

    def __call__(self, points: Points) -> Points:
        points = points.weighted()
        size = (_residuals(self.spline, points) / self.scale).max(axis=1)
        if self.loss == "tukey":
            factor = np.maximum(1 - (size / OUTLIER) ** 2, 0) ** 2
        else:
            # Even a bounded pull drags a surface that nearly interpolates, so it tapers to zero.
            taper = np.clip(4 * (1 - size / OUTLIER), 0, 1)
            factor = taper * HUBER_BEND / np.maximum(size, HUBER_BEND)
        return Points.of(points.X, points.y, points.counts * factor).weighted()


def _residuals(spline: Spline, points: Points) -> Array:
    return abs(spline(points.X).reshape(points.y.shape) - points.y)


@dataclass(frozen=True)
class _Histogram:
    """Weights by the logarithm of the residual, shared between neighbouring bins."""

    spline: Spline
    amplitude: Array

    def __sizeof__(self) -> int:
        return self.spline.__sizeof__()

    def __call__(self, points: Points) -> Array:
        shares = np.clip(_residuals(self.spline, points) / self.amplitude, 2.0**-50, 2.0**9)
        rows, count = [], _BINS_PER_OCTAVE * _OCTAVES
        for place in _BINS_PER_OCTAVE * (np.log2(shares.T) + 50):
            low = place.astype(int)
            upper = points.counts * (place - low)
            rows.append(
                np.bincount(low, points.counts - upper, count) + np.bincount(low + 1, upper, count)
            )
        return np.array(rows)


def _scale(cloud: Cloud, spline: Spline) -> Array:
    """The standard deviation that the weighted median residual implies."""
    amplitude = cloud.summary.amplitude
    weights = cloud.reduce(Reduction("measure residuals", _Histogram(spline, amplitude), sum))
    places = [np.interp(row.sum() / 2, row.cumsum(), np.arange(len(row)) + 0.5) for row in weights]
    return amplitude * np.maximum(
        1.4826 * 2 ** (np.array(places) / _BINS_PER_OCTAVE - 50), LEAST_SCALE
    )


def screen(cloud: Cloud, options: Options, domain: Domain | None) -> tuple[Cloud, Choice, Array]:
    """The cloud with its robust weights, the parameters for it, and the outlier threshold."""
    summary = cloud.summary

    def fit(source: Cloud, choice: Choice, stiffening: float = 1) -> Spline:
        smoothing = choice.smoothing * stiffening
        if stiffening > 1 and choice.smoothing == 0:
            smoothing = stiffening / 256
        problem = options.problem(
            replace(choice, smoothing=smoothing), summary, summary.bounds, domain
        )
        return source.solve(problem, False)[0].spline(cloud.value_shape, cloud.n_jobs)

    def reweighted(source: Cloud, choice: Choice, share: float, steps: Any) -> tuple[Cloud, Array]:
        for stiffening in steps:
            spline = fit(source, choice, stiffening)
            # Residuals of fitted points understate the error that a new point would show.
            held_out = 0.0 if choice.cv_error is None else share * choice.cv_error
            scale = np.maximum(_scale(cloud, spline), held_out)
            source = cloud.reweighted(Reweighting(spline, scale, options.loss))
        return source, scale

    # Peel off the grossest errors first, for as long as they dominate the held-out error. A
    # tighter threshold at once would take steep ground with them, which a stiff fit misses too.
    inliers = cloud
    error: Any = np.inf
    for _ in range(MOST_PEELS):
        choice = choose(
            inliers, replace(options, anisotropy=False), domain, effort=0.3, estimate=True
        )
        if choice.cv_error is not None and (choice.cv_error > 0.5 * error).all():
            break
        first, error = inliers is cloud, np.inf if choice.cv_error is None else choice.cv_error
        # Outliers make a search choose a stiff fit by themselves.
        steps = STIFFENING if first and options.smoothing is not None else (4, 1, 1)
        inliers = reweighted(inliers, choice, 0.3 if first else 1.0, steps)[0]

    choice = choose(inliers, options, domain, estimate=True)
    inliers, scale = reweighted(inliers, choice, 1.0, (1, 1, 1))
    return inliers, choice, OUTLIER * scale


def beyond_threshold(threshold: Any, surface: Surface, X: Array, y: Array, **options: Any) -> Array:
    """Whether any output of each row is further from the surface than its threshold."""
    fitted = surface.evaluate(X, None, **options).reshape(len(X), surface.spline.n_outputs)
    if y.size != fitted.size:
        raise ValueError(f"y must hold {fitted.shape[1]} value(s) a row; got shape {y.shape}.")
    return (abs(fitted - y.reshape(fitted.shape)) > threshold).any(axis=1)
