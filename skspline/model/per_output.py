"""Fitted parameters that look like plain values, and carry what else it takes to repeat the fit.

Where y has no gaps, programs read ``smoothing_`` as a number and ``spacing_`` as one row. If the
outputs chose differently, these show the least smoothed output. They also carry what each
output chose, so that passing them back repeats the fit. A tension likewise carries how the
penalty varied from place to place. Arithmetic on them gives plain values.
"""

from collections.abc import Callable
from typing import Self

import numpy as np

from skspline.support.arrays import Array


class _Number(float):
    pass


class _Flag(int):
    def __repr__(self) -> str:
        return repr(bool(self))


class _Steps(np.ndarray):
    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:  # type: ignore[override]
        return _carrying, (np.asarray(self), vars(self))

    def __deepcopy__(self, memo: object) -> Self:
        twin = self.copy()
        vars(twin).update(vars(self))
        return twin

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def as_one(rows: Array, shown: int) -> object:
    """The row that is shown, which carries the others unless they are the same."""
    value = rows[shown].copy() if rows.ndim > 1 else rows[shown].item()
    return value if (rows == rows[shown]).all() else _carrying(value, {"per_output": rows.copy()})


def adapted(tension: object, adaptation: Array) -> object:
    """A tension that carries an adaptation, or a row of one for each output."""
    return _carrying(tension, getattr(tension, "__dict__", {}) | {"adaptation": adaptation.copy()})


def adaptation_of(tension: object) -> Array | None:
    return getattr(tension, "adaptation", None)


def _carrying(value: object, load: dict[str, Array]) -> object:
    carrier: _Number | _Flag | _Steps
    if isinstance(value, bool):
        carrier = _Flag(value)
    else:
        carrier = _Number(value) if isinstance(value, float) else np.array(value).view(_Steps)
    vars(carrier).update(load)
    return carrier


def each_output(value: object) -> Array | None:
    """The rows that a value carries, if any."""
    return getattr(value, "per_output", None)


def plain(value: object) -> object:
    """What a value shows."""
    if isinstance(value, _Flag):
        return bool(value)
    return np.asarray(value) if isinstance(value, _Steps) else value
