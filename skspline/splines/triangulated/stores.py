"""Where a lattice spline's coefficients come from: an array, or functionals of another spline."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from skspline.splines.base import Order, Spline
from skspline.splines.nesting import prefixed
from skspline.splines.triangulated.continuation import Continuation
from skspline.splines.triangulated.functionals import Functionals, Sampler
from skspline.splines.triangulated.lattice import Lattice
from skspline.splines.triangulated.rim import Rim
from skspline.support.arrays import Array, State, frozen, mesh
from skspline.support.limits import require_memory
from skspline.support.threads import slices, thread_map

# Nodes formed in one step: their samples stay in the cache.
NODES_PER_TASK = 2**17
# Cells along the side of a patch that is formed around scattered points; the cheapest size is used.
PATCH_SIZES = (1, 4, 16)
# A grid with more cells than this to each of its points is served by patches too.
MOST_CELLS_PER_POINT = 16
# As a share of the coefficients and of the limits: a few hundred units of the last place.
ROUNDING = 1e-13

# The points it serves, its coefficients, and the cell they begin with (for all or each point).
Patch: TypeAlias = tuple[slice | Array, Array, Array]


class Layout(NamedTuple):
    """The shape of the coefficients of a lattice."""

    margin: int  # rings of nodes beyond the cells
    n_outputs: int
    components: int
    limits: Array | None = None  # (2, n_outputs): the least and the greatest value allowed
    # From a node's components to the coefficients of B-splines that are not negative and sum to 1.
    to_bsplines: Array | None = None

    def confine(self, coefficients: Array) -> None:
        """Bring coefficients (..., n_outputs, components), and so the spline, within the limits."""
        if self.limits is None:
            return
        change = np.eye(self.components) if self.to_bsplines is None else self.to_bsplines
        convex = coefficients @ change
        by_node = abs(convex).reshape(-1, *convex.shape[-2:])
        largest = np.fmax.reduce(by_node, axis=(0, 2), initial=0)
        largest_limit = np.nan_to_num(abs(self.limits), posinf=0).max(axis=0)
        # Room for rounding, in the change of basis and in evaluation.
        slack = ROUNDING * largest + ROUNDING * largest_limit
        low, high = self.limits[0] + slack, self.limits[1] - slack
        within = np.clip(convex, low[:, None], high[:, None])
        changed = (abs(within - convex) > 0).any(axis=-1)
        coefficients[changed] = within[changed] @ np.linalg.inv(change)

    def shape(self, cells: Array) -> tuple[int, ...]:
        return (*(cells + 1 + 2 * self.margin).tolist(), self.n_outputs, self.components)

    def nbytes(self, cells: Array) -> float:
        return 8 * float(np.prod(self.shape(cells), dtype=float))

    def require_memory(self, cells: Array) -> None:
        require_memory(
            self.nbytes(cells),
            f"The coefficients of {cells[0]:,} x {cells[1]:,} cells",
            "Use a larger spacing or a smaller region.",
        )

    def nodes(self, window: Lattice) -> tuple[Array, Array]:
        """The first node of a window, and the one past its last."""
        return window.first - self.margin, window.stop + 1 + self.margin

    def form(
        self, window: Lattice, functionals: Functionals, sample: Sampler, n_jobs: int | None = 1
    ) -> "Stored":
        """The coefficients of a window, from samples."""
        self.require_memory(window.cells)
        out = np.empty(self.shape(window.cells))
        low, _ = self.nodes(window)
        thread_map(
            lambda rows: functionals.apply(sample, np.add(low, (rows.start, 0)), out[rows]),
            slices(len(out), max(8, NODES_PER_TASK // out[0, ..., 0].size)),
            n_jobs,
        )
        self.confine(out)
        return Stored(window, self, frozen(out))


class Store(ABC):
    """The coefficients of the cells of ``lattice``."""

    lattice: Lattice
    layout: Layout

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The memory held."""

    @abstractmethod
    def block(self, window: Lattice, n_jobs: int | None = 1) -> Array:
        """The coefficients of a window."""

    def cover(self, window: Lattice, n_points: int) -> "Stored | None":
        """An array that holds the window, unless so few points are not worth forming it."""
        return self.load(window)

    def patches(self, points: Array) -> Iterator[Patch]:
        """Coefficients that between them serve all of the points."""
        held = self.load(self.lattice.around(points.min(axis=0), points.max(axis=0)))
        yield from held.patches(points)

    def load(self, window: Lattice, n_jobs: int | None = 1) -> "Stored":
        return Stored(window, self.layout, frozen(self.block(window, n_jobs)))

    def restrict(self, window: Lattice) -> "Store":
        return self.load(window)

    def state(self) -> State:
        return {"coefficients": self.block(self.lattice)}


@dataclass(frozen=True, eq=False)
class Stored(Store):
    """Coefficients in memory."""

    lattice: Lattice
    layout: Layout
    coefficients: Array

    @property
    def nbytes(self) -> int:
        return self.coefficients.nbytes

    def block(self, window: Lattice, n_jobs: int | None = 1) -> Array:
        i, j = window.first - self.lattice.first
        rows, columns, *_ = self.layout.shape(window.cells)
        return self.coefficients[i : i + rows, j : j + columns]

    def cover(self, window: Lattice, n_points: int) -> "Stored":
        return self

    def patches(self, points: Array) -> Iterator[Patch]:
        yield slice(None), self.coefficients, self.lattice.first[None]


