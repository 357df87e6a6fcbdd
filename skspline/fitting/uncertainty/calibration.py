"""From the model's variances to real errors: their local size, and how they grow in gaps."""

from dataclasses import dataclass
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from skspline.fitting.points.rows import Points
from skspline.fitting.uncertainty.held_out import HeldOut
from skspline.fitting.uncertainty.noise import Pixels, validated_mean
from skspline.support.arrays import Array

# The factors and the powers of ``Growth`` that are tried. The cost of leaving the model's own 1 and
# 0 is in residuals' worth of log score, for a factor of e and for a power of 1.
FACTORS = 2.0 ** np.arange(-2, 6)
POWERS = np.arange(-0.4, 0.41, 0.1)
FACTOR_COST, POWER_COST = 3.0, 100.0
# Enough residuals to settle those two.
MOST_SCORED = 30_000
# Real errors have heavy tails. Intervals are scaled to be right at this level, which leaves those
# of 68% a little wide and those of 99% narrow.
COVERAGE = 0.95
# The quantile needs about this many residuals to be worth more than their root mean square.
RELIABLE_COUNT = 100
# The chances at which the shape of the residuals is kept: from 0.00003, evenly in normal scores.
TAIL_SCORES = np.linspace(-4, 4, 33)
TAIL_LEVELS = ndtr(TAIL_SCORES)
# A quantile is taken from the residuals only as far out as this many of them lie beyond it.
LEAST_BEYOND = 5


class Growth(NamedTuple):
    """The surface's share of the variance, from the model's v; both are in units of the noise's."""

    factor: Array | float = 1.0
    power: Array | float = 0.0

    def __call__(self, variance: Array) -> Array:
        return self.factor * variance * (1 + variance) ** self.power


@dataclass(frozen=True)
class Calibration:
    noise: Array  # (pixels, n_outputs): the deviation of a measurement of the usual weight
    growth: Growth  # with arrays of shape (n_outputs,)
    weight: float  # the usual one
    tails: Array  # (levels, n_outputs): quantiles of the residuals over their standard error


def from_dispersion(pixels: Pixels, points: Points, dispersion: float) -> Calibration:
    """The model's own errors, for weights that are inverse variances."""
    weight, ones = float(np.median(points.counts)), np.ones(points.y.shape[1])
    noise = np.outer(np.full(prod(pixels.grid.cells), np.sqrt(dispersion / weight)), ones)
    return Calibration(noise, Growth(ones, 0 * ones), weight, np.outer(TAIL_SCORES, ones))


def from_held_out(pixels: Pixels, points: Points, held: HeldOut) -> Calibration:
    weight, numbers = float(np.median(points.counts)), pixels.numbers(points.X)
    variances = weight * held.variances
    # The rows of one site count as one residual.
    counts = 1 / np.bincount(held.sites)[held.sites]
    scored = np.argsort(held.sites[held.rows], kind="stable")
    scored = scored[:: len(scored) // MOST_SCORED + 1]
    # Weights may be counts, with every row as noisy as the next, or inverse variances.
    nuggets = [np.ones(len(held.rows))]
    if np.ptp(points.counts):
        nuggets.append(weight / points.counts[held.rows])

    def calibrate(residuals: Array) -> tuple[Array, Growth, Array]:
        sizes = abs(residuals)

        def local(nugget: Array, growth: Growth) -> tuple[Array, Array]:
            standardised = sizes / np.sqrt(nugget + growth(variances))
            return validated_mean(pixels, numbers, standardised, counts, held)

        nugget, growth = nuggets[0], Growth()
        for _ in range(2):
            relative = (sizes / local(nugget, growth)[1])[scored]
            number, growth = _best_growth(
                relative,
                [own[scored] for own in nuggets],
                variances[scored],
                counts[held.rows][scored],
            )
            nugget = nuggets[number]
        everywhere, at_rows = local(nugget, growth)
        standardised = residuals / at_rows / np.sqrt(nugget + growth(variances))
        spread = _spread(abs(standardised), counts[held.rows])
        return everywhere * spread, growth, _tails(standardised / (spread or 1), counts[held.rows])

    noise, growths, tails = zip(*map(calibrate, held.residuals.T), strict=True)
    growth = Growth(*np.transpose(growths))
    return Calibration(np.transpose(noise), growth, weight, np.transpose(tails))


def _best_growth(
    sizes: Array, nuggets: list[Array], variances: Array, counts: Array
) -> tuple[int, Growth]:
    """The nugget and the growth that make the sizes likeliest, if they are Laplace's."""

    def cost(option: tuple[int, Growth]) -> float:
        number, growth = option
        deviations = np.sqrt(nuggets[number] + growth(variances))
        mean = counts @ (sizes / deviations) / counts.sum()
        prior = FACTOR_COST * np.log(growth.factor) ** 2 + POWER_COST * growth.power**2
        return float(counts @ np.log(deviations) + counts.sum() * np.log(mean + 1e-300) + prior)

    growths = [Growth(*pair) for pair in product(FACTORS, POWERS)]
    return min(product(range(len(nuggets)), growths), key=cost)


def _spread(sizes: Array, counts: Array) -> float:
    """The deviation of the normal distribution that has the same interval."""
    quantile = np.quantile(sizes, COVERAGE, weights=counts, method="inverted_cdf")
    by_quantile = quantile / ndtri((1 + COVERAGE) / 2)
    by_squares = np.sqrt(np.average(np.minimum(sizes, 4 * quantile or np.inf) ** 2, weights=counts))
    share = counts.sum() / (counts.sum() + RELIABLE_COUNT)
    return float(share * by_quantile + (1 - share) * by_squares)


def _tails(residuals: Array, counts: Array) -> Array:
    """Quantiles at ``TAIL_LEVELS``: near normal ones if the residuals are few.

    Beyond the last that they can show, a tail goes on in proportion to the normal one.
    """
    furthest = max(-ndtri(min(LEAST_BEYOND / counts.sum(), 0.5)), 1.0)
    shown = np.clip(TAIL_SCORES, -furthest, furthest)
    found = np.quantile(residuals, ndtr(shown), weights=counts, method="inverted_cdf")
    found += (TAIL_SCORES - shown) * np.maximum(abs(found) / furthest, 0.5)
    share = counts.sum() / (counts.sum() + RELIABLE_COUNT)
    return share * found + (1 - share) * TAIL_SCORES
