"""Split B-splines: one copy for each connected piece of a B-spline's support within the domain.

The copy with the most land keeps the B-spline's place in the grid. The others are numbered.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skspline.domains.cutting import WATER, Cuts, corner_offsets, grown
from skspline.splines.tensor_product.grid import Grid, Index
from skspline.splines.tensor_product.pieces import PieceMap
from skspline.support.arrays import Array, cell_keys, is_among, key_cells, nearest_keys, ranges
from skspline.support.deferred import csgraph

MAIN = -1  # in place of a copy's number


@dataclass(frozen=True)
class Splits:
    """The pieces of the cells that carry a split B-spline, in the order of their cells."""

    cuts: Cuts
    map: PieceMap
    cells: Array  # (n_pieces, ndim)
    sheets: Array  # each piece's rank within its cell
    shares: Array
    parts: Array
    anchors: Array
    copies: Array  # (n_pieces, B-splines on a cell): which copy of each
    splines: Array  # (n_copies, ndim): the B-spline that each is a copy of, in order

    @property
    def grid(self) -> Grid:
        return self.cuts.grid

    def __sizeof__(self) -> int:
        arrays = (*vars(self).values(), *vars(self.cuts).values(), *vars(self.map).values())
        return sum(getattr(array, "nbytes", 0) for array in arrays)

    def pieces_in(self, low: Index, high: Index) -> Array:
        """The pieces in a box of cells."""
        return _in_box(self.cells, low, high)

    def copies_in(self, low: Index, high: Index) -> Array:
        """The copies in a box of coefficients."""
        return _in_box(self.splines, low, high)

    def copies_at(self, indices: Array) -> tuple[Array, Array]:
        """For points in index coordinates, their cells and the copy of each B-spline there."""
        cells = np.clip(indices, 0, np.subtract(self.grid.cells, 1)).astype(np.int64)
        copies = np.full((len(indices), self.copies.shape[1]), MAIN)
        rows, pieces = self.map.find(self.grid, indices)
        cells[rows], copies[rows] = self.cells[pieces], self.copies[pieces]
        return cells, copies

    def probes(self, keys: Array) -> Array:
        """A point in each piece of land of the cells with these sorted keys, in cell units."""
        cuts = self.cuts
        uncut = key_cells(keys[~is_among(cuts.cut, keys)], self.grid.cells)
        whole = uncut[cuts.lookup(uncut)[1] != WATER]
        return np.vstack([cuts.anchors[is_among(keys, cuts.keys)], self.grid.units(whole + 0.5)])


def _in_box(indices: Array, low: Index, high: Index) -> Array:
    first, last = indices[:, 0].searchsorted((low[0], high[0]))
    near = indices[first:last]
    return first + np.flatnonzero(((near >= low) & (near < high)).all(axis=1))


def split(cuts: Cuts) -> Splits:
    """Find the copies of the B-splines along the cuts.

    They are the connected parts of a graph. Its *nodes* are the pieces, and then the whole cells
    that share a B-spline with a cut one.
    """
    grid = cuts.grid
    whole, whole_parts = _whole_cells_beside(cuts)
    keys = np.concatenate([cuts.keys, whole])
    cells = key_cells(keys, grid.cells)
    shares = np.append(cuts.shares, np.ones(len(whole)))
    parts = np.append(cuts.parts, whole_parts)
    anchors = np.vstack([cuts.anchors, grid.units(cells[len(cuts.keys) :] + 0.5)])

    # Both are (n_nodes, B-splines on a cell): the key of each B-spline, and the label of its copy.
    on_cells = cells[:, None] + corner_offsets(grid.degree, grid.ndim)
    splines = cell_keys(on_cells, grid.coefficients)
    labels = _connected_supports(cells, _meetings(cuts, whole), grid.degree).reshape(splines.shape)
    numbers, copied = _number_copies(cuts, splines, labels, shares)

    kept = np.flatnonzero(is_among(copied, splines).any(axis=1))
    kept = kept[np.argsort(keys[kept], kind="stable")]
    return Splits(
        cuts=cuts,
        map=_piece_map(cuts, kept, keys[kept]),
        cells=cells[kept],
        sheets=np.arange(len(kept)) - keys[kept].searchsorted(keys[kept]),
        shares=shares[kept],
        parts=parts[kept],
        anchors=anchors[kept],
        copies=numbers[labels[kept]],
        splines=key_cells(copied, grid.coefficients),
    )


def _whole_cells_beside(cuts: Cuts) -> tuple[Array, Array]:
    """The keys and parts of the uncut cells of land that share a B-spline with a cut cell."""
    counts, degree = cuts.grid.cells, cuts.grid.degree
    near = grown(key_cells(cuts.cut, counts), degree, degree, counts)
    keys = np.setdiff1d(near, cuts.cut, assume_unique=True)
    parts = cuts.lookup(key_cells(keys, counts))[1]
    return keys[parts != WATER], parts[parts != WATER]


def _number_copies(cuts: Cuts, splines: Array, labels: Array, shares: Array) -> tuple[Array, Array]:
    """The number of each label's copy, or MAIN; and for each number the key of its B-spline."""
    grid = cuts.grid
    land = np.bincount(labels.ravel(), shares.repeat(labels.shape[1])).round(9)
    spline_of = np.empty(len(land), dtype=np.int64)
    spline_of[labels] = splines
    ranked = np.lexsort([-land, spline_of])
    # B-splines that touch no cut cell are whole, though the nodes hold only some of their cells.
    on_cuts = grown(key_cells(cuts.cut, grid.cells), 0, grid.degree, grid.coefficients)
    ranked = ranked[is_among(on_cuts, spline_of[ranked])]
    lesser = ranked[1:][np.diff(spline_of[ranked]) == 0]
    numbers = np.full(len(land), MAIN)
    numbers[lesser] = np.arange(len(lesser))
    return numbers, spline_of[lesser]


