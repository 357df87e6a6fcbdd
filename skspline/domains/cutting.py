"""Cutting the cells of a grid along a domain's edge and its faults."""

from dataclasses import dataclass

import numpy as np

from skspline.domains.shapes import WHOLE
from skspline.splines.tensor_product.grid import Grid, Index
from skspline.support.arrays import Array, cell_keys, is_among, key_cells, mesh, nearest_keys
from skspline.support.deferred import ndimage, shapely
from skspline.support.limits import require_memory

WATER = -1
# In cells. Lines are rounded to this, so that one which runs along a knot line lies exactly on it.
PRECISION = 2.0**-32


@dataclass(frozen=True)
class Cuts:
    """The cells that a line may cross, and their pieces of land. All other cells are in one piece.

    A *part* is a connected part of the whole domain. Lengths are in the grid's cell units.
    """

    grid: Grid
    cut: Array  # sorted keys of those cells
    after: Array  # the part of the uncut cells that follow each of them along the last axis
    keys: Array  # the cell of each piece, sorted, with the largest piece of a cell first
    shares: Array  # of the cell
    parts: Array
    anchors: Array  # (n_pieces, ndim): a point well inside
    contacts: Array  # (n, 2): a piece, and another that it meets across a knot line
    borders: Array  # (n, 2): a piece, and the key of an uncut cell that it meets
    starts: Array  # as in ``PieceMap``
    edges: Array

    def lookup(self, cells: Array) -> tuple[Array, Array]:
        """The share of land in each cell (n, ndim), and the part of its largest piece."""
        keys, row = cell_keys(cells, self.grid.cells), self.grid.cells[-1]
        before = self.cut.searchsorted(keys, "right") - 1
        follows = (before >= 0) & (self.cut[before] // row == keys // row)
        parts = np.where(follows & (self.cut[before] != keys), self.after[before], WATER)
        shares = (parts != WATER).astype(float)
        with_land = np.flatnonzero(is_among(self.keys, keys))
        if len(with_land):
            first = self.keys.searchsorted(keys[with_land])
            last = self.keys.searchsorted(keys[with_land], "right")
            span = first.min()
            totals = np.append(0, np.cumsum(self.shares[span : last.max()]))
            shares[with_land] = totals[last - span] - totals[first - span]
            parts[with_land] = self.parts[first]
        return shares, parts

    def window(self, low: Index, high: Index) -> tuple[Array, Array]:
        """``lookup`` for a box of cells."""
        shares, parts = self.lookup(mesh(map(np.arange, low, high)))
        shape = np.subtract(high, low)
        return shares.reshape(shape), parts.reshape(shape)


def cut_plane(grid: Grid, lines: "shapely.Geometry", parts: Array) -> Cuts:
    """Cut exactly. ``lines`` are the shores and faults, and ``parts`` the polygons of land."""
    size = grid.step * 2.0**grid.level
    lines = shapely.transform(
        lines, lambda xy: np.rint((xy - grid.start) / size / PRECISION) * PRECISION
    )

    def part_at(units: Array) -> Array:
        tree = shapely.STRtree(shapely.points(grid.start + units * size))
        part, point = tree.query(parts, "intersects")
        found = np.full(len(units), WATER)
        found[point] = part
        return found

    cut = _crossed_cells(grid, lines)
    cut_cells = key_cells(cut, grid.cells)
    noded = shapely.union_all([lines, _sides(grid, cut_cells)])
    faces = shapely.get_parts(shapely.polygonize(shapely.get_parts(noded)))

    # Each face belongs to the cell and the part that a point within it lies in.
    anchors = shapely.get_coordinates(shapely.point_on_surface(faces))
    cells = np.floor(grid.indices(anchors)).astype(np.int64)
    keys, face_parts = nearest_keys(cells, grid.cells), part_at(anchors)
    shares = shapely.area(faces) / (grid.units(cells + 1) - grid.units(cells)).prod(axis=1)

    # Rings of cut cells enclose uncut ones, and rounding leaves slivers: neither is a piece.
    in_cut_cell = _on_grid(grid, cells) & is_among(cut, keys)
    pieces = np.flatnonzero(in_cut_cell & (face_parts != WATER) & (shares > 16 * PRECISION))
    pieces = pieces[np.lexsort([-shares[pieces], keys[pieces]])]

    edges, owners = _edges(faces[pieces])
    contacts, borders = _neighbours(grid, cut, lines, edges, owners, cells[pieces])
    return Cuts(
        grid=grid,
        cut=cut,
        after=part_at(grid.units(np.add(cut_cells, (0.5, 1.5)))),
        keys=keys[pieces],
        shares=shares[pieces],
        parts=face_parts[pieces],
        anchors=anchors[pieces],
        contacts=contacts,
        borders=borders,
        starts=owners.searchsorted(np.arange(len(pieces) + 1)),
        edges=edges,
    )


def _on_grid(grid: Grid, cells: Array) -> Array:
    return np.all((cells >= 0) & (cells < grid.cells), axis=1)


def _crossed_cells(grid: Grid, lines: "shapely.Geometry") -> Array:
    """The sorted keys of all cells that the lines touch, and of a few beside them."""
    step = 0.5
    if grid.uneven is not None:
        step *= min(
            np.diff(grid.knots(a, np.arange(n + 1))).min() for a, n in enumerate(grid.cells)
        )
    require_memory(
        4000 * lines.length / step,
        f"With spacing {grid.step.tolist()}, the cells along the domain's edge and the faults",
        "Use a larger spacing.",
    )
    short = shapely.get_parts(shapely.segmentize(lines, step))
    points, line = shapely.get_coordinates(short, return_index=True)
    points, joined = grid.indices(points), line[1:] == line[:-1]
    ends = np.stack([points[:-1][joined], points[1:][joined]])
    box = np.floor([ends.min(axis=0) - 1e-6, ends.max(axis=0) + 1e-6]).astype(np.int64)
    corners = [(box[i, :, 0], box[j, :, 1]) for i in (0, 1) for j in (0, 1)]
    return np.unique([np.ravel_multi_index(corner, grid.cells, "clip") for corner in corners])


def _sides(grid: Grid, cells: Array) -> "shapely.MultiLineString":
    """The sides of some cells, each once, as lines."""
    nodes, sides = tuple(n + 1 for n in grid.cells), []
    for along in np.eye(2, dtype=int):
        starts = np.unique(cell_keys(np.vstack([cells, cells + along[::-1]]), nodes))
        starts = key_cells(starts, nodes)
        sides.append(np.stack([grid.units(starts), grid.units(starts + along)], axis=1))
    return shapely.multilinestrings(shapely.linestrings(np.concatenate(sides)))


def _edges(faces: Array) -> tuple[Array, Array]:
    """The edges (n, 4) of polygons, and the polygon of each."""
    rings, face = shapely.get_rings(faces, return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    joined = ring[1:] == ring[:-1]
    return np.hstack([points[:-1], points[1:]])[joined], face[ring[1:][joined]]


def _neighbours(
    grid: Grid, cut: Array, lines: "shapely.Geometry", edges: Array, owners: Array, cells: Array
) -> tuple[Array, Array]:
    """``Cuts.contacts`` and ``Cuts.borders``, from the edges that lie on a side of their cell."""
    shapely.prepare(lines)
    middles, own = (edges[:, :2] + edges[:, 2:]) / 2, cells[owners]
    beyond = own.copy()
    for side, step in ((0, -1), (1, 1)):
        knots = grid.units(own + side)
        on_side = np.maximum(abs(edges[:, :2] - knots), abs(edges[:, 2:] - knots)) < PRECISION / 2
        beyond += step * on_side
    open_ = (abs(beyond - own).sum(axis=1) == 1) & _on_grid(grid, beyond)
    open_[open_] = ~shapely.intersects_xy(lines, *middles[open_].T)
    middles, owners, beyond = middles[open_], owners[open_], cell_keys(beyond[open_], grid.cells)

    order = np.lexsort(middles.T)
    shared = (np.diff(middles[order], axis=0) == 0).all(axis=1)
    contacts = np.stack([owners[order[:-1][shared]], owners[order[1:][shared]]], axis=1)
    return contacts, np.stack([owners, beyond], axis=1)[~is_among(cut, beyond)]


def cut_by_cells(grid: Grid, shares: Array, parts: Array) -> Cuts:
    """Cut in any dimension, from the share and the part of every cell. No cell is divided."""
    land = parts != WATER
    cells = np.argwhere(land & ~ndimage.binary_erosion(land & (shares > WHOLE)))
    keys, padded = cell_keys(cells, grid.cells), np.pad(parts, 1, constant_values=WATER)
    unit, contacts, borders = np.eye(grid.ndim, dtype=int), [], []
    for step in (*unit, *-unit):
        pieces = np.flatnonzero(padded[tuple((cells + step + 1).T)] != WATER)
        others = cell_keys(cells[pieces] + step, grid.cells)
        is_cut = is_among(keys, others)
        contacts.append(np.stack([pieces, keys.searchsorted(others)], axis=1)[is_cut])
        borders.append(np.stack([pieces, others], axis=1)[~is_cut])
    return Cuts(
        grid=grid,
        cut=keys,
        after=padded[tuple((cells + unit[-1] + 1).T)],
        keys=keys,
        shares=shares[tuple(cells.T)],
        parts=parts[tuple(cells.T)],
        anchors=grid.units(cells + 0.5),
        contacts=np.vstack(contacts),
        borders=np.vstack(borders),
        starts=np.zeros(len(keys) + 1, dtype=np.int64),
        edges=np.empty((0, 4)),
    )


def grown(cells: Array, before: int, after: int, counts: tuple[int, ...]) -> Array:
    """The sorted keys, in a box of ``counts``, of all indices so near to one of ``cells``."""
    keys = nearest_keys(cells, counts)
    for unit in np.eye(len(counts), dtype=int):
        moved = key_cells(keys, counts)[:, None] + np.outer(np.arange(-before, after + 1), unit)
        keys = np.unique(nearest_keys(moved, counts))
    return keys


def corner_offsets(degree: int, ndim: int) -> Array:
    """From a cell to each of its B-splines."""
    return mesh([np.arange(degree + 1)] * ndim)
