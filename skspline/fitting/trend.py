"""What covariates add to a fitted surface, and to its error."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from skspline.splines.base import Spline
from skspline.support.arrays import Array


@dataclass(frozen=True)
class Trend:
    """Its methods take an array for each covariate, and work on Dask's too."""

    slopes: Array  # (n_outputs, n_covariates)
    covariances: Array  # of the slopes: (n_outputs, n_covariates, n_covariates)
    # The covariates as the spline sees them: for all outputs, or for each that was fitted apart.
    smooths: tuple[Spline, ...]

    def __sizeof__(self) -> int:
        return sum(smooth.__sizeof__() for smooth in self.smooths)

    @classmethod
    def stacked(cls, parts: Sequence[Self]) -> Self:
        return cls(
            np.vstack([part.slopes for part in parts]),
            np.vstack([part.covariances for part in parts]),
            tuple(smooth for part in parts for smooth in part.smooths),
        )

    def of_output(self, output: int) -> Self:
        own = slice(output, output + 1)
        return type(self)(self.slopes[own], self.covariances[own], (self.smooth_of(output),))

    def smooth_of(self, output: int) -> Spline:
        return self.smooths[output if len(self.smooths) > 1 else 0]

    def effect(self, output: int, covariates: Sequence[Array]) -> Array:
        """What an output gains."""
        return _combined(self.slopes[output], covariates)

    def spreads(self, output: int, excesses: Sequence[Array]) -> list[Array]:
        """The independent parts of the error that the slopes cause, each as a deviation.

        ``excesses`` are the covariates less their smooths: the spline makes up for the rest.
        """
        variances, directions = np.linalg.eigh(self.covariances[output])
        roots = directions * np.sqrt(np.maximum(variances, 0))
        return [_combined(root, excesses) for root in roots.T]


def _combined(factors: Array, terms: Sequence[Array]) -> Array:
    first, *others = (term * factor for factor, term in zip(factors, terms, strict=True))
    return sum(others, first)
