"""Presence and absence, or the share of successes in as many trials as the weight."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from skspline.fitting.clouds.cloud import Cloud
from skspline.fitting.gaps import Corridor
from skspline.fitting.likelihood.amounts import LEAST_WEIGHT, LONGEST_STEP, PRIOR_COUNT
from skspline.fitting.likelihood.family import Family, Fitted
from skspline.fitting.likelihood.loss import Likelihood
from skspline.fitting.likelihood.regions import Regions
from skspline.fitting.measurements import Measurement, Trials
from skspline.fitting.objective import Objective
from skspline.fitting.options import Options
from skspline.fitting.points.summary import Summary
from skspline.splines.links import Logit
from skspline.support.arrays import Array


@dataclass(frozen=True)
class Logistic(Family):
    """``floor`` is the chance that a label is wrong, which gives separable classes a minimum."""

    share: float
    floor: float

    def mean(self, linear: Array) -> Array:
        return Logit().mean(linear)

    def _miss(self, y: Array, chance: Array) -> Array:
        return y * (1 - 2 * self.floor) + self.floor - chance

    def pull(self, y: Array, linear: Array) -> Array:
        return self._miss(y, self.mean(linear)) / (self.share * (1 - self.share))

    def newton(self, y: Array, linear: Array) -> tuple[Array, Array]:
        chance, usual = self.mean(linear), self.share * (1 - self.share)
        miss = self._miss(y, chance)
        weight = np.maximum(chance * (1 - chance), abs(miss) / LONGEST_STEP + LEAST_WEIGHT * usual)
        return linear + miss / weight, weight / usual

    def deviance(self, y: Array, weight: Array, linear: Array) -> float:
        each = np.logaddexp(0, linear) - self._miss(y, np.zeros(1)) * linear
        return float(np.average(each, weights=weight))

    def corridor(self, fitted_range: Array, value_range: Array) -> Corridor:
        """A gap is little surer than any place with data."""
        return Corridor(fitted_range, np.maximum(np.ptp(fitted_range, axis=0), 4))

    def dispersion(self, fitted: Fitted) -> float:
        chance = self.mean(fitted.within)
        squares = fitted.weight**2 * abs(
            (fitted.y - chance) * (fitted.y - self.mean(fitted.held_out))
        )
        expected = fitted.weight @ (chance * (1 - chance))
        return float(squares.sum() / expected / (self.share * (1 - self.share)))

    def measurement(self, fitted: Fitted) -> Measurement:
        return Trials()


class Binomial(Likelihood):
    link = Logit()

    def admitted(self, options: Options, summary: Summary) -> Options:
        least, greatest = summary.y_range[:, 0]
        if least < 0 or greatest > 1:
            raise ValueError(
                f"loss='binomial' takes shares from 0 to 1, but y runs from {least:g} to "
                f"{greatest:g}."
            )
        return super().admitted(options, summary)

    def family(self, objective: Objective, cloud: Cloud, regions: Regions) -> Logistic:
        rows, floor = regions.sample, min(PRIOR_COUNT / regions.n_sites, 1e-3)
        share = np.average(rows.y[:, 0], weights=rows.counts)
        share = float(share * (1 - 2 * floor) + floor)
        return Logistic(float(logit(share)), 1.0, share, floor)


LOSS = Binomial()
