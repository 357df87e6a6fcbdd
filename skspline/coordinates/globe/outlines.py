"""Polygons and lines in degrees: moved by whole turns, and drawn on the sheet of an atlas."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import shapely

from skspline.coordinates.globe import mercator
from skspline.coordinates.globe.atlas import FAR, Atlas, Cylinder
from skspline.coordinates.globe.graticule import Graticule
from skspline.coordinates.globe.stereographic import Stereographic
from skspline.support.arrays import Array

# An edge is straight in degrees, and so curved on a chart: it is drawn in pieces of at most this
# share of the surface's height in latitude.
PIECE = 1 / 400
# In degrees: joined shapes are snapped to this, so that rounding leaves no slit between them.
WELD = 2.0**-34
# Degrees of latitude cut away on each side of a chart's antipode. From 60 degrees on, that takes
# the pole with it.
ANTIPODE_CUT = 31


def moved(shape: Any, move: Callable[[Array], Array]) -> Any:
    """A geometry with other first two coordinates. Heights stay."""

    def with_heights(vertices: Array) -> Array:
        return np.column_stack([move(vertices[:, :2]), vertices[:, 2:]])

    return shapely.transform(shape, with_heights, include_z=shape.has_z)


def east_first(shape: Any, east: int) -> Any:
    """From the order of two columns to (east, north), or back."""
    return moved(shape, np.fliplr) if east else shape


def _parts(shapes: Any, dimension: int) -> Array:
    """The polygons (2) or the lines (1) among what an overlay leaves."""
    parts = shapely.get_parts(shapely.get_parts(shapes))
    return parts[(shapely.get_dimensions(parts) == dimension) & ~shapely.is_empty(parts)]


def _joined(parts: Any, dimension: int) -> Any:
    parts = _parts(parts, dimension)
    if dimension == 1:
        snapped = moved(shapely.MultiLineString(list(parts)), lambda xy: np.rint(xy / WELD) * WELD)
        return shapely.MultiLineString(list(_parts(shapely.line_merge(snapped), 1)))
    return shapely.multipolygons(_parts(shapely.union_all(parts, grid_size=WELD), 2))


def _short_way(line: Any) -> Array:
    """The vertices of a line, without the jump where its longitudes start again."""
    vertices = shapely.get_coordinates(line, include_z=line.has_z)
    steps = np.diff(vertices[:, 0])
    # A step of exactly one turn is a line around the globe.
    vertices[1:, 0] -= 360 * np.cumsum(np.where(abs(steps) == 360, 0, np.rint(steps / 360)))
    return vertices


def around(shape: Any, meridian: float) -> Any:
    """Polygons or lines, as (east, north), cut and moved to within half a turn of a meridian."""
    dimension = int(shapely.get_dimensions(shape))
    if dimension == 1:
        shape = shapely.MultiLineString([_short_way(line) for line in _parts(shape, 1)])
    west, _, east, _ = shape.bounds
    if meridian - 180 <= west and east <= meridian + 180:
        return shape
    window = shapely.box(meridian - 180, -91, meridian + 180, 91)
    first, last = np.rint((np.array([west, east]) - meridian) / 360)
    turned = [
        moved(shape, lambda xy, turn=turn: xy - (360 * turn, 0))  # type: ignore[misc]
        for turn in np.arange(first, last + 1)
    ]
    return _joined(shapely.intersection(_parts(turned, dimension), window), dimension)


def mended(polygons: Any) -> Any:
    """Polygons that were projected to degrees, vertex by vertex: whole again if they lie across
    the date line or around a pole."""

    def inside(ring: Any) -> Any:
        vertices = _short_way(ring)[:, :2]
        if abs(vertices[-1, 0] - vertices[0, 0]) > 180:
            pole = np.copysign(90, vertices[:, 1].mean())
            vertices = np.vstack([vertices, (vertices[-1, 0], pole), (vertices[0, 0], pole)])
        return around(_joined(shapely.make_valid(shapely.Polygon(vertices)), 2), 0)

    parts = [
        inside(part.exterior) - shapely.union_all([inside(hole) for hole in part.interiors])
        for part in _parts(polygons, 2)
    ]
    return _joined(parts, 2)


def on_sheet(shape: Any, atlas: Atlas, bounds: Array) -> Any:
    """Polygons or lines, in the order of the columns, on every chart that shows them."""
    east, dimension = atlas.axes.east, int(shapely.get_dimensions(shape))
    shape = east_first(shape, east)
    if isinstance(atlas, Cylinder):
        scale = np.array([atlas.scale or 1, 1])
        start = np.array([atlas.meridian if atlas.scale else 0, 0])
        drawn = moved(around(shape, atlas.meridian), lambda xy: (xy - start) * scale)
        return east_first(drawn, east)
    piece = PIECE * max(np.ptp(bounds[atlas.axes.north]), 1)
    if not isinstance(atlas, Stereographic):
        return east_first(_on_strip(shape, atlas.meridian, piece), east)
    plain = Stereographic(Graticule(0, 1), atlas.meridian, atlas.centres)
    charts = [_on_chart(shape, plain, chart, piece) for chart in range(atlas.n_charts)]
    return east_first(_joined(charts, dimension), east)


def _on_strip(shape: Any, meridian: float, piece: float) -> Any:
    dimension = int(shapely.get_dimensions(shape))
    once = shapely.segmentize(_parts(around(shape, meridian), dimension), piece)

    def drawn(turn: float, vertices: Array) -> Array:
        x, y = vertices.T
        return np.column_stack([x - meridian + turn, mercator.northings(y)])

    copies = [moved(part, partial(drawn, turn)) for part in once for turn in mercator.TURNS]
    end = mercator.DRAWN + 1 + (dimension == 1)  # as on a disc
    return _joined(_joined(copies, dimension) & shapely.box(-end, -FAR, end, FAR), dimension)


def _on_chart(shape: Any, atlas: Stereographic, chart: int, piece: float) -> Any:
    dimension = int(shapely.get_dimensions(shape))
    meridian, latitude = atlas.meridian + atlas.centres[chart][0], atlas.centres[chart][1]
    parts = _parts(around(shape, meridian), dimension)
    # Each half of the world has a simple outline on the chart, once the antipode is cut away.
    # For a chart near a pole, the cut takes all longitudes.
    spared = 160 if abs(latitude) < 60 else -1
    south, north = -latitude - ANTIPODE_CUT, -latitude + ANTIPODE_CUT
    halves = [
        shapely.box(meridian, -90, meridian + side * 180, 90)
        - shapely.box(meridian + side * spared, south, meridian + side * 181, north)
        for side in (-1, 1)
    ]
    regions = halves if dimension == 2 else [shapely.union_all(halves)]
    pieces = _parts(
        np.concatenate([shapely.intersection(parts, own) for own in regions]), dimension
    )
    drawn = [
        moved(own, lambda xy: atlas.place(xy, chart)) for own in shapely.segmentize(pieces, piece)
    ]
    if dimension == 2 and drawn:
        # The edge along a pole has shrunk to a point.
        drawn = [_joined(shapely.make_valid(shapely.remove_repeated_points(drawn, WELD)), 2)]
    # Lines pass the rim of the domain, so that nothing flows around their ends.
    disc = shapely.Point(atlas.offset(chart)).buffer(atlas.radius + (dimension == 1), quad_segs=32)
    return _joined(shapely.intersection(np.array(drawn, dtype=object), disc), dimension)
