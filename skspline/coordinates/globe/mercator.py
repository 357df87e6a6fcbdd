"""Mercator's chart, for a belt that keeps away from the poles. Its two ends overlap."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skspline.coordinates.globe import taylor
from skspline.coordinates.globe.atlas import FAR, Atlas, Reading, shares_of
from skspline.splines.base import Order
from skspline.support.arrays import Array

# In degrees from the meridian: how far the strip has a share in the surface, and how far it is
# given points, so that its ends do not show.
BLENDED, DRAWN = 192.0, 210.0
# The middle of the strip, and its two ends, which show the other side of the cut again.
TURNS = np.array([0.0, -360.0, 360.0])
# The poles are infinitely far away. Far short of this latitude the sheet is constant.
LAST_LATITUDE = 89.0


def northings(latitudes: Array) -> Array:
    angles = np.radians(np.clip(latitudes, -LAST_LATITUDE, LAST_LATITUDE))
    return np.degrees(np.arcsinh(np.tan(angles)))


@dataclass(frozen=True)
class Mercator(Atlas):
    """A conformal strip on which east is always east, as zonal features need."""

    @property
    def n_charts(self) -> int:
        return len(TURNS)

    def readings(self, points: Array, order: Order) -> Iterator[Reading]:
        east, north = self.axes
        latitudes = np.clip(points[:, north], -LAST_LATITUDE, LAST_LATITUDE)
        x = np.zeros((len(TURNS), order[east] + 1, order[north] + 1, len(points)))
        x[:, 0, 0], x[:, 1:2, 0] = self.east_of_meridian(points) + TURNS[:, None], 1
        y = np.zeros(x.shape[1:])
        y[0, 0] = northings(latitudes)
        if order[north]:  # the integral of the secant
            cosine = taylor.cosine_and_sine(latitudes, order[north] - 1)[0]
            y[0, 1:] = taylor.reciprocal(cosine[None])[0] / np.arange(1, order[north] + 1)[:, None]
        depths = np.array([-taylor.product(own, own) for own in x / BLENDED])
        depths[:, 0, 0] += 1
        for own, (rows, share) in zip(x, shares_of(depths), strict=True):
            yield from self.chart_readings(points, order, rows, own[..., rows], y[..., rows], share)

    def place(self, points: Array, chart: int | None = None) -> Array:
        x = self.drawn_longitudes(points) + TURNS[chart or 0]
        return self.axes.with_plane(points, x, northings(points[:, self.axes.north]))

    def copies(self, points: Array) -> tuple[Array | slice, Array]:
        places = self.place(points)
        turns, rows = np.nonzero(abs(places[:, self.axes.east] + TURNS[:, None]) <= DRAWN)
        places = places[rows]
        places[:, self.axes.east] += TURNS[turns]
        return rows, places

    def locate(self, places: Array) -> Array:
        x, y = places[:, self.axes.east], places[:, self.axes.north]
        latitudes = np.degrees(np.arctan(np.sinh(np.radians(y))))
        return self.axes.with_plane(places, self.meridian + x, latitudes)

    def reach(self, low: Array, high: Array) -> tuple[Array, Array]:
        east = self.axes.east
        corners = self.place(np.array([low, high], dtype=float))
        corners[1, east] = corners[0, east] + high[east] - low[east]
        if abs(corners[:, east]).max() > 360 - BLENDED:
            corners[:, east] = -FAR, FAR
        return corners[0], corners[1]

    def east_scale(self, latitudes: Array) -> float:
        return 1.0