def _meetings(cuts: Cuts, whole: Array) -> Array:
    """The pairs of nodes that meet across a knot line."""
    counts, first = cuts.grid.cells, len(cuts.keys)
    pieces, keys = cuts.borders[is_among(whole, cuts.borders[:, 1])].T
    pairs = [cuts.contacts, np.stack([pieces, first + whole.searchsorted(keys)], axis=1)]
    cells = key_cells(whole, counts)
    for unit in np.eye(len(counts), dtype=int):
        others = nearest_keys(cells + unit, counts)
        met = np.flatnonzero(is_among(whole, others) & (others != whole))
        pairs.append(first + np.stack([met, whole.searchsorted(others[met])], axis=1))
    return np.vstack(pairs)


def _connected_supports(cells: Array, pairs: Array, degree: int) -> Array:
    """For each B-spline on each node, a label that it shares with the rest of its copy."""
    offsets = corner_offsets(degree, cells.shape[1])
    seen_from_other = offsets - (cells[pairs[:, 1]] - cells[pairs[:, 0]])[:, None]
    pair, own = np.nonzero(((seen_from_other >= 0) & (seen_from_other <= degree)).all(axis=2))
    other = cell_keys(seen_from_other[pair, own], (degree + 1,) * cells.shape[1])
    ends = pairs[pair, 0] * len(offsets) + own, pairs[pair, 1] * len(offsets) + other
    graph = sparse.coo_array((np.ones(len(pair)), ends), (len(cells) * len(offsets),) * 2)
    return csgraph.connected_components(graph, directed=False)[1]


def _piece_map(cuts: Cuts, nodes: Array, keys: Array) -> PieceMap:
    counts = cuts.grid.cells
    beside = grown(key_cells(keys, counts), 1, 1, counts)
    water = beside[cuts.lookup(key_cells(beside, counts))[1] == WATER]
    first, last = (cuts.starts.take(nodes + k, mode="clip") for k in (0, 1))
    starts = np.append(0, np.cumsum(last - first))
    return PieceMap(np.union1d(keys, water), keys, starts, cuts.edges[ranges(first, last - first)])
