"""Charts of the globe, laid side by side on one flat sheet.

The sheet has the columns of the points, with degrees of arc in place of longitude and latitude.
A point is drawn on every chart that shows it, and the sheet is fitted as any plane is: one search,
one spline. Whatever is known on the sheet comes back to the globe through `Atlas.blend`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skspline._arrays import Array, State, mesh
from skspline.globe import taylor
from skspline.globe.graticule import Extent, Graticule, near
from skspline.splines.base import Order

# The most by which a degree of longitude may vary in length over a cylindrical chart.
CYLINDER_STRETCH = 1.1
# In degrees from its centre. Up to the first, one stereographic chart serves: its scale then varies
# by 40%. Of six, each has a share in the surface up to the second, which passes the corners of
# the cube at 54.7, and is given the points up to the third, so that its own edge does not show.
ONE_CHART, BLENDED, DRAWN = 65.0, 66.0, 78.0
# Shares fade as this power, so that the blend has three continuous derivatives.
FADING = 4
# From the centre of one chart to the next on the sheet, which leaves a quarter of it blank.
PITCH = 240.0
# In degrees, a tenth of a millimetre. Points are drawn at multiples of it east of the meridian, so
# that a survey is the same bit for bit wherever it lies, and validation draws the same folds.
QUANTUM = 2.0**-30
DIAMETER = 2 * np.degrees(1.0)
FAR = 1e6


class Reading(NamedTuple):
    """One term of a quantity on the globe: a factor times a derivative on the sheet."""

    rows: Array | slice
    places: Array
    order: Order
    factor: Array | float


@dataclass(frozen=True)
class Atlas(ABC):
    """One chart or several, about a meridian."""

    axes: Graticule
    meridian: float

    @property
    def n_charts(self) -> int:
        return 1

    def blend(
        self, on_sheet: Callable[[Array, Order], Array], points: Array, order: Order | None = None
    ) -> Array:
        """A quantity at points of the globe, or a derivative of it by degrees.

        ``on_sheet(places, order)`` gives it on the sheet, with a row for each place.
        """
        order = order or (0,) * points.shape[1]
        terms = [(own, on_sheet(own.places, own.order)) for own in self.readings(points, order)]
        total = np.zeros((len(points), *terms[0][1].shape[1:]))
        for reading, values in terms:
            total[reading.rows] += (reading.factor * values.T).T
        if self.n_charts == 1 or any(order):
            return total
        # Rounding must not carry a mean past its terms, and with that past the model's bounds.
        least, greatest = np.full_like(total, np.inf), np.full_like(total, -np.inf)
        for reading, values in terms:
            least[reading.rows] = np.minimum(least[reading.rows], values)
            greatest[reading.rows] = np.maximum(greatest[reading.rows], values)
        return np.clip(total, least, greatest)

    def _from_meridian(self, points: Array) -> Array:
        return near(points[:, self.axes.east] - self.meridian, 0)

    def _drawn_longitudes(self, points: Array) -> Array:
        return np.rint(self._from_meridian(points) / QUANTUM) * QUANTUM

    @abstractmethod
    def readings(self, points: Array, order: Order) -> Iterator[Reading]:
        """The terms that `blend` adds up."""

    @abstractmethod
    def place(self, points: Array, chart: int | None = None) -> Array:
        """Where points are drawn on a chart; by default each on the one that shows it best."""

    def copies(self, points: Array) -> tuple[Array | slice, Array]:
        """The row and the place of each point, once for every chart that it is drawn on."""
        return slice(None), self.place(points)

    @abstractmethod
    def locate(self, places: Array) -> Array:
        """The points of the globe that places on the sheet show."""

    def is_drawn(self, places: Array) -> Array:
        """Whether places are on a chart, and not between charts."""
        return np.ones(len(places), dtype=bool)

    @abstractmethod
    def cover(self, bounds: Array) -> Array:
        """The box on the sheet within which a box of the globe is drawn."""

    @abstractmethod
    def reach(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The corners of a box on the sheet that surely holds all readings for a box."""

    @abstractmethod
    def east_scale(self, latitudes: Array) -> float:
        """About the greatest length on the sheet of a degree of longitude, between latitudes."""

    @abstractmethod
    def _numbers(self) -> State:
        """What a kind of atlas has besides its axes and meridian."""

    def state(self) -> State:
        """Numeric arrays that describe the atlas completely."""
        return {"axes": np.array(self.axes), "meridian": np.array(self.meridian)} | self._numbers()


