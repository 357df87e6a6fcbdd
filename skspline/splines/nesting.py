"""One object within another: its arrays, and its pieces where Dask makes them."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from skspline.splines.base import KINDS, Spline
from skspline.support.arrays import Array, State

if TYPE_CHECKING:
    from dask.delayed import Delayed

# From the corners of a box, the node of a spline in memory that has the same values there.
DelayedPiece: TypeAlias = Callable[[Array, Array], "Delayed"]


def prefixed(name: str | int, state: State) -> State:
    return {f"{name}_{key}": array for key, array in state.items()}


def part_of(name: str | int, state: State) -> State:
    """The inverse of ``prefixed``."""
    prefix = f"{name}_"
    return {key.removeprefix(prefix): own for key, own in state.items() if key.startswith(prefix)}


def as_bytes(text: str) -> Array:
    return np.frombuffer(text.encode(), np.uint8)


def state_with_kind(spline: Spline) -> State:
    return {"kind": as_bytes(spline.kind)} | spline.state()


def spline_from(state: State) -> Spline:
    """The inverse of ``state_with_kind``."""
    arrays = dict(state)
    return KINDS[arrays.pop("kind").tobytes().decode()].from_state(arrays)


def delayed_pieces(parts: Sequence[Spline], assemble: Callable[..., Spline]) -> DelayedPiece:
    """The ``delayed_piece`` of a spline that is made of others, if any of those has one."""
    makers = [getattr(part, "delayed_piece", None) for part in parts]
    if not any(makers):
        raise AttributeError("delayed_piece")
    import dask

    def piece(low: Array, high: Array) -> "Delayed":
        pairs = zip(makers, parts, strict=True)
        pieces = [(make or part.restrict)(low, high) for make, part in pairs]
        node: Delayed = dask.delayed(assemble, name="spline", pure=False)(*pieces)
        return node

    return piece
