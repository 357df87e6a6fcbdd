"""Several splines of one output each, as one spline of several."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from skspline.splines.base import Order, Spline
from skspline.splines.nesting import (
    DelayedPiece,
    delayed_pieces,
    part_of,
    prefixed,
    spline_from,
    state_with_kind,
)
from skspline.support.arrays import Array, State, frozen


class StackedSpline(Spline, kind="stacked"):
    """The spline of outputs that were fitted apart, each on cells of its own.

    Attributes
    ----------
    parts : tuple of Spline
        One for each output.
    """

    parts: tuple[Spline, ...]

    def __init__(self, parts: Sequence[Spline]) -> None:
        if not parts or any(part.value_shape or part.ndim != parts[0].ndim for part in parts):
            raise ValueError("Stacked splines must have one output each, and equal dimensions.")
        ends = np.hstack([part.bounds for part in parts])
        self._set(
            parts=tuple(parts),
            bounds=frozen(np.column_stack([ends.min(axis=1), ends.max(axis=1)])),
            spacing=frozen(np.min([part.spacing for part in parts], axis=0)),
            value_shape=(len(parts),),
        )

    def __repr__(self) -> str:
        return f"<StackedSpline of {', '.join(map(repr, self.parts))}>"

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.parts,)

    def __sizeof__(self) -> int:
        return sum(part.__sizeof__() for part in self.parts)

    @property
    def degree(self) -> int:
        """The polynomial degree, if the parts are tensor-product splines."""
        return int(self.parts[0].degree)  # type: ignore[attr-defined]

    def holder_of(self, output: int) -> tuple[Spline, int]:
        return self.parts[output], 0

    def _evaluate(self, points: Array, order: Order, out: Array) -> None:
        for output, part in enumerate(self.parts):
            out[:, output] = part(points, order)

    def _evaluate_grid(self, axes: list[Array], order: Order, out: Array) -> None:
        for output, part in enumerate(self.parts):
            out[..., output] = part.on_grid(axes, order)

    def restrict(self, low: Array, high: Array) -> Self:
        return type(self)([part.restrict(low, high) for part in self.parts])

    @property
    def delayed_piece(self) -> DelayedPiece:
        return delayed_pieces(self.parts, lambda *pieces: StackedSpline(pieces))

    def state(self) -> State:
        state: State = {"value_shape": np.array(self.value_shape, dtype=np.int64)}
        for output, part in enumerate(self.parts):
            state |= prefixed(output, state_with_kind(part))
        return state

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls([spline_from(part_of(k, state)) for k in range(int(state["value_shape"][0]))])
