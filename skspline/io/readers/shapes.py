"""Polygons and lines from a GIS file, in the coordinates of the points."""

from __future__ import annotations

import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
from shapely.geometry import shape

from skspline.coordinates.crs import can_be_degrees, parse_crs
from skspline.coordinates.gate import admit_grid, admit_shape
from skspline.coordinates.masks import outline_of
from skspline.domains.barriers import each_kind, is_lake
from skspline.io.files import open_binary
from skspline.io.readers.formats import format_of, open_raster
from skspline.io.readers.layers import CONTENT, Layer
from skspline.support.arrays import Array
from skspline.support.optional import require

if TYPE_CHECKING:
    from pyproj import CRS

LINES, POLYGONS = 1, 2


def read_polygons(path: Path, layer: str | None, crs: CRS | None) -> shapely.Geometry:
    """The union of a layer's polygons, or of a raster's cells that are not 0, in ``crs``."""
    if format_of(path) in ("raster", "netcdf"):
        mask = admit_grid(open_raster(path, layer).as_grid(), crs)
        mask.require_axes(path.name)
        return outline_of(mask._replace(grid=mask.grid.fillna(0) != 0), crs, path.name)
    shapes, own = _read(path, layer, POLYGONS, crs)
    polygons = _of_dimension(shapes, POLYGONS, path)
    for polygon in polygons:
        if not polygon.is_valid:
            raise ValueError(
                f"A polygon in {path.name} is not valid: {shapely.is_valid_reason(polygon)}."
            )
    return admit_shape(shapely.force_2d(shapely.union_all(polygons)), own, crs, path.name)


def read_lines(path: Path, layer: str | None, crs: CRS | None, heights: bool) -> shapely.Geometry:
    """A layer's lines and the outlines of its polygons, with any ``heights``, in ``crs``.

    Where heights are wanted, polygons without them are lakes, and stay polygons.
    """
    shapes, own = _read(path, layer, LINES, crs)
    parts = _single_parts(shapes)
    admit = partial(admit_shape, own=own, crs=crs, name=path.name, heights=heights)
    if heights and any(map(is_lake, parts)):
        return each_kind(
            shapely.geometrycollections(parts[shapely.get_dimensions(parts) > 0]), admit
        )
    is_polygon = shapely.get_dimensions(parts) == POLYGONS
    parts[is_polygon] = shapely.boundary(parts[is_polygon])
    lines = _of_dimension(parts, LINES, path)
    if not (heights and shapely.has_z(lines).all()):
        lines = shapely.force_2d(lines)
    return admit(shapely.multilinestrings(lines))


def _single_parts(shapes: Array) -> Array:
    parts: Array = shapely.get_parts(shapes)
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts = shapely.get_parts(parts)
    return parts[~shapely.is_empty(parts)]


def _of_dimension(shapes: Array, dimension: int, path: Path) -> Array:
    parts = _single_parts(shapes)
    parts = parts[shapely.get_dimensions(parts) == dimension]
    if not len(parts):
        raise ValueError(f"{path.name} holds no {CONTENT[dimension][0]}.")
    return parts


def _read(
    path: Path, layer: str | None, dimension: int, target: CRS | None
) -> tuple[Array, CRS | None]:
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


def _read_geojson(data: bytes, path: Path, target: CRS | None) -> tuple[Array, CRS | None]:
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


def _geometries(node: Any) -> Iterator[shapely.Geometry]:
    kind = node["type"]
    if kind == "FeatureCollection":
        for feature in node["features"]:
            yield from _geometries(feature)
    elif kind == "Feature":
        if node["geometry"]:
            yield from _geometries(node["geometry"])
    else:
        yield shape(node)
