"""Robust fits, by reweighting each point from its residual."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skspline.fitting.clouds.batches import cloud_of, in_this_process
from skspline.fitting.clouds.cloud import Cloud
from skspline.fitting.objective import Loss, Objective, Working
from skspline.fitting.options import Choice
from skspline.fitting.points.rows import Points, column_ranges
from skspline.fitting.points.summary import spanning
from skspline.fitting.tuning import outliers
from skspline.fitting.tuning.features import Features, Misfit
from skspline.fitting.tuning.outliers import NORMAL_SPREAD, Threshold, weighted_median
from skspline.splines.base import Spline
from skspline.support.arrays import Array

# In units of the scale, beyond which a point is an outlier. The usual 4.685 suits normal errors;
# those of terrain have far heavier tails.
OUTLIER = 8.0
# A flexible fit passes through an outlier and hides it, so the first is so many times stiffer.
# Outliers make a search choose a stiff fit by themselves, and it needs only the second figure.
STIFFENING, STIFFENING_OF_CHOSEN = 16, 4
# The first error is mostly the outliers' own, so only this share of it is trusted.
FIRST_SHARE = 0.3
# The least scale, as a share of the values' half-range.
LEAST_SCALE = 1e-9
# Each peel lowers the threshold by about half, if outliers come in all sizes.
PEELS = 32
# The share of a full search that is spent on parameters which only serve to find outliers.
FIRST_EFFORT = 0.3
# Points with at most this share of the typical weight are light. If they miss by this many times
# the scale, which holding them out would not explain, the weights are inverse variances.
LIGHT, NOISIER = 0.5, 1.5
LEAST_LIGHT_SITES = 8
# A fit within this factor of the best error finds the same points beyond eight times that.
AS_CLOSE = 1.25
# Held-out errors among blunder-free points are at most about so many times the residuals.
MOST_LOOSENING = 1.5
# A fit that leaves more than this share of a feature's height has smoothed it away. So many rows
# around it then choose the parameters: enough for folds, and few enough for it to matter in them.
MOST_LEFT, ROWS_AROUND = 0.25, 1000
# Fewer such points may be blunders that agree by chance.
LEAST_HEARTS = 5


class RobustLoss(Loss):
    """A loss that ignores points beyond a threshold."""

    @abstractmethod
    def weight(self, share: Array) -> Array:
        """The factor on a point's weight, by its residual as a share of the threshold: 0 to 1."""

    def settle(self, objective: Objective, cloud: Cloud) -> Working:
        """Two searches, a look for features, and two or three fits. Each reads a large cloud."""
        summary = cloud.summary
        limits = outliers.plausible_range(summary.rows, summary.bounds)
        # The range sets the offset and the floors of a fit, which a wild value would swamp.
        cloud = cloud.with_ranges(y_range=np.clip(summary.y_range, *limits))
        held = in_this_process(cloud, cloud.n_jobs)
        inliers = plausible = held.map(partial(_within, limits))
        rows = plausible.summary.rows

        choice = objective.rough(FIRST_EFFORT).choose(plausible, estimate=True)
        # The first fit is pulled towards the outliers, and its error must not excuse them.
        for trial, most in ((_stiffened(choice, objective), FIRST_SHARE), (choice, 1.0)):
            spline = objective.fit(inliers, trial)
            weights = self._reweighting(
                plausible, spline, _peeled_error(spline, rows, most), limits
            )
            inliers = held.map(weights)

        misfit = Misfit(weights.spline, weights.threshold, limits, choice.spacing)
        if features := Features.of(held, misfit):
            y_range = spanning(
                [cloud.summary.y_range, column_ranges(features.values[:, None], "y")]
            )
            cloud, held = (own.with_ranges(y_range=y_range) for own in (cloud, held))
            weights = replace(weights, features=features.without_rows())
            inliers = held.map(weights)

        choice = objective.choose(inliers, estimate=True)
        # Residuals of fitted points understate the error that a new point would show.
        error = np.zeros(1) if choice.cv_error is None else choice.cv_error
        # A third fit would cost a large cloud a pass, in vain if the second is already that close.
        if features or summary.points or _peeled_error(spline, rows, 1.0) > AS_CLOSE * error:
            spline = objective.fit(inliers, choice)
        if features:  # the errors at their walls must not excuse blunders elsewhere
            error = np.minimum(error, MOST_LOOSENING * misfit.threshold.common / OUTLIER)
            if objective.options.needs_search and not _follows(spline, features.hearts, misfit):
                choice = _choice_around(features, weights, objective, choice, misfit)
        last = replace(
            self._reweighting(plausible, spline, error, limits), features=weights.features
        )
        kept = features and np.column_stack([features.keys, np.zeros(len(features.keys))])
        return Working(cloud.map(last), choice, last.threshold._replace(kept=kept))

    def _reweighting(
        self, cloud: Cloud, spline: Spline, least_scale: Array, limits: Array
    ) -> "Reweighting":
        """From the residuals of a fit, at the rows that the summary holds."""
        rows = cloud.summary.rows
        residuals = _residuals(spline, rows)
        scale = np.maximum(NORMAL_SPREAD * weighted_median(residuals, rows.counts), least_scale)
        scale = np.maximum(scale, LEAST_SCALE * cloud.summary.amplitude)
        noise = _noise_at_unit_weight(rows, residuals, scale)
        threshold = Threshold(OUTLIER * scale, None if noise is None else OUTLIER * noise)
        return Reweighting(spline, threshold, self, limits)


