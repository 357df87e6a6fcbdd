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

from skspline.coordinates.globe import taylor
from skspline.coordinates.globe.graticule import Graticule, near
from skspline.splines.base import Order
from skspline.support.arrays import Array, State, mesh

# In degrees, a tenth of a millimetre. Points are drawn at multiples of it east of the meridian, so
# that a survey is the same bit for bit wherever it lies, and validation draws the same folds.
QUANTUM = 2.0**-30
# Beyond any sheet.
FAR = 1e6
# A chart's share fades as this power, so that a blend has three continuous derivatives.
FADING = 4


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

    def chart_readings(
        self, points: Array, order: Order, rows: Array | slice, x: Array, y: Array, share: Array
    ) -> Iterator[Reading]:
        """The readings of one chart, from the series of some rows' positions and share."""
        places = self.axes.with_plane(points[rows], x[0, 0], y[0, 0])
        for (p, q), factor in taylor.chain_rule(x, y, share).items():
            on_sheet = list(order)
            on_sheet[self.axes.east], on_sheet[self.axes.north] = p, q
            yield Reading(rows, places, tuple(on_sheet), factor)

    def east_of_meridian(self, points: Array) -> Array:
        return near(points[:, self.axes.east] - self.meridian, 0)

    def drawn_longitudes(self, points: Array) -> Array:
        return np.rint(self.east_of_meridian(points) / QUANTUM) * QUANTUM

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

    def lattice(self, bounds: Array, count: int) -> Array:
        counts = [count if axis in self.axes else 2 for axis in range(len(bounds))]
        return mesh(map(np.linspace, bounds[:, 0], bounds[:, 1], counts))

    def cover(self, bounds: Array) -> Array:
        """The box on the sheet within which a box of the globe is drawn."""
        bounds, plane = np.array(bounds), list(self.axes)
        if np.ptp(bounds[self.axes.east]) >= 360:  # the same lattice in either convention
            bounds[self.axes.east] = self.meridian - 180, self.meridian + 180
        places = self.copies(self.lattice(bounds, 181))[1]
        box = np.column_stack([places.min(axis=0), places.max(axis=0)])
        # The outline bulges between the nodes of the lattice, and the rims of charts lie between.
        bulge = 1e-3 * np.ptp(box[plane], axis=1).max() if self.n_charts == 1 else 4.0
        box[plane] += (-bulge, bulge)
        return box

    @abstractmethod
    def reach(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The corners of a box on the sheet that surely holds all readings for a box."""

    @abstractmethod
    def east_scale(self, latitudes: Array) -> float:
        """About the greatest length on the sheet of a degree of longitude, between latitudes."""

    def state(self) -> State:
        """Numeric arrays that describe the atlas completely."""
        return {"axes": np.array(self.axes), "meridian": np.array(self.meridian)}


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
            places[:, self.axes.east] = self.drawn_longitudes(places) * self.scale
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

    def state(self) -> State:
        scale = np.array([self.scale] if self.scale else [], dtype=float)
        return super().state() | {"scale": scale}


def shares_of(depths: Array) -> list[tuple[Array | slice, Array]]:
    """For each chart, the rows in which it has a share, and the series of that share.

    ``depths`` holds a series for each chart, which is positive within it and zero on its rim.
    """
    total, weights = np.zeros(depths.shape[1:]), []
    for depth in depths:
        rows = np.flatnonzero(depth[0, 0] > 0)
        weight = inside = depth[..., rows]
        for _ in range(FADING - 1):
            weight = taylor.product(weight, inside)
        total[..., rows] += weight
        weights.append((rows, weight))
    inverse = taylor.reciprocal(total)
    return [(rows, taylor.product(weight, inverse[..., rows])) for rows, weight in weights]
