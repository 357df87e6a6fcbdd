"""A domain with its inlets and faults, and how it divides the cells of each grid."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from math import prod

import numpy as np

from skspline.domains.cutting import WATER, cut_by_cells, cut_plane
from skspline.domains.outline import parts_and_lines
from skspline.domains.shapes import WHOLE, Domain
from skspline.domains.splitting import Splits, split
from skspline.splines.tensor_product.grid import Grid
from skspline.support.arrays import Array, mesh
from skspline.support.deferred import ndimage, shapely

# Outside the plane the domain is looked at in every cell, which takes seconds for so many.
MOST_PROBED_CELLS = 2**21
# A search comes back to its last few grids.
KEPT_GRIDS = 8


class Land(Domain):
    """A domain whose B-splines may have to be split. ``faults`` are shapely lines."""

    def __init__(self, domain: Domain, faults: Sequence["shapely.Geometry"]) -> None:
        self.domain, self.bounds, self.probed = domain, domain.bounds, domain.probed
        self.faults = faults
        self.plane = parts_and_lines(domain, faults) if len(domain.bounds) == 2 else None
        self._divisions: dict[Hashable, Division] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_divisions": {}}

    def contains(self, points: Array) -> Array:
        return self.domain.contains(points)

    def coverage(self, edges: Sequence[Array]) -> Array:
        return self.domain.coverage(edges)

    def division(self, grid: Grid) -> "Division | None":
        """None if the grid is too large to be divided."""
        if self.plane is None and prod(grid.cells) > MOST_PROBED_CELLS:
            return None
        placing = (numbers.tobytes() for numbers in (grid.start, grid.step, *(grid.uneven or ())))
        key = grid.cells, grid.degree, *placing
        if len(self._divisions) > KEPT_GRIDS and key not in self._divisions:
            self._divisions.clear()
        return self._divisions.setdefault(key, Division(self, grid))


def as_land(domain: Domain, faults: Sequence["shapely.Geometry"]) -> Domain:
    """The domain itself if nothing in it can split a B-spline."""
    has_area = bool(np.ptp(domain.bounds, axis=1).all())
    return Land(domain, faults) if has_area and (faults or not domain.convex) else domain


class Division:
    """The split B-splines of one grid, level by level."""

    def __init__(self, land: Land, grid: Grid) -> None:
        self.land, self.grid = land, grid
        self._levels: dict[int, Splits] = {}

    def __sizeof__(self) -> int:
        return sum(splits.__sizeof__() for splits in self._levels.values())

    def __getitem__(self, level: int) -> Splits:
        if level not in self._levels:
            grid = self.grid.at_level(level)
            if self.land.plane is None:
                cuts = cut_by_cells(grid, *self._pooled(level))
            else:
                parts, lines = self.land.plane
                cuts = cut_plane(grid, lines, parts)
            self._levels[level] = split(cuts)
        return self._levels[level]

    @cached_property
    def _labelled(self) -> tuple[Array, Array]:
        """The share of land and the part of every finest cell."""
        edges = self.grid.edges((0,) * self.grid.ndim, self.grid.cells)
        rows = max(1, 2**14 // prod(self.grid.cells[1:]))  # so that the probes take little memory
        slabs = [
            [edges[0][i : i + rows + 1], *edges[1:]] for i in range(0, len(edges[0]) - 1, rows)
        ]
        shares = np.concatenate([self.land.coverage(slab) for slab in slabs])
        if shares.max() <= 1 - WHOLE:  # the probes have missed all of it
            shares[:] = 1
        return shares, ndimage.label(shares > 1 - WHOLE)[0] - 1

    def _pooled(self, level: int) -> tuple[Array, Array]:
        shares, parts = self._labelled
        for axis, count in enumerate(self.grid.cells):
            starts = np.arange(0, count, 1 << level)
            shares = np.add.reduceat(shares, starts, axis) / (1 << level)
            parts = np.maximum.reduceat(parts, starts, axis)
        return shares, parts

    @cached_property
    def outlines(self) -> list[Array]:
        """For each part, points in the finest cell units that span it."""
        if self.land.plane is not None:
            hulls = shapely.convex_hull(self.land.plane[0])
            return [(shapely.get_coordinates(h) - self.grid.start) / self.grid.step for h in hulls]
        cuts = self[0].cuts
        corners = mesh([(-0.5, 0.5)] * self.grid.ndim)
        return [
            (cuts.anchors[cuts.parts == part][:, None] + corners).reshape(-1, self.grid.ndim)
            for part in range(cuts.parts.max(initial=WATER) + 1)
        ]