@dataclass(frozen=True)
class Reweighting:
    """The step that multiplies the weights by the loss's factor."""

    spline: Spline
    threshold: Threshold
    loss: RobustLoss
    plausible: Array  # (2, 1)
    features: Features | None = None  # which keep their weights

    def __sizeof__(self) -> int:
        return self.spline.__sizeof__()

    def factor(self, points: Points) -> Array:
        limit = self.threshold.of(points.weight)
        shares = np.minimum(_residuals(self.spline, points), limit) / limit
        factor = self.loss.weight(shares)[:, 0] * _are_within(self.plausible, points)
        return factor if self.features is None else np.where(self.features.hold(points), 1, factor)

    def __call__(self, points: Points) -> Points:
        return points.changed(weight=points.counts * self.factor(points)).weighted()


def _residuals(spline: Spline, points: Points) -> Array:
    return abs(spline(points.X) - points.y)


def _are_within(limits: Array, points: Points) -> Array:
    return np.asarray(((points.y >= limits[0]) & (points.y <= limits[1])).all(axis=1))


def _within(limits: Array, points: Points) -> Points:
    return points if (inside := _are_within(limits, points)).all() else points.take(inside)


def _follows(spline: Spline, features: Points, misfit: Misfit) -> bool:
    """Whether a fit has risen to the features that an earlier one missed by far."""
    residuals, shares = misfit.of(features)
    left = _residuals(spline, features)[shares > 1, 0] / abs(residuals[shares > 1])
    return len(left) < LEAST_HEARTS or bool(np.median(left) < MOST_LEFT)


def _choice_around(
    features: Features, weights: Reweighting, objective: Objective, whole: Choice, misfit: Misfit
) -> Choice:
    """The parameters around the tallest feature, if they are freer than those of the whole."""
    rows, tallest = weights(features.around), misfit.of(features.hearts)[1].argmax()
    distances = np.linalg.norm((rows.X - features.hearts.X[tallest]) / misfit.spacing, axis=1)
    radius = np.sort(distances)[min(ROWS_AROUND, rows.size - 1)]
    options = replace(objective.options, faults=None, breaklines=None, knots=None, origin=None)
    near = cloud_of(rows.take(distances <= radius).changed(groups=None), 1)
    choice = replace(objective, options=options, land=None).choose(near)
    is_freer = (
        choice.spacing.prod() < whole.spacing.prod() or choice.smoothing < whole.smoothing / 4
    )
    return replace(choice, cv_error=whole.cv_error) if is_freer else whole


def _stiffened(choice: Choice, objective: Objective) -> Choice:
    if objective.options.smoothing is None:
        return replace(choice, smoothing=STIFFENING_OF_CHOSEN * choice.smoothing)
    return replace(choice, smoothing=STIFFENING * choice.smoothing or 1 / STIFFENING)


def _peeled_error(spline: Spline, rows: Points, most: float) -> Array:
    """The root mean square of the residuals that are within the threshold it implies.

    It is at most a share of that of all residuals.
    """
    residuals, weight = _residuals(spline, rows), rows.counts

    def within(limit: Array | float) -> Array:
        kept = residuals <= limit
        return np.sqrt(weight @ (kept * residuals**2) / np.maximum(weight @ kept, 1e-300))

    error = FIRST_SHARE * within(np.inf)
    for _ in range(PEELS):
        error = within(OUTLIER * error)
    return np.minimum(error, most * within(np.inf))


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
