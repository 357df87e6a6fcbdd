"""What the inputs say of themselves: their names, and their coordinate reference system."""

from typing import Any, NamedTuple, Self

from skspline._names import direction
from skspline.io.grids.cf import names_degrees, parse_crs


class Labels(NamedTuple):
    """The names of the coordinates and of the outputs, and the CRS; None where there is none."""

    coordinates: list[str] | None = None
    values: list[str] | None = None
    crs: Any = None

    @classmethod
    def of_points(cls, X: Any, y: Any) -> Self:
        coordinates = _text(list(X.columns)) if hasattr(X, "columns") else None
        return cls(coordinates, _target_names(y), _frame_crs(X))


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
    crs = parse_crs(attrs["crs"])
    return None if names_degrees(X.columns) and not crs.is_geographic else crs
