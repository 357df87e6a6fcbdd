"""Split B-splines: one copy for each connected piece of a B-spline's support within the domain.

The copy with the most land keeps the B-spline's place in the grid. The others are numbered.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skspline.domains.cutting import WATER, Cuts, corner_offsets, grown
from skspline.splines.tensor_product.grid import Grid, Index
from skspline.splines.tensor_product.pieces import PieceMap, cell_keys, is_among, key_cells
from skspline.support.arrays import Array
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
        return np.vstack([cuts.anchors[is_among(keys, cuts.keys)], cuts.centres(whole)])


def _in_box(indices: Array, low: Index, high: Index) -> Array:
    first, last = indices[:, 0].searchsorted((low[0], high[0]))
    near = indices[first:last]
    return first + np.flatnonzero(((near >= low) & (near < high)).all(axis=1))


def split(cuts: Cuts) -> Splits:
    """Find the copies of the B-splines along the cuts."""
    grid, degree = cuts.grid, cuts.grid.degree
    cut_cells = key_cells(cuts.cut, grid.cells)

    # The nodes are the pieces, then the whole cells that share a B-spline with a cut one.
    whole = np.setdiff1d(grown(cut_cells, degree, degree, grid.cells), cuts.cut, True)
    whole_parts = cuts.lookup(key_cells(whole, grid.cells))[1]
    whole, whole_parts = whole[whole_parts != WATER], whole_parts[whole_parts != WATER]
    keys = np.concatenate([cuts.keys, whole])
    cells, shares = key_cells(keys, grid.cells), np.append(cuts.shares, np.ones(len(whole)))

    offsets = corner_offsets(degree, grid.ndim)
    splines = cell_keys((cells[:, None] + offsets).reshape(-1, grid.ndim), grid.coefficients)
    labels = _connected_supports(cells, _meetings(cuts, whole), degree)
    owners = np.empty(labels.max(initial=-1) + 1, dtype=np.int64)
    owners[labels] = splines
    order = np.lexsort([-np.bincount(labels, shares.repeat(len(offsets))).round(9), owners])
    # B-splines that touch no cut cell are whole, though the nodes hold only some of their cells.
    order = order[is_among(grown(cut_cells, 0, degree, grid.coefficients), owners[order])]
    extra = order[1:][np.diff(owners[order]) == 0]
    numbers = np.full(len(owners), MAIN)
    numbers[extra] = np.arange(len(extra))

    by_node = len(keys), len(offsets)
    kept = np.flatnonzero(is_among(owners[extra], splines).reshape(by_node).any(axis=1))
    kept = kept[np.argsort(keys[kept], kind="stable")]
    return Splits(
        cuts,
        _piece_map(cuts, kept, keys[kept]),
        cells[kept],
        np.arange(len(kept)) - keys[kept].searchsorted(keys[kept]),
        shares[kept],
        np.append(cuts.parts, whole_parts)[kept],
        np.vstack([cuts.anchors, cuts.centres(cells[len(cuts.keys) :])])[kept],
        numbers[labels].reshape(by_node)[kept],
        key_cells(owners[extra], grid.coefficients),
    )


def _meetings(cuts: Cuts, whole: Array) -> Array:
    """The pairs of nodes that meet across a knot line."""
    counts, first = cuts.grid.cells, len(cuts.keys)
    pieces, keys = cuts.borders[is_among(whole, cuts.borders[:, 1])].T
    pairs = [cuts.contacts, np.stack([pieces, first + whole.searchsorted(keys)], axis=1)]
    cells = key_cells(whole, counts)
    for unit in np.eye(len(counts), dtype=int):
        others = np.ravel_multi_index(tuple((cells + unit).T), counts, "clip")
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
    rows = np.arange(starts[-1]) + np.repeat(first - starts[:-1], last - first)
    return PieceMap(np.union1d(keys, water), keys, starts, cuts.edges[rows])
