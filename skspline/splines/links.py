"""Links, which take a fitted spline to the mean that it stands for, and that mean as a spline."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from math import comb, prod
from typing import ClassVar, Self, TypeAlias

import numpy as np

from skspline.splines.base import Order, Spline
from skspline.splines.nesting import DelayedPiece, delayed_pieces
from skspline.splines.stacked import StackedSpline
from skspline.support.arrays import Array, State

# All partial derivatives up to some order, lower ones first.
Jet: TypeAlias = dict[Order, Array]

# Beyond this, an exponential would overflow.
LARGEST_EXPONENT = 700.0


@dataclass(frozen=True)
class Link(ABC):
    """The last axis of its arrays is that of the spline's columns, or of the mean's outputs."""

    kind: ClassVar[str]

    @abstractmethod
    def mean(self, linear: Array) -> Array: ...

    @abstractmethod
    def jet(self, linear: Jet) -> Jet:
        """The derivatives of the mean."""

    def error(self, linear: Array, error: Array) -> Array:
        """The standard error of the mean, to first order, from independent ones of the columns."""
        return abs(self.jet({(0,): linear, (1,): error})[(1,)])

    def value_shape(self, of_spline: tuple[int, ...]) -> tuple[int, ...]:
        return of_spline

    def derivative(self, partial: Callable[[Order], Array], order: Order) -> Array:
        """One derivative of the mean, from a function that gives those of the spline."""
        if not any(order):
            return self.mean(partial(order))
        return self.jet({own: partial(own) for own in _up_to(order)})[order]


class Rising(Link):
    """A link of each column by itself, which keeps the order of values."""

    @abstractmethod
    def linear(self, mean: Array) -> Array:
        """Infinite for a value that no mean reaches."""

    @abstractmethod
    def centre(self, linear: Array, error: Array) -> Array:
        """About which normal errors give the mean that ``linear`` stands for."""


class Log(Rising):
    kind = "log"

    def mean(self, linear: Array) -> Array:
        return np.exp(np.minimum(linear, LARGEST_EXPONENT))

    def linear(self, mean: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(mean, 0))

    def jet(self, linear: Jet) -> Jet:
        return _composed(linear, self.mean, lambda mean, order: mean[order])

    def centre(self, linear: Array, error: Array) -> Array:
        return linear - error**2 / 2


class Logit(Rising):
    kind = "logit"

    def mean(self, linear: Array) -> Array:
        return 1 / (1 + np.exp(np.minimum(-linear, LARGEST_EXPONENT)))

    def linear(self, mean: Array) -> Array:
        mean = np.clip(mean, 0, 1)
        with np.errstate(divide="ignore"):
            return np.log(mean) - np.log1p(-mean)

    def jet(self, linear: Jet) -> Jet:
        return _composed(linear, self.mean, lambda p, order: p[order] - _product(p, p, order))

    def centre(self, linear: Array, error: Array) -> Array:
        """Nearly, as the logistic curve is nearly the normal one."""
        return linear * np.sqrt(1 + np.pi / 8 * error**2)


class Shares(Link):
    """The log-odds of each class against the rest, to chances that add up to 1."""

    kind = "shares"

    def mean(self, linear: Array) -> Array:
        chances = Logit().mean(linear)
        return chances / chances.sum(axis=-1, keepdims=True)

    def jet(self, linear: Jet) -> Jet:
        chances = Logit().jet(linear)
        inverse = _reciprocal({at: own.sum(axis=-1, keepdims=True) for at, own in chances.items()})
        return {order: _product(chances, inverse, order) for order in linear}

    def error(self, linear: Array, error: Array) -> Array:
        chances = Logit().mean(linear)
        total = chances.sum(axis=-1, keepdims=True)
        shares, squares = chances / total, (Logit().error(linear, error) / total) ** 2
        others = squares.sum(axis=-1, keepdims=True) - squares
        return np.sqrt(squares * (1 - shares) ** 2 + others * shares**2)


class Odds(Link):
    """The log-odds of the second of two classes, to the chances of both."""

    kind = "odds"

    def mean(self, linear: Array) -> Array:
        return Logit().mean(linear * [-1, 1])

    def jet(self, linear: Jet) -> Jet:
        return Logit().jet({order: own * [-1, 1] for order, own in linear.items()})

    def value_shape(self, of_spline: tuple[int, ...]) -> tuple[int, ...]:
        return (2,)


@dataclass(frozen=True)
class Angle(Link):
    """From the cosines of all outputs and then their sines, to angles in [0, period)."""

    period: float
    is_single: bool = False  # whether y was one-dimensional
    turn: float = 0.0  # which is added
    kind = "angle"

    def components(self, angles: Array) -> Array:
        radians = angles * (2 * np.pi / self.period)
        return np.hstack([np.cos(radians), np.sin(radians)])

    def wrapped(self, angles: Array) -> Array:
        # The second remainder turns a rounded period into 0.
        return angles % self.period % self.period

    def mean(self, linear: Array) -> Array:
        cos, sin = np.split(linear, 2, -1)
        return self.wrapped(np.arctan2(sin, cos) * (self.period / (2 * np.pi)) + self.turn)

    def jet(self, linear: Jet) -> Jet:
        """The angle is the imaginary part of the logarithm of cos + i sin."""
        first = next(iter(linear))
        half = linear[first].shape[-1] // 2
        numbers = {at: own[..., :half] + 1j * own[..., half:] for at, own in linear.items()}
        with np.errstate(invalid="ignore", divide="ignore"):  # outside the domain, and at a vortex
            inverse = _reciprocal(numbers)
            logs = _composed(numbers, np.log, lambda _, order: inverse[order])
        found = {at: own.imag * (self.period / (2 * np.pi)) for at, own in logs.items()}
        return found | {first: self.mean(linear[first])}

    def error(self, linear: Array, error: Array) -> Array:
        """That of a wrapped normal law, and at most that of a random direction."""
        ratio = np.hypot(*np.split(error, 2, -1)) / (np.hypot(*np.split(linear, 2, -1)) + 1e-100)
        radians = np.minimum(np.sqrt(np.log1p(ratio**2)), np.pi / np.sqrt(3))
        return radians * (self.period / (2 * np.pi))

    def value_shape(self, of_spline: tuple[int, ...]) -> tuple[int, ...]:
        return () if self.is_single else (of_spline[0] // 2,)


# By the names that model files know them under.
LINKS: dict[str, Callable[..., Link]] = {own.kind: own for own in (Log, Logit, Odds, Shares, Angle)}


def _up_to(order: Order) -> list[Order]:
    return list(product(*(range(count + 1) for count in order)))


def _leibniz(one: Callable[[Order], Array], other: Callable[[Order], Array], order: Order) -> Array:
    terms = [
        prod(map(comb, order, own)) * one(own) * other(tuple(np.subtract(order, own).tolist()))
        for own in _up_to(order)
    ]
    return sum(terms[1:], terms[0])


def _product(one: Jet, other: Jet, order: Order) -> Array:
    return _leibniz(one.__getitem__, other.__getitem__, order)


def _composed(
    inner: Jet, function: Callable[[Array], Array], slope: Callable[[Jet, Order], Array]
) -> Jet:
    """The jet of a function, given how the derivatives of its slope follow from its own."""
    first, *others = inner
    outer = {first: function(inner[first])}
    for order in others:
        step = np.eye(len(order), dtype=int)[np.flatnonzero(order)[0]]
        outer[order] = _leibniz(
            lambda own: slope(outer, own),
            lambda own, step=step: inner[tuple((own + step).tolist())],  # type: ignore[misc]
            tuple((order - step).tolist()),
        )
    return outer


def _reciprocal(jet: Jet) -> Jet:
    return _composed(jet, np.reciprocal, lambda inverse, order: -_product(inverse, inverse, order))


class LinkedSpline(Spline):
    """The mean that a spline stands for. It is smooth, but no polynomial."""

    linear: Spline
    link: Link

    def __init__(self, linear: Spline, link: Link) -> None:
        shape = link.value_shape(linear.value_shape)
        self._set(linear=linear, link=link, value_shape=shape)
        self._set(bounds=linear.bounds, spacing=linear.spacing)

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.linear, self.link)

    def __sizeof__(self) -> int:
        return self.linear.__sizeof__()

    def _evaluate(self, points: Array, order: Order, out: Array) -> None:
        shape = len(points), self.linear.n_outputs
        out[:] = self.link.derivative(lambda own: self.linear(points, own).reshape(shape), order)

    def _evaluate_grid(self, axes: list[Array], order: Order, out: Array) -> None:
        shape = *out.shape[:-1], self.linear.n_outputs
        on_grid = self.linear.on_grid
        out[:] = self.link.derivative(lambda own: on_grid(axes, own).reshape(shape), order)

    def restrict(self, low: Array, high: Array) -> Self:
        return type(self)(self.linear.restrict(low, high), self.link)

    @property
    def delayed_piece(self) -> DelayedPiece:
        return delayed_pieces([self.linear], partial(LinkedSpline, link=self.link))

    def holder_of(self, output: int) -> tuple[Spline, int]:
        holder, column = self.linear.holder_of(output)
        if holder.n_outputs > 1 or isinstance(self.link, Odds | Shares):
            return self, output
        if not isinstance(self.link, Angle):
            return LinkedSpline(holder, self.link), column
        both = StackedSpline([holder, self.linear.holder_of(output + self.n_outputs)[0]])
        return LinkedSpline(both, replace(self.link, is_single=True)), 0

    def state(self) -> State:
        raise TypeError("A model file holds the spline and its link apart.")

    @classmethod
    def from_state(cls, state: State) -> Self:
        raise TypeError("A model file holds the spline and its link apart.")
