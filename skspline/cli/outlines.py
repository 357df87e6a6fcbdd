"""``--domain``, ``--faults`` and ``--breaklines``: shapes from files, placed among the points."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from skspline.cli.values import file_and_layer
from skspline.coordinates.crs import can_be_degrees
from skspline.coordinates.globe.outlines import east_first, moved
from skspline.domains.barriers import each_kind, is_lake
from skspline.domains.shapes import Polygon
from skspline.io.readers.shapes import read_lines, read_polygons
from skspline.support.arrays import Array
from skspline.support.names import horizontal, in_degrees
from skspline.support.pile import Pile
from skspline.support.warn import warn

if TYPE_CHECKING:
    from pyproj import CRS


def shape_files(args: argparse.Namespace) -> dict[str, tuple[Path, str | None]]:
    """For each of the three options that names a file: that file, and the layer after a colon."""
    files: dict[str, tuple[Path, str | None]] = {}
    for option in ("domain", "faults", "breaklines"):
        text = getattr(args, option)
        if text is None or (option == "domain" and text in ("hull", "data")):
            continue
        files[option] = file_and_layer(text)
        if not files[option][0].exists():
            choices = "'hull', 'data' or " * (option == "domain")
            raise ValueError(
                f"--{option} must be {choices}a GeoPackage, Shapefile or GeoJSON file; "
                f"there is no {text!r}."
            )
    return files


def read_shapes(
    args: argparse.Namespace, coordinates: list[str], crs: CRS | None
) -> dict[str, shapely.Geometry]:
    """The geometry of each option, in the points' CRS and as (east, north)."""
    shapes = {}
    for option, (path, layer) in shape_files(args).items():
        if len(coordinates) != 2:
            raise ValueError(f"--{option} from a file needs 2 coordinates, not {len(coordinates)}.")
        if option == "domain":
            shapes[option] = read_polygons(path, layer, crs)
        else:
            shapes[option] = read_lines(path, layer, crs, heights=option == "breaklines")
        parts = shapely.get_parts(shapes[option])
        if option == "breaklines" and not all(own.has_z or is_lake(own) for own in parts):
            raise ValueError(
                f"Breaklines need a height at each vertex, and {path.name} has lines without. "
                "For lines across which the surface may jump, use --faults."
            )
    return shapes


def place(
    shapes: dict[str, shapely.Geometry], sample: Array, coordinates: list[str], crs: CRS | None
) -> dict[str, shapely.Geometry]:
    """The shapes as the estimator takes them: in the points' longitudes and order of columns."""
    swapped = horizontal(coordinates) == (1, 0)
    east, north = sample[::-1] if swapped else sample
    extent = shapely.box(east.min(), north.min(), east.max(), north.max())
    placed = {}
    for option, shape in shapes.items():
        if crs is not None:
            is_degrees = crs.is_geographic
        else:  # plain numbers are moved only if they would otherwise miss the points
            is_degrees = in_degrees(coordinates) or (
                can_be_degrees(extent.bounds)
                and can_be_degrees(shape.bounds)
                and not shape.envelope.intersects(extent)
            )
        if is_degrees:
            turn = partial(_nearest_turn, longitude=(east.min() + east.max()) / 2)
            shape = each_kind(shape, turn) if option == "breaklines" else turn(shape)
        swap = partial(east_first, east=int(swapped))
        placed[option] = each_kind(shape, swap) if option == "breaklines" else swap(shape)
    return placed


def _nearest_turn(shape: shapely.Geometry, longitude: float) -> shapely.Geometry:
    """Each part moved by whole turns to be near a longitude: -110 becomes 250 beside 245."""
    parts = shapely.get_parts(shape)
    bounds = shapely.bounds(parts)
    turns = np.rint((longitude - (bounds[:, 0] + bounds[:, 2]) / 2) / 360)
    if not turns.any():
        return shape
    turned = [
        moved(part, partial(np.add, np.array([360 * turn, 0])))
        for part, turn in zip(parts, turns, strict=True)
    ]
    # Halves that were cut at the date line become one again.
    return shapely.union_all(turned) if shape.area else shapely.multilinestrings(turned)


def clip(points: Any, coordinates: list[str], domain: shapely.Geometry, on_globe: bool) -> Any:
    """The rows of a pile or a Dask frame that lie in a polygon, with a warning about the rest."""
    inside = partial(_inside, Polygon.of(domain), (horizontal(coordinates) or (0, 1))[0], on_globe)
    if not isinstance(points, Pile):
        return points.map_partitions(_clip_frame, coordinates, inside, meta=points.dtypes.to_dict())
    count = len(points)
    points.rewrite(lambda values: values.compress(inside(values[:2].T), axis=1))
    if not len(points):
        raise ValueError(
            f"No points lie in the domain, which spans {np.round(domain.bounds, 6).tolist()}. "
            "If it has another CRS than the points, give their --crs."
        )
    _warn_of_outside(count, len(points))
    return points


def _clip_frame(frame: Any, coordinates: list[str], inside: Callable[[Array], Array]) -> Any:
    kept = frame[inside(frame[coordinates].to_numpy())]
    _warn_of_outside(len(frame), len(kept))
    return kept


def _warn_of_outside(count: int, kept: int) -> None:
    if kept < count:
        warn(f"{count - kept:,} of {count:,} points lie outside the domain and were left out.")


def _inside(polygon: Polygon, east: int, on_globe: bool, xy: Array) -> Array:
    keep = polygon.contains(xy)
    if on_globe:  # the points may lie on both sides of where their longitudes start again
        turn = 360 * np.eye(2)[east]
        for shift in (turn, -turn):
            keep[~keep] = polygon.contains(xy[~keep] + shift)
    return keep
