"""The steps of a series as plain values and arrays, and back."""

from typing import TypedDict

import numpy as np

from skspline.coordinates.attributes import Attrs
from skspline.coordinates.series import Dimension, Series
from skspline.support.arrays import Array

# Dates in a calendar that NumPy lacks are counted so.
TICKS = "microseconds since 1970-01-01"


class _Dimension(TypedDict):
    name: str
    size: int
    labels: Array | None
    calendar: str | None
    attrs: Attrs


class SeriesState(TypedDict):
    names: list[str]
    attrs: list[Attrs]
    dims: list[_Dimension]


def series_state(series: Series | None) -> SeriesState | None:
    if series is None:
        return None
    return {"names": series.names, "attrs": series.attrs, "dims": list(map(_state, series.dims))}


def _state(dim: Dimension) -> _Dimension:
    labels, calendar = dim.labels, None
    if labels is not None and labels.dtype.kind == "O":
        import cftime

        labels, calendar = cftime.date2num(labels, TICKS), labels[0].calendar
    return _Dimension(
        name=dim.name, size=dim.size, labels=labels, calendar=calendar, attrs=dim.attrs
    )


def series_from(state: SeriesState | None, n_outputs: int) -> Series | None:
    if state is None:
        return None
    series = Series(state["names"], state["attrs"], list(map(_dimension, state["dims"])))
    is_labelled = all(dim.labels is None or len(dim.labels) == dim.size for dim in series.dims)
    if not is_labelled or series.n_outputs != n_outputs or len(series.attrs) != len(series.names):
        raise ValueError("its steps do not fit its spline")
    return series


def _dimension(state: _Dimension) -> Dimension:
    labels = None if state["labels"] is None else np.array(state["labels"])
    if labels is not None and state["calendar"] is not None:
        import cftime

        labels = cftime.num2date(labels, TICKS, state["calendar"])
    return Dimension(state["name"], state["size"], labels, state["attrs"])
