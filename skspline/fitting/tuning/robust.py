"""Robust fits, by reweighting each point from its residual."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from skspline.domains.shapes import Domain
from skspline.fitting.options import Choice, Options
from skspline.fitting.points.cloud import ArrayCloud, Cloud
from skspline.fitting.points.passes import Reweight
from skspline.fitting.points.rows import Points
from skspline.fitting.tuning import outliers
from skspline.fitting.tuning.choose import choose
from skspline.fitting.tuning.outliers import NORMAL_SPREAD, Threshold, weighted_median
from skspline.splines.base import Spline
from skspline.support.arrays import Array

# In units of the scale: where Huber's weights start to fall, and beyond which a point is an
# outlier. The usual 1.345 and 4.685 suit normal errors; those of terrain have far heavier tails.
HUBER_BEND = 3.0
OUTLIER = 8.0
# A flexible fit passes through an outlier and hides it, so the first fits are stiffer.
STIFFENING = (256, 64, 16, 4, 1)
# The first held-out error is mostly the outliers' own, so only this share of it is trusted.
FIRST_SHARE = 0.3
# The least scale, as a share of the values' half-range.
LEAST_SCALE = 1e-9
# Peels that each take a search and a fit, and those that only trim a sample's residuals. Each of
# the latter lowers the threshold by about half, if outliers come in all sizes.
MOST_PEELS, SAMPLE_PEELS = 4, 32
# The share of a full search that is spent on parameters which only serve to find outliers.
FIRST_EFFORT = 0.3
# Points with at most this share of the typical weight are light. If they miss by this many times
# the scale, which holding them out would not explain, the weights are inverse variances.
LIGHT, NOISIER = 0.5, 1.5
LEAST_LIGHT_SITES = 8


@dataclass(frozen=True)
class Reweighting:
    """Weights times the loss's factor. With several outputs the worst residual counts."""

    before: Reweight
    spline: Spline
    threshold: Threshold
    loss: str

    def __sizeof__(self) -> int:
        return self.spline.__sizeof__()

    def factor(self, points: Points) -> Array:
        limit = self.threshold.of(points.weight)
        share = (np.minimum(_residuals(self.spline, points), limit) / limit).max(axis=1)
        if self.loss == "tukey":
            return (1 - share**2) ** 2
        # Even a bounded pull drags a surface that nearly interpolates, so it tapers to zero.
        return np.minimum(4 * (1 - share), 1) * HUBER_BEND / np.maximum(OUTLIER * share, HUBER_BEND)

    def __call__(self, points: Points) -> Points:
        points = self.before(points)
        weight = points.counts * self.factor(points)
        return Points.of(points.X, points.y, weight, points.groups).weighted()


def _residuals(spline: Spline, points: Points) -> Array:
    return abs(spline(points.X).reshape(points.y.shape) - points.y)


def _within(limits: Array, before: Reweight, points: Points) -> Points:
    points = before(points)
    inside = ((points.y >= limits[0]) & (points.y <= limits[1])).all(axis=1)
    return points if inside.all() else points.take(inside)


def screen(
    cloud: Cloud, options: Options, domain: Domain | None, *, hurried: bool
) -> tuple[Cloud, Choice, Threshold]:
    """The cloud with its robust weights, the parameters for it, and the outlier threshold.

    This reads a large cloud six times, or five if ``hurried``, and a small one not at all.
    """
    summary = cloud.summary
    limits = outliers.plausible_range(summary.rows, summary.bounds)
    # The range sets the offset and the floors of a fit, which a wild value would swamp.
    cloud = cloud.with_ranges(y_range=np.clip(summary.y_range, *limits))
    cloud = cloud.reweighted(partial(_within, limits, cloud.reweight))
    if summary.points is None:
        screening = _Screening(cloud, options, domain)
        choice = screening.in_few_passes(hurried)
    else:
        X, y, weight, groups = summary.points
        held = ArrayCloud(X, y, weight, groups=groups, n_jobs=cloud.n_jobs, verbose=cloud.verbose)
        held.summary = cloud.summary
        screening = _Screening(held.reweighted(cloud.reweight), options, domain)
        choice = screening.until_settled()
    weights = screening.weights
    if choice.cv_error is not None:
        rows = screening.rows
        residuals, ignored = _residuals(weights.spline, rows), weights.factor(rows) == 0
        missed = outliers.missed_ground(rows, residuals, ignored, summary.bounds)
        choice = replace(choice, cv_error=np.hypot(choice.cv_error, np.sqrt(missed)))
    return cloud.reweighted(weights), choice, weights.threshold


