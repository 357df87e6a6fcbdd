"""A spline together with its domain and the rule for points outside it."""

from dataclasses import dataclass

import numpy as np

from skspline.domains.shapes import Domain
from skspline.globe.spline import GlobeSpline
from skspline.splines.base import Order, Spline
from skspline.support.arrays import Array


@dataclass(frozen=True)
class Surface:
    """All that prediction needs, and so all that is sent to a worker."""

    spline: Spline
    domain: Domain
    # (2, n_outputs): least and greatest value fitted; None if unknown.
    value_range: Array | None = None

    def __sizeof__(self) -> int:
        return self.spline.__sizeof__()

    def evaluate(
        self, points: Array, order: Order | None, outside: str, n_jobs: int | None = 1
    ) -> Array:
        """Values or derivatives at (n, ndim) points, under the estimators' ``outside`` rule."""
        if isinstance(self.spline, GlobeSpline):
            self.spline.atlas.axes.require_degrees(points)
        values = self.spline(points, order, n_jobs=n_jobs)
        if outside == "extend":
            if not any(order or ()):
                self._tame(points, values.reshape(len(values), self.spline.n_outputs))
            return values
        beyond = ~self.domain.contains(np.asarray(points, dtype=float))
        if outside == "raise" and beyond.any():
            raise ValueError(
                f"{beyond.sum()} of {len(points)} points lie outside the domain, the first at "
                f"{points[beyond.argmax()].tolist()}. Set outside='extend' or 'nan' to allow them."
            )
        values[beyond] = np.nan
        return values

    def gradient(self, points: Array, outside: str, n_jobs: int | None = 1) -> Array:
        """First derivatives, along the last axis of the result."""
        orders = map(tuple, np.eye(self.spline.ndim, dtype=int).tolist())
        return np.stack([self.evaluate(points, order, outside, n_jobs) for order in orders], -1)

    def _tame(self, points: Array, values: Array) -> None:
        """Outside the domain, stay within half the data's range of that range."""
        if self.value_range is None or not len(values):
            return
        low, high = self.value_range + np.outer([-0.5, 0.5], np.ptp(self.value_range, axis=0))
        if (values.min(axis=0) >= low).all() and (values.max(axis=0) <= high).all():
            return
        wild = np.flatnonzero(((values < low) | (values > high)).any(axis=1))
        wild = wild[~self.domain.contains(np.asarray(points[wild], dtype=float))]
        values[wild] = np.clip(values[wild], low, high)