@dataclass(frozen=True)
class Cylinder(Atlas):
    """Longitude from the meridian times a scale, and latitude. Boxes and grids stay what they are.

    Without a scale, the sheet holds the longitudes themselves.
    """

    scale: float | None = None

    def eastings(self, longitudes: Array) -> Array:
        if self.scale is None:
            return near(longitudes, self.meridian)
        return near(longitudes - self.meridian, 0) * self.scale

    def readings(self, points: Array, order: Order) -> Iterator[Reading]:
        places = np.array(points, dtype=float)
        places[:, self.axes.east] = self.eastings(places[:, self.axes.east])
        yield Reading(slice(None), places, order, (self.scale or 1) ** order[self.axes.east])

    def place(self, points: Array, chart: int | None = None) -> Array:
        places = np.array(points, dtype=float, order="C")
        if self.scale is None:
            places[:, self.axes.east] = self.eastings(places[:, self.axes.east])
        else:
            places[:, self.axes.east] = self._drawn_longitudes(places) * self.scale
        return places

    def locate(self, places: Array) -> Array:
        x, y = places[:, self.axes.east], places[:, self.axes.north]
        return self.axes.with_plane(places, self.meridian + x / self.scale if self.scale else x, y)

    def cover(self, bounds: Array) -> Array:
        return self.place(bounds.T).T

    def reach(self, low: Array, high: Array) -> tuple[Array, Array]:
        corners, east = np.array([low, high], dtype=float), self.axes.east
        if np.ptp(np.rint((corners[:, east] - self.meridian) / 360)):
            corners[:, east] = -FAR, FAR  # the box lies across the cut
        else:
            corners[:, east] = self.eastings(corners[:, east])
        return corners[0], corners[1]

    def east_scale(self, latitudes: Array) -> float:
        return self.scale or 1.0

    def _numbers(self) -> State:
        return {"scale": np.array([self.scale] if self.scale else [], dtype=float)}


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
        total = np.zeros(directions.shape[1:])
        if self.n_charts == 1:
            total[0, 0] = 1
            return [(slice(None), total)]
        weights = []
        for depth in self._nearness(directions):
            depth[0, 0] -= np.cos(np.radians(BLENDED))
            rows = np.flatnonzero(depth[0, 0] > 0)
            weight = depth = depth[..., rows]
            for _ in range(FADING - 1):
                weight = taylor.product(weight, depth)
            total[..., rows] += weight
            weights.append((rows, weight))
        inverse = taylor.reciprocal(total)
        return [(rows, taylor.product(weight, inverse[..., rows])) for rows, weight in weights]

    def readings(self, points: Array, order: Order) -> Iterator[Reading]:
        east, north = self.axes
        orders = order[east], order[north]
        directions = directions_of(self._from_meridian(points), points[:, north], orders)
        for chart, (rows, share) in enumerate(self._shares(directions)):
            x, y = self._project(chart, directions[..., rows])
            places = self.axes.with_plane(points[rows], x[0, 0], y[0, 0])
            for (p, q), factor in taylor.chain_rule(x, y, share).items():
                on_sheet = list(order)
                on_sheet[east], on_sheet[north] = p, q
                yield Reading(rows, places, tuple(on_sheet), factor)

    def _drawn_directions(self, points: Array) -> Array:
        return directions_of(self._drawn_longitudes(points), points[:, self.axes.north])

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

    def is_drawn(self, places: Array) -> Array:
        return np.hypot(*self._on_charts(places)[1].T) <= self.radius

    def _lattice(self, bounds: Array, count: int) -> Array:
        counts = [count if axis in self.axes else 2 for axis in range(len(bounds))]
        return mesh(list(map(np.linspace, bounds[:, 0], bounds[:, 1], counts)))

    def cover(self, bounds: Array) -> Array:
        bounds = np.array(bounds)
        if np.ptp(bounds[self.axes.east]) >= 360:  # the same lattice in either convention
            bounds[self.axes.east] = self.meridian - 180, self.meridian + 180
        places = self.copies(self._lattice(bounds, 181))[1]
        box = np.column_stack([places.min(axis=0), places.max(axis=0)])
        # The outline bulges between the nodes of the lattice, and a rim of a chart lies between.
        bulge = 1e-3 * np.ptp(box[list(self.axes)], axis=1).max() if self.n_charts == 1 else 4.0
        box[list(self.axes)] += (-bulge, bulge)
        return box

    def reach(self, low: Array, high: Array) -> tuple[Array, Array]:
        corners, plane, count = np.array([low, high], dtype=float), list(self.axes), 33
        points = self._lattice(corners.T, count)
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

    def _numbers(self) -> State:
        return {"centres": np.array(self.centres, dtype=float)}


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


def atlas_for(extent: Extent, axes: Graticule) -> Atlas:
    """The simplest atlas that shows a box with little distortion."""
    width, latitudes = np.ptp(extent.bounds[axes.east]), extent.bounds[axes.north]
    longest, shortest = np.cos(np.radians([np.clip(0, *latitudes), abs(latitudes).max()]))
    if width <= 180 and longest <= CYLINDER_STRETCH * shortest:
        return Cylinder(axes, extent.meridian, float(np.sqrt(longest * shortest)))
    # The centre on the meridian from which the box's furthest point, on a side, is nearest.
    along = np.linspace(latitudes[0], latitudes[1], 101)
    side = directions_of(np.full_like(along, width / 2), along)[:, 0, 0]
    candidates = np.concatenate([along, np.linspace(-90, 90, 181)])
    centres = directions_of(np.zeros_like(candidates), candidates)[:, 0, 0]
    nearness = (centres.T @ side).min(axis=1)
    best = nearness.round(12).argmax()
    if nearness[best] >= np.cos(np.radians(ONE_CHART)):
        return Stereographic(axes, extent.meridian, ((0.0, float(candidates[best])),))
    faces = ((-90.0, 0.0), (0.0, 0.0), (90.0, 0.0), (0.0, -90.0), (180.0, 0.0), (0.0, 90.0))
    return Stereographic(axes, extent.meridian, faces)


def atlas_from(state: State) -> Atlas:
    """The inverse of `Atlas.state`."""
    axes, meridian = Graticule(*state["axes"].tolist()), float(state["meridian"])
    if "scale" in state:
        return Cylinder(axes, meridian, *state["scale"].tolist())
    if state["centres"].shape not in ((1, 2), (6, 2)):
        raise ValueError("The arrays do not describe charts of the globe.")
    return Stereographic(axes, meridian, tuple(map(tuple, state["centres"].tolist())))
