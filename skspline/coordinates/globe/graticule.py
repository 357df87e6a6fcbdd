"""Longitudes and latitudes among the coordinates, and how far they extend around the globe."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skspline.support.arrays import Array

# Gaps in longitude are seen down to 360 degrees over this.
SECTORS = 2**16
# In degrees of longitude: data with no wider gap go around the globe. Few points do so with a gap
# that chance would leave, up to the second width.
NARROW_GAP, WIDE_GAP = 20.0, 120.0
# Even sampling leaves a gap with room for this many more points once in 400 times.
CHANCE_POINTS = 6.0
# A hole around a pole is among the data if its radius is under this share of their latitudes.
POLAR_HOLE = 0.1


class Graticule(NamedTuple):
    """The columns that hold the longitude and the latitude, in degrees."""

    east: int
    north: int

    def with_plane(self, points: Array, x: Array | float, y: Array | float) -> Array:
        """A copy of the points with other values in these two columns."""
        moved = np.array(points, dtype=float, order="C")
        moved[:, self.east], moved[:, self.north] = x, y
        return moved

    def require_degrees(self, points: Array) -> None:
        """Refuse what cannot be degrees. A hair beyond a pole is rounding."""
        for column, limit, name in (
            (self.north, 90.001, "latitude"),
            (self.east, 720, "longitude"),
        ):
            values = points[:, column]
            if len(values) and limit < max(values.max(), -values.min()) < np.inf:
                raise ValueError(
                    f"The crs is in degrees, but the {name}s run from {values.min():g} to "
                    f"{values.max():g}. Check the crs, and that longitude is column {self.east}."
                )


def near(longitudes: Array, meridian: float) -> Array:
    """The same longitudes within half a turn of a meridian; bit for bit, if they already are."""
    return longitudes - 360 * np.rint((longitudes - meridian) / 360)


class Extent(NamedTuple):
    """A box whose longitudes rise from west to east, past 180 or 360 if they must."""

    bounds: Array  # (ndim, 2)
    meridian: float  # opposite the widest gap, and so the same place in every convention
    is_ring: bool = False  # whether it goes all around


def first_longitude(bounds: Array, axes: Graticule) -> float:
    """Where the convention of longitudes with these bounds starts."""
    return -180.0 if bounds[axes.east, 0] < 0 else 0.0


def narrowest_span(wests: Array, easts: Array) -> tuple[float, float]:
    """The western end and the width of the least arc that holds all of some arcs."""
    order = np.argsort(wests % 360)
    starts = (wests % 360)[order]
    ends = starts + (easts - wests)[order]
    reached = np.maximum.accumulate(np.maximum(ends, ends.max() - 360))
    following = np.append(starts[1:], starts[0] + 360)
    widest = (following - reached).round(9).argmax()
    gap = max(following[widest] - reached[widest], 0)
    return float((following[widest] + 180) % 360 - 180), float(360 - gap)


def extent_of(bounds: Array, axes: Graticule, survey: Callable[[], Array]) -> Extent:
    """The least box around points. If they span over 180 degrees, ``survey`` gives `sectors`."""
    bounds = bounds.copy()
    axes.require_degrees(bounds.T)
    if np.ptp(bounds[axes.east]) <= 180:
        return Extent(bounds, float(bounds[axes.east].mean()))
    least, greatest = survey()
    used = least <= greatest
    west, width = narrowest_span(least[used], greatest[used])
    count = int(used.sum())
    by_chance = 360 * (np.log(count) + CHANCE_POINTS) / count
    if 360 - width < np.clip(by_chance, NARROW_GAP, WIDE_GAP):
        bounds[axes.east] = first_longitude(bounds, axes) + np.array([0, 360])
        bounds[axes.north] = _with_poles(bounds[axes.north], count)
        return Extent(bounds, west + width / 2, is_ring=True)
    if width < np.ptp(bounds[axes.east]) - 1e-9:
        bounds[axes.east] = west, west + width
    return Extent(bounds, float(bounds[axes.east].mean()))


def sectors(longitudes: Array) -> Array:
    """The least and the greatest longitude in each sector."""
    longitudes = longitudes % 360
    numbers = np.minimum((longitudes * (SECTORS / 360)).astype(np.intp), SECTORS - 1)
    ends = np.repeat([[np.inf], [-np.inf]], SECTORS, axis=1)
    np.minimum.at(ends[0], numbers, longitudes)
    np.maximum.at(ends[1], numbers, longitudes)
    return ends


def _with_poles(latitudes: Array, count: int) -> Array:
    """The latitudes of a ring of points, up to any pole that they closely surround."""
    poles, heights = np.array([-90.0, 90.0]), np.sin(np.radians(latitudes))
    small = abs(poles - latitudes) <= POLAR_HOLE * np.ptp(latitudes)
    by_chance = (1 - heights * (-1, 1)) * count <= CHANCE_POINTS * np.ptp(heights)
    return np.where(small | by_chance, poles, latitudes)
