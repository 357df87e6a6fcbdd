"""Several splines of one output each, as one spline of several."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from skspline.globe.spline import GlobeSpline
from skspline.splines.base import Order, Spline
from skspline.splines.nesting import part_of, prefixed, spline_from, state_with_kind
from skspline.splines.search_limits import check_output
from skspline.support.arrays import Array, State, frozen


class StackedSpline(Spline):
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

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.parts,)

    def __sizeof__(self) -> int:
        return sum(part.__sizeof__() for part in self.parts)

    def _evaluate(self, points: Array, order: Order, out: Array) -> None:
        for output, part in enumerate(self.parts):
            out[:, output] = part(points, order)

    def _evaluate_grid(self, axes: list[Array], order: Order, out: Array) -> None:
        for output, part in enumerate(self.parts):
            out[..., output] = part.on_grid(axes, order)

    def _restrict(self, low: Array, high: Array) -> Self:
        return type(self)([part._restrict(low, high) for part in self.parts])

    def _state(self) -> State:
        state: State = {"value_shape": np.array(self.value_shape, dtype=np.int64)}
        for output, part in enumerate(self.parts):
            state |= prefixed(output, state_with_kind(part))
        return state

    @classmethod
    def _from_state(cls, state: State) -> Self:
        return cls([spline_from(part_of(k, state)) for k in range(int(state["value_shape"][0]))])


def holder_of(spline: Spline, output: int) -> tuple[Spline, int]:
    """The spline, not a stacked one, that holds an output, and the output's number in it."""
    check_output(output, spline.n_outputs)
    if isinstance(spline, GlobeSpline):
        sheet, output = holder_of(spline.sheet, output)
        return spline.with_sheet(sheet), output
    return (spline.parts[output], 0) if isinstance(spline, StackedSpline) else (spline, output)
