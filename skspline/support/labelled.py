"""Reading tables and grids by their labels and types, before those are lost."""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from skspline.support.arrays import is_dask
from skspline.support.deferred import xr
from skspline.support.names import direction, fold
from skspline.support.warn import warn


def refuse_dates(values: Any, name: str) -> None:
    """Dates would be cast to counts of whichever unit they happen to be stored in."""
    if hasattr(values, "dtypes") and getattr(values, "ndim", 2) == 2:
        kinds = zip(values.columns, values.dtypes, strict=True)
        dated = [str(column) for column, kind in kinds if _is_temporal(kind)]
    elif hasattr(values, "schema") and hasattr(values.schema, "types"):  # an Arrow table
        dated = [field.name for field in values.schema if _is_temporal(field.type)]
    else:
        # The first row of a list or of an array of objects shows what its columns hold.
        untyped = isinstance(values, list | tuple) or (
            isinstance(values, np.ndarray) and values.dtype == object and values.ndim
        )
        items = np.asarray(values[:1], dtype=object).flat if untyped else ()
        kinds_seen = [getattr(values, "dtype", None), *(type(item).__name__ for item in items)]
        dated = [name] if any(map(_is_temporal, kinds_seen)) else []
    if dated:
        raise ValueError(
            f"Input {name} holds dates or durations, in {', '.join(dated)}. Convert them to "
            "numbers first, such as days since a fixed date."
        )


def _is_temporal(kind: object) -> bool:
    """By name, which NumPy, pandas, polars, Arrow and Python's own types all agree on."""
    kind = getattr(getattr(kind, "categories", None), "dtype", kind)
    return str(kind).lower().startswith(("date", "time", "duration", "period"))


def warn_of_reordering(X: Any, *others: Any) -> None:
    """Rows are paired by position, which is a mistake if pandas labels show another order."""
    index = None if is_dask(X) else getattr(X, "index", None)
    if index is None or not hasattr(index, "equals"):
        return
    for other in others:
        own = None if is_dask(other) else getattr(other, "index", None)
        if not hasattr(own, "equals") or len(index) != len(other) or index.equals(own):
            continue
        if index.nlevels == other.index.nlevels and index.isin(own).all():
            warn(
                "The inputs have the same index labels in different orders, but rows are paired "
                "by position. Reorder them alike, or pass arrays if that is what you mean."
            )
            return


def degrees_direction(attrs: Mapping[Hashable, object]) -> int | None:
    """0 if CF attributes are those of a longitude and 1 if of a latitude."""
    unit = re.fullmatch(r"degrees?[ _]?(?:(e|east)|n|north)", str(attrs.get("units")).lower())
    if unit:
        return 0 if unit[1] else 1
    return {"longitude": 0, "latitude": 1}.get(str(attrs.get("standard_name")))


def dimension_direction(grid: "xr.DataArray | xr.Dataset", dim: Hashable) -> int | None:
    """0 if an xarray coordinate points east and 1 if north, by its CF attributes or its name."""
    attrs = grid[dim].attrs
    standard = str(attrs.get("standard_name")).removeprefix("projection_").removeprefix("grid_")
    clues = (
        degrees_direction(attrs),
        direction(standard),
        {"X": 0, "Y": 1}.get(str(attrs.get("axis")).upper()),
        direction(dim),
        {"rlon": 0, "rlat": 1}.get(str(dim)),
    )
    return next((clue for clue in clues if clue is not None), None)


def match_dims(
    grid: "xr.DataArray | xr.Dataset",
    names: Sequence[str],
    dims: Mapping[Hashable, int | None],
    timed: Sequence[object],
) -> list[Hashable]:
    """`match_axes`, where the ``timed`` coordinates go with the grid's dimensions of times."""
    chosen: list[Hashable] = [None] * len(names)
    for is_time in (True, False):
        axes = [axis for axis, kind in enumerate(timed) if bool(kind) == is_time]
        own = {dim: way for dim, way in dims.items() if _is_temporal(grid[dim].dtype) == is_time}
        for axis, dim in zip(axes, match_axes([names[a] for a in axes], own), strict=True):
            chosen[axis] = dim
    # What is left over is of the wrong kind, which the caller can then say.
    spare = [dim for dim in dims if dim not in chosen]
    return [spare.pop() if dim is None and spare else dim for dim in chosen]


def match_axes(names: Sequence[str], dims: Mapping[Any, int | None]) -> list[Any]:
    """For each of the coordinates ``names``, the dimension that stands for it, or None.

    ``dims`` gives the direction of each dimension. They are matched by name, then by direction,
    and what is left is taken to be in the order (..., y, x).
    """
    ways = [direction(name) for name in names]
    # The first columns point east and north, unless names say that others do.
    unclaimed = [way for way in (0, 1) if way not in ways]
    ways = [unclaimed.pop(0) if way is None and unclaimed else way for way in ways]
    east_first = sorted(range(len(names)), key=lambda axis: (ways[axis] is None, ways[axis] or 0))
    rules: tuple[Callable[[int, Any], bool], ...] = (
        lambda axis, dim: str(dim) == names[axis],
        lambda axis, dim: fold(str(dim)) == fold(names[axis]),
        lambda axis, dim: ways[axis] is not None and dims[dim] == ways[axis],
        lambda axis, dim: True,
    )
    free = list(dims)
    chosen: list[Any] = [None] * len(names)
    for matches in rules:
        for axis in east_first:
            options = [dim for dim in free if matches(axis, dim)]
            if chosen[axis] is None and options:
                chosen[axis] = options[-1]
                free.remove(options[-1])
    return chosen
