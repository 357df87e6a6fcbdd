"""The points of a column of geometries. Lines give their vertices, and more along long segments."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skspline.support.arrays import Array

# Points along a line are no further apart than this share of the mean distance between lines, or
# the surface would sag between them, nor than this share of the extent.
SHARE_OF_GAP, SHARE_OF_EXTENT = 1 / 2, 1 / 100
# Whatever the lines, no more points are added than so many for each vertex, or so many in all.
ADDED_PER_VERTEX, ADDED_IN_ALL = 10, 200_000


class Vertices(NamedTuple):
    """Rows of (x, y, z), in the order of their features."""

    coordinates: Array
    features: Array
    is_joined: Array  # whether a segment leads on to the next vertex


def points_of(
    geometries: pa.Array, path: Path, *, in_degrees: bool = False, lists_are_lines: bool = False
) -> tuple[Array, Array | None]:
    """Rows of (x, y, z) from WKB or GeoArrow, and the feature of each if any has several."""
    if isinstance(geometries.type, pa.BaseExtensionType):
        geometries = geometries.cast(geometries.type.storage_type)
    if pa.types.is_struct(geometries.type):
        return _coordinates(geometries), None
    if pa.types.is_nested(geometries.type):
        vertices = _of_lists(geometries, lists_are_lines)
    else:
        vertices = _of_wkb(geometries, path)
    coordinates, rows = _along(vertices, in_degrees) if vertices.is_joined.any() else vertices[:2]
    # A feature without a position keeps its row, and is counted as missing.
    empty = np.flatnonzero(np.bincount(rows, minlength=len(geometries)) == 0)
    places = np.searchsorted(rows, empty)
    coordinates, rows = np.insert(coordinates, places, np.nan, 0), np.insert(rows, places, empty)
    return coordinates, rows if len(rows) > len(geometries) else None


def _coordinates(points: pa.StructArray) -> Array:
    coordinates = np.full((len(points), 3), np.nan)
    for field, values in zip(points.type, points.flatten(), strict=True):
        if field.name in ("x", "y", "z"):
            coordinates[:, "xyz".index(field.name)] = values.to_numpy(zero_copy_only=False)
    return coordinates


def _of_lists(lists: pa.Array, are_lines: bool) -> Vertices:
    features = parts = np.arange(len(lists))
    while not pa.types.is_struct(lists.type):
        parts = pc.list_parent_indices(lists).to_numpy()
        features, lists = features[parts], lists.flatten()
    return Vertices(_coordinates(lists), features, (np.diff(parts, append=-1) == 0) & are_lines)


def _of_wkb(geometries: pa.Array, path: Path) -> Vertices:
    import shapely

    try:
        shapes = shapely.from_wkb(geometries.to_numpy(zero_copy_only=False))
    except (shapely.errors.ShapelyError, NotImplementedError, TypeError) as error:
        raise ValueError(
            f"{path.name} has a geometry that is no point and no line of straight segments: {error}"
        ) from None
    if (is_area := shapely.get_dimensions(shapes) > 1).any():
        raise ValueError(
            f"{path.name} holds a {shapes[is_area][0].geom_type}, not only points and lines."
        )
    features = np.arange(len(shapes))
    while (shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT).any():
        shapes, wholes = shapely.get_parts(shapes, return_index=True)
        features = features[wholes]
    coordinates, parts = shapely.get_coordinates(shapes, include_z=True, return_index=True)
    return Vertices(coordinates, features[parts], np.diff(parts, append=-1) == 0)


def _along(vertices: Vertices, in_degrees: bool) -> tuple[Array, Array]:
    """The vertices, and points between those that are far apart, each with its feature."""
    coordinates, features, is_joined = vertices
    steps = np.diff(coordinates, axis=0, append=coordinates[-1:])
    lengths = np.hypot(steps[:, 0], steps[:, 1])
    # A segment that crosses the date line does not run round the globe.
    is_segment = is_joined & np.isfinite(lengths) & ~(in_degrees & (np.abs(steps[:, 0]) > 180))
    lengths[~is_segment] = 0
    counts = np.ones(len(lengths), int)
    if total := lengths.sum():
        width, height = np.nanmax(coordinates[:, :2], 0) - np.nanmin(coordinates[:, :2], 0)
        longest = SHARE_OF_EXTENT * max(width, height)
        area = max(width, longest) * max(height, longest)  # one straight line has none
        fine = min(SHARE_OF_GAP * area / total, longest)
        step = max(fine, total / max(ADDED_PER_VERTEX * len(lengths), ADDED_IN_ALL))
        counts = np.maximum(np.ceil(lengths / step), 1).astype(int)
    # A ring ends on its first vertex, which must not count twice.
    lasts = np.flatnonzero(~is_joined)
    firsts = np.append(0, lasts[:-1] + 1)
    is_ring = (firsts < lasts) & (coordinates[firsts, :2] == coordinates[lasts, :2]).all(axis=1)
    counts[lasts[is_ring & ~(np.abs(coordinates[firsts, 2] - coordinates[lasts, 2]) > 0)]] = 0
    origins = np.repeat(np.arange(len(counts)), counts)
    shares = (np.arange(len(origins)) - (np.cumsum(counts) - counts)[origins]) / counts[origins]
    points, is_added = coordinates[origins], shares > 0
    points[is_added] += shares[is_added, None] * steps[origins[is_added]]
    return points, features[origins]
