"""The coefficients of each level as one vector, and the subdivision from level to level.

A *stack* is a list of such vectors, finest level first. It describes one surface if each
coefficient that is not free is the subdivision of the next level's.
"""

from collections.abc import Iterable
from functools import cached_property, lru_cache
from itertools import product
from math import prod
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from skspline.domains.cutting import corner_offsets, grown
from skspline.domains.splitting import MAIN
from skspline.fitting.problem import Problem
from skspline.fitting.solver.frames import Frame, Strip, own_box, strips
from skspline.splines.tensor_product.basis import along_axes
from skspline.splines.tensor_product.grid import Index, box_shape
from skspline.splines.tensor_product.hierarchy import Hierarchy
from skspline.splines.tensor_product.sector import Sector
from skspline.support.arrays import (
    Array,
    cell_keys,
    distinct,
    frozen,
    is_among,
    key_cells,
    mesh,
    nearest_keys,
)

Stack: TypeAlias = list[Array]

# Tiles that are subdivided at once: the matrices are dense, so more would waste arithmetic.
RUN_TILES = 4
# As the first row of a tile, it keeps all its rows negative.
ABSENT = -(2**62)


@lru_cache(32)
def _pattern(sides: tuple[Index, ...], inset: Index, shape: Index) -> tuple[Array, Array]:
    """For a box that starts ``inset`` into some tiles, with these ``sides`` along each axis: the
    number among them of each coefficient's tile, and its row within that. Boxes are much alike.
    """
    tile = row = np.zeros((), dtype=np.int64)
    for own, first, count in zip(sides, inset, shape, strict=True):
        along = np.repeat(np.arange(len(own)), own)[first : first + count]
        within = np.arange(first, first + count) - np.cumsum([0, *own])[along]
        tile = tile[..., None] * len(own) + along
        row = row[..., None] * np.take(own, along) + within
    return frozen(tile, np.int64), frozen(row, np.int64)


class _Run(NamedTuple):
    """Consecutive coefficients that fill a box, and how they follow from the next level's."""

    rows: slice
    shape: Index
    parents: tuple[Index, Index]
    matrices: list[Array]


