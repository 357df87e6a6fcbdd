"""The pieces into which shores and faults cut the cells that carry split B-splines."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from skspline.splines.tensor_product.grid import Grid
from skspline.support.arrays import Array, cell_keys, frozen, is_among, ranges
from skspline.support.compile import kernel


@dataclass(frozen=True)
class PieceMap:
    """Finds the piece that a point belongs to. Cells that it does not list are in one piece."""

    doubtful: Array  # sorted keys of the cells that have pieces, and of the water beside them
    keys: Array  # the cell of each piece, sorted
    starts: Array  # piece k has the outline edges[starts[k]:starts[k + 1]], or none if it is whole
    edges: Array  # (n, 4): from x, y to x, y, in cell units

    def take(self, pieces: Array, doubtful: Array) -> "PieceMap":
        """Some of the pieces, by their numbers, for these doubtful cells."""
        lengths = np.diff(self.starts)[pieces]
        edges = self.edges[ranges(self.starts[pieces], lengths)]
        return PieceMap(doubtful, self.keys[pieces], np.append(0, lengths.cumsum()), edges)

    def find(self, grid: Grid, indices: Array) -> tuple[Array, Array]:
        """Which of the points, given in index coordinates, lie in a listed cell, and their pieces.

        A point in the water belongs to the nearest piece, which may be in the next cell.
        """
        cells = np.clip(indices, 0, np.subtract(grid.cells, 1)).astype(np.int64)
        rows = np.flatnonzero(is_among(self.doubtful, cell_keys(cells, grid.cells)))
        indices, cells = indices[rows], cells[rows]
        units = grid.units(indices)
        pieces, distances = np.zeros(len(rows), dtype=np.int64), np.full(len(rows), np.inf)
        for step in product((0, -1, 1), repeat=grid.ndim):
            open_ = np.flatnonzero(distances > 0)
            near = np.clip(cells[open_] + step, 0, np.subtract(grid.cells, 1))
            keys = cell_keys(near, grid.cells)
            gap = indices[open_] - np.clip(indices[open_], near, near + 1)
            _nearest_piece(
                frozen(units),
                open_,
                self.keys.searchsorted(keys),
                self.keys.searchsorted(keys, "right"),
                (gap**2).sum(axis=1),
                frozen(self.starts, np.int64),
                frozen(self.edges),
                pieces,
                distances,
            )
        return rows, pieces


@kernel
def _nearest_piece(
    points: Array,
    rows: Array,
    first: Array,
    last: Array,
    to_cell: Array,
    starts: Array,
    edges: Array,
    pieces: Array,
    distances: Array,
) -> None:
    """Take one of the pieces ``first[n]:last[n]`` if it is nearer, by the squared distance."""
    for n in range(len(rows)):
        row = rows[n]
        for piece in range(first[n], last[n]):
            distance = to_cell[n] if starts[piece] == starts[piece + 1] else np.inf
            inside = False
            for e in range(starts[piece], starts[piece + 1]):
                x, y = points[row, 0] - edges[e, 0], points[row, 1] - edges[e, 1]
                dx, dy = edges[e, 2] - edges[e, 0], edges[e, 3] - edges[e, 1]
                if (y < 0) != (points[row, 1] < edges[e, 3]) and x < dx * y / dy:
                    inside = not inside
                along = min(max((x * dx + y * dy) / (dx * dx + dy * dy + 1e-300), 0.0), 1.0)
                distance = min(distance, (x - along * dx) ** 2 + (y - along * dy) ** 2)
            distance = 0.0 if inside else distance
            if distance < distances[row]:
                pieces[row], distances[row] = piece, distance
