"""What the inputs say of themselves: their names, and their coordinate reference system."""

import re
from typing import Any, NamedTuple, Self

from skspline._labelled import match_axes
from skspline._names import direction, fold, horizontal
from skspline.io.grids.cf import crs_of, found_crs, names_degrees
from skspline.quasi.grids import Samples


class Labels(NamedTuple):
    """The names of the coordinates and of the outputs, and the CRS; None where there is none."""

    coordinates: list[str] | None = None
    values: list[str] | None = None
    crs: Any = None
    are_dims: bool = False  # whether the coordinates are named after the dimensions of a grid

    @classmethod
    def of_points(cls, X: Any, y: Any) -> Self:
        coordinates = _text(list(X.columns)) if hasattr(X, "columns") else None
        return cls(coordinates, _target_names(y), _frame_crs(X))

    @classmethod
    def of_grid(cls, grid: Any, samples: Samples) -> Self:
        dims = _text(list(samples.dims))
        if dims is not None and any(re.fullmatch(r"dim_\d+", dim) for dim in dims):
            dims = None  # xarray's names for the nameless
        return cls(dims, samples.names, crs_of(grid), are_dims=dims is not None)


def column_order(X: Any, dims: list[str]) -> list[int]:
    """The column of X for each dimension of a fitted grid: by meaning, or else by position."""
    if X.shape[1] != len(dims):
        raise ValueError(
            f"X has {X.shape[1]} features, but the model is expecting {len(dims)}: {dims}."
        )
    columns = list(getattr(X, "columns", ()))
    if not horizontal(columns) and not {fold(str(name)) for name in columns} & set(map(fold, dims)):
        return list(range(len(dims)))
    return [columns.index(name) for name in match_axes(dims, {c: direction(c) for c in columns})]


def _text(names: list[Any]) -> list[str] | None:
    return names if all(isinstance(name, str) for name in names) else None


def _target_names(y: Any) -> list[str] | None:
    """The names of a frame's columns, or the name of a series or a DataArray."""
    if hasattr(y, "columns"):
        return _text(list(y.columns))
    is_labelled = hasattr(y, "index") or hasattr(y, "dims")  # a Dask array's name is a task's
    if not is_labelled or getattr(y, "ndim", 1) > 1:
        return None
    return _text([getattr(y, "name", None)])


def _frame_crs(X: Any) -> Any:
    """The CRS in a DataFrame's ``attrs``, unless the columns show that it is not theirs.

    ``attrs`` pass to every selection of columns, such as a profile's (x, z).
    """
    attrs = getattr(X, "attrs", None) if hasattr(X, "columns") else None
    if not isinstance(attrs, dict) or attrs.get("crs") is None or len(X.columns) < 2:
        return None
    if len({direction(name) for name in X.columns} - {None}) == 1:
        return None
    crs = found_crs(attrs["crs"])
    return None if crs and names_degrees(X.columns) and not crs.is_geographic else crs