class Space:
    """One level: its active tiles, those that these read, and the copies of split B-splines."""

    def __init__(
        self, problem: Problem, level: int, active: frozenset[Index], finer: "Space | None"
    ) -> None:
        self.problem, self.level, self.active = problem, level, active
        self.grid, tiling = problem.grid.at_level(level), problem.tiling
        frames = (Frame.around(problem, level, strip) for strip in strips(active, RUN_TILES))
        boxes = [(frame.low, frame.top) for frame in frames]
        boxes += [run.parents for run in finer.runs] if finer else []
        stored = {tile for box in boxes for tile in product(*tiling.spans(level, *box))}

        self.tiles: dict[Index, tuple[int, Index, Index]] = {}  # first row, corner and shape
        self._sides = [  # of the tiles along each axis; the last takes all that remain
            (tiling.size,) * (count - 1) + (length - (count - 1) * tiling.size,)
            for count, length in zip(tiling.counts(level), self.grid.coefficients, strict=True)
        ]
        self._strips = strips(stored, RUN_TILES)
        self.first_copy = 0
        for tile in (tile for strip in self._strips for tile in strip):
            low, high = tiling.box(level, tile)
            shape = box_shape(low, high)
            self.tiles[tile] = self.first_copy, low, shape
            self.first_copy += prod(shape)
        self.splits = problem.splits(level)
        self.size = self.first_copy + (len(self.splits.splines) if self.splits else 0)
        # A B-spline that reaches a cell of an inactive tile must follow the next level.
        self.free = ~self.on_cells_of(stored - active)

    @cached_property
    def runs(self) -> list[_Run]:
        runs, grid = [], self.grid
        for strip in self._strips:
            low, high = own_box(self.problem, self.level, strip)
            first, shape = self.tiles[strip[0]][0], box_shape(low, high)
            matrices = [grid.subdivision(a, low[a], high[a]) for a in range(grid.ndim)]
            rows = slice(first, first + prod(shape))
            runs.append(_Run(rows, shape, grid.parents(low, high), matrices))
        return runs

    def box_rows(self, low: Index, high: Index) -> Array:
        """The rows of a box of coefficients, in its shape; -1 for those that are not stored."""
        size, spans = self.problem.tiling.size, self.problem.tiling.spans(self.level, low, high)
        sides = tuple(own[s.start : s.stop] for own, s in zip(self._sides, spans, strict=True))
        inset = tuple([i - span.start * size for i, span in zip(low, spans, strict=True)])
        tile, row = _pattern(sides, inset, box_shape(low, high))
        firsts = [self.tiles[t][0] if t in self.tiles else ABSENT for t in product(*spans)]
        rows = np.take(firsts, tile) + row
        return rows if min(firsts) >= 0 else np.maximum(rows, -1)

    def rows(self, frame: Frame) -> Array:
        """The rows of a frame's unknowns."""
        rows = self.box_rows(frame.low, frame.top).ravel()
        return np.append(rows, self.first_copy + frame.copies) if len(frame.copies) else rows

    def piece_rows(self, cells: Array, copies: Array) -> Array:
        """The rows (n, B-splines) on some pieces, from their cells and ``Splits.copies``."""
        tiling, grid = self.problem.tiling, self.grid
        if not len(cells):
            return copies
        splines = (cells[:, None] + corner_offsets(grid.degree, grid.ndim)).reshape(-1, grid.ndim)
        last = np.subtract(tiling.counts(self.level), 1)
        tiles, which = distinct(np.minimum(splines // tiling.size, last))
        found = [self.tiles[tile] for tile in map(tuple, tiles.tolist())]
        first, corners, shapes = (np.array(column)[which] for column in zip(*found, strict=True))
        rows = np.zeros(len(splines), dtype=np.int64)
        for axis in range(grid.ndim):
            rows = rows * shapes[:, axis] + splines[:, axis] - corners[:, axis]
        return np.where(copies < 0, (first + rows).reshape(copies.shape), self.first_copy + copies)

    def stores(self, cells: Array) -> Array:
        """Which of some cells have all their B-splines here. Only a sector lacks cut ones."""
        counts, size = self.problem.tiling.counts(self.level), self.problem.tiling.size
        keys = np.sort(
            cell_keys(np.reshape(list(self.tiles), (-1, len(counts))).astype(int), counts)
        )
        corners = cells[:, None] + self.grid.degree * corner_offsets(1, len(counts))
        return np.asarray(is_among(keys, nearest_keys(corners // size, counts)).all(axis=1))

    def on_cells_of(self, tiles: Iterable[Index]) -> Array:
        """Which B-splines reach a cell of these tiles."""
        reached = np.zeros(self.size + 1, dtype=bool)  # the last stands for all that are not stored
        for strip in strips(tiles, RUN_TILES):
            reached[self.rows(Frame.of_cells(self.problem, self.level, strip))] = True
        return reached[:-1]

    def owned_rows(self, low: Index, high: Index) -> Array:
        """The rows of a strip's box of coefficients, then those of the copies among them."""
        first = self.tiles[tuple(i // self.problem.tiling.size for i in low)][0]
        rows = np.arange(first, first + prod(box_shape(low, high)))
        copies = self.splits.copies_in(low, high) if self.splits else rows[:0]
        return np.append(rows, self.first_copy + copies)

    def owned_by(self, tiles: Iterable[Index]) -> Array:
        """Which coefficients belong to these tiles."""
        owned = np.zeros(self.size, dtype=bool)
        for strip in strips(tiles, RUN_TILES):
            owned[self.owned_rows(*own_box(self.problem, self.level, strip))] = True
        return owned

    def tile_values(self, tile: Index, values: Array) -> Array:
        """A view of a tile's coefficients, without the copies."""
        first, _, shape = self.tiles[tile]
        return values[first : first + prod(shape)].reshape(*shape, -1)


class Spaces:
    """All levels of one grid, or of a sector of it. They serve any smoothing and tension."""

    def __init__(
        self, problem: Problem, plan: list[frozenset[Index]], sector: Sector | None = None
    ) -> None:
        self.problem, self.sector = problem, sector
        self.levels: list[Space] = []
        for level, active in enumerate(plan):
            self.levels.append(Space(problem, level, active, self.levels[-1] if level else None))
        self.top = len(plan) - 1

    @cached_property
    def _links(self) -> list[tuple[Array, sparse.csr_array] | None]:
        return [_links(*self.levels[level : level + 2]) for level in range(self.top)]

    def zeros(self, columns: int) -> Stack:
        return [np.zeros((space.size, columns)) for space in self.levels]

    def subdivided(self, level: int, coarse: Array) -> Array:
        """This level's coefficients of the next level's surface."""
        space, above = self.levels[level : level + 2]
        fine = np.empty((space.size, coarse.shape[1]))
        fine[space.first_copy :] = 0
        for run in space.runs:
            values = along_axes(run.matrices, coarse[above.box_rows(*run.parents)])
            fine[run.rows] = values.reshape(-1, coarse.shape[1])
        if links := self._links[level]:
            fine[links[0]] = links[1] @ coarse
        return fine

    def restricted(self, level: int, load: Array) -> Array:
        """The transpose of ``subdivided``: the next level's share of a load."""
        space, above = self.levels[level : level + 2]
        coarse = np.zeros((above.size, load.shape[1]))
        if links := self._links[level]:
            coarse, load = links[1].T @ load[links[0]], load.copy()
            load[links[0]] = 0
        for run in space.runs:
            if load[run.rows].any():
                values = load[run.rows].reshape(*run.shape, -1)
                rows = above.box_rows(*run.parents)
                coarse[rows] += along_axes([matrix.T for matrix in run.matrices], values)
        return coarse

    def join(self, stack: Stack) -> None:
        """Make a stack one surface, by overwriting the coefficients that are not free."""
        for level in reversed(range(self.top)):
            if (bound := ~self.levels[level].free).any():
                stack[level][bound] = self.subdivided(level, stack[level + 1])[bound]

    def leaves(self, level: int, strip: Strip) -> Array | None:
        """Which of a strip's cells are wanted and under no finer level; None if all are."""
        if level == 0:
            return None
        frame, tiling = Frame.of_cells(self.problem, level, strip), self.problem.tiling
        lines = [2 * cells // tiling.size for cells in map(np.arange, frame.low, frame.high)]
        spans = [range(line[0], line[-1] + 1) for line in lines]
        finer = self.levels[level - 1].active
        covered = np.reshape([tile in finer for tile in product(*spans)], list(map(len, spans)))
        if self.sector is None and not covered.any():
            return None
        leaves = ~covered[np.ix_(*(line - line[0] for line in lines))]
        if self.sector is not None and leaves.any():
            cells = mesh(map(np.arange, frame.low, frame.high)).reshape(*frame.cells, -1)
            leaves &= self.sector.holds((cells << level) // tiling.size)
        return leaves

    def hierarchy(self, stack: Stack) -> Hierarchy:
        """The surface of a stack, without the copies."""
        tiles = {
            (space.level, tile): space.tile_values(tile, values)
            for space, values in zip(self.levels, stack, strict=True)
            for tile in sorted(space.active)
        }
        return Hierarchy(self.problem.tiling, stack[0].shape[1], tiles)


def _links(fine: Space, coarse: Space) -> tuple[Array, sparse.csr_array] | None:
    """The rows that splitting keeps from plain subdivision, and the matrix that gives them."""
    division, grid = fine.problem.division, fine.grid
    if division is None or not (fine.splits or coarse.splits):
        return None
    below, above = division[fine.level], division[coarse.level]
    keys = np.union1d(below.map.keys, grown(2 * above.cells, 0, 1, grid.cells))
    cells = key_cells(keys, grid.cells)
    probes = below.probes(keys[fine.stores(cells) & coarse.stores(cells // 2)])
    if not len(probes):
        return None
    cells, copies = below.copies_at(grid.indices(probes))
    rows, first = np.unique(fine.piece_rows(cells, copies), return_index=True)
    piece, spline = np.divmod(first, copies.shape[1])
    parents = cells // 2
    found, parent_copies = above.copies_at(above.grid.indices(probes / 2))
    # A sliver may be too thin for the coarser level to know it.
    parent_copies[(found != parents).any(axis=1)] = MAIN
    splines = cells[piece] + corner_offsets(grid.degree, grid.ndim)[spline]
    weights = grid.continuation(splines, parents[piece], coarser=1)
    columns = coarse.piece_rows(parents, parent_copies)[piece]
    starts = np.arange(len(rows) + 1) * columns.shape[1]
    matrix = sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(rows), coarse.size))
    return rows, matrix
