"""What the columns of X hold, and X as a table of plain numbers."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeGuard

import numpy as np

from skspline.coordinates import times
from skspline.coordinates.attributes import Attributes, Attrs, kept
from skspline.coordinates.decoding import decoded, slice_attrs
from skspline.coordinates.times import Kinds
from skspline.support.arrays import Array, is_dask
from skspline.support.deferred import pd, xr


def is_layer(value: Any) -> bool:
    """Whether it is a GeoSeries, a geometry array, or a frame with a column of geometries."""
    kinds = value.dtypes if hasattr(value, "columns") and hasattr(value, "dtypes") else ()
    return any(str(kind) == "geometry" for kind in (*kinds, getattr(value, "dtype", None)))


def geometries(layer: Any) -> tuple[Any, Any]:
    """The geometry array of a layer, which knows its CRS; and a frame of any other columns."""
    if not hasattr(layer, "columns"):
        column = pd.Series(layer)
        return column.array, pd.DataFrame(index=column.index)
    names = [name for name, kind in layer.dtypes.items() if str(kind) == "geometry"]
    active = getattr(layer, "active_geometry_name", None)
    return layer[active if active in names else names[0]].array, layer.drop(columns=names)


def spread(layer: Any) -> pd.DataFrame:
    """A layer of points as the columns x and y, followed by its others. Heights are left out."""
    import shapely

    points, others = geometries(layer)
    points = np.asarray(points)
    wrong = (shapely.get_type_id(points) != 0) | shapely.is_empty(points)
    if wrong.any():
        row = int(wrong.argmax())
        raise ValueError(
            f"The geometries of X must be single points, but row {row} is {points[row]!s:.60}. "
            "Drop such rows, or use explode() or centroid."
        )
    if clash := [name for name in ("x", "y") if name in others.columns]:
        raise ValueError(
            f"X has the column {clash[0]!r} beside its geometry. Pass only the coordinates, "
            "such as X.geometry."
        )
    table = pd.DataFrame(others).assign(x=shapely.get_x(points), y=shapely.get_y(points))
    return table[["x", "y", *others.columns]]


def as_frame(X: Any) -> pd.DataFrame | None:
    """X in memory as a pandas frame, if it has columns that may hold times; otherwise None."""
    if isinstance(X, pd.DataFrame):
        return X
    if hasattr(X, "schema") and hasattr(X, "to_pandas"):  # polars or Arrow
        kinds = X.schema.types if hasattr(X.schema, "types") else X.dtypes
        timed = any(times.kind_of_type(kind) or times.is_untyped(kind) for kind in kinds)
        return X.to_pandas() if timed else None
    if isinstance(X, list | tuple) and len(X) and isinstance(X[0], list | tuple | np.ndarray):
        return pd.DataFrame(map(list, X)) if any(map(times.kind_of_value, X[0])) else None
    if isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype.kind in "MmOU":
        return pd.DataFrame(X)
    return None


def kinds_of(X: Any) -> Kinds:
    """Which columns hold dates or durations; empty if none does. Dask's text is taken for dates."""
    if not is_dask(X):
        frame = as_frame(X)
        kinds = [] if frame is None else [times.kind_of_column(own) for _, own in frame.items()]
    elif hasattr(X, "columns"):
        kinds = [
            times.kind_of_type(own) or ("date" if times.is_untyped(own) else None)
            for own in X.dtypes
        ]
    else:
        kind = times.kind_of_type(getattr(X, "dtype", None))
        kinds = [kind] * X.shape[1] if kind and X.ndim == 2 else []
    return tuple(kinds) if any(kinds) else ()


def in_days(X: Any, kinds: Kinds) -> Any:
    """X with its times as days; lazy for Dask."""
    if not kinds:
        return X
    if not is_dask(X):
        return _frame_in_days(kinds, as_frame(X))
    if hasattr(X, "columns"):
        return each_partition(partial(_frame_in_days, kinds), X)
    return X.rechunk({1: -1}).map_blocks(partial(_block_in_days, kinds), meta=np.empty((0, 0)))


def each_partition(change: Callable[[Any], pd.DataFrame], X: Any) -> Any:
    """``change(X)`` for a frame in memory, or lazily for Dask's."""
    return X.map_partitions(change, meta=change(X._meta)) if is_dask(X) else change(X)


def _frame_in_days(kinds: Kinds, frame: Any) -> pd.DataFrame:
    table = frame.copy(deep=False)
    for number, ((name, column), kind) in enumerate(zip(frame.items(), kinds, strict=True)):
        if kind:
            table.isetitem(number, times.to_days(column, kind, f"Column {name!r} of X"))
        elif times.is_untyped(column.dtype):
            table.isetitem(number, column.astype(float))
    return table


def _block_in_days(kinds: Kinds, block: Array) -> Array:
    return _frame_in_days(kinds, pd.DataFrame(block)).to_numpy(float)


def _is_data_array(value: object) -> TypeGuard[xr.DataArray]:
    return hasattr(value, "dims") and isinstance(value, xr.DataArray)


def plain_values(y: object) -> object:
    """y without the packing and the markers of missing values that a DataArray may still have."""
    return decoded(y) if _is_data_array(y) else y


def attributes_of(X: object, y: object) -> Attributes:
    """From a DataArray, or from what a pandas object has by name in ``attrs["columns"]``."""
    if not _is_data_array(y) or y.ndim not in (1, 2):
        return Attributes(_by_column(X), _by_column(y))
    outputs = [y] if y.ndim == 1 else [y[:, k] for k in range(y.shape[1])]
    return Attributes(_by_column(X), [kept(y.attrs) | slice_attrs(own) for own in outputs])


def attrs_of(table: object) -> dict[str, object]:
    """The ``attrs`` of a pandas or a Dask object. Dask passes on only those of its empty sample."""
    for holder in (table, getattr(table, "_meta", None)):
        if isinstance(attrs := getattr(holder, "attrs", None), dict):
            return attrs
    return {}


def _by_column(table: object) -> list[Attrs]:
    described = attrs_of(table).get("columns")
    if not isinstance(described, dict):
        return []
    names = getattr(table, "columns", [getattr(table, "name", None)])
    return [kept(described.get(name, {})) for name in names]


def plain_numbers(X: Any) -> Any:
    """X with geometries as x and y, and times as days, for uses that involve no model."""
    X = each_partition(spread, X) if is_layer(X) else X
    return in_days(X, kinds_of(X))
