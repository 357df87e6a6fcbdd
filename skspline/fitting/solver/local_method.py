"""The paper's method, for ``smoothing=0``: plain local fits by extended B-splines.

With a penalty nothing needs to be tied, since it steadies the outer B-splines.
"""

import numpy as np
from scipy import sparse

from skspline.domains.extension import REACH, Extension, extend, touched
from skspline.domains.shapes import WHOLE
from skspline.fitting.problem import Problem
from skspline.fitting.solver.equations import Cells
from skspline.fitting.solver.frames import own_box
from skspline.fitting.solver.workers import Job
from skspline.splines.tensor_product.basis import along_axes
from skspline.splines.tensor_product.grid import Index, box_slices, shifted, widened
from skspline.splines.tensor_product.hierarchy import Hierarchy
from skspline.support.arrays import Array

# Relative to the mean cell weight: the penalty that settles what the data leave open, and the one
# for coarse levels and for windows whose plain fit is wild.
VANISHING_SMOOTHING = 1e-10
LIGHT_SMOOTHING = 1e-3
# A fit is wild if it strays this many half-ranges from the middle of the values.
WILD = 5.0


def solve(cells: Cells, job: Job, inner: tuple[slice, ...], free: Array) -> tuple[Array, bool]:
    """All unknowns of a window, and whether it had to be smoothed."""
    weight = np.append(cells.weight, cells.layout.weights(cells.piece_sums))
    typical = weight.sum() / max(np.count_nonzero(weight), 1) or 1.0
    start, ties, finest = job.values, None, cells.stage.level == 0
    if finest and not cells.whole and cells.stage.problem.domain is not None:
        free, ties = _tie_outer(cells, inner, free)
        start = start if ties is None else ties @ start
    if not free.any():
        return start, False
    if finest:
        values = _least_squares(cells, start, free, ties, VANISHING_SMOOTHING * typical)
        if _is_tame(cells, job, values):
            return values, False
    equations = cells.equations(LIGHT_SMOOTHING * typical)
    factor = equations.factorise(free, ties)
    values = start + factor.solve(equations.residual(equations.sides, start))
    return values, finest or factor.shifted


def _extension(
    problem: Problem, low: Index, coverage: Array, *, fringe: bool = False
) -> tuple[Extension, Array]:
    """The outer B-splines of a box of cells, and which of its B-splines may be tied.

    Those that share a cell with a split one stay free, lest they be tied to the other shore.
    """
    divided = np.zeros(coverage.shape, dtype=bool)
    if splits := problem.splits(0):
        pieces = splits.pieces_in(low, tuple(np.add(low, coverage.shape)))
        divided[tuple((splits.cells[pieces] - low).T)] = True
    extension = extend(problem.grid, low, coverage * ~divided, fringe=fringe)
    return extension, ~touched(divided, problem.grid.degree)


def _tie_outer(
    cells: Cells, inner: tuple[slice, ...], free: Array
) -> tuple[Array, sparse.csr_array | None]:
    """The unknowns that remain free, and the map that ties the others to them."""
    frame, problem = cells.frame, cells.stage.problem
    corner = tuple(i + part.start for i, part in zip(frame.low, inner, strict=True))
    extension, _ = _extension(problem, corner, cells.coverage[inner])
    if not len(extension.outer):
        return free, None
    wanted = free.copy()
    if len(cells.pieces):
        wanted[cells.piece_unknowns()] = False
    tied, ties = extension.matrix(frame.low, frame.shape, frame.box(wanted))
    if len(frame.copies):
        ties = sparse.block_diag([ties, sparse.eye_array(len(frame.copies))], format="csr")
    return free & ~np.pad(tied, (0, len(frame.copies))), ties


def _least_squares(
    cells: Cells, values: Array, free: Array, ties: sparse.csr_array | None, smoothing: float
) -> Array:
    """The plain fit; where the data leave it open, the smoothest one."""
    data, smoothed = cells.equations(0.0), cells.equations(smoothing)
    factor, amplitude = smoothed.factorise(free, ties), cells.stage.problem.amplitude
    # Refining against the data alone takes the penalty's bias out again.
    previous = np.inf
    for step, equations in enumerate([smoothed] + [data] * 30):
        change = factor.solve(equations.residual(data.sides, values))
        values, size = values + change, abs(change / amplitude).max()
        if size < 1e-14 or (step > 2 and size > 0.8 * previous):
            break
        previous = size
    return values


def _is_tame(cells: Cells, job: Job, values: Array) -> bool:
    grid, frame, problem = cells.grid, cells.frame, cells.stage.problem
    probes = [
        grid.sampling(a, frame.low[a], frame.high[a], (0.03, 0.5, 0.97), 0)
        for a in range(grid.ndim)
    ]
    size = abs(along_axes(probes, frame.box(values)) / problem.amplitude)
    size = size.reshape(*(n for count in frame.cells for n in (count, 3)), -1)
    size = size.max(axis=(*range(1, 2 * grid.ndim, 2), -1))
    low, high = own_box(problem, 0, job.strip)
    own = box_slices(shifted(low, -grid.degree), high, frame.low)
    judged = (cells.coverage >= min(WHOLE, cells.coverage.max())) & (cells.coverage > 0)
    if cells.splits and len(cells.pieces):
        splits, pieces = cells.splits, cells.pieces
        anchors = grid.indices(splits.anchors[pieces])
        basis = grid.basis(anchors, splits.cells[pieces])
        middles = np.einsum("nb,nbo->no", basis, values[cells.piece_unknowns()])
        size[cells.places], judged[cells.places] = 0, True
        np.maximum.at(size, cells.places, abs(middles / problem.amplitude).max(axis=1))
    return bool((size[own][judged[own]] <= WILD).all())


def extend_tile(problem: Problem, hierarchy: Hierarchy, tile: Index) -> Array:
    """The second stage: a tile's outer coefficients, from the joined inner ones."""
    assert problem.domain is not None
    grid, degree = problem.grid, problem.grid.degree
    own = problem.tiling.box(0, tile)
    low, high = widened(shifted(own[0], -degree), own[1], REACH + 1, grid.cells)
    coverage = problem.coverage(0, low, high)
    if coverage.min() >= WHOLE:
        return hierarchy.tiles[0, tile]
    values = hierarchy.window(0, low, shifted(high, degree))
    extension, wanted = _extension(problem, low, coverage, fringe=problem.domain.probed)
    _, ties = extension.matrix(low, values.shape[:-1], wanted)
    values = (ties @ values.reshape(-1, problem.n_outputs)).reshape(values.shape)
    return values[box_slices(*own, low)].copy()
