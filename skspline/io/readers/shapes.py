"""Polygons and lines from a GIS file, in the coordinates of the points."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely.geometry import shape

from skspline.io.files import open_binary
from skspline.io.grids.cf import parse_crs
from skspline.io.readers.crs import can_be_degrees, is_same_place, projection
from skspline.io.readers.formats import format_of
from skspline.io.readers.layers import CONTENT, Layer
from skspline.support.optional import require

LINES, POLYGONS = 1, 2
# Straight edges bend when projected, so they are first cut to this share of the whole length.
LONGEST_EDGE = 1e-3


def read_polygons(path: Path, layer: str | None, crs: Any) -> Any:
    """The union of a layer's polygons, in the points' coordinate system ``crs``."""
    shapes, own = _read(path, layer, POLYGONS, crs)
    polygons = _of_dimension(shapes, POLYGONS, path)
    for polygon in polygons:
        if not polygon.is_valid:
            raise ValueError(
                f"A polygon in {path.name} is not valid: {shapely.is_valid_reason(polygon)}."
            )
    return _project(shapely.force_2d(shapely.union_all(polygons)), own, crs, path)


def read_lines(path: Path, layer: str | None, crs: Any) -> Any:
    """A layer's lines and the outlines of its polygons, with their heights, in ``crs``."""
    shapes, own = _read(path, layer, LINES, crs)
    parts = _single_parts(shapes)
    is_polygon = shapely.get_dimensions(parts) == POLYGONS
    parts[is_polygon] = shapely.boundary(parts[is_polygon])
    lines = _of_dimension(parts, LINES, path)
    if not shapely.has_z(lines).all():
        lines = shapely.force_2d(lines)
    return _project(shapely.multilinestrings(lines), own, crs, path)


def _single_parts(shapes: Any) -> Any:
    parts = shapely.get_parts(shapes)
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts = shapely.get_parts(parts)
    return parts[~shapely.is_empty(parts)]


def _of_dimension(shapes: Any, dimension: int, path: Path) -> Any:
    parts = _single_parts(shapes)
    parts = parts[shapely.get_dimensions(parts) == dimension]
    if not len(parts):
        raise ValueError(f"{path.name} holds no {CONTENT[dimension][0]}.")
    return parts


def _read(path: Path, layer: str | None, dimension: int, target: Any) -> tuple[Any, Any]:
    """The geometries of a file, and their CRS if it is known."""
    kind = format_of(path)
    if kind == "parquet":
        frame = require("geopandas", "geo", "Reading GeoParquet").read_parquet(path)
        return frame.geometry.to_numpy(), frame.crs
    if path.is_file() and path.suffix.lower() not in (".zip", ".kmz", ".geojsonl", ".geojsons"):
        with open_binary(path) as stream:
            head = stream.read(256)
            if kind != "layer" or head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{"):
                return _read_geojson(head + stream.read(), path, target)
    source = Layer(path, layer, dimension)
    if source.kind is None:
        raise ValueError(f"{path.name} holds no {CONTENT[dimension][0]}.")
    with source.batches() as (geometry, reader):
        wkb = [item for batch in reader for item in batch[geometry].to_pylist()]
    source.check_count(len(wkb))
    try:
        return shapely.from_wkb(np.array(wkb, dtype=object)), source.crs
    except (shapely.errors.ShapelyError, NotImplementedError) as error:
        raise ValueError(f"A geometry in {path.name} cannot be read: {error}") from None


def _read_geojson(data: bytes, path: Path, target: Any) -> tuple[Any, Any]:
    """GeoJSON is plain JSON, which needs no extra.

    It is meant to be in longitude and latitude, but is often written in the data's own coordinates.
    So it is in degrees if it says so, or if the points are projected and all its numbers can be.
    """
    try:
        # Any code page will do, as it can only affect the features' properties.
        document = json.loads(data.decode(json.detect_encoding(data), "replace"), strict=False)
    except json.JSONDecodeError as error:
        raise ValueError(f"{path.name} is no GIS layer, and not valid GeoJSON: {error}.") from None
    try:
        shapes = np.array(list(_geometries(document)), dtype=object)
        declared = (document.get("crs") or {}).get("properties", {}).get("name")
    except (AttributeError, KeyError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
        raise ValueError(f"{path.name} is not valid GeoJSON: {error!r}.") from None
    if target is None or not len(shapes):
        return shapes, None
    in_degrees = target.is_projected and can_be_degrees(shapely.total_bounds(shapes))
    return shapes, parse_crs(declared or ("OGC:CRS84" if in_degrees else None))


def _geometries(node: Any) -> Iterator[Any]:
    kind = node["type"]
    if kind == "FeatureCollection":
        for feature in node["features"]:
            yield from _geometries(feature)
    elif kind == "Feature":
        if node["geometry"]:
            yield from _geometries(node["geometry"])
    else:
        yield shape(node)


def _project(geometry: Any, own: Any, target: Any, path: Path) -> Any:
    if own is None or target is None or is_same_place(own, target):
        return geometry
    geometry = shapely.segmentize(geometry, geometry.length * LONGEST_EDGE)
    geometry = shapely.transform(geometry, projection(own, target), include_z=geometry.has_z)
    if not np.isfinite(geometry.bounds).all():
        raise ValueError(f"{path.name} cannot be projected from {own.name} to {target.name}.")
    return geometry
