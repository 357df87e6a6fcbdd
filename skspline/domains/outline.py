"""Any domain in the plane as exact lines, and the parts into which they and the faults cut it."""

from collections.abc import Callable, Sequence

import numpy as np

from skspline.domains.shapes import Box, Clipped, Domain, Hull, Polygon, Raster
from skspline.support.arrays import Array, mesh
from skspline.support.deferred import shapely

# Pixels along each axis at which a domain given as a function is looked at: a million in all.
PROBES = 1024
# As a share of the domain's size: a fault that stops this short of a shore or of another fault is
# meant to reach it.
OVERSHOOT = 1e-7


def parts_and_lines(
    domain: Domain, faults: Sequence["shapely.Geometry"]
) -> tuple[Array, "shapely.Geometry"]:
    """The connected parts as polygons, and all shores and faults as one geometry."""
    lines, is_land = _shores(domain)
    if faults:
        reach = OVERSHOOT * np.ptp(domain.bounds, axis=1)
        frame = shapely.box(*(domain.bounds[:, 0] - reach), *(domain.bounds[:, 1] + reach))
        inside = shapely.get_parts(shapely.intersection(_lengthened(faults, reach), frame))
        lines = shapely.union_all([lines, *inside[shapely.length(inside) > 0]])
    faces = shapely.get_parts(shapely.polygonize(shapely.get_parts(lines)))
    return faces[is_land(shapely.get_coordinates(shapely.point_on_surface(faces)))], lines


def _lengthened(lines: Sequence["shapely.Geometry"], reach: Array) -> "shapely.MultiLineString":
    longer = []
    for line in shapely.get_parts(shapely.remove_repeated_points(shapely.force_2d(lines))):
        points = shapely.get_coordinates(line)
        if not line.is_closed:
            outwards = (points[[0, -1]] - points[[1, -2]]) / reach
            ends = points[[0, -1]] + outwards / np.hypot(*outwards.T)[:, None] * reach
            points = np.vstack([ends[0], points, ends[1]])
        longer.append(shapely.linestrings(points))
    return shapely.multilinestrings(longer)


def _shores(domain: Domain) -> tuple["shapely.Geometry", Callable[[Array], Array]]:
    """The domain's edge, and a test without tolerance of whether points are inside."""
    polygon = _polygon(domain)
    if polygon is not None:
        return shapely.union_all(polygon.boundary), lambda X: shapely.contains_xy(polygon, *X.T)
    if not isinstance(domain, Raster):
        edges = [np.linspace(low, high, PROBES + 1) for low, high in domain.bounds]
        inside = domain.contains(mesh([(edge[1:] + edge[:-1]) / 2 for edge in edges]))
        inside = inside if inside.any() else ~inside  # the probes have missed all of it
        domain = Raster(inside.reshape(PROBES, PROBES), np.concatenate(edges))
    x, y = domain.axes
    padded, sides = np.pad(domain.mask, 1), []
    i, j = np.nonzero(padded[1:, 1:-1] != padded[:-1, 1:-1])
    sides.append(np.stack([x[i], y[j], x[i], y[j + 1]], axis=1))
    i, j = np.nonzero(padded[1:-1, 1:] != padded[1:-1, :-1])
    sides.append(np.stack([x[i], y[j], x[i + 1], y[j]], axis=1))
    lines = shapely.multilinestrings(shapely.linestrings(np.vstack(sides).reshape(-1, 2, 2)))
    return shapely.simplify(shapely.line_merge(lines), 0, preserve_topology=False), domain.pixel


def _polygon(domain: Domain) -> "shapely.Geometry | None":
    """The domain as a shapely polygon, or None if it is given by pixels or by a function."""
    if isinstance(domain, Polygon):
        return shapely.from_wkb(domain.wkb.tobytes())
    if isinstance(domain, Box):
        return shapely.box(*domain.bounds.T.ravel())
    if isinstance(domain, Clipped) and (whole := _polygon(domain.domain)) is not None:
        parts = shapely.get_parts(whole & _polygon(Box(domain.bounds)))
        return shapely.multipolygons(parts[shapely.area(parts) > 0])
    if isinstance(domain, Hull):
        # Each corner is where two facets of neighbouring directions meet.
        facets = domain.facets[np.argsort(np.arctan2(domain.facets[:, 1], domain.facets[:, 0]))]
        corners = np.cross(facets, np.roll(facets, 1, axis=0))
        corners = corners[abs(corners[:, 2]) > 1e-12]
        unit = corners[:, :2] / corners[:, 2:]
        points = domain.bounds[:, 0] + unit * np.ptp(domain.bounds, axis=1)
        return shapely.multipoints(points).convex_hull
    return None
