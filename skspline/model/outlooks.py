"""What a model expects of a new measurement: its spread, its quantiles, and draws of it.

Arrays have the spline's columns, or the outputs, along their last axis. ``linear`` is the fit on
the link's scale, and ``error`` its standard error there.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from skspline.fitting.measurements import Measurement
from skspline.fitting.surplus import surplus_at
from skspline.fitting.uncertainty.maps import TAIL_LEVELS
from skspline.model import censoring
from skspline.splines.links import Angle, Link, Rising
from skspline.support.arrays import Array

TAIL_SCORES = ndtri(TAIL_LEVELS)
# So many evenly likely normal scores stand for a distribution where its mean is taken.
SCORES = ndtri((np.arange(2000) + 0.5) / 2000)


class Drawn(NamedTuple):
    """A fit at some points, and simulated departures from it."""

    linear: Array  # (n_points, n_columns)
    departures: Array  # (n_draws, n_points, n_columns)
    error: Array  # their deviation
    common: Array  # (n_draws, n_columns): a normal number that all points share
    total: Array | None = None  # that of a measurement, if the outlook `reads_noise`


class Outlook(ABC):
    # Whether the errors' own map holds the noise. Otherwise the loss tells it, or nothing does.
    reads_noise: ClassVar[bool] = False

    @abstractmethod
    def surface_std(self, linear: Array, error: Array) -> Array:
        """That of the mean, from the spline's error without noise."""

    def std(self, linear: Array, error: Array) -> Array:
        """That of a measurement. Here and below, ``error`` has the noise if that is read."""
        return self.surface_std(linear, error)

    @abstractmethod
    def quantile(self, level: float, linear: Array, error: Array) -> Array: ...

    @abstractmethod
    def exceedance(self, value: float, linear: Array, error: Array) -> Array: ...

    @abstractmethod
    def surfaces(self, drawn: Drawn) -> Array:
        """(n_draws, n_points, n_outputs), whose totals have no bias."""

    @abstractmethod
    def measurements(self, drawn: Drawn, rng: np.random.Generator) -> Array: ...

    def require(self, what: str) -> None:
        """Refuse "quantiles", "exceedance" or "noise=True", if the model cannot tell them."""
        return None


def _clipped(values: Array, limits: Array | None) -> Array:
    return values if limits is None else np.clip(values, *limits)


def _within(chances: Array, value: float, limits: Array | None) -> Array:
    """The chances to exceed a value, of measurements that are cut off at limits."""
    if limits is None:
        return chances
    return np.where(value < limits[0], 1 + 0 * chances, chances * (value < limits[1]))


def _surfaces_within(drawn: Drawn, limits: Array | None) -> Array:
    if limits is None:
        return drawn.linear + drawn.departures
    columns = zip(drawn.linear.T, drawn.error.T, limits.T, strict=True)
    centres = np.column_stack([censoring.centre(*own, SCORES) for own in columns])
    return np.clip(centres + drawn.departures, *limits)


@dataclass(frozen=True)
class Residuals(Outlook):
    """Least squares: measurements scatter as held-out residuals did, and stay within the bounds."""

    tails: Array  # (levels, n_outputs)
    limits: Array | None
    surplus: Array | None = None
    reads_noise = True

    def surface_std(self, linear: Array, error: Array) -> Array:
        return error

    def _tail(self, output: int, scores: Array) -> Array:
        """The residual that is as likely as a normal score. Beyond the table both go on alike."""
        within = np.clip(scores, TAIL_SCORES[0], TAIL_SCORES[-1])
        return np.interp(within, TAIL_SCORES, self.tails[:, output]) + (scores - within)

    def quantile(self, level: float, linear: Array, error: Array) -> Array:
        tails = np.array([self._tail(k, ndtri(level)) for k in range(self.tails.shape[1])])
        return _clipped(linear + error * tails, self.limits)

    def exceedance(self, value: float, linear: Array, error: Array) -> Array:
        residuals, chances = (value - linear) / np.maximum(error, 1e-150), np.empty_like(linear)
        for k, tail in enumerate(self.tails.T):
            within = np.clip(residuals[..., k], tail[0], tail[-1])
            scores = np.interp(within, tail, TAIL_SCORES) + (residuals[..., k] - within)
            chances[..., k] = ndtr(-scores)
        return _within(chances, value, self.limits)

    def _unbiased(self, drawn: Drawn) -> Drawn:
        if self.limits is None or self.surplus is None:
            return drawn
        # It was measured at the points. Between them, it is uncertain by as much again.
        surplus = surplus_at(drawn.linear, self.limits, self.surplus)
        departures = drawn.departures + drawn.common[:, None] * surplus
        return drawn._replace(linear=drawn.linear - surplus, departures=departures)

    def surfaces(self, drawn: Drawn) -> Array:
        return _surfaces_within(self._unbiased(drawn), self.limits)

    def measurements(self, drawn: Drawn, rng: np.random.Generator) -> Array:
        drawn = self._unbiased(drawn)
        assert drawn.total is not None
        noise, centres = rng.standard_normal(drawn.departures.shape), drawn.linear.copy()
        for k in range(noise.shape[-1]):
            noise[..., k] = self._tail(k, noise[..., k])
            if self.limits is not None:
                own = centres[:, k], drawn.total[:, k], self.limits[:, k]
                centres[:, k] = censoring.centre(*own, self._tail(k, SCORES))
        noise *= np.sqrt(np.maximum(drawn.total**2 - drawn.error**2, 0))
        return _clipped(centres + drawn.departures + noise, self.limits)


