"""The kinds of domain: which points they contain, and how much of each grid cell."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from skspline.support.arrays import Array, State, frozen, mesh

# A cell that is cut by no more than rounding counts as whole.
WHOLE = 1 - 1e-6
# By dimension, the steps between the probes along each side of a cell.
PROBE_STEPS = (8, 4, 2, 2)


class Domain(ABC):
    """A closed set. Fitting and prediction share its tolerant ``contains``."""

    bounds: Array  # (ndim, 2)
    convex = False
    probed = False  # whether ``coverage`` can miss a sliver

    @property
    def tolerance(self) -> Array:
        return 1e-10 * np.ptp(self.bounds, axis=1) + 8 * np.spacing(abs(self.bounds).max(axis=1))

    def in_bounds(self, points: Array) -> Array:
        inside = np.ones(len(points), dtype=bool)
        for column, (low, high), slack in zip(points.T, self.bounds, self.tolerance, strict=True):
            inside &= (column >= low - slack) & (column <= high + slack)
        return inside

    @abstractmethod
    def contains(self, points: Array) -> Array:
        """Whether each of the (n, ndim) points is inside or on the boundary."""

    def coverage(self, edges: Sequence[Array]) -> Array:
        """The share inside of each cell between ``edges``, from a lattice of probes."""
        ndim = len(edges)
        if self.convex and self.contains(mesh([edge[[0, -1]] for edge in edges])).all():
            return np.ones([len(edge) - 1 for edge in edges])
        probes = PROBE_STEPS[ndim - 1]
        axes = []
        for edge in edges:
            # Just inside each cell, so that a boundary on a knot line cuts nothing.
            offsets = np.linspace(1e-7, 1 - 1e-7, probes + 1)
            axes.append((edge[:-1, None] + np.diff(edge)[:, None] * offsets).ravel())
        points = mesh(axes)
        inside = self.contains(points) & self.in_bounds(points)
        shape = [size for edge in edges for size in (len(edge) - 1, probes + 1)]
        return inside.reshape(shape).mean(axis=tuple(range(1, 2 * ndim, 2)))

    def state(self) -> State:
        """Numeric arrays that describe the domain completely."""
        raise ValueError(
            "A domain given as a function cannot be saved, since model files hold no code. "
            "Give the domain as a polygon or a boolean DataArray."
        )

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(**state)


class Box(Domain):
    """An axis-parallel box."""

    convex = True

    def __init__(self, bounds: Array) -> None:
        self.bounds = frozen(bounds)

    def contains(self, points: Array) -> Array:
        return self.in_bounds(points)

    def coverage(self, edges: Sequence[Array]) -> Array:
        shares = [
            np.diff(np.clip(edge, low, high)) / np.diff(edge) if high > low else edge[1:] * 0 + 1
            for edge, (low, high) in zip(edges, self.bounds, strict=True)
        ]
        return reduce(np.multiply.outer, shares)

    def state(self) -> State:
        return {"bounds": self.bounds}


class Hull(Domain):
    """A convex polytope: ``normals @ (x - low) / extent + offsets <= 0`` within ``bounds``."""

    convex = probed = True

    def __init__(self, bounds: Array, facets: Array) -> None:
        self.bounds, self.facets = frozen(bounds), frozen(facets)

    def contains(self, points: Array) -> Array:
        extent = np.ptp(self.bounds, axis=1)
        unit = (points - self.bounds[:, 0]) / extent
        slack = 2 * (self.tolerance / extent).sum()
        inside = self.in_bounds(points)
        for facet in self.facets:
            inside &= unit @ facet[:-1] <= slack - facet[-1]
        return inside

    def state(self) -> State:
        return {"bounds": self.bounds, "facets": self.facets}


class Polygon(Domain):
    """A shapely polygon or multi-polygon, kept as well-known binary."""

    def __init__(self, wkb: Array) -> None:
        import shapely

        self.wkb = frozen(wkb, np.uint8)
        self.bounds = frozen(np.reshape(shapely.bounds(self.geometry()), (2, 2)).T)

    @classmethod
    def of(cls, geometry: Any) -> Self:
        """From a shapely polygon or multi-polygon, without its heights."""
        import shapely

        return cls(np.frombuffer(shapely.to_wkb(geometry, output_dimension=2), np.uint8))

    def geometry(self) -> Any:
        # A copy for each call: prepared geometries must not be shared between threads.
        import shapely

        geometry = shapely.from_wkb(self.wkb.tobytes())
        shapely.prepare(geometry)
        return geometry

    def contains(self, points: Array) -> Array:
        import shapely

        geometry = self.geometry()
        inside = shapely.intersects_xy(geometry, points[:, 0], points[:, 1])
        doubtful = np.flatnonzero(~inside & self.in_bounds(points))
        dx, dy = self.tolerance
        for step in ((dx, dy), (dx, -dy), (-dx, dy), (-dx, -dy)):
            inside[doubtful] |= shapely.intersects_xy(geometry, *(points[doubtful] + step).T)
        return inside

    def is_near(self, points: Array, distance: float) -> Array:
        """Whether each point is within this distance of the polygon."""
        import shapely

        return shapely.dwithin(self.geometry(), shapely.points(points), distance)

    def nearest(self, points: Array) -> Array:
        """The polygon's nearest point to each point."""
        import shapely

        lines = shapely.shortest_line(self.geometry(), shapely.points(points))
        return shapely.get_coordinates(lines)[::2]

    def coverage(self, edges: Sequence[Array]) -> Array:
        import shapely

        x, y = edges
        shape = (len(x) - 1, len(y) - 1)
        geometry, window = self.geometry(), shapely.box(x[0], y[0], x[-1], y[-1])
        if geometry.covers(window):
            return np.ones(shape)
        part = shapely.intersection(geometry, window)
        shapely.prepare(part)
        cells = shapely.box(x[:-1, None], y[:-1], x[1:, None], y[1:])
        shares = shapely.covers(part, cells).astype(float)
        cut = (shares == 0) & shapely.intersects(part, cells)
        areas = shapely.area(shapely.intersection(part, cells[cut]))
        shares[cut] = areas / shapely.area(cells[cut])
        return shares

    def state(self) -> State:
        return {"wkb": self.wkb}


