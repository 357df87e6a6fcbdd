"""Values that come in steps, such as days: their dimensions, and the steps as plain columns."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from math import prod
from typing import NamedTuple, Self

import numpy as np

from skspline.coordinates import tables, times
from skspline.coordinates.attributes import Attrs, kept
from skspline.coordinates.decoding import as_text, dates_of, slice_attrs
from skspline.support.arrays import Array
from skspline.support.deferred import pd, xr
from skspline.support.labelled import dimension_direction
from skspline.support.warn import warn

STEP = "__step__"
# A warning names so many steps.
MOST_NAMED = 5


class Dimension(NamedTuple):
    """One way in which steps follow each other. Its labels are numbers, text or times."""

    name: str
    size: int
    labels: Array | None
    attrs: Attrs

    @classmethod
    def of(cls, array: xr.DataArray, dim: Hashable) -> Self:
        if dim not in array.coords:
            return cls(str(dim), array.sizes[dim], None, {})
        own, dates = array[dim], dates_of(array[dim])
        attrs = {k: v for k, v in kept(own.attrs).items() if dates is None or k != "units"}
        return cls.labelled(str(dim), own.to_index() if dates is None else dates, attrs)

    @classmethod
    def labelled(cls, name: str, given: Array | pd.Index, attrs: Attrs) -> Self:
        labels, first = np.array(given), next(iter(given), None)
        if labels.dtype.kind == "O" and not hasattr(first, "calendar"):
            if not isinstance(first, str) and (kind := times.kind_of_value(first)):
                labels = times.from_days(times.to_days(given, kind, repr(name)), kind)
            else:
                labels = np.array([str(label) for label in labels])
        return cls(name, len(labels), labels, attrs)

    @property
    def has_dates(self) -> bool:
        """NumPy's, or as objects those of a climate model's calendar."""
        return self.labels is not None and self.labels.dtype.kind in "MO"

    def describe(self, number: int) -> str:
        if self.labels is not None and self.has_dates:
            return str(as_text(self.labels[[number]])[0]).removesuffix("T00:00:00")
        return f"{self.name}={number if self.labels is None else self.labels[number]}"


class Series(NamedTuple):
    """A model's outputs as the steps of each variable in turn, the last dimension running fastest.

    The rows of a long table have one column of values for each variable, and the number of their
    step after any covariates. Those of a wide one have a column for each output.
    """

    names: list[str]
    attrs: list[Attrs]
    dims: list[Dimension]
    is_long: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(dim.size for dim in self.dims)

    @property
    def n_steps(self) -> int:
        return prod(self.shape)

    @property
    def n_outputs(self) -> int:
        return len(self.names) * self.n_steps

    @property
    def output_attrs(self) -> list[Attrs]:
        return [own for own in self.attrs for _ in range(self.n_steps)]

    def describe(self, output: int) -> str:
        variable, step = divmod(output, self.n_steps)
        places = zip(self.dims, np.unravel_index(step, self.shape), strict=True)
        label = " ".join(dim.describe(int(place)) for dim, place in places)
        return f"{self.names[variable]} at {label}" if len(set(self.names)) > 1 else label

    def warn_of_empty(self, outputs: Sequence[int], lack: str = "no values") -> None:
        """Variables of one name, such as the two parts of a direction, count as one."""
        total = len(set(self.names)) * self.n_steps
        if empty := [output for output in outputs if output < total]:
            named = ", ".join(map(self.describe, empty[:MOST_NAMED]))
            warn(
                f"{len(empty):,} of {total:,} steps have {lack}, and are NaN: {named}"
                + (", ..." if empty[MOST_NAMED:] else ".")
            )


def name_of(array: xr.DataArray) -> str | None:
    """xarray names a nameless array after the Dask task behind it, which is no name."""
    is_named = array.name is not None and not re.search("-[0-9a-f]{32}$", str(array.name))
    return str(array.name) if is_named else None


def series_along(arrays: Sequence[xr.DataArray], dims: Sequence[Hashable]) -> Series | None:
    """None if the arrays are just several outputs: nameless bands, or quantities side by side."""
    found = [Dimension.of(arrays[0], dim) for dim in dims]
    if empty := [dim.name for dim in found if not dim.size]:
        raise ValueError(f"There are no values: the dimension {empty[0]!r} is empty.")
    if len(found) == 1 and name_of(arrays[0]) is None:
        (dim,) = found
        if dim.labels is None or dim.labels.dtype.kind == "U" or dim.name == "band":
            return None
    names = [name_of(array) or "value" for array in arrays]
    return Series(names, [kept(own.attrs) | slice_attrs(own) for own in arrays], found)


def flattened(array: xr.DataArray, dims: Sequence[Hashable]) -> xr.DataArray:
    """With one first dimension in place of ``dims``. Nothing lazy is computed."""
    others = [dim for dim in array.dims if dim not in dims]
    data = array.transpose(*dims, *others).data.reshape(-1, *(array.sizes[d] for d in others))
    coords = {name: own.variable for name, own in array.coords.items() if not {*own.dims} & {*dims}}
    flat = xr.DataArray(data, coords, (STEP, *others), array.name, array.attrs)
    flat.encoding = array.encoding
    return flat


def split_values(X: object, y: object) -> tuple[object, Series | None]:
    """y with a column for each step, and its series; or y itself if it is none."""
    if hasattr(y, "dims") and isinstance(y, xr.DataArray) and y.ndim > 1:
        rows = _dimension_of_rows(X, y)
        dims = [dim for dim in y.dims if dim != rows]
        series = series_along([y], dims)
        return (y, None) if series is None else (flattened(y, dims).data.T, series)
    columns = getattr(y, "columns", None)
    if columns is None or not hasattr(columns, "names") or not len(columns):
        return y, None
    if not all(not isinstance(own, str) and times.kind_of_value(own) for own in columns):
        return y, None
    name = columns.name if isinstance(columns.name, str) else "time"
    attrs = kept(tables.attrs_of(y))
    return y, Series(["value"], [attrs], [Dimension.labelled(name, columns, {})])


def _dimension_of_rows(X: object, y: xr.DataArray) -> Hashable:
    """The first that is as long as X. Dates come last, unless the rows of X have dates too."""
    count, is_timed = getattr(X, "shape", (None,))[0], bool(tables.kinds_of(X))
    fitting = [dim for dim in y.dims if isinstance(count, int) and y.sizes[dim] == count]
    return min(fitting or y.dims, key=lambda dim: not is_timed and Dimension.of(y, dim).has_dates)


def in_order_of(series: Series, y: object) -> object:
    """Values to compare with a model of this series, with a column for each step."""
    dims = [dim.name for dim in series.dims]
    if not (hasattr(y, "dims") and isinstance(y, xr.DataArray) and set(dims) < set(y.dims)):
        return y
    for fitted in series.dims:
        own = Dimension.of(y, fitted.name).labels
        if not (own is None or fitted.labels is None or np.array_equal(own, fitted.labels)):
            raise ValueError(f"y has other steps along {fitted.name!r} than the model.")
    return flattened(y, dims).data.T


def dimensions_of_steps(grid: xr.DataArray, named: Sequence[Hashable]) -> list[Hashable]:
    """Those beside the plane, which is as ``named``, as the coordinates say, or else comes last."""
    curved = {
        dim
        for name, own in grid.coords.items()
        if own.ndim == 2 and dimension_direction(grid, name) is not None
        for dim in own.dims
    }
    spare = [dim for dim in grid.dims if dim not in named]
    spare.sort(
        key=lambda d: (d in curved or dimension_direction(grid, d) is not None, grid.sizes[d] > 1)
    )
    further = spare[: max(grid.ndim - 2, 0)]
    return [dim for dim in grid.dims if dim in further and grid.sizes[dim] != 1]
