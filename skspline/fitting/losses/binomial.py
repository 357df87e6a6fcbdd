"""Presence and absence, or the share of successes in as many trials as the weight."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from skspline.fitting.clouds.cloud import Cloud
from skspline.fitting.likelihood.amounts import LEAST_WEIGHT, LONGEST_STEP, PRIOR_COUNT
from skspline.fitting.likelihood.family import Family, Fitted
from skspline.fitting.likelihood.loss import Likelihood
from skspline.fitting.likelihood.regions import Regions
from skspline.fitting.measurements import Measurement, Trials
from skspline.fitting.objective import Objective
from skspline.support.arrays import Array


@dataclass(frozen=True)
class Logistic(Family):
    """``floor`` is the chance that a label is wrong, which gives separable classes a minimum."""

    share: float
    floor: float

    @property
    def start(self) -> float:  # type: ignore[override]
        return float(logit(self.share))

    def mean(self, linear: Array) -> Array:
        return expit(linear)

    def _miss(self, y: Array, chance: Array) -> Array:
        return y * (1 - 2 * self.floor) + self.floor - chance

    def pull(self, y: Array, linear: Array) -> Array:
        return self._miss(y, expit(linear)) / (self.share * (1 - self.share))

    def newton(self, y: Array, linear: Array) -> tuple[Array, Array]:
        chance, usual = expit(linear), self.share * (1 - self.share)
        miss = self._miss(y, chance)
        weight = np.maximum(chance * (1 - chance), abs(miss) / LONGEST_STEP + LEAST_WEIGHT * usual)
        return linear + miss / weight, weight / usual

    def deviance(self, y: Array, weight: Array, linear: Array) -> float:
        each = np.logaddexp(0, linear) - self._miss(y, np.zeros(1)) * linear
        return float(np.average(each, weights=weight))

    def dispersion(self, fitted: Fitted) -> float:
        chance = expit(fitted.within)
        squares = fitted.weight**2 * abs((fitted.y - chance) * (fitted.y - expit(fitted.held_out)))
        expected = fitted.weight @ (chance * (1 - chance))
        return float(squares.sum() / expected / (self.share * (1 - self.share)))

    def measurement(self, fitted: Fitted) -> Measurement:
        return Trials()


class Binomial(Likelihood):
    def family(self, objective: Objective, cloud: Cloud, regions: Regions) -> Logistic:
        summary, (rows,) = cloud.summary, regions.scales[-1]
        floor = PRIOR_COUNT / (summary.n_sites if summary.points is None else rows.merged().size)
        floor = min(floor, 1e-3)
        share = np.average(rows.y[:, 0], weights=rows.counts)
        return Logistic(float(share * (1 - 2 * floor) + floor), floor)


LOSS = Binomial()
