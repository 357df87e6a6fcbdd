"""GeoPandas layers given as a domain, as faults or as breaklines, in the CRS of the points."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import shapely

from skspline.coordinates.gate import admit_shape
from skspline.coordinates.globe.outlines import mended
from skspline.coordinates.tables import geometries
from skspline.domains.barriers import each_kind

if TYPE_CHECKING:
    from pyproj import CRS


def lines_in(layer: object, crs: CRS | None, name: str) -> shapely.Geometry:
    """A layer's geometries as (east, north). They are projected if both CRSs are known."""
    array = geometries(layer)[0]
    shapes, heights = _present(array), name == "breaklines"
    whole = shapely.GeometryCollection(shapes)
    if not shapes:
        return whole
    admit = partial(admit_shape, own=array.crs, crs=crs, name=name, heights=heights)
    return each_kind(whole if heights else shapely.force_2d(whole), admit)


def _present(array: Any) -> list[shapely.Geometry]:
    return [shape for shape in array if shape is not None and not shape.is_empty]


def polygon_in(layer: object, crs: CRS | None) -> shapely.Geometry:
    """All the polygons of a layer as one."""
    # Before projecting, which would open slivers along the edges that neighbours share.
    array = geometries(layer)[0]
    shapes = _present(array)
    if not shapes:
        raise ValueError("The layer that is given as domain has no geometry.")
    for shape in shapes:
        if shape.geom_type not in ("Polygon", "MultiPolygon") or not shape.is_valid:
            return shape  # to be refused as any other such domain is
    whole = shapely.union_all(shapes)
    projected = admit_shape(whole, array.crs, crs, "domain")
    return whole if projected is whole else made_whole(projected, crs)


def made_whole(polygon: shapely.Geometry, crs: CRS | None) -> shapely.Geometry:
    """A polygon that was projected to degrees may have been torn at the date line."""
    is_torn = crs is not None and crs.is_geographic and polygon.bounds[2] - polygon.bounds[0] > 180
    return mended(polygon) if is_torn else polygon
