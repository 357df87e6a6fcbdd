"""How a new measurement scatters about a fitted mean, for the losses that tell."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy import special

from skspline.support.arrays import Array
from skspline.support.deferred import optimize

# The logarithm of a mean is taken to be known at least this well, which keeps moments in reason.
WIDEST_ERROR = 3.0
# A negative binomial law with so little more than Poisson's variance stands for that.
NO_EXCESS = 1e-4


class Measurement(ABC):
    """Of weight 1. ``error`` is the standard error of the linear predictor, which widens it."""

    kind: ClassVar[str]

    @abstractmethod
    def quantile(self, mean: Array, error: Array, level: Array) -> Array: ...

    @abstractmethod
    def exceedance(self, mean: Array, error: Array, value: Array) -> Array:
        """The chance of more than a value."""

    @abstractmethod
    def variance(self, mean: Array, error: Array) -> Array: ...

    @abstractmethod
    def draw(self, mean: Array, rng: np.random.Generator) -> Array: ...


def _widened(variance: Array, mean: Array, error: Array) -> Array:
    """The variance where the mean is itself uncertain by a log-normal factor."""
    spread = np.expm1(np.minimum(error, WIDEST_ERROR) ** 2)
    return variance + mean**2 * spread


def _between(fit: Callable[[Array], Array], within: Array, held_out: Array) -> list[float]:
    """Residuals understate the noise by the factor by which held-out ones overstate it."""
    return np.exp((fit(within) + fit(held_out)) / 2).tolist()


@dataclass(frozen=True)
class Counts(Measurement):
    """Negative binomial, with the variance ``mean * (1 + clumping + excess * mean)``."""

    clumping: float
    excess: float
    kind = "counts"

    @classmethod
    def likeliest(cls, y: Array, exposure: Array, within: Array, held_out: Array) -> Self:
        if not y.any():  # nothing shows any excess
            return cls(NO_EXCESS, 0.0)
        counts, usual = y * exposure, float(np.average(y + within, weights=exposure)) / 2

        def fit(mean: Array) -> Array:
            def cost(logs: Array) -> float:
                odds = np.exp(logs[0]) + np.exp(logs[1]) * mean / usual
                size = exposure * mean / odds + 1e-300
                each = counts * np.log(odds) - (size + counts) * np.log1p(odds)
                return -float(
                    np.mean(each - special.betaln(size, counts + 1) - np.log(size + counts))
                )

            found = optimize.minimize(
                cost,
                np.zeros(2),
                method="Nelder-Mead",
                bounds=[(np.log(NO_EXCESS), 25)] * 2,
                options={
                    "initial_simplex": [[-2, -2], [1, -2], [-2, 1]],
                    "xatol": 0.05,
                    "fatol": 1e-5,
                },
            )
            return np.asarray(found.x)

        clumping, excess = _between(fit, within, held_out)
        return cls(clumping, excess / usual)

    def variance(self, mean: Array, error: Array) -> Array:
        return _widened(mean * (1 + self.clumping + self.excess * mean), mean, error)

    def draw(self, mean: Array, rng: np.random.Generator) -> Array:
        rates = rng.gamma(*self._size_and_odds(mean, np.zeros(1)))
        return rng.poisson(np.minimum(rates, 1e18)).astype(float)

    def _size_and_odds(self, mean: Array, error: Array) -> tuple[Array, Array]:
        odds = (
            self.clumping
            + self.excess * mean
            + _widened(np.zeros(1), mean, error) / (mean + 1e-300)
        )
        return mean / odds + 1e-300, odds

    def quantile(self, mean: Array, error: Array, level: Array) -> Array:
        from scipy.stats import nbinom

        size, odds = self._size_and_odds(mean, error)
        return np.maximum(nbinom.ppf(level, size, 1 / (1 + odds)), 0)

    def exceedance(self, mean: Array, error: Array, value: Array) -> Array:
        size, odds = self._size_and_odds(mean, error)
        above = special.betainc(np.floor(np.maximum(value, 0)) + 1, size, odds / (1 + odds))
        return np.where(value < 0, 1 + 0 * mean, above)


@dataclass(frozen=True)
class Amounts(Measurement):
    """Tweedie's chance of zero, and above it a gamma law that gives Tweedie's mean and variance.

    For a power of 2 that is the gamma law itself.
    """

    power: float
    dispersion: float
    kind = "amounts"

    @classmethod
    def likeliest(
        cls, power: float, y: Array, weight: Array, within: Array, held_out: Array
    ) -> Self:
        def fit(mean: Array) -> Array:
            def cost(logarithm: float) -> float:
                events, shape, scale = _parts(power, np.exp(logarithm) / weight, mean, np.zeros(1))
                ratio = np.where(y > 0, y, 1) / scale
                wet = np.log(-np.expm1(-events)) + shape * np.log(ratio) - ratio
                return -float(np.where(y > 0, wet - special.gammaln(shape), -events).sum())

            pearson = np.log(np.mean(weight * (y - mean) ** 2 / mean**power) + 1e-18)
            return np.array([optimize.minimize_scalar(cost, bounds=(pearson - 8, pearson + 3)).x])

        return cls(power, *_between(fit, within, held_out))

    def variance(self, mean: Array, error: Array) -> Array:
        return _widened(self.dispersion * mean**self.power, mean, error)

    def draw(self, mean: Array, rng: np.random.Generator) -> Array:
        events, shape, scale = _parts(self.power, self.dispersion, mean, np.zeros(1))
        return rng.gamma(shape, scale) * (rng.random(mean.shape) >= np.exp(-events))

    def quantile(self, mean: Array, error: Array, level: Array) -> Array:
        events, shape, scale = _parts(self.power, self.dispersion, mean, error)
        return scale * special.gammainccinv(shape, np.minimum((1 - level) / -np.expm1(-events), 1))

    def exceedance(self, mean: Array, error: Array, value: Array) -> Array:
        events, shape, scale = _parts(self.power, self.dispersion, mean, error)
        above = -np.expm1(-events) * special.gammaincc(shape, np.maximum(value, 0) / scale)
        return np.where(value < 0, 1 + 0 * mean, above)


def _parts(
    power: float, dispersion: Array | float, mean: Array, error: Array
) -> tuple[Array, Array, Array]:
    """The expected number of events, and the shape and scale of their total if there is any."""
    mean = np.maximum(mean, 1e-100)
    relative = dispersion * mean ** (power - 2)
    events = 1 / (relative * (2 - power)) if power < 2 else np.full_like(relative, np.inf)
    wet = -np.expm1(-events)
    # The squared coefficient of variation of the total, written so that it keeps its digits.
    spread = wet * _widened(relative, np.ones(1), error) - np.exp(-events)
    return events, 1 / spread, mean / wet * spread


@dataclass(frozen=True)
class Trials(Measurement):
    """1 with the chance that is the mean, and otherwise 0."""

    kind = "trials"

    def variance(self, mean: Array, error: Array) -> Array:
        return mean * (1 - mean)

    def draw(self, mean: Array, rng: np.random.Generator) -> Array:
        return (rng.random(mean.shape) < mean).astype(float)

    def quantile(self, mean: Array, error: Array, level: Array) -> Array:
        return (level > 1 - mean) + 0 * mean

    def exceedance(self, mean: Array, error: Array, value: Array) -> Array:
        return np.where(value < 0, 1, mean * (value < 1)) + 0 * mean


# By the names that model files know them under.
LAWS: dict[str, Callable[..., Measurement]] = {own.kind: own for own in (Counts, Amounts, Trials)}
