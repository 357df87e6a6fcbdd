"""The linear predictor while it is being fitted."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skspline.fitting.points.rows import Points
from skspline.splines.tensor_product.spline import TensorSpline
from skspline.support.arrays import Array


@dataclass(frozen=True)
class Predictor:
    """A constant, a sum of splines with their shares, and the slopes of any covariates."""

    constant: float
    splines: tuple[tuple[float, TensorSpline], ...] = ()
    slopes: Array | None = None  # (1, n_covariates)

    def __sizeof__(self) -> int:
        return sum(spline.__sizeof__() for _, spline in self.splines)

    def __call__(self, points: Points) -> Array:
        linear = self.trend(points)
        if self.constant:
            linear += self.constant
        for share, spline in self.splines:
            values = spline(points.X).ravel()
            linear += values if share == 1 else share * values
        return linear

    def trend(self, points: Points) -> Array:
        if self.slopes is None or points.covariates is None:
            return np.zeros(points.size)
        return points.covariates @ self.slopes[0]

    def towards(self, other: Self, share: float) -> Self:
        """This share of the way to a predictor of one spline."""
        if share == 1:
            return other
        ((_, new),) = other.splines
        kept = [((1 - share) * own, spline) for own, spline in self.splines]
        if kept and (both := kept[-1][1].combined(kept[-1][0], new, share)) is not None:
            splines = (*kept[:-1], (1.0, both))
        else:
            splines = (*kept, (share, new))
        slopes = other.slopes
        if slopes is not None and self.slopes is not None:
            slopes = (1 - share) * self.slopes + share * slopes
        return replace(self, constant=(1 - share) * self.constant, splines=splines, slopes=slopes)
