"""From what a user gives as ``faults`` or ``breaklines`` to one geometry of lines."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from shapely import Geometry


def parse_lines(given: object, name: str, ndim: int, *, heights: bool = False) -> "Geometry | None":
    """A shapely MultiLineString, or None for no lines. A polygon stands for its rings."""
    if given is None:
        return None
    import shapely

    if ndim != 2:
        raise ValueError(f"{name} need 2 coordinates; X has {ndim}.")
    items = [given] if isinstance(given, shapely.Geometry) else getattr(given, "geometry", given)
    if not isinstance(items, Iterable) or not all(
        item is None or isinstance(item, shapely.Geometry) for item in items
    ):
        raise ValueError(
            f"{name} must be shapely lines, a list of them, or a GeoSeries or GeoDataFrame of "
            f"them; got {given!r:.200}."
        )
    lines = [line for item in items for line in _lines(item, name)]
    if not lines:
        return None
    if heights and not all(line.has_z for line in lines):
        raise ValueError(
            f"{name} need a height at every vertex, as in LineString([(x, y, z), ...]). Lines "
            "without heights can be given as faults."
        )
    vertices = [shapely.get_coordinates(line, include_z=heights) for line in lines]
    if not all(np.isfinite(own).all() for own in vertices):
        raise ValueError(f"{name} have a vertex that is NaN or infinite.")
    return shapely.MultiLineString(vertices)


def _lines(geometry: "Geometry | None", name: str) -> "list[Geometry]":
    if geometry is None or geometry.is_empty:
        return []
    if hasattr(geometry, "geoms"):
        return [line for part in geometry.geoms for line in _lines(part, name)]
    if geometry.geom_type == "Point":
        raise ValueError(f"{name} must be lines; got {geometry.wkt:.80}.")
    lines = [geometry.exterior, *geometry.interiors] if geometry.area else [geometry]
    return [line for line in lines if line.length > 0]
