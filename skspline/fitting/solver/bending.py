"""Where a pilot fit bends, and fields on the cells that follow from that."""

from itertools import combinations_with_replacement

import numpy as np

from skspline.domains.extension import touched
from skspline.fitting.problem import Problem
from skspline.fitting.solver.frames import Frame
from skspline.fitting.solver.occupancy import Occupancy
from skspline.fitting.solver.spaces import Spaces
from skspline.splines.tensor_product.basis import along_axes
from skspline.splines.tensor_product.grid import Index, box_slices, shifted, widened
from skspline.splines.tensor_product.hierarchy import Hierarchy
from skspline.support.arrays import Array


class CellField:
    """Columns on the finest cells, which coarser levels average. They are 0 where none is given.

    A cell's entries are in the row of the coefficient of the same index.
    """

    def __init__(self, spaces: Spaces, finest: Array) -> None:
        self.spaces, self.levels = spaces, [finest]
        for level in range(spaces.top):
            columns = np.column_stack([self.levels[level], np.ones(len(self.levels[level]))])
            totals = spaces.restricted(level, columns)
            full = 2**spaces.problem.grid.ndim
            self.levels.append(totals[:, :-1] / np.maximum(totals[:, -1:], full))

    def on(self, level: int, frame: Frame) -> Array:
        """Of shape (*cells, columns)."""
        # Averaging centres a cell's row on its middle B-spline, more so with each level.
        shift = round((frame.top[0] - frame.high[0]) * (1 - 0.5**level))
        low, high = shifted(frame.low, shift), shifted(frame.high, shift)
        return self.levels[level][self.spaces.levels[level].box_rows(low, high)]


def bending_near(
    problem: Problem, pilot: Hierarchy, occupancy: Occupancy, box: tuple[Index, Index], width: float
) -> tuple[Array, Array]:
    """On a box of cells: the local means of ``_energy`` near data, and of being near data.

    They are weighted by a Gaussian of this width, which is cut off at twice that.
    """
    grid, ndim, (low, high), radius = problem.grid, problem.grid.ndim, box, round(2 * width)
    first, last = widened(low, high, radius, grid.cells)
    occupied = occupancy.window(shifted(first, -1), shifted(last, 1))
    support = touched(occupied, 2)[(slice(2, -2),) * ndim].astype(float)
    land = np.ones_like(support) if problem.domain is None else problem.coverage(0, first, last)
    if splits := problem.splits(0):  # the pilot's own coefficients do not describe these cells
        land[tuple((splits.cells[splits.pieces_in(first, last)] - first).T)] = 0

    blurs = []
    for part, size in zip(box_slices(low, high, first), support.shape, strict=True):
        distance = np.arange(part.start, part.stop)[:, None] - np.arange(size)
        blur = np.exp(-0.5 * (distance / width) ** 2) * (abs(distance) <= radius)
        blurs.append(blur / blur.sum(axis=1, keepdims=True))
    known = support * land
    energy = along_axes(blurs, _energy(problem, pilot, first, last) * known[..., None, None])
    return energy, along_axes(blurs, known)


def _energy(problem: Problem, pilot: Hierarchy, low: Index, high: Index) -> Array:
    """H² + tension ∇s∇s' at the centres of a box of cells, summed over the outputs."""
    grid = problem.grid
    ndim, unit = grid.ndim, np.eye(grid.ndim, dtype=int)
    values = pilot.window(0, low, shifted(high, grid.degree)) / problem.amplitude

    def at_centres(order: Array) -> Array:
        rows = [grid.sampling(a, low[a], high[a], (0.5,), int(order[a])) for a in range(ndim)]
        return along_axes(rows, values)

    pairs = list(combinations_with_replacement(range(ndim), 2))
    second = {pair: at_centres(unit[pair[0]] + unit[pair[1]]) for pair in pairs}
    columns = [[second[min(i, k), max(i, k)] for k in range(ndim)] for i in range(ndim)]
    if tension := problem.penalty(0)[1]:
        for i in range(ndim):
            columns[i].append(np.sqrt(tension) * at_centres(unit[i]))
    factors = np.stack([np.concatenate(column, axis=-1) for column in columns])
    return np.einsum("i...k,j...k->...ij", factors, factors)
