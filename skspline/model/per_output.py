"""Fitted parameters of several outputs, in the form of one output's.

Where y has no gaps, programs read ``smoothing_`` as a number and ``spacing_`` as one row. If the
outputs chose differently, these show the least smoothed output. They also carry what each
output chose, so that passing them back repeats the fit. Arithmetic on them gives plain values.
"""

from collections.abc import Callable
from typing import Self

import numpy as np

from skspline.support.arrays import Array


class _Number(float):
    per_output: Array


class _Flag(int):
    per_output: Array

    def __repr__(self) -> str:
        return repr(bool(self))


class _Steps(np.ndarray):
    per_output: Array

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:  # type: ignore[override]
        rows = each_output(self)
        return (np.array, (np.asarray(self),)) if rows is None else (_carrying, (rows, plain(self)))

    def __deepcopy__(self, memo: object) -> Self:
        twin = self.copy()
        vars(twin).update(vars(self))
        return twin

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def as_one(rows: Array, shown: int) -> object:
    """The row that is shown, which carries the others unless they are the same."""
    value = rows[shown].copy() if rows.ndim > 1 else rows[shown].item()
    return value if (rows == rows[shown]).all() else _carrying(rows, value)


def _carrying(rows: Array, value: object) -> object:
    carrier: _Number | _Flag | _Steps
    if isinstance(value, bool):
        carrier = _Flag(value)
    else:
        carrier = _Number(value) if isinstance(value, float) else np.array(value).view(_Steps)
    carrier.per_output = rows.copy()
    return carrier


def each_output(value: object) -> Array | None:
    """The rows that a value carries, if any."""
    return getattr(value, "per_output", None)


def plain(value: object) -> object:
    """What a value shows."""
    if isinstance(value, _Flag):
        return bool(value)
    return np.asarray(value) if isinstance(value, _Steps) else value
