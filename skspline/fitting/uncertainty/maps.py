"""The standard error and the simulated deviations, as functions that are called like splines."""

from typing import Self

import numpy as np

from skspline.fitting.uncertainty.calibration import KNOTS, TAIL_LEVELS, TAIL_SCORES, Growth
from skspline.splines.base import Order, Spline
from skspline.splines.nesting import part_of, prefixed
from skspline.splines.tensor_product.spline import TensorSpline
from skspline.support.arrays import Array, State, frozen

__all__ = ["TAIL_LEVELS", "Deviations", "ErrorMap"]

_NUMBERS = ("growth", "power", "weight", "usual_noise", "most", "reach", "tails", "noisy")
# A gap in calm ground may hide rough ground: this share of the usual noise is added there, half of
# it where the model's variance is the second figure. Without it, intervals between ship tracks
# miss one point in seven.
UNSEEN_NOISE, WIDE_GAP = 0.4, 4.0


class ErrorMap(Spline):
    """The standard deviation of a new measurement. It has values, but no derivatives.

    ``variance`` is the model's and ``log_noise`` the logarithm of the noise. ``numbers`` are the
    ``Growth``, the usual weight and noise, the most that the surface's own error can be, and the
    distance beyond the cells over which that error doubles; and, but for early model files, the
    `tails` and whether the noise counts.
    """

    _variance: TensorSpline
    _log_noise: TensorSpline
    _numbers: State

    def __init__(
        self,
        variance: TensorSpline,
        log_noise: TensorSpline,
        numbers: State,
        value_shape: tuple[int, ...],
    ) -> None:
        normal = np.repeat(TAIL_SCORES[:, None], log_noise.n_outputs, axis=1)
        numbers = {"tails": normal, "noisy": np.ones(1)} | numbers
        if "growth" not in numbers:
            numbers["growth"] = np.outer(np.ones(len(KNOTS)), np.log(numbers["factor"]))
        self._set(
            _variance=variance,
            _log_noise=log_noise,
            _numbers={name: frozen(numbers[name]) for name in _NUMBERS},
            bounds=variance.bounds,
            spacing=variance.spacing,
            value_shape=value_shape,
        )

    @property
    def tails(self) -> Array:
        """The quantiles at ``TAIL_LEVELS`` of residuals over their standard error, by output."""
        return self._numbers["tails"]

    def without_noise(self) -> Self:
        """The map of the surface's own error."""
        numbers = self._numbers | {"noisy": np.zeros(1)}
        return type(self)(self._variance, self._log_noise, numbers, self.value_shape)

    def parts(self, points: Array) -> tuple[Array, Array, Array]:
        """The variances of the noise, of the surface, and of the model's surface at unit noise."""
        numbers, noise = self._numbers, np.exp(2 * self._log_noise(points))
        modelled = np.maximum(self._variance(points), 1e-300)[:, None]
        beyond = np.linalg.norm(
            (points - np.clip(points, *self.bounds.T)) / numbers["reach"], axis=1
        )
        relative = numbers["weight"] * modelled
        unseen = (UNSEEN_NOISE * numbers["usual_noise"]) ** 2 * relative / (relative + WIDE_GAP)
        surface = (noise + unseen) * Growth(numbers["growth"], numbers["power"])(relative[:, 0])
        surface *= (1 + np.minimum(beyond, 1e9)[:, None]) ** 2
        return noise, surface / (1 + surface / (numbers["most"] ** 2 + 1e-300)), modelled

    def _evaluate(self, points: Array, order: Order, out: Array) -> None:
        if any(order):
            raise ValueError("A standard error has no derivatives.")
        noise, surface, _ = self.parts(points)
        out[:] = np.sqrt(self._numbers["noisy"] * noise + surface)

    def restrict(self, low: Array, high: Array) -> Self:
        variance = self._variance.restrict(low, high)
        log_noise = self._log_noise.restrict(low, high)
        return type(self)(variance, log_noise, self._numbers, self.value_shape)

    def state(self) -> State:
        state = self._numbers | {"value_shape": np.array(self.value_shape, dtype=np.int64)}
        for prefix, spline in (("variance", self._variance), ("noise", self._log_noise)):
            state |= prefixed(prefix, spline.state())
        return state

    @classmethod
    def from_state(cls, state: State) -> Self:
        variance = TensorSpline.from_state(part_of("variance", state))
        noise = TensorSpline.from_state(part_of("noise", state))
        return cls(variance, noise, state, tuple(state["value_shape"].tolist()))


class Deviations(Spline):
    """Simulated departures of the true surface from the fitted one, each output's side by side."""

    _errors: ErrorMap
    _draws: TensorSpline

    def __init__(self, errors: ErrorMap, draws: TensorSpline) -> None:
        self._set(
            _errors=errors,
            _draws=draws,
            bounds=draws.bounds,
            spacing=draws.spacing,
            value_shape=draws.value_shape,
        )

    def _evaluate(self, points: Array, order: Order, out: Array) -> None:
        if any(order):
            raise ValueError("A simulated surface has no derivatives.")
        _, surface, modelled = self._errors.parts(points)
        draws = self._draws(points).reshape(*surface.shape, self.n_outputs // surface.shape[1])
        out[:] = (draws * np.sqrt(surface / modelled)[:, :, None]).reshape(out.shape)

    def restrict(self, low: Array, high: Array) -> Self:
        return type(self)(self._errors.restrict(low, high), self._draws.restrict(low, high))

    def state(self) -> State:
        return self._errors.state() | prefixed("draws", self._draws.state())

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(ErrorMap.from_state(state), TensorSpline.from_state(part_of("draws", state)))
