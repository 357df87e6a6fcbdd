"""GeoPandas layers given as a domain, as faults or as breaklines, in the CRS of the points."""

from typing import Any

import numpy as np
import shapely

from skspline.coordinates.tables import geometries
from skspline.globe.outlines import mended, moved
from skspline.io.readers.crs import is_same_place, projection

# An edge that is straight in one CRS bends in another, so it is cut to this share of the layer.
PIECE = 1 / 200


def shapes_in(layer: Any, crs: Any, name: str) -> list[Any]:
    """A layer's geometries as (east, north). They are projected if both CRSs are known."""
    array = geometries(layer)[0]
    shapes = _present(array)
    if not shapes or crs is None or array.crs is None or is_same_place(array.crs, crs):
        return shapes
    west, south, east, north = shapely.total_bounds(shapes)
    piece, project = PIECE * (max(east - west, north - south) or 1), projection(array.crs, crs)
    shapes = [moved(shape, project) for shape in shapely.segmentize(shapes, piece)]
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise ValueError(
            f"Part of {name} cannot be projected from {array.crs.name} to {crs.name}. Check the "
            "layer's CRS, or clip it to the area of the points."
        )
    if name == "domain" and crs.is_geographic:
        return [mended(shape) if _jumps(shape) else shape for shape in shapes]
    return shapes


def _present(array: Any) -> list[Any]:
    return [shape for shape in array if shape is not None and not shape.is_empty]


def _jumps(shape: Any) -> bool:
    return bool(shape.area and shape.bounds[2] - shape.bounds[0] > 180)


def polygon_in(layer: Any, crs: Any) -> Any:
    """All the polygons of a layer as one."""
    # Before projecting, which would open slivers along the edges that neighbours share.
    array = geometries(layer)[0]
    shapes = _present(array)
    if not shapes:
        raise ValueError("The layer that is given as domain has no geometry.")
    for shape in shapes:
        if shape.geom_type not in ("Polygon", "MultiPolygon") or not shape.is_valid:
            return shape  # to be refused as any other such domain is
    whole = type(array)._from_sequence([shapely.union_all(shapes)])
    whole.crs = array.crs
    return shapes_in(whole, crs, "domain")[0]
