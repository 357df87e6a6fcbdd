"""Polynomial continuation of a tensor spline just outside a trimmed domain.

A first stage means nothing beyond the cells that meet its domain, yet functionals read there.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np

from skspline.splines.base import Order, Spline
from skspline.splines.tensor_product.spline import BLOCK_BITS, TensorSpline
from skspline.splines.triangulated.continuation import taylor_term
from skspline.splines.triangulated.lattice import Lattice
from skspline.support.arrays import Array, find_keys
from skspline.support.deferred import ndimage

# Cells along the side of a block in which the rim is sought, which bounds the memory.
BLOCK_CELLS = 128
# In cells: a point this near a knot line lies on it.
ON_LINE = 1e-4


@dataclass(frozen=True, eq=False)
class Rim:
    """Places near the domain, each with the cell of the domain whose polynomial stands in.

    A place is a node, an edge or the inside of a cell, numbered by its middle in half cells.
    """

    table: Array  # (n, 4): place and cell, sorted by place

    @classmethod
    def empty(cls) -> Self:
        return cls(np.empty((0, 4), dtype=np.int64))

    @classmethod
    def around(
        cls, source: TensorSpline, coverage: Callable[[Sequence[Array]], Array], reach: int
    ) -> Self:
        """The places within ``reach`` cells of a domain, where the source has its finest cells."""
        lattice = Lattice.of(source.bounds[:, 0], source.spacing, source.grid.cells)
        finest = source.blocks[source.levels == 0] << BLOCK_BITS[1]
        tables = [cls.empty().table]
        for corner in np.unique(finest // BLOCK_CELLS, axis=0) * BLOCK_CELLS:
            own = lattice.window(corner, corner + BLOCK_CELLS)
            low, high = own.first - 2 * reach - 1, own.stop + 2 * reach + 1
            near = lattice.window(low, high)
            covered = coverage(near.axes) > 0
            if not covered.any() or (covered.all() and (near.cells == high - low).all()):
                continue
            centres = np.zeros(2 * (high - low) + 1, dtype=bool)
            centres[tuple((2 * (np.argwhere(covered) + near.first - low) + 1).T)] = True
            distance = ndimage.distance_transform_cdt(~centres, metric="chessboard")
            nearest = ndimage.distance_transform_edt(
                ~centres, return_distances=False, return_indices=True
            )
            # The domain's own edge is included: third derivatives jump there.
            outer = ndimage.maximum_filter(distance, 3) > 1
            places = np.argwhere(outer & (distance > 0) & (distance <= 2 * reach + 1))
            rows = np.hstack([places + 2 * low, nearest[:, *places.T].T // 2 + low])
            # Further out, the nearest cell may be one that this block has not seen.
            first, last = 2 * (own.first - reach), 2 * (own.stop + reach)
            tables.append(rows[((rows[:, :2] >= first) & (rows[:, :2] <= last)).all(axis=1)])
        table = np.vstack(tables)
        return cls(table[np.unique(_keys(table), return_index=True)[1]])

    def restrict(self, source: Spline, low: Array, high: Array) -> tuple[Self, Array, Array]:
        """The places in a box, and the box grown to hold their cells."""
        origin, spacing = source.bounds[:, 0], source.spacing
        places = origin + self.table[:, :2] / 2 * spacing
        table = self.table[((places >= low - spacing) & (places <= high + spacing)).all(axis=1)]
        corners = np.vstack([low, high, origin + (table[:, 2:] + 0.5) * spacing])
        return type(self)(table), corners.min(axis=0), corners.max(axis=0)

    def patch(self, source: Spline, points: Array, order: Order, out: Array) -> None:
        """Overwrite the rows of ``out`` whose points lie on the rim."""
        origin, spacing = source.bounds[:, 0], source.spacing
        index = (points - origin) / spacing
        wanted = _keys(np.floor(index + ON_LINE) + np.ceil(index - ON_LINE))
        found, present = find_keys(_keys(self.table), wanted)
        if not len(rows := np.flatnonzero(present)):
            return
        centres = origin + (self.table[found[rows], 2:] + 0.5) * spacing
        step, total = points[rows] - centres, np.zeros((len(rows), out.shape[1]))
        for powers in product(range(4 - order[0]), range(4 - order[1])):
            total += taylor_term(source, centres, step, order, powers)
        out[rows] = total


def _keys(places: Array) -> Array:
    """One sortable number for each place."""
    return (places[:, 0].astype(np.int64) << 32) + places[:, 1].astype(np.int64)
