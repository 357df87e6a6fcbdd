"""A penalty that varies from place to place."""

from dataclasses import dataclass
from math import prod
from typing import Protocol

from skspline.fitting.solver.frames import Frame
from skspline.fitting.solver.workers import LocalPenalty
from skspline.support.arrays import Array


class Field(Protocol):
    @property
    def stiffening(self) -> float:
        """Among the data, the most by which it multiplies the penalty."""

    def on(self, level: int, frame: Frame) -> Array | None:
        """Its part of a `LocalPenalty`; None if it changes nothing there."""


@dataclass(frozen=True)
class Variation:
    """The parts of a `LocalPenalty`, over all levels."""

    metric: Field | None = None
    stiffness: Field | None = None
    tension: Field | None = None

    @property
    def _fields(self) -> tuple[Field | None, ...]:
        return self.metric, self.stiffness, self.tension

    @property
    def stiffening(self) -> float:
        return prod(field.stiffening for field in self._fields if field)

    def on(self, level: int, frame: Frame) -> LocalPenalty | None:
        local = LocalPenalty(*(field.on(level, frame) if field else None for field in self._fields))
        return local if local.nbytes else None


EVEN = Variation()
