"""Counts and amounts: a log link, and a variance that grows with the mean."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from skspline.fitting.clouds.cloud import Cloud, Reduction
from skspline.fitting.gaps import Corridor
from skspline.fitting.likelihood.family import Family, Fitted
from skspline.fitting.likelihood.loss import Likelihood
from skspline.fitting.likelihood.regions import Regions
from skspline.fitting.measurements import Amounts, Counts, Measurement
from skspline.fitting.options import Options
from skspline.fitting.points.rows import Points
from skspline.fitting.points.summary import Summary
from skspline.fitting.predictor import Predictor
from skspline.splines.links import Log
from skspline.support.arrays import Array

# The mean where all values are zero.
NEXT_TO_NOTHING = 1e-12
# So much of the least value above zero is shared among all sites. A wide area of zeros then has a
# minimum, far below anything that its data could tell from zero.
PRIOR_COUNT = 0.1
# The longest step that one point asks for. Its weight is raised to keep it so.
LONGEST_STEP = 1e3
# Weights stay above this, as the solver loses digits between very unlike ones.
LEAST_WEIGHT = 1e-7
# A linear predictor is read as at most this far from the mean's, which keeps its powers finite.
WIDEST = 100.0
# The worst misses among held-out points count only as the next. A lone giant is missed least by a
# level surface, and would otherwise be spread over the whole map.
SPARED_SHARE, SPARED_SITES = 0.001, 1.5
# A total that is missed by more than this in its logarithm owes that to a few giants, and the
# rest of the map must not make up for them.
MOST_SHIFT = 0.2
# In gaps the mean then stays below twice the greatest value, and six times the greatest fitted.
CORRIDOR_WIDTH = 2.0


@dataclass(frozen=True)
class LogLinear(Family):
    """The quasi-likelihood of a variance ``mean**power * (1 + excess * mean)``.

    Only counts have an excess, which makes them negative binomial. Values are taken in units of
    their mean, ``scale``.
    """

    power: float
    floor: float  # added to every value, in that unit
    greatest: float  # likewise
    excess: float = 0.0  # likewise
    spared: float = 0.0  # the share of held-out points whose deviance is cut off

    @classmethod
    def of(cls, cloud: Cloud, regions: Regions, power: float, excess: float = 0.0) -> "LogLinear":
        rows, count = regions.sample, regions.n_sites
        y, (least, greatest) = rows.y[:, 0], cloud.summary.y_range[:, 0]
        if greatest == 0:
            return cls(np.log(NEXT_TO_NOTHING), 1.0, power, 1.0, 1.0)
        scale = float(np.average(y, weights=rows.counts)) or greatest / count
        floor = PRIOR_COUNT * y.min(initial=greatest, where=y > 0) / count if least == 0 else 0.0
        floor, spared = min(floor / scale, 1e-3), min(max(SPARED_SHARE, SPARED_SITES / count), 0.1)
        return cls(np.log(scale), 1.0, power, floor, greatest / scale, excess * scale, spared)

    @property
    def scale(self) -> float:
        return float(np.exp(self.start))

    def mean(self, linear: Array) -> Array:
        return np.exp(np.minimum(linear, self.start + WIDEST))

    def _scaled(self, y: Array, linear: Array) -> tuple[Array, Array]:
        logs = linear - self.start
        return y / self.scale + self.floor, np.exp(np.clip(logs, -WIDEST, WIDEST, out=logs))

    def _factor(self, mean: Array) -> Array:
        """The mean over the variance, and 1 at the mean of all."""
        if self.power == 1:
            return (1 + self.excess) / (1 + self.excess * mean)
        return 1 / mean if self.power == 2 else mean ** (1 - self.power)

    def pull(self, y: Array, linear: Array) -> Array:
        y, mean = self._scaled(y, linear)
        return (y - mean) * self._factor(mean)

    def _working(self, y: Array, linear: Array, is_observed: bool) -> tuple[Array, Array]:
        # No mean should pass all values, and from there each step would come down by only 1.
        linear = np.minimum(linear, self.start + np.log(self.greatest) + 1)
        y, mean = self._scaled(y, linear)
        factor = self._factor(mean)
        pull, weight = (y - mean) * factor, mean * factor
        if is_observed and self.power > 1:
            weight += (self.power - 1) * pull
        elif is_observed and self.excess:
            weight *= 1 + pull * (self.excess / (1 + self.excess))
        np.maximum(weight, abs(pull) / LONGEST_STEP + LEAST_WEIGHT, out=weight)
        return linear + pull / weight, weight

    def newton(self, y: Array, linear: Array) -> tuple[Array, Array]:
        return self._working(y, linear, is_observed=True)

    def scoring(self, y: Array, linear: Array) -> tuple[Array, Array]:
        return self._working(y, linear, is_observed=False)

    def deviance(self, y: Array, weight: Array, linear: Array) -> float:
        (y, mean), p = self._scaled(y, linear), self.power
        if p == 1 and self.excess > 1e-6:
            size = 1 / self.excess
            each = y * np.log(y / mean) - (y + size) * np.log((y + size) / (mean + size))
        elif p == 1:
            each = y * np.log(y / mean) - y + mean
        elif p == 2:
            each = y / mean - 1 - np.log(y / mean)
        else:
            each = y * (mean ** (1 - p) - y ** (1 - p)) / (p - 1)
            each += (mean ** (2 - p) - y ** (2 - p)) / (2 - p)
        most = np.quantile(each, 1 - self.spared, weights=weight, method="inverted_cdf")
        return max(float(np.average(np.minimum(each, most), weights=weight)), 0.0)

    def shift(self, cloud: Cloud, predictor: Predictor, fitted: Fitted) -> float:
        """That which makes the fitted total the observed one."""
        totals = Reduction("add totals", partial(self._totals, predictor), partial(np.sum, axis=0))
        observed, expected = cloud.reduce(totals)
        return float(np.clip(np.log(observed / expected), -MOST_SHIFT, MOST_SHIFT))

    def _totals(self, predictor: Predictor, points: Points) -> Array:
        y, mean = self._scaled(points.y[:, 0], predictor(points))
        return np.array([points.counts @ y, points.counts @ mean])

    def corridor(self, fitted_range: Array, value_range: Array) -> Corridor:
        """A mean that falls away does no harm."""
        (low,), (high,) = fitted_range
        high = np.clip(self.start + np.log(self.greatest), high, high + 1)
        return Corridor(np.array([[low - WIDEST], [high]]), np.array([CORRIDOR_WIDTH]))

    def dispersion(self, fitted: Fitted) -> float:
        y, mean = self._scaled(fitted.y, fitted.within)
        factor, other = self._factor(mean), self._scaled(fitted.y, fitted.held_out)[1]
        # A residual is smaller than the noise by as much as a held-out one is larger.
        squares = (fitted.weight * factor) ** 2 * abs((y - mean) * (y - other))
        return float(squares.sum() / (fitted.weight @ (mean * factor)))

    def measurement(self, fitted: Fitted) -> Measurement:
        means = self.mean(fitted.within), self.mean(fitted.held_out)
        if self.power == 1:
            return Counts.likeliest(fitted.y, fitted.weight, *means)
        return Amounts.likeliest(self.power, fitted.y, fitted.weight, *means)


class LogLoss(Likelihood):
    link = Log()

    def admitted(self, options: Options, summary: Summary) -> Options:
        if (least := summary.y_range[0, 0]) < 0:
            raise ValueError(
                f"loss={options.loss!r} takes no negative values, but y has {least:g}."
            )
        return super().admitted(options, summary)
