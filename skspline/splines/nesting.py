"""The arrays of one object among those of another that holds it."""

import numpy as np

from skspline.splines.base import KINDS, Spline
from skspline.support.arrays import Array, State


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
