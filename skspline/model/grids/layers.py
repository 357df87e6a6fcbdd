"""The variables of an output grid, and their values on one block of it."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from skspline.coordinates.globe.atlas import Atlas
from skspline.coordinates.globe.stereographic import directions_of
from skspline.domains.footprint import Footprint
from skspline.model.surface import Surface
from skspline.splines.base import Order, check_order
from skspline.splines.geometry import curvatures
from skspline.support.arrays import Array, mesh
from skspline.support.threads import slices, thread_map

LETTERS = "xyzt"
NODES_PER_BLOCK = 2**18
# East and north have no meaning at a pole, so slopes and curvatures are those 10 m from it.
LAST_LATITUDE = 90 - 1e-4

# A partial derivative of the surface, by its orders towards the east and the north.
Partial = Callable[[Order], Array]


def _slope(partial: Partial) -> Array:
    return np.degrees(np.arctan(np.hypot(partial((1, 0)), partial((0, 1)))))


def _aspect(partial: Partial) -> Array:
    p, q = partial((1, 0)), partial((0, 1))
    # The second remainder turns a rounded 360 into 0.
    return np.where((p == 0) & (q == 0), np.nan, np.degrees(np.arctan2(-p, -q)) % 360 % 360)


def _normal_curvature(partial: Partial, downhill: bool) -> Array:
    p, q, r, s, t = map(partial, ((1, 0), (0, 1), (2, 0), (1, 1), (0, 2)))
    u, v = (p, q) if downhill else (-q, p)
    bend = r * u**2 + 2 * s * u * v + t * v**2
    with np.errstate(invalid="ignore", divide="ignore"):
        return bend / ((p**2 + q**2) * (1 + p**2 + q**2) ** (1.5 if downhill else 0.5))


TERRAIN: dict[str, tuple[Callable[[Partial], Array], str]] = {
    "slope": (_slope, "slope"),
    "aspect": (_aspect, "aspect"),
    "curvature": (lambda f: curvatures(lambda _, o: f(o), None).mean, "mean curvature"),
    "gaussian_curvature": (
        lambda f: curvatures(lambda _, o: f(o), None).gaussian,
        "Gaussian curvature",
    ),
    "profile_curvature": (lambda f: _normal_curvature(f, True), "curvature down the slope"),
    "tangential_curvature": (lambda f: _normal_curvature(f, False), "curvature across the slope"),
}


def parse_layers(derivatives: Any, ndim: int) -> list[Order | str]:
    """The value and the wanted derivatives, each as an order or a key of ``TERRAIN``."""
    wanted = [derivatives] if isinstance(derivatives, str) else list(derivatives or ())
    if len(wanted) == ndim and all(isinstance(item, int | np.integer) for item in wanted):
        wanted = [wanted]
    layers: list[Order | str] = [(0,) * ndim]
    for item in wanted:
        if not isinstance(item, str):
            layers.append(check_order(item, ndim))
        elif item in TERRAIN:
            if ndim != 2:
                raise ValueError(f"{item} needs a surface in 2 dimensions; this one has {ndim}.")
            layers.append(item)
        elif re.fullmatch(f"d[{LETTERS[:ndim]}]+", item):
            layers.append(tuple(item.count(letter) for letter in LETTERS[:ndim]))
        else:
            raise ValueError(
                f"derivatives has an unknown entry {item!r}. Use {', '.join(TERRAIN)}, "
                f"or a partial derivative such as 'dx', 'dxx' or {(1,) + (0,) * (ndim - 1)}."
            )
    return list(dict.fromkeys(layers))


@dataclass(frozen=True)
class Recipe:
    """All that is needed, beside the surface, to fill a block."""

    layers: list[Order | str]
    roles: tuple[int, ...]  # the axes that point east, north, ...
    max_distance: Array | None
    ellipsoid: tuple[float, float] | None  # its semi-axes, where coordinates are in degrees
    z_factor: float
    atlas: Atlas | None = None  # on the globe, that on whose sheet the footprint lies
    compass: Array = field(default_factory=lambda: np.eye(2))  # where x and y point on the map

    def reach(self, footprint: Footprint) -> Array:
        """How far from a site of the footprint, along each axis, nodes keep their values."""
        assert self.max_distance is not None
        # A site may stand for points anywhere in its cell, and none of these may lose a node.
        slack = np.linalg.norm(footprint.step / 2 / self.max_distance)
        return self.max_distance * (1 + slack + 1e-9)

    def near(self, footprint: Footprint | None, axes: Sequence[Array]) -> Footprint | None:
        """The part of the footprint that matters to a block."""
        if footprint is None or self.max_distance is None:
            return None
        low, high = box(axes)
        reach = self.reach(footprint)
        if self.atlas is None:
            return footprint.restrict(low - reach, high + reach)
        east, north = self.atlas.axes
        furthest = min(max(-low[north], high[north]) + reach[north], 90)
        reach[east] = min(reach[east] / np.cos(np.radians(furthest)), 180)
        return footprint.restrict(*self.atlas.reach(low - reach, high + reach))

    def fill(
        self, surface: Surface, footprint: Footprint | None, axes: list[Array], n_jobs: int | None
    ) -> Array:
        """The variables on a lattice, of shape (n_outputs * n_layers, ..., north, east)."""
        shape = [len(axes[axis]) for axis in self.roles[::-1]]
        out = np.full((surface.spline.n_outputs, len(self.layers), *shape), np.nan)
        # A view with the axes of on_grid: (layer, x, y, ..., output).
        places = [len(axes) + 1 - self.roles.index(axis) for axis in range(len(axes))]
        view = out.transpose(1, *places, 0)

        def fill_block(block: tuple[slice, ...]) -> None:
            own = [axis[span] for axis, span in zip(axes, block, strict=True)]
            self._fill(surface, self.near(footprint, own), own, view[:, *block])

        side = round(NODES_PER_BLOCK ** (1 / len(axes)))
        thread_map(fill_block, product(*(slices(len(axis), side) for axis in axes)), n_jobs)
        return out.reshape(-1, *shape)

    def _fill(
        self, surface: Surface, footprint: Footprint | None, axes: list[Array], out: Array
    ) -> None:
        keep = self._keep(surface, footprint, axes).reshape(*out.shape[1:-1], 1)

        @cache
        def derivative(order: Order) -> Array:
            return surface.spline.on_grid(axes, order).reshape(out.shape[1:])

        @cache
        def partial(order: Order) -> Array:
            by_column = tuple(order[role] for role in self.roles)
            if self.ellipsoid is None:
                return self.z_factor * derivative(by_column)
            latitudes = np.clip(axes[self.roles[1]], -LAST_LATITUDE, LAST_LATITUDE)
            lines = [axes[self.roles[0]], latitudes][:: 1 if self.roles[0] == 0 else -1]
            values = self.z_factor * surface.spline.on_grid(lines, by_column).reshape(out.shape[1:])
            latitudes = np.expand_dims(latitudes, (self.roles[0], 2))
            east, north = _metres_per_degree(latitudes, *self.ellipsoid)
            values *= east ** -order[0] * north ** -order[1]
            # A parallel is no straight line: it turns towards the pole by this much a metre.
            turning = np.radians(np.sin(np.radians(latitudes))) / east
            if order == (2, 0):
                values -= turning * partial((0, 1))
            if order == (1, 1):
                values += turning * partial((1, 0))
            return values

        def on_map(order: Order) -> Array:
            """Along east and north, where the axes of the CRS point west or south."""
            signs, own = self.compass.sum(axis=1), order if self.compass[0, 0] else order[::-1]
            return partial(own) if np.prod(signs**own) > 0 else -partial(own)

        if keep.any():
            for layer, target in zip(self.layers, out, strict=True):
                values = TERRAIN[layer][0](on_map) if isinstance(layer, str) else derivative(layer)
                np.copyto(target, values, where=keep)

    def _keep(self, surface: Surface, footprint: Footprint | None, axes: Sequence[Array]) -> Array:
        domain = surface.domain
        corners = mesh(np.transpose(box(axes)))
        if footprint is None and domain.convex and domain.contains(corners).all():
            return np.ones([len(axis) for axis in axes], dtype=bool)
        points = mesh(axes)
        keep = np.array(domain.contains(points))
        if footprint is not None:
            from scipy.spatial import KDTree

            reach, sites, nodes = self.reach(footprint), footprint.sites(), points[keep]
            if self.atlas is None:
                sites, nodes = ((own - corners[0]) / reach for own in (sites, nodes))
            else:
                sites, nodes = (self._in_space(X, reach) for X in (self.atlas.locate(sites), nodes))
            tree = KDTree(sites, balanced_tree=False)
            keep[keep] = tree.query(nodes, distance_upper_bound=1)[0] <= 1
        return keep

    def _in_space(self, points: Array, reach: Array) -> Array:
        """Points of the globe, so placed that those within reach are at most 1 apart.

        Unequal reaches east and north are in degrees of longitude and of latitude.
        """
        assert self.atlas is not None
        east, north = self.atlas.axes
        on_sphere = reach[east] == reach[north]
        latitudes = points[:, north] * on_sphere
        chord = 2 * np.sin(np.radians(min(reach[east], 180)) / 2)
        directions = directions_of(points[:, east], latitudes)[:, 0, 0].T / chord
        others = np.delete(points / reach, [east, north] if on_sphere else [east], axis=1)
        return np.hstack([directions, others])


def box(axes: Sequence[Array]) -> tuple[Array, Array]:
    """The lowest and the highest corner of a lattice."""
    return np.array([axis.min() for axis in axes]), np.array([axis.max() for axis in axes])


def _metres_per_degree(latitude: Array, major: float, minor: float) -> tuple[Array, Array]:
    angle = np.radians(latitude)
    root = np.hypot(major * np.cos(angle), minor * np.sin(angle))
    return np.radians(major**2 / root * np.cos(angle)), np.radians((major * minor) ** 2 / root**3)
