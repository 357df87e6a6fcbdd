"""A spline together with its domain, and the rule for points outside that."""

from dataclasses import dataclass, replace
from math import prod
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from skspline.coordinates.globe.atlas import Atlas
from skspline.domains.shapes import Domain
from skspline.fitting.trend import Trend
from skspline.splines import geometry
from skspline.splines.base import Order, Spline
from skspline.splines.contours import lines, probing
from skspline.splines.links import Link, LinkedSpline
from skspline.splines.search_limits import check_output
from skspline.splines.sibson_thomson.contours import trace as trace_conics
from skspline.splines.sibson_thomson.spline import SibsonThomsonSpline
from skspline.support.arrays import Array

if TYPE_CHECKING:
    from shapely import Geometry


@dataclass(frozen=True)
class Surface:
    """All that prediction needs, and so all that is sent to a worker.

    This class is for the plane and other flat coordinates. `GlobeSurface` has the same methods.
    """

    spline: Spline
    domain: Domain
    # (2, n_outputs): least and greatest value fitted; None if unknown.
    value_range: Array | None = None
    trend: Trend | None = None  # if there is one, points end with their covariates
    link: Link | None = None  # if there is one, values are those of the mean

    def __sizeof__(self) -> int:
        return self.spline.__sizeof__()

    @property
    def value_shape(self) -> tuple[int, ...]:
        shape = self.spline.value_shape
        return shape if self.link is None else self.link.value_shape(shape)

    @property
    def n_outputs(self) -> int:
        return prod(self.value_shape)

    def through(self, link: Link) -> Self:
        """The surface whose spline is the mean itself."""
        return replace(self, spline=LinkedSpline(self.spline, link), link=None)

    @property
    def atlas(self) -> Atlas | None:
        """The charts on which the spline was fitted, if any."""
        return None

    @property
    def shown_spline(self) -> Spline:
        """The spline as users get it."""
        return self.spline

    def lifted(self, fitted: Spline, *, is_random: bool = False) -> Spline:
        """Any other result of the first stage, over the coordinates of this surface."""
        return fitted

    def of_output(self, output: int) -> tuple[Self, int]:
        """The surface that holds an output and is no stack, and the output's number in it."""
        check_output(output, self.spline.n_outputs)
        spline, output = self.spline.holder_of(output)
        return replace(self, spline=spline), output

    def evaluate(
        self, points: Array, order: Order | None, outside: str, n_jobs: int | None = 1
    ) -> Array:
        """Values or derivatives under the estimators' ``outside`` rule; covariates stay fixed."""
        if self.link is not None:
            linear, shape = replace(self, link=None), (len(points), self.spline.n_outputs)
            values = self.link.derivative(
                lambda own: linear.evaluate(points, own, outside, n_jobs).reshape(shape),
                order or (0,) * self.spline.ndim,
            )
            return values.reshape(len(points), *self.value_shape)
        if self.trend is not None:
            points, covariates = np.hsplit(points, [self.spline.ndim])
        values = self.spline(points, order, n_jobs=n_jobs)
        by_output = values.reshape(len(values), self.spline.n_outputs)
        if outside != "extend":
            values[self._beyond(points, refuse=outside == "raise")] = np.nan
        elif not any(order or ()):
            self._tame(points, by_output)
        if self.trend is not None and not any(order or ()):
            for output, column in enumerate(by_output.T):
                column += self.trend.effect(output, list(covariates.T))
        return values

    def gradient(self, points: Array, outside: str, n_jobs: int | None = 1) -> Array:
        """First derivatives, along the last axis of the result."""
        orders = map(tuple, np.eye(self.spline.ndim, dtype=int).tolist())
        return np.stack([self.evaluate(points, order, outside, n_jobs) for order in orders], -1)

    def _beyond(self, points: Array, *, refuse: bool) -> Array:
        beyond = ~self.domain.contains(np.asarray(points, dtype=float))
        if refuse and beyond.any():
            raise ValueError(
                f"{beyond.sum()} of {len(points)} points lie outside the domain, the first at "
                f"{points[beyond.argmax()].tolist()}. Set outside='extend' or 'nan' to allow them."
            )
        return beyond

    def _tame(self, points: Array, values: Array) -> None:
        """Outside the domain, stay within half the data's range of that range."""
        if self.value_range is None or not len(values):
            return
        low, high = self.value_range + np.outer([-0.5, 0.5], np.ptp(self.value_range, axis=0))
        if (values.min(axis=0) >= low).all() and (values.max(axis=0) <= high).all():
            return
        wild = np.flatnonzero(((values < low) | (values > high)).any(axis=1))
        wild = wild[self._beyond(points[wild], refuse=False)]
        values[wild] = np.clip(values[wild], low, high)

    # The searches below are for a surface that is no stack; see `of_output`.

    def contours(
        self,
        levels: ArrayLike,
        tolerance: float | None,
        box: Array | None,
        output: int,
        faults: "Geometry | None",
        n_jobs: int | None,
    ) -> list[list[Array]]:
        """The lines of each level, up to the edge of the domain and to the faults."""
        spline, domain = self.spline, self.domain
        if isinstance(spline, SibsonThomsonSpline):
            found = trace_conics(spline.store, levels, tolerance, box, output)
        else:
            # Within the domain's box, so that lines which end on its sides end on the contour.
            box = domain.bounds if box is None and np.ptp(domain.bounds, axis=1).all() else box
            found = probing.trace(spline, levels, tolerance, box, output, n_jobs)
        found = [lines.clip(own, domain.contains) for own in found]
        return found if faults is None else [lines.cut(own, faults) for own in found]

    def critical_points(
        self, box: Array | None, output: int, n_jobs: int | None
    ) -> geometry.CriticalPoints:
        found = geometry.critical_points(self.spline, box, output=output, n_jobs=n_jobs)
        return geometry.selected(found, self.domain.contains(found.points))
