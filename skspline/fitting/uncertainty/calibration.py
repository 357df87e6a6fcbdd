"""From the model's variances to real errors: their local size, and how they grow in gaps."""

from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from skspline.fitting.points.rows import Points
from skspline.fitting.uncertainty.held_out import HeldOut
from skspline.fitting.uncertainty.noise import Pixels, validated_mean
from skspline.support.arrays import Array
from skspline.support.deferred import optimize

# The model's variances, as logarithms, at which the surface's share is given a factor of its own.
KNOTS = np.log(4.0) * np.arange(-2, 12)
# In residuals' worth of log score: the cost of a first factor of e, in place of the model's own 1,
# and of one between two knots.
FACTOR_COST, BEND_COST = 3.0, 6.0
# A fall costs so many times more in gaps: the few blocks held out may all have missed the hills.
CAUTION = 50
# Enough residuals to settle those.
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

    logs: Array  # (knots, ...): the logarithm of the factor on v at each of the KNOTS
    power: Array | float = 0.0  # of 1 + v, in the files of an earlier format

    def __call__(self, variance: Array) -> Array:
        """Of shape (n, ...), for variances of shape (n,)."""
        below, share = _between_knots(variance)
        v, share = (own.reshape(-1, *[1] * (self.logs.ndim - 1)) for own in (variance, share))
        logs = (1 - share) * self.logs[below] + share * self.logs[below + 1]
        return np.exp(logs) * v * (1 + v) ** self.power


def _between_knots(variance: Array) -> tuple[Array, Array]:
    """The knot below each, and how far it is on the way to the next."""
    places = np.interp(np.log(np.maximum(variance, 1e-300)), KNOTS, np.arange(len(KNOTS)))
    below = np.minimum(np.nan_to_num(places).astype(int), len(KNOTS) - 2)
    return below, places - below


@dataclass(frozen=True)
class Calibration:
    noise: Array  # (pixels, n_outputs): the deviation of a measurement of the usual weight
    growth: Growth  # with a column for each output
    weight: float  # the usual one
    tails: Array  # (levels, n_outputs): quantiles of the residuals over their standard error


def from_dispersion(pixels: Pixels, points: Points, dispersion: float) -> Calibration:
    """The model's own errors, for weights that are inverse variances."""
    weight, ones = float(np.median(points.counts)), np.ones(points.y.shape[1])
    noise = np.outer(np.full(prod(pixels.grid.cells), np.sqrt(dispersion / weight)), ones)
    return Calibration(
        noise, Growth(np.outer(0 * KNOTS, ones)), weight, np.outer(TAIL_SCORES, ones)
    )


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

    # A new group or site may have an offset of its own, so its rows have a scale of their own.
    is_apart = held.has_clusters & (np.arange(len(held.rows)) >= points.size)
    shares = counts[held.rows] * held.worth

    def calibrate(residuals: Array) -> tuple[Array, Growth, Array]:
        sizes = abs(residuals)

        def local(nugget: Array, growth: Growth) -> tuple[Array, Array]:
            standardised = sizes / np.sqrt(nugget + growth(variances))
            return validated_mean(pixels, numbers, standardised, counts, held)

        nugget, growth = nuggets[0], Growth(0 * KNOTS)
        for _ in range(2):
            relative = (sizes / local(nugget, growth)[1])[scored]
            number, growth = _best_growth(
                relative,
                [own[scored] for own in nuggets],
                variances[scored],
                shares[scored],
                is_apart[scored],
            )
            nugget = nuggets[number]
        everywhere, at_rows = local(nugget, growth)
        standardised = residuals / at_rows / np.sqrt(nugget + growth(variances))
        spreads = [_spread(abs(standardised[own]), shares[own]) for own in _kinds(is_apart)]
        spread, widest = max(spreads), _kinds(is_apart)[int(np.argmax(spreads))]
        return (
            everywhere * spread,
            growth,
            _tails(standardised[widest] / (spread or 1), shares[widest]),
        )

    noise, growths, tails = zip(*map(calibrate, held.residuals.T), strict=True)
    growth = Growth(np.transpose([own.logs for own in growths]))
    return Calibration(np.transpose(noise), growth, weight, np.transpose(tails))


def _kinds(is_apart: Array) -> list[Array | slice]:
    return [~is_apart, is_apart] if is_apart.any() else [slice(None)]


def _best_growth(
    sizes: Array, nuggets: list[Array], variances: Array, counts: Array, is_apart: Array
) -> tuple[int, Growth]:
    """The nugget and the growth that make the sizes likeliest, if they are Laplace's."""

    kinds, (below, share) = _kinds(is_apart), _between_knots(variances)
    sizes = np.minimum(sizes / (np.median(sizes) or sizes.max() or 1), 1e30) + 1e-30

    def cost(logs: Array, nugget: Array) -> tuple[float, Array]:
        """With its gradient."""
        surface = np.exp((1 - share) * logs[below] + share * logs[below + 1]) * variances
        scaled = sizes / np.sqrt(nugget + surface)
        means = np.array([np.average(scaled[own], weights=counts[own]) for own in kinds])
        if means[-1] < means[0]:  # a new one is no nearer to the surface than those known
            means[:] = np.average(scaled, weights=counts)
        scales = np.where(is_apart, means[-1], means[0])
        misfit = counts @ (np.log(scales * scales * (nugget + surface)) / 2 + scaled / scales)
        slopes = counts * (1 - scaled / scales) * surface / (nugget + surface) / 2
        gradient = np.bincount(below, slopes * (1 - share), len(logs))
        gradient += np.bincount(below + 1, slopes * share, len(logs))
        steps = np.diff(logs, prepend=0)
        pulls = np.append(FACTOR_COST, np.full(len(logs) - 1, BEND_COST)) * steps
        pulls[(steps < 0) & (KNOTS > 0)] *= CAUTION
        return float(misfit + pulls @ steps), gradient - 2 * np.diff(pulls, append=0)

    # Residuals say next to nothing of an error far below the noise, and must not talk it down.
    limits = [(0 if knot < -1 else -20, 20) for knot in KNOTS]
    found = [
        optimize.minimize(cost, 0 * KNOTS, (own,), "L-BFGS-B", jac=True, bounds=limits)
        for own in nuggets
    ]
    best = int(np.argmin([own.fun for own in found]))
    # Rounded, so that the last digits of the residuals do not reach the errors.
    return best, Growth(np.round(16 * found[best].x) / 16)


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
