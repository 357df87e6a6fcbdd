"""The normal equations that a box of cells contributes."""

from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from itertools import product
from math import prod
from typing import Self

import numpy as np
from scipy import sparse

from skspline.domains.cutting import WATER
from skspline.domains.extension import touched
from skspline.domains.shapes import WHOLE
from skspline.fitting.solver import banded, stencils
from skspline.fitting.solver.breaklines import LINE_WEIGHT
from skspline.fitting.solver.cell_data import CellData
from skspline.fitting.solver.frames import Frame
from skspline.fitting.solver.workers import LocalPenalty, Stage
from skspline.splines.tensor_product.grid import Index, box_slices, shifted
from skspline.support.arrays import Array

# Least share of the penalty that a cut cell carries, which keeps slivers well conditioned.
LEAST_COVERAGE = 0.01


@dataclass(frozen=True)
class Equations:
    """A symmetric matrix and right-hand sides on the unknowns of a frame."""

    frame: Frame
    degree: int
    stencil: Array  # from the cells that are in one piece
    pieces: sparse.csr_array | None  # from the others
    sides: Array

    def __sizeof__(self) -> int:
        return self.stencil.nbytes + (0 if self.pieces is None else 12 * self.pieces.nnz)

    def residual(self, sides: Array, values: Array) -> Array:
        """``sides - matrix @ values``."""
        if self.pieces is None and not len(self.frame.copies):
            return stencils.residual(self.stencil, self.degree, sides, values)
        out, main = sides.copy(), slice(prod(self.frame.shape))
        out[main] = stencils.residual(self.stencil, self.degree, sides[main], values[main])
        return out if self.pieces is None else out - self.pieces @ values

    def diagonal(self) -> Array:
        diagonal = self.stencil[..., self.stencil.shape[-1] // 2].ravel()
        diagonal = np.append(diagonal, np.zeros(len(self.frame.copies)))
        return diagonal if self.pieces is None else diagonal + self.pieces.diagonal()

    def stiffened(self, pins: Array) -> Self:
        """With ``pins`` added to the diagonal."""
        if self.pieces is not None:
            return replace(self, pieces=self.pieces + sparse.diags_array(pins, format="csr"))
        stencil = self.stencil.copy()
        stencil[..., stencil.shape[-1] // 2] += self.frame.box(pins)
        return replace(self, stencil=stencil)

    def factorise(self, free: Array, ties: sparse.csr_array | None = None) -> banded.Factor:
        frame = self.frame
        if self.pieces is None and ties is None:
            return banded.factorise(self.stencil, self.degree, frame.box(free).ravel())
        matrix = stencils.as_sparse(self.stencil, self.degree, frame.size)
        matrix = matrix if self.pieces is None else matrix + self.pieces
        order = np.lexsort(frame.positions().T[banded.band_order(frame.shape)[::-1]])
        return banded.factorise_sparse(matrix, order[free[order]], ties)


@lru_cache(64)
def _full_coverage(cells: Index) -> Array:
    return np.broadcast_to(1.0, cells)


class Cells:
    """The sums of a frame's cells and pieces, and their shares of the domain.

    Only the cells where ``counted`` is true take part.
    """

    def __init__(
        self, stage: Stage, frame: Frame, local: LocalPenalty | None, counted: Array | None = None
    ) -> None:
        problem, level, ndim = stage.problem, stage.level, len(frame.low)
        self.stage, self.frame, self.local = stage, frame, local
        self.grid, self.layout = problem.grid.at_level(level), stage.evidence.layout
        self.data = self._data(0)
        self.whole = problem.is_whole(level, frame.high) and counted is None
        self.coverage = _full_coverage(frame.cells)
        if not self.whole:
            coverage = problem.coverage(level, frame.low, frame.high)
            present = (coverage > 0) | (self.weight > 0)
            present = present if counted is None else present & counted
            self.coverage = np.where(present, np.maximum(coverage, LEAST_COVERAGE), 0)
            if counted is not None:
                self.data.scale(counted)

        self.pieces, self.splits = np.empty(0, dtype=int), problem.splits(level)
        self.places: tuple[Array, ...] = (self.pieces,) * ndim
        self.piece_sums = np.empty((0, self.layout.n_sums))
        if self.splits:
            self._take_pieces(counted)
        self.whole = self.whole or bool(self.coverage.min() >= WHOLE and not len(self.pieces))
        self.parts: tuple[Array, Array] | None = None
        if stage.aids.loose is not None:
            self._steady_loose_parts()

    @property
    def weight(self) -> Array:
        return self.data.weight

    def _data(self, sheet: int) -> CellData:
        stage, data = self.stage, CellData(self.stage, self.frame, sheet)
        if stage.level == 0 and stage.aids.border:
            self._soften_along_border(data)
        if stage.aids.lines:
            stiffness = stage.problem.smoothing * (1 + stage.problem.tension)
            weight = LINE_WEIGHT * max(stage.aids.typical_weight, stiffness)
            lines = stage.aids.lines[stage.level].window(self.frame.low, self.frame.high, sheet)
            data.sums[...] += weight * lines
        return data

    def _soften_along_border(self, data: CellData) -> None:
        """Weigh data as the next level does, in the cells where that has some of the B-splines.

        The other B-splines would swing widely to reach such data, and the cycles would diverge.
        """
        problem, low, reach = self.stage.problem, self.frame.low, self.grid.degree
        size, shared = problem.tiling.size, np.zeros(self.frame.cells, dtype=bool)
        around = shifted(low, -reach), shifted(self.frame.high, reach)
        for tile in self.stage.aids.border.intersection(product(*problem.tiling.spans(0, *around))):
            first = tuple([t * size - reach for t in tile])
            shared[box_slices(first, shifted(first, size + 2 * reach), low)] = True
        if shared.any():
            data.scale(1 / (1 + problem.softness(1) * data.weight * shared))

    def _take_pieces(self, counted: Array | None) -> None:
        """Move the cells that carry split B-splines out of the box, and into a list."""
        assert self.splits is not None
        splits, low = self.splits, self.frame.low
        pieces = splits.pieces_in(low, self.frame.high)
        if counted is not None:
            pieces = pieces[counted[tuple((splits.cells[pieces] - low).T)]]
        if not len(pieces):
            return
        cells, sheets = splits.cells[pieces] - low, splits.sheets[pieces]
        self.pieces, self.places = pieces, tuple(cells.T)
        self.piece_sums = self.data.sums[self.places]
        for sheet in range(1, sheets.max(initial=0) + 1):
            sums = self._data(sheet).sums
            self.piece_sums[sheets == sheet] = sums[tuple(cells[sheets == sheet].T)]
        self.data.sums[self.places] = self.coverage[self.places] = 0

    def _steady_loose_parts(self) -> None:
        """Find the part of each cell and piece, and give the parts without data level sums."""
        stage, frame, loose = self.stage, self.frame, self.stage.aids.loose
        assert loose is not None
        parts, piece_parts = np.zeros(frame.cells, dtype=int), self.pieces
        if division := stage.problem.division:
            parts = division[stage.level].cuts.window(frame.low, frame.high)[1]
            parts[self.coverage == 0] = WATER
            piece_parts = division[stage.level].parts[self.pieces]
        for own in (parts, piece_parts):
            if (empty := (own != WATER) & loose.empty[own]).any():
                sums = self.data.sums if own is parts else self.piece_sums
                level_sums = self.layout.even_sums(loose.levels[own[empty]])
                sums[empty] = stage.aids.typical_weight * level_sums
        if loose.tension[parts[parts != WATER]].any() or loose.tension[piece_parts].any():
            self.parts = parts, piece_parts

    def fade_data(self, inner: tuple[slice, ...], factor: float) -> None:
        """Scale the data by ``factor`` for each cell that they lie beyond the ``inner`` ones."""
        lines = []
        for part, count in zip(inner, self.frame.cells, strict=True):
            rows = np.arange(count)
            lines.append(
                factor ** np.maximum(np.maximum(part.start - rows, rows + 1 - part.stop), 0)
            )
        self.data.scale(scales := reduce(np.multiply.outer, lines))
        self.piece_sums *= scales[self.places][:, None]

    def piece_unknowns(self) -> Array:
        assert self.splits is not None
        splits, pieces = self.splits, self.pieces
        return self.frame.unknowns_of(splits.cells[pieces], splits.copies[pieces])

    def reached(self) -> Array:
        """Which unknowns have some of the domain in their support."""
        reached = np.zeros(self.frame.size, dtype=bool)
        self.frame.box(reached)[...] = self.whole or touched(self.coverage > 0, self.grid.degree)
        if len(self.pieces):
            reached[self.piece_unknowns()] = True
        return reached

    def _field(self, weight: Array, local: LocalPenalty | None, parts: Array | None) -> Array:
        stage, ndim = self.stage, self.grid.ndim
        tension: Array | float = stage.problem.penalty(stage.level)[1]
        metric, stiffness, more_tension = local or LocalPenalty()
        weight = weight if stiffness is None else weight * stiffness
        tension = tension if more_tension is None else tension + more_tension
        if metric is None and parts is None:
            return stencils.penalty_field(ndim, weight, tension)
        if metric is None:
            metric = np.broadcast_to(np.eye(ndim), (*weight.shape, ndim, ndim))
        tensor = np.asarray(tension)[..., None, None] * metric
        if parts is not None and stage.aids.loose is not None:
            tensor += 4.0**stage.level * stage.aids.loose.tension[parts]
        tensor, metric = (np.moveaxis(a, (-2, -1), (0, 1)) for a in (tensor, metric))
        return stencils.penalty_field(ndim, weight, tensor, np.ascontiguousarray(metric))

    def _penalty(self, smoothing: float) -> Array:
        grid, frame = self.grid, self.frame
        even = self.whole and self.local is None and self.parts is None and grid.uneven is None
        if even:
            tension = self.stage.problem.penalty(self.stage.level)[1]
            return stencils.even_penalty(grid.degree, frame.cells, smoothing, tension)
        field = self._field(smoothing * self.coverage, self.local, self.parts and self.parts[0])
        return stencils.penalty_term(grid, frame.low, field)

    def equations(self, smoothing: float) -> Equations:
        grid, frame = self.grid, self.frame
        stencil, sides = self.data.terms(self._penalty(smoothing) if smoothing else None)
        if len(frame.copies):
            sides = np.pad(sides, ((0, len(frame.copies)), (0, 0)))
        if not (self.splits and len(self.pieces)):
            return Equations(frame, grid.degree, stencil, None, sides)

        weight = smoothing * np.maximum(self.splits.shares[self.pieces], LEAST_COVERAGE)
        local = self.local and self.local.at(self.places)
        field = self._field(weight, local, self.parts and self.parts[1])
        cells, unknowns = self.splits.cells[self.pieces], self.piece_unknowns()
        matrices, piece_sides = stencils.piece_terms(
            grid, cells, self.layout, self.piece_sums, field
        )
        np.add.at(sides, unknowns, piece_sides)
        pieces = _added_up(matrices, unknowns, frame.size)
        return Equations(frame, grid.degree, stencil, pieces, sides)


def _added_up(matrices: Array, unknowns: Array, count: int) -> sparse.csr_array:
    """The sum of small matrices, each on its own unknowns. A product spares sorting the entries."""
    size, starts = unknowns.shape[1], np.arange(unknowns.size + 1)
    columns = np.tile(unknowns, size).ravel()
    rows = sparse.csr_array((matrices.ravel(), columns, size * starts), (unknowns.size, count))
    ones = np.ones(unknowns.size)
    gather = sparse.csc_array((ones, unknowns.ravel(), starts), (count, unknowns.size))
    return gather.tocsr() @ rows
