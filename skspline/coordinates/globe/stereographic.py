"""Stereographic charts: one for a region or a polar cap, and six for the whole globe."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skspline.coordinates.globe import taylor
from skspline.coordinates.globe.atlas import FAR, Atlas, Reading, shares_of
from skspline.splines.base import Order
from skspline.support.arrays import Array, State

# In degrees from its centre. Each of six charts has a share in the surface up to the first, which
# passes the corners of the cube at 54.7. It is given the points up to the second, so that its own
# edge does not show.
BLENDED, DRAWN = 66.0, 78.0
# From the centre of one chart to the next on the sheet, which leaves a quarter of it blank.
PITCH = 240.0
DIAMETER = 2 * np.degrees(1.0)


@dataclass(frozen=True)
class Stereographic(Atlas):
    """Conformal charts: one, or six on the faces of a cube, in rows of three on the sheet."""

    centres: tuple[tuple[float, float], ...]  # degrees east of the meridian, and north

    @property
    def n_charts(self) -> int:
        return len(self.centres)

    def offset(self, chart: int) -> Array:
        """Where the centre of a chart is on the sheet."""
        return PITCH * np.array([chart % 3, chart // 3])

    def _frame(self, chart: int) -> Array:
        """The directions east, north and up at the centre of a chart."""
        angles = np.radians(self.centres[chart])
        (cos_lon, cos_lat), (sin_lon, sin_lat) = np.cos(angles), np.sin(angles)
        return np.array(
            [
                (-sin_lon, cos_lon, 0),
                (-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat),
                (cos_lat * cos_lon, cos_lat * sin_lon, sin_lat),
            ]
        )

    def _project(self, chart: int, directions: Array) -> tuple[Array, Array]:
        """The series of the position on the sheet, from those of the direction."""
        x, y, up = (_along(axis, directions) for axis in self._frame(chart))
        up[0, 0] = np.maximum(up[0, 0] + 1, 1e-12)  # the antipode is merely very far away
        stretch = DIAMETER * taylor.reciprocal(up)
        x, y = taylor.product(x, stretch), taylor.product(y, stretch)
        x[0, 0] += self.offset(chart)[0]
        y[0, 0] += self.offset(chart)[1]
        return x, y

    def _nearness(self, directions: Array) -> Array:
        """The series of the cosine of the distance from each chart's centre."""
        return np.array([_along(self._frame(k)[2], directions) for k in range(self.n_charts)])

    def _shares(self, directions: Array) -> list[tuple[Array | slice, Array]]:
        """For each chart, the rows in which it has a share, and the series of that share."""
        if self.n_charts == 1:
            whole = np.zeros(directions.shape[1:])
            whole[0, 0] = 1
            return [(slice(None), whole)]
        depths = self._nearness(directions)
        depths[:, 0, 0] -= np.cos(np.radians(BLENDED))
        return shares_of(depths)

    def readings(self, points: Array, order: Order) -> Iterator[Reading]:
        east, north = self.axes
        orders = order[east], order[north]
        directions = directions_of(self.east_of_meridian(points), points[:, north], orders)
        for chart, (rows, share) in enumerate(self._shares(directions)):
            x, y = self._project(chart, directions[..., rows])
            yield from self.chart_readings(points, order, rows, x, y, share)

    def _drawn_directions(self, points: Array) -> Array:
        return directions_of(self.drawn_longitudes(points), points[:, self.axes.north])

    def _draw(self, chart: int, points: Array, directions: Array) -> Array:
        x, y = self._project(chart, directions)
        return self.axes.with_plane(points, x[0, 0], y[0, 0])

    def place(self, points: Array, chart: int | None = None) -> Array:
        directions = self._drawn_directions(points)
        if chart is not None or self.n_charts == 1:
            return self._draw(chart or 0, points, directions)
        best, places = self._nearness(directions)[:, 0, 0].argmax(axis=0), np.empty(points.shape)
        for own in range(self.n_charts):
            places[best == own] = self._draw(own, points[best == own], directions[..., best == own])
        return places

    def copies(self, points: Array) -> tuple[Array | slice, Array]:
        if self.n_charts == 1:
            return super().copies(points)
        directions = self._drawn_directions(points)
        shown = self._nearness(directions)[:, 0, 0] > np.cos(np.radians(DRAWN))
        places = [self._draw(k, points[own], directions[..., own]) for k, own in enumerate(shown)]
        return np.nonzero(shown)[1], np.vstack(places)

    def _on_charts(self, places: Array) -> tuple[Array, Array]:
        """The nearest chart of each place, and the position from its centre."""
        plane = places[:, list(self.axes)]
        last = (2, 1) if self.n_charts > 1 else (0, 0)
        slots = np.clip(np.rint(plane / PITCH), 0, last).astype(int)
        return slots @ (1, 3), plane - PITCH * slots

    def locate(self, places: Array) -> Array:
        charts, plane = self._on_charts(places)
        plane = plane / DIAMETER
        local = np.column_stack([2 * plane, 1 - (plane**2).sum(axis=1)])
        frames = np.array([self._frame(chart) for chart in range(self.n_charts)])
        x, y, z = np.einsum("ni,nij->jn", local, frames[charts])
        longitudes, latitudes = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        return self.axes.with_plane(places, self.meridian + longitudes, latitudes)

    @property
    def radius(self) -> float:
        """On the sheet, that of a disc a little wider than what a chart shows."""
        return float(DIAMETER * np.tan(np.radians(DRAWN + 1) / 2))

    @property
    def blended_radius(self) -> float:
        """On the sheet, that of the disc within which one of six charts is read."""
        return float(DIAMETER * np.tan(np.radians(BLENDED) / 2))

    def is_drawn(self, places: Array) -> Array:
        return np.hypot(*self._on_charts(places)[1].T) <= self.radius

    def reach(self, low: Array, high: Array) -> tuple[Array, Array]:
        corners, plane, count = np.array([low, high], dtype=float), list(self.axes), 33
        points = self.lattice(corners.T, count)
        step = np.hypot(*np.ptp(corners[:, plane], axis=0)) / (count - 1)
        directions = self._drawn_directions(points)
        nearness = self._nearness(directions)[:, 0, 0]
        if step > 15 or (self.n_charts == 1 and nearness.min() < 0):
            corners[:, plane] = [[-FAR], [FAR]]
            return corners[0], corners[1]
        read = nearness > (np.cos(np.radians(BLENDED + step)) if self.n_charts > 1 else -1)
        places = np.vstack(
            [self._draw(k, points[own], directions[..., own]) for k, own in enumerate(read)]
        )[:, plane]
        # Within a hemisphere the scale is at most 2.
        corners[:, plane] = places.min(axis=0) - 2 * step, places.max(axis=0) + 2 * step
        return corners[0], corners[1]

    def east_scale(self, latitudes: Array) -> float:
        return float(np.cos(np.radians(np.clip(0, *latitudes))))

    def state(self) -> State:
        return super().state() | {"centres": np.array(self.centres, dtype=float)}


def directions_of(longitudes: Array, latitudes: Array, orders: Order = (0, 0)) -> Array:
    """The series of the unit vectors to points, of shape (3, i, j, n_points)."""
    cos_lon, sin_lon = taylor.cosine_and_sine(longitudes, orders[0])
    cos_lat, sin_lat = taylor.cosine_and_sine(latitudes, orders[1])
    directions = np.zeros((3, len(cos_lon), *cos_lat.shape))
    directions[0], directions[1] = cos_lon[:, None] * cos_lat, sin_lon[:, None] * cos_lat
    directions[2, 0] = sin_lat
    return directions


def _along(axis: Array, directions: Array) -> Array:
    # Not a matrix product, whose rounding depends on how the points are batched.
    return axis[0] * directions[0] + axis[1] * directions[1] + axis[2] * directions[2]