class GridRoom(NamedTuple):
    """How the nodes of a lattice sit among the samples of a grid."""

    stride: int = 1  # samples from one node to the next
    start: tuple[int, int] = (0, 0)  # the sample at node (0, 0)

    def sample_at(self, sites: Array) -> Array:
        return np.rint(sites * self.stride).astype(np.int64) + self.start

    def sampler(self, values: Array) -> Sampler:
        """Reads ``values`` (nx, ny, n_outputs), of any real type and memory layout."""

        def sample(x: Array, y: Array, order: Order) -> Array:
            i, j = self.sample_at(np.array([x[0], y[0]]))
            return values[i :: self.stride, j :: self.stride][: len(x), : len(y)]

        return sample


@dataclass(frozen=True, eq=False)
class Deferred(Store):
    """Functionals of a source spline, applied only where coefficients are wanted.

    A sparse source can span far more cells than memory holds.
    """

    lattice: Lattice
    layout: Layout
    functionals: Functionals
    source: Spline
    source_bounds: Array
    rim: Rim

    @property
    def nbytes(self) -> int:
        return self.source.__sizeof__() + self.functionals.table.nbytes + self.rim.table.nbytes

    def block(self, window: Lattice, n_jobs: int | None = 1) -> Array:
        return self.layout.form(window, self.functionals, self._sample, n_jobs).coefficients

    def cover(self, window: Lattice, n_points: int) -> Stored | None:
        is_dense = window.cells.prod(dtype=float) <= MOST_CELLS_PER_POINT * n_points
        return self.load(window) if is_dense else None

    def restrict(self, window: Lattice) -> Store:
        low, high = self.lattice.position(self.functionals.sites(*self.layout.nodes(window)))
        rim, low, high = self.rim.restrict(self.source, low, high)
        return replace(self, lattice=window, source=self.source.restrict(low, high), rim=rim)

    def state(self) -> State:
        return {
            "functionals": self.functionals.table,
            "sampled_bounds": self.source_bounds,
            "rim": self.rim.table,
            **prefixed("source", self.source.state()),
        }

    def patches(self, points: Array) -> Iterator[Patch]:
        """Form many small patches at once, as if they were further outputs of one patch."""
        size, corners, members = self._cheapest_patches(points)
        margin, n_outputs, components, *_ = self.layout
        rows, columns, *_ = self.layout.shape(np.array([size, size]))
        # Patches can share functionals if they are placed alike against the lattice's edges.
        start, stop = self.functionals.interior()
        inner = (corners - margin >= start) & (corners - margin + rows <= stop)
        _, kinds = np.unique(np.where(inner, -1, corners) @ (1, 1j), return_inverse=True)
        for kind in range(kinds.max() + 1):
            alike = np.flatnonzero(kinds == kind)
            for part in slices(len(alike), max(1, NODES_PER_TASK // (rows * columns * n_outputs))):
                batch = alike[part]
                model = corners[batch[0]]
                sample = partial(self._sample_shifted, corners[batch] - model)
                formed = np.empty((rows, columns, len(batch) * n_outputs, components))
                self.functionals.apply(sample, model - margin, formed)
                formed = formed.reshape(rows, columns, -1, n_outputs, components)
                self.layout.confine(formed)
                stacked = np.moveaxis(formed, 2, 0).reshape(-1, columns, n_outputs, components)
                place = np.full(len(corners), -1)
                place[batch] = np.arange(len(batch))
                served = np.flatnonzero(place[members] >= 0)
                own = members[served]
                yield served, stacked, corners[own] - np.outer(place[own], (rows, 0))

    def _cheapest_patches(self, points: Array) -> tuple[int, Array, Array]:
        options = [(size, *self.lattice.group(points, size)) for size in PATCH_SIZES]
        halo = 1 + 4 * self.layout.margin
        return min(options, key=lambda option: len(option[1]) * (option[0] + halo) ** 2)

    @property
    def _continuation(self) -> Continuation:
        # Some functionals read several cells beyond the edge, and must find a cubic there.
        return Continuation(self.source, self.source_bounds, degree=3)

    def _sample(self, x: Array, y: Array, order: Order) -> Array:
        axes = [self.lattice.position(x, 0), self.lattice.position(y, 1)]
        values = self.source.on_grid(axes, order).reshape(len(x), len(y), -1)
        self._continuation.patch_grid(axes, order, values)
        if len(self.rim.table):
            self.rim.patch(self.source, mesh(axes), order, values.reshape(len(x) * len(y), -1))
        return values * (self.lattice.spacing**order).prod()

    def _sample_shifted(self, shifts: Array, x: Array, y: Array, order: Order) -> Array:
        # Patch by patch, since neighbouring points read the same part of the source.
        points = self.lattice.position(shifts[:, None] + mesh([x, y])).reshape(-1, 2)
        values = self.source(points, order).reshape(len(points), -1)
        self._continuation.patch(points, order, values)
        if len(self.rim.table):
            self.rim.patch(self.source, points, order, values)
        values *= (self.lattice.spacing**order).prod()
        by_patch = values.reshape(len(shifts), len(x), len(y), -1)
        return np.moveaxis(by_patch, 0, 2).reshape(len(x), len(y), -1)
