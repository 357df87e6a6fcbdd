"""Lakes: polygons that are level at the height of their shore, as breaklines at that height."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import shapely

from skspline.coordinates.globe.graticule import Graticule
from skspline.coordinates.globe.outlines import around, east_first
from skspline.domains.shapes import Polygon
from skspline.fitting.clouds.cloud import Cloud, Reduction
from skspline.fitting.points.rows import Points, site_hash
from skspline.support.arrays import Array

# A shore is as wide as so many mean distances between points: enough to show the bank's slope.
SHORE_WIDTH = 3
# A shore of fewer points is widened, so many times at once.
FEWEST_ON_SHORE, WIDENING = 12, 3
# More points than this add nothing to the medians of a shore.
MOST_ON_SHORE = 3000


class _Shores(NamedTuple):
    """Points on land, with the number of a lake that they are near and their distance from it."""

    lakes: Array
    distances: Array
    heights: Array
    ranks: Array  # which decide the ones that are kept, however the rows were batched


@dataclass(frozen=True)
class _Turn:
    """The step that, on the globe, brings longitudes within half a turn of a meridian."""

    globe: Graticule | None
    meridian: float

    def __call__(self, points: Points) -> Points:
        if self.globe is None:
            return points
        X = points.X.copy()
        X[:, self.globe.east] -= 360 * np.rint((X[:, self.globe.east] - self.meridian) / 360)
        return points.changed(X=X)


@dataclass(frozen=True)
class _OnLand:
    """The step that drops the points on the water."""

    water: Polygon
    turn: _Turn

    def __call__(self, points: Points) -> Points:
        is_wet = shapely.contains_xy(self.water.geometry(), *self.turn(points).X.T)
        return points.take(np.flatnonzero(~is_wet)) if is_wet.any() else points


def flattened(
    cloud: Cloud, breaklines: shapely.Geometry, globe: Graticule | None
) -> tuple[Cloud, shapely.Geometry]:
    """The points on land, and the breaklines with each polygon among them as its shorelines."""
    parts = shapely.get_parts(shapely.get_parts(breaklines))
    is_lake = shapely.get_dimensions(parts) == 2
    water, turn, whole = shapely.multipolygons(parts[is_lake]), _Turn(globe, 0.0), cloud
    if globe is not None:
        # Longitudes start again as far from the lakes as can be.
        angles = np.radians(shapely.get_coordinates(water)[:, globe.east])
        turn = _Turn(globe, float(np.angle(np.exp(1j * angles).sum(), deg=True)))
        water = east_first(around(east_first(water, globe.east), turn.meridian), globe.east)
        whole = cloud.map(turn).surveyed()
    lakes, bounds = shapely.get_parts(water), whole.summary.bounds
    land = cloud.map(_OnLand(Polygon.of(water), turn)).surveyed()
    if not land.summary.size:
        raise ValueError(
            "All the points lie in the lakes, whose level must come from their shores."
        )

    extent = np.ptp(bounds, axis=1)
    width = SHORE_WIDTH * (np.sqrt(extent.prod() / cloud.summary.size) or extent.max() or 1.0)
    # A lake far beyond the points has no shore among them, and cannot show in their map.
    lakes = lakes[shapely.dwithin(lakes, shapely.box(*bounds.T.ravel()), extent.max() / 2 + width)]
    if not len(lakes):
        raise ValueError(
            f"The lakes among the breaklines span {water.bounds} and all miss the points, which "
            f"span {tuple(bounds.T.ravel().tolist())}. Are they in the coordinates of X?"
        )
    levels = _levels(land.map(turn), lakes, width)
    lines = [
        shapely.force_3d(ring, level)
        for lake, level in zip(lakes, levels, strict=True)
        for ring in shapely.get_parts(lake.boundary)
    ]
    # A stream that is drawn on through a lake would tilt it.
    dry = shapely.get_parts(shapely.difference(parts[~is_lake], water))
    lines += list(dry[(shapely.get_dimensions(dry) == 1) & ~shapely.is_empty(dry)])
    return land.with_ranges(x_range=cloud.summary.x_range), shapely.multilinestrings(lines)


def _levels(land: Cloud, lakes: Array, width: float) -> Array:
    levels, fewest = np.full(len(lakes), np.nan), min(FEWEST_ON_SHORE, land.summary.size)
    while len(waiting := np.flatnonzero(np.isnan(levels))):
        near = partial(_near, shapely.to_wkb(lakes[waiting]), width)
        shores = land.reduce(Reduction("find shores", near, _thinned))
        starts = np.searchsorted(shores.lakes, np.arange(len(waiting) + 1))
        for number, first, last in zip(waiting, starts, starts[1:], strict=False):
            if last - first >= fewest:
                levels[number] = _waterline(
                    shores.distances[first:last], shores.heights[first:last]
                )
        width *= WIDENING
    return levels


def _near(lakes_as_bytes: Array, width: float, points: Points) -> _Shores:
    lakes = shapely.from_wkb(lakes_as_bytes)
    rough = shapely.multipolygons(shapely.simplify(lakes, width / 4))
    belt = shapely.buffer(rough, 1.3 * width, quad_segs=4)
    shapely.prepare(belt)
    points = points.take(np.flatnonzero(shapely.contains_xy(belt, *points.X.T)))
    places = shapely.points(points.X)
    shapely.prepare(lakes)
    numbers, rows = shapely.STRtree(places).query(lakes, "dwithin", width)
    # Unlike distance, this uses the index of a prepared polygon.
    distances = shapely.length(shapely.shortest_line(lakes[numbers], places[rows]))
    return _thinned([_Shores(numbers, distances, points.y[rows, 0], site_hash(points.X)[rows])])


def _thinned(parts: Sequence[_Shores]) -> _Shores:
    """In the order of the lakes."""
    shores = _Shores(*map(np.concatenate, zip(*parts, strict=True)))
    order = np.lexsort([shores.heights, shores.ranks, shores.lakes])
    lakes = shores.lakes[order]
    kept = order[np.arange(len(order)) - np.searchsorted(lakes, lakes) < MOST_ON_SHORE]
    return _Shores(*(column[kept] for column in shores))


def _waterline(distances: Array, heights: Array) -> float:
    """Where the bank meets the water, by Tukey's resistant line, which ignores a few cliffs."""
    order, third = np.argsort(distances, kind="stable"), max(len(distances) // 3, 1)
    near, far = order[:third], order[-third:]
    start, run = np.median(distances[near]), np.median(distances[far]) - np.median(distances[near])
    # A slope is not carried further than it was seen.
    slope = (np.median(heights[far]) - np.median(heights[near])) / max(run, start, 1e-300)
    return float(np.median(heights[near] - slope * distances[near]))
