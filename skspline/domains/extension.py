"""Extended B-splines: tying each outer coefficient to those of a nearby inner cell."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skspline.domains.cutting import corner_offsets
from skspline.domains.shapes import WHOLE
from skspline.splines.tensor_product.grid import Grid, Index, flat_strides
from skspline.support.arrays import Array, key_cells

# Steps through cut cells within which an inner cell must lie. Continuing a polynomial further is
# unstable, so in thinner parts of a domain the outer coefficients stay free.
REACH = 2


def touched(cells: Array, degree: int) -> Array:
    """Mask of the B-splines whose support holds a true cell."""
    for axis in range(cells.ndim):
        cells = np.moveaxis(cells, axis, 0)
        grown = np.zeros((len(cells) + degree, *cells.shape[1:]), dtype=bool)
        for shift in range(degree + 1):
            grown[shift : shift + len(cells)] |= cells
        cells = np.moveaxis(grown, 0, axis)
    return cells


@dataclass(frozen=True)
class Extension:
    """Outer B-splines and their inner cells, both (n, ndim) in the indices of the grid."""

    grid: Grid
    outer: Array
    anchors: Array

    def matrix(self, low: Index, shape: Index, wanted: Array) -> tuple[Array, sparse.csr_array]:
        """On a flattened box of coefficients: the mask of those tied, and the map that ties them.

        Only the outer coefficients where ``wanted`` is true are tied; the rest map to themselves.
        """
        grid, size = self.grid, int(np.prod(shape))
        use = wanted[tuple((self.outer - low).T)]
        outer, anchors = self.outer[use], self.anchors[use]
        weights = grid.continuation(outer, anchors)
        strides = flat_strides(shape)
        block = corner_offsets(grid.degree, grid.ndim) @ strides
        rows = (outer - low) @ strides
        tied = np.zeros(size, dtype=bool)
        tied[rows] = True
        untied = np.flatnonzero(~tied)
        entries = np.concatenate([weights.ravel(), np.ones(len(untied))])
        columns = np.concatenate([np.add.outer((anchors - low) @ strides, block).ravel(), untied])
        rows = np.concatenate([np.repeat(rows, len(block)), untied])
        return tied, sparse.csr_array((entries, (rows, columns)), shape=(size, size))


def extend(grid: Grid, low: Index, coverage: Array, *, fringe: bool = False) -> Extension:
    """Pair the outer B-splines of a box of cells with the inner cells nearest their centres.

    Inner cells are sought through the domain, never across a gap in it. With ``fringe`` the
    B-splines that just miss the domain are tied too, for slivers that probing overlooked.
    """
    degree = grid.degree
    inner, relevant = coverage >= WHOLE, coverage > 0
    # For each cell, its inner cell as a flat index, or -1.
    reached = np.where(inner, np.arange(inner.size).reshape(inner.shape), -1)
    for _ in range(REACH):
        reached = _spread(reached, relevant)
    needed = touched(relevant, degree)
    outer, anchors = _nearest(reached, needed & ~touched(inner, degree), degree + 1, degree)
    if fringe:
        reached = _spread(reached, np.ones_like(relevant))
        more = _nearest(reached, touched(reached >= 0, degree) & ~needed, degree + 1, degree)
        outer, anchors = np.vstack([outer, more[0]]), np.concatenate([anchors, more[1]])
    return Extension(grid, outer + low, key_cells(anchors, inner.shape) + low)


def _spread(reached: Array, allowed: Array) -> Array:
    """Give each allowed cell without an inner cell the nearest one that a neighbour knows."""
    cells, anchors = _nearest(reached, allowed & (reached < 0), 3, 1)
    reached = reached.copy()
    reached[tuple(cells.T)] = anchors
    return reached


def _nearest(reached: Array, seekers: Array, width: int, back: int) -> tuple[Array, Array]:
    """For each seeker, the nearest inner cell known to ``width`` cells from ``back`` before it."""
    positions = np.argwhere(seekers)
    offsets = corner_offsets(width - 1, reached.ndim)
    padded = np.pad(reached, back, constant_values=-1)
    candidates = padded[tuple(np.moveaxis(positions[:, None] + offsets, -1, 0))]
    cells = np.unravel_index(np.maximum(candidates, 0), reached.shape)
    centres = positions - back + (width - 1) / 2
    distance = sum((cell - centres[:, [axis]]) ** 2 for axis, cell in enumerate(cells))
    best = np.where(candidates >= 0, distance, np.inf).argmin(axis=1)
    anchors = candidates[np.arange(len(positions)), best]
    return positions[anchors >= 0], anchors[anchors >= 0]