class Raster(Domain):
    """The true cells of a mask; ``edges`` strings together the cell edges of all axes."""

    def __init__(self, mask: Array, edges: Array) -> None:
        self.mask, self.edges = frozen(mask, bool), frozen(edges)
        self.axes = np.split(self.edges, np.cumsum(np.add(self.mask.shape, 1))[:-1])
        used = [
            np.flatnonzero(np.moveaxis(self.mask, axis, 0).reshape(size, -1).any(axis=1))
            for axis, size in enumerate(self.mask.shape)
        ]
        self.bounds = frozen(
            [(a[u[0]], a[u[-1] + 1]) for a, u in zip(self.axes, used, strict=True)]
        )

    def pixel(self, points: Array) -> Array:
        """The mask at the pixel nearest each point."""
        cells = [
            np.searchsorted(axis[1:-1], column, side="right")
            for axis, column in zip(self.axes, points.T, strict=True)
        ]
        return self.mask[tuple(cells)]

    def contains(self, points: Array) -> Array:
        in_bounds = self.in_bounds(points)
        inside = in_bounds & self.pixel(points)
        doubtful = np.flatnonzero(in_bounds & ~inside)
        for step in mesh([(-slack, slack) for slack in self.tolerance]):
            inside[doubtful] |= self.pixel(points[doubtful] + step)
        return inside

    def coverage(self, edges: Sequence[Array]) -> Array:
        reach = [
            (max(np.searchsorted(own, edge[0]) - 1, 0), np.searchsorted(own, edge[-1]) + 1)
            for own, edge in zip(self.axes, edges, strict=True)
        ]
        shares: Array = self.mask[tuple(slice(first, last - 1) for first, last in reach)]
        for own, edge, (first, last) in zip(self.axes, edges, reach, strict=True):
            cells = sliding_window_view(edge, 2)
            overlap = np.diff(np.clip(own[first:last], cells[:, :1], cells[:, 1:]), axis=1)
            shares = np.tensordot(shares, overlap / np.diff(cells, axis=1), axes=(0, 1))
        return shares

    def state(self) -> State:
        return {"mask": self.mask, "edges": self.edges}


class Predicate(Domain):
    """The points where a function is true. ``bounds`` limits the fit, not ``contains``."""

    probed = True

    def __init__(self, function: Callable[[Array], Any], bounds: Array) -> None:
        self.function, self.bounds = function, frozen(bounds)

    def contains(self, points: Array) -> Array:
        inside = np.asarray(self.function(frozen(points)))
        if inside.shape != (len(points),) or inside.dtype != bool:
            raise ValueError(
                f"The domain function must map {len(points)} points to as many booleans; "
                f"it returned {inside.dtype} of shape {inside.shape}."
            )
        return inside


class Clipped(Domain):
    """The part of a domain within a box."""

    probed = True

    def __init__(self, domain: Domain, bounds: Array) -> None:
        self.domain, self.bounds, self.convex = domain, bounds, domain.convex

    def contains(self, points: Array) -> Array:
        return self.in_bounds(points) & self.domain.contains(points)

    def coverage(self, edges: Sequence[Array]) -> Array:
        return self.domain.coverage(edges) * Box(self.bounds).coverage(edges)


STORABLE: dict[str, type[Domain]] = {"box": Box, "hull": Hull, "polygon": Polygon, "raster": Raster}