@dataclass(frozen=True)
class Quantiles(Residuals):
    """A fit of one quantile knows its own error, but nothing of the other quantiles."""

    reads_noise = False

    def require(self, what: str) -> None:
        raise ValueError(
            f"loss='quantile' fits one quantile, and tells nothing else of a measurement, so it "
            f"has no {what}. Fit each quantile that is wanted, or use another loss."
        )


@dataclass(frozen=True)
class Modelled(Outlook):
    """A loss with a link, whose measurements follow a law of their own."""

    link: Link
    laws: tuple[Measurement, ...]  # of each output; none for classes
    limits: Array | None

    def surface_std(self, linear: Array, error: Array) -> Array:
        return self.link.error(linear, error)

    def _by_law(
        self, read: Callable[[Measurement, Array, Array], Array], linear: Array, error: Array
    ) -> Array:
        mean = self.link.mean(linear)
        return np.stack(
            [read(law, mean[..., k], error[..., k]) for k, law in enumerate(self.laws)], -1
        )

    def std(self, linear: Array, error: Array) -> Array:
        if not self.laws:
            return self.surface_std(linear, error)
        return np.sqrt(self._by_law(lambda law, *fit: law.variance(*fit), linear, error))

    def quantile(self, level: float, linear: Array, error: Array) -> Array:
        found = self._by_law(lambda law, *fit: law.quantile(*fit, np.array(level)), linear, error)
        return _clipped(found, self.limits)

    def exceedance(self, value: float, linear: Array, error: Array) -> Array:
        found = self._by_law(lambda law, *fit: law.exceedance(*fit, np.array(value)), linear, error)
        return _within(found, value, self.limits)

    def surfaces(self, drawn: Drawn) -> Array:
        assert isinstance(self.link, Rising)
        limits = None if self.limits is None else self.link.linear(self.limits)
        centred = drawn._replace(linear=self.link.centre(drawn.linear, drawn.error))
        linear = _surfaces_within(centred, limits)
        return _clipped(self.link.mean(linear), self.limits)

    def measurements(self, drawn: Drawn, rng: np.random.Generator) -> Array:
        means = self.surfaces(drawn)
        is_known = ~np.isnan(means)
        found = [law.draw(np.nan_to_num(means[..., k]), rng) for k, law in enumerate(self.laws)]
        return _clipped(np.where(is_known, np.stack(found, -1), np.nan), self.limits)


@dataclass(frozen=True)
class Directions(Outlook):
    """Angles, which scatter as a normal law that is wrapped around the circle."""

    link: Angle
    reads_noise = True

    def surface_std(self, linear: Array, error: Array) -> Array:
        return self.link.error(linear, error)

    def quantile(self, level: float, linear: Array, error: Array) -> Array:
        half = self.link.period / 2
        turn = np.clip(ndtri(level) * self.link.error(linear, error), -half, half)
        return self.link.wrapped(self.link.mean(linear) + turn)

    def exceedance(self, value: float, linear: Array, error: Array) -> Array:
        raise NotImplementedError

    def require(self, what: str) -> None:
        if what == "exceedance":
            raise ValueError("With period no direction exceeds another, so there is no exceedance.")

    def surfaces(self, drawn: Drawn) -> Array:
        (cos, sin), (of_cos, of_sin) = (np.split(own, 2, -1) for own in drawn[:2])
        errors = np.split(drawn.error, 2, -1)
        across = (cos * of_sin - sin * of_cos) / (
            np.hypot(sin * errors[0], cos * errors[1]) + 1e-300
        )
        turns = across * self.link.error(drawn.linear, drawn.error)
        return self.link.wrapped(self.link.mean(drawn.linear) + turns)

    def measurements(self, drawn: Drawn, rng: np.random.Generator) -> Array:
        assert drawn.total is not None
        total, own = (self.link.error(drawn.linear, error) for error in (drawn.total, drawn.error))
        angles = self.surfaces(drawn)
        noise = rng.standard_normal(angles.shape) * np.sqrt(np.maximum(total**2 - own**2, 0))
        return self.link.wrapped(angles + noise)


def checked_levels(levels: object, name: str, *, are_chances: bool) -> Array:
    """One number or several, as a 1-D array."""
    try:
        values = np.atleast_1d(np.asarray(levels, dtype=float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    low, high = (0, 1) if are_chances else (-np.inf, np.inf)
    if values.ndim != 1 or not ((values > low) & (values < high)).all():
        kind = "numbers between 0 and 1, without the ends" if are_chances else "finite numbers"
        raise ValueError(f"{name} must be a list of {kind}; got {levels!r}.")
    return values
