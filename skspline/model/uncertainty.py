"""The errors of a fitted model in its own coordinates, or why it has none."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skspline.fitting.points.summary import FEW_POINTS
from skspline.fitting.uncertainty.errors import LEAST_SITES, Errors
from skspline.splines.base import Spline
from skspline.splines.stacked import StackedSpline
from skspline.support.arrays import Array

DECLINED = "It was fitted with uncertainty=False. Refit it with uncertainty=True."
TOO_LARGE = (
    f"It was fitted to more than {FEW_POINTS:,} rows, for which uncertainty='auto' keeps none. "
    "Refit it with uncertainty=True."
)
READ_DIRECTLY = (
    "It read a grid directly, and fitted nothing. Refit it with uncertainty=True, which fits the "
    "nodes as points."
)
OF_FUNCTION = (
    "It was fitted to a function, which has no noise. Refit it to points, with uncertainty=True."
)
ENVELOPE = "An envelope rests on single points. Fit a quantile such as 0.99 for standard errors."
TOO_FEW = f"They need at least {LEAST_SITES} points. Refit it with more."
NOT_SAVED = "Its file is of a format that holds none. Refit it with uncertainty=True."


@dataclass(frozen=True)
class Uncertainty:
    """The errors of all outputs, or of each that was fitted apart; on the globe, on its sheet."""

    parts: tuple[Errors, ...] = ()
    limits: Array | None = None  # (2, n_outputs): the model's bounds
    lack: str = OF_FUNCTION  # why there are no parts, and what to do
    surplus: Array | None = None  # see `fitting.surplus`

    @classmethod
    def stacked(cls, outputs: Sequence[Self]) -> Self:
        """Of outputs that were fitted apart. If one lacks errors, all do."""
        if lacking := [own for own in outputs if not own.parts]:
            return lacking[0]
        limits = [own.limits for own in outputs if own.limits is not None]
        joint = cls(tuple(own.parts[0] for own in outputs), np.hstack(limits) if limits else None)
        if all(own.surplus is None for own in outputs):
            return joint
        columns = [
            np.array([[0.0], [1]]) if own.surplus is None else own.surplus for own in outputs
        ]
        return replace(joint, surplus=np.hstack(columns))

    def _require(self) -> None:
        if not self.parts:
            raise ValueError(f"This model has no standard errors. {self.lack}")

    def tails(self, n_jobs: int | None) -> Array:
        """`ErrorMap.tails` of all outputs."""
        self._require()
        return np.hstack([part.map(n_jobs).tails for part in self.parts])

    def map(self, n_jobs: int | None, noise: bool = True) -> Spline:
        """The standard deviation of the spline or of a new measurement, without any slopes."""
        self._require()
        maps = [part.map(n_jobs) for part in self.parts]
        maps = maps if noise else [own.without_noise() for own in maps]
        return maps[0] if len(maps) == 1 else StackedSpline(maps)

    def departures(self, count: int, rng: np.random.Generator, n_jobs: int | None) -> list[Spline]:
        """Side by side they have a column for each output and draw."""
        self._require()
        return [part.deviations(count, int(rng.integers(2**62)), n_jobs) for part in self.parts]
