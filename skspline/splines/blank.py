"""The spline of a step that has no data."""

from typing import Self

import numpy as np

from skspline.splines.base import Order, Spline
from skspline.support.arrays import Array, State, frozen


class BlankSpline(Spline, kind="blank"):
    """NaN everywhere."""

    def __init__(self, bounds: Array, spacing: Array) -> None:
        self._set(bounds=frozen(bounds), spacing=frozen(spacing), value_shape=())

    def __repr__(self) -> str:
        return "<BlankSpline>"

    def _evaluate(self, points: Array, order: Order, out: Array) -> None:
        out[:] = np.nan

    def restrict(self, low: Array, high: Array) -> Self:
        return self

    def state(self) -> State:
        return {"bounds": self.bounds, "spacing": self.spacing}

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(state["bounds"], state["spacing"])