class _Screening:
    """Fits and reweights in turn. Scales are measured on the rows that the summary holds."""

    weights: Reweighting

    def __init__(self, cloud: Cloud, options: Options, domain: Domain | None) -> None:
        self.cloud = self.inliers = cloud
        self.options, self.domain = options, domain
        self.rows = cloud.reweight(cloud.summary.rows)
        if not self.rows.size:
            raise ValueError("Every row is an outlier in one output or another. Fit them apart.")

    def until_settled(self) -> Choice:
        # Peel off the grossest errors first, for as long as they dominate the held-out error. A
        # tighter threshold at once would take steep ground with them, which a stiff fit misses too.
        error: Any = np.inf
        for peel in range(MOST_PEELS):
            choice = self._rough_choice()
            if choice.cv_error is not None and (choice.cv_error > 0.5 * error).all():
                break
            error = np.inf if choice.cv_error is None else choice.cv_error
            # Outliers make a search choose a stiff fit by themselves.
            steps = STIFFENING if peel == 0 and self.options.smoothing is not None else (4, 1, 1)
            self._reweight(choice, steps, FIRST_SHARE if peel == 0 else 1.0)
        choice = choose(self.inliers, self.options, self.domain, estimate=True)
        self._reweight(choice, (1, 1, 1), 1.0)
        return choice

    def in_few_passes(self, hurried: bool) -> Choice:
        """Peel once, finding on the sample where further peels would have ended."""
        choice = self._rough_choice()
        for stiffening in (4, 1) if self.options.smoothing is None else (16, 1):
            spline = self._fit(choice, stiffening)
            self._weigh(spline, self._peeled_error(spline))
        choice = choose(self.inliers, self.options, self.domain, estimate=True, one_pass=hurried)
        self._reweight(choice, (1,), 1.0)
        return choice

    def _rough_choice(self) -> Choice:
        isotropic = replace(self.options, anisotropy=False)
        return choose(
            self.inliers, isotropic, self.domain, effort=FIRST_EFFORT, estimate=True, one_pass=True
        )

    def _reweight(self, choice: Choice, steps: Sequence[float], share: float) -> None:
        # Residuals of fitted points understate the error that a new point would show.
        held_out = 0.0 if choice.cv_error is None else share * choice.cv_error
        for stiffening in steps:
            self._weigh(self._fit(choice, stiffening), held_out)

    def _fit(self, choice: Choice, stiffening: float) -> Spline:
        smoothing, summary = choice.smoothing * stiffening, self.cloud.summary
        if stiffening > 1 and choice.smoothing == 0:
            smoothing = stiffening / STIFFENING[0]
        stiff = replace(choice, smoothing=smoothing)
        problem = self.options.problem(stiff, summary, summary.bounds, self.domain)
        solution = self.inliers.solve(problem, False)[0]
        return solution.spline(self.cloud.value_shape, self.cloud.n_jobs)

    def _peeled_error(self, spline: Spline) -> Array:
        """The root mean square of the residuals that are within the threshold it implies."""
        residuals, weight = _residuals(spline, self.rows), self.rows.counts

        def within(limit: Any) -> Array:
            kept = residuals <= limit
            return np.sqrt(weight @ (kept * residuals**2) / np.maximum(weight @ kept, 1e-300))

        error = FIRST_SHARE * within(np.inf)
        for _ in range(SAMPLE_PEELS):
            error = within(OUTLIER * error)
        return error

    def _weigh(self, spline: Spline, held_out: Any) -> None:
        """Set the weights from the residuals of a fit, and a floor under their scale."""
        residuals = _residuals(spline, self.rows)
        scale = np.maximum(NORMAL_SPREAD * weighted_median(residuals, self.rows.counts), held_out)
        scale = np.maximum(scale, LEAST_SCALE * self.cloud.summary.amplitude)
        noise = _noise_at_unit_weight(self.rows, residuals, scale)
        threshold = Threshold(OUTLIER * scale, None if noise is None else OUTLIER * noise)
        self.weights = Reweighting(self.cloud.reweight, spline, threshold, self.options.loss)
        self.inliers = self.cloud.reweighted(self.weights)


def _noise_at_unit_weight(rows: Points, residuals: Array, scale: Array) -> Array | None:
    """The deviation of a point of weight 1, if the weights behave as inverse variances."""
    if rows.weight is None:
        return None
    light = rows.weight <= LIGHT * weighted_median(rows.weight[:, None], rows.weight)
    if light.sum() < LEAST_LIGHT_SITES:
        return None
    # The lightest show it best: the heavier among the light points are nearly typical.
    light &= rows.weight <= np.median(rows.weight[light])
    noisier = NORMAL_SPREAD * np.median(residuals[light], axis=0) > NOISIER * scale
    standardised = residuals[light] * np.sqrt(rows.weight[light, None])
    return noisier * NORMAL_SPREAD * np.median(standardised, axis=0) if noisier.any() else None
