"""A domain from a GeoJSON file, and the points within it."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely.geometry import shape

from skspline._arrays import is_dask
from skspline._optional import require
from skspline.domains.shapes import Polygon
from skspline.io.grids.cf import parse_crs
from skspline.io.readers.survey import warn


def read_domain(path: Path, crs: Any) -> Any:
    """The union of a file's polygons, in the points' coordinate system ``crs``.

    GeoJSON is meant to be in longitude and latitude, but is often written in the data's own
    coordinates. It is projected if it names a CRS, or if the points have a projected CRS and all
    its coordinates can be degrees.
    """
    data = path.read_bytes()
    try:
        # Any code page will do, as it can only affect the features' properties.
        document = json.loads(data.decode(json.detect_encoding(data), "replace"), strict=False)
    except json.JSONDecodeError as error:
        raise ValueError(f"{path.name} is not valid GeoJSON: {error}.") from None
    try:
        polygons = list(_polygons(document))
        declared = (document.get("crs") or {}).get("properties", {}).get("name")
    except (AttributeError, KeyError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
        raise ValueError(f"{path.name} is not valid GeoJSON: {error!r}.") from None
    if not polygons:
        raise ValueError(f"{path.name} holds no polygons.")
    for polygon in polygons:
        if not polygon.is_valid:
            raise ValueError(
                f"A polygon in {path.name} is not valid: {shapely.is_valid_reason(polygon)}."
            )
    domain = shapely.force_2d(shapely.union_all(polygons))
    if crs is None:
        return domain
    in_degrees = (np.abs(domain.bounds) <= (360, 90, 360, 90)).all()
    own = parse_crs(declared or ("OGC:CRS84" if in_degrees and crs.is_projected else None))
    if own is None or own.equals(crs, ignore_axis_order=True):
        return domain
    pyproj = require("pyproj", "geo", "Projecting a domain")
    project = pyproj.Transformer.from_crs(own, crs, always_xy=True).transform
    # Straight edges bend when projected.
    domain = shapely.segmentize(domain, domain.length / 1000)
    domain = shapely.transform(domain, lambda xy: np.column_stack(project(*xy.T)))
    if not np.isfinite(domain.bounds).all():
        raise ValueError(f"{path.name} cannot be projected from {own.name} to {crs.name}.")
    return domain


def clip(points: Any, coordinates: list[str], domain: Any) -> Any:
    """The rows of a pandas or Dask frame that lie in a polygon, with a warning about the rest."""
    if is_dask(points):
        return points.map_partitions(_inside, coordinates, domain.wkb, meta=points._meta)
    if not shapely.box(*points[coordinates].min(), *points[coordinates].max()).intersects(domain):
        raise ValueError(
            f"No points lie in the domain, which spans {np.round(domain.bounds, 6).tolist()}. "
            "If it is in degrees and the points are not, give their --crs."
        )
    return _inside(points, coordinates, domain.wkb)


def _inside(frame: Any, coordinates: list[str], wkb: bytes) -> Any:
    keep = Polygon(np.frombuffer(wkb, np.uint8)).contains(frame[coordinates].to_numpy())
    if keep.all():
        return frame
    warn(f"{np.sum(~keep):,} of {len(keep):,} points lie outside the domain and were left out.")
    return frame[keep]


def _polygons(node: Any) -> Iterator[Any]:
    kind = node["type"]
    if kind in ("Polygon", "MultiPolygon"):
        if not (geometry := shape(node)).is_empty:
            yield geometry
    elif kind == "Feature" and node["geometry"]:
        yield from _polygons(node["geometry"])
    elif kind in ("FeatureCollection", "GeometryCollection"):
        for child in node["features" if kind == "FeatureCollection" else "geometries"]:
            yield from _polygons(child)
    elif kind not in ("Feature", "Point", "MultiPoint", "LineString", "MultiLineString"):
        raise ValueError(f"the type {kind!r} is unknown")
