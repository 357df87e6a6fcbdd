"""From what a user gives as ``faults`` or ``breaklines`` to one geometry of lines."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from shapely import Geometry


def parse_lines(given: object, name: str, ndim: int, *, heights: bool = False) -> "Geometry | None":
    """A shapely MultiLineString, or None for no lines. A polygon stands for its rings.

    Where lines need ``heights``, polygons that have none are lakes. The result is then a collection
    of the lines and of the lakes, of which those that touch are one.
    """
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
    parts = [part for item in items for part in _parts(item)]
    lakes = [part for part in parts if heights and is_lake(part)]
    lines = [
        line for part in parts if not (heights and is_lake(part)) for line in _lines(part, name)
    ]
    if not lines and not lakes:
        return None
    if invalid := [lake for lake in lakes if not lake.is_valid]:
        raise ValueError(
            f"A lake among the {name} is not valid: {shapely.is_valid_reason(invalid[0])}."
        )
    if heights and not all(line.has_z for line in lines):
        raise ValueError(
            f"{name} need a height at every vertex, as in LineString([(x, y, z), ...]). Lines "
            "without heights can be given as faults, and lakes as polygons."
        )
    vertices = [shapely.get_coordinates(line, include_z=heights) for line in lines]
    if not all(np.isfinite(own).all() for own in vertices):
        raise ValueError(f"{name} have a vertex that is NaN or infinite.")
    if not lakes:
        return shapely.MultiLineString(vertices)
    water = shapely.get_parts(shapely.union_all(shapely.force_2d(lakes)))
    return shapely.GeometryCollection([*map(shapely.LineString, vertices), *water])


def is_lake(part: "Geometry") -> bool:
    """Whether a single geometry is a polygon without heights, which a file may hold as NaN."""
    if part.geom_type != "Polygon":
        return False
    return not part.has_z or bool(np.isnan(np.array(part.exterior.coords)[:, 2]).all())


def each_kind(shape: "Geometry", change: "Callable[[Geometry], Geometry]") -> "Geometry":
    """``change`` of the parts with heights and of those without, which must not gain any."""
    import shapely

    parts = [shapely.force_2d(own) if is_lake(own) else own for own in _parts(shape)]
    kinds = [[own for own in parts if own.has_z == has_z] for has_z in (True, False)]
    if not all(kinds) and not any(map(is_lake, parts)):
        return change(shape)
    changed = (change(shapely.GeometryCollection(kind)) for kind in kinds if kind)
    return shapely.GeometryCollection([part for own in changed for part in _parts(own)])


def _parts(geometry: "Geometry | None") -> "list[Geometry]":
    if geometry is None or geometry.is_empty:
        return []
    if hasattr(geometry, "geoms"):
        return [own for part in geometry.geoms for own in _parts(part)]
    return [geometry]


def _lines(geometry: "Geometry", name: str) -> "list[Geometry]":
    if geometry.geom_type == "Point":
        raise ValueError(f"{name} must be lines; got {geometry.wkt:.80}.")
    lines = [geometry.exterior, *geometry.interiors] if geometry.area else [geometry]
    return [line for line in lines if line.length > 0]
