"""Local anisotropy: a metric for the penalty that follows the features of a pilot fit."""

from itertools import combinations_with_replacement

import numpy as np

from skspline.domains.extension import touched
from skspline.fitting.problem import Problem
from skspline.fitting.solver.frames import Frame, strips
from skspline.fitting.solver.occupancy import Occupancy
from skspline.fitting.solver.spaces import RUN_TILES, Spaces, Stack
from skspline.splines.tensor_product.basis import along_axes
from skspline.splines.tensor_product.grid import Index, box_slices, shifted, widened
from skspline.splines.tensor_product.hierarchy import Hierarchy
from skspline.support.arrays import Array
from skspline.support.threads import thread_map

# By dimension, in cells: the width of the Gaussian that averages the pilot's features. It is cut
# off at twice that. A volume has enough cells within fewer.
BLUR = (8, 8, 4, 4)
# The ratio of a metric's axes is bounded, lest the penalty vanish across a straight feature.
MOST_STRETCH = 5
# The metric has its full strength where this share of the cells around is near data. A track
# gives about as much.
FULL_SUPPORT = 0.12


class Metric:
    """Large along features, with determinant 1 on the finest cells; coarser levels average it.

    It follows the *grain*, the local mean of H² + tension ∇s∇s', with H the pilot's Hessian. Away
    from the data, where the pilot knows nothing, it fades to one metric for the whole cloud. That
    is the identity unless the features share a direction.
    """

    def __init__(
        self,
        problem: Problem,
        spaces: Spaces,
        occupancy: Occupancy,
        pilot: Stack,
        n_jobs: int | None,
    ) -> None:
        self.spaces, ndim, finest = spaces, problem.grid.ndim, spaces.levels[0]
        hierarchy = spaces.hierarchy(pilot)
        runs = [Frame.of_cells(problem, 0, strip) for strip in strips(finest.active, RUN_TILES)]
        # A cell's entries are in the row of the coefficient of the same index.
        stretch, near = np.zeros((finest.size, ndim * ndim)), np.zeros(finest.size)

        def measure(frame: Frame) -> None:
            rows = finest.box_rows(frame.low, frame.high)
            grain, near[rows] = _grain(problem, hierarchy, occupancy, frame.low, frame.high)
            stretch[rows] = grain.reshape(*rows.shape, -1)

        thread_map(measure, runs, n_jobs)
        common = (near @ stretch).reshape(ndim, ndim) / max(near.sum(), 1)
        self.common = _metric_along(common)

        def to_departure(frame: Frame) -> None:
            """From a cell's grain to its metric, less the common one."""
            rows = finest.box_rows(frame.low, frame.high).ravel()
            strength = np.minimum(near[rows] / FULL_SUPPORT, 1)[:, None, None] ** 2
            grain = strength * stretch[rows].reshape(-1, ndim, ndim) + (1 - strength) * common
            stretch[rows] = (_metric_along(grain) - self.common).reshape(len(rows), -1)

        thread_map(to_departure, runs, n_jobs)
        self.stretch = [stretch]
        for level in range(spaces.top):
            columns = np.column_stack([self.stretch[level], np.ones(len(self.stretch[level]))])
            totals = spaces.restricted(level, columns)
            self.stretch.append(totals[:, :-1] / np.maximum(totals[:, -1:], 2**ndim))

    def on(self, level: int, frame: Frame) -> Array:
        """The metric (*cells, ndim, ndim) on a frame's cells."""
        ndim, degree = len(frame.low), frame.top[0] - frame.high[0]
        # Averaging centres a cell's row on its middle B-spline, more so with each level.
        shift = round(degree * (1 - 0.5**level))
        low, high = shifted(frame.low, shift), shifted(frame.high, shift)
        stretch = self.stretch[level][self.spaces.levels[level].box_rows(low, high)]
        return stretch.reshape(*frame.cells, ndim, ndim) + self.common


def _grain(
    problem: Problem, pilot: Hierarchy, occupancy: Occupancy, low: Index, high: Index
) -> tuple[Array, Array]:
    """On a box of cells: the local mean of ``_energy``, with trace 1, and the share near data."""
    grid, ndim = problem.grid, problem.grid.ndim
    width, radius = BLUR[ndim - 1], 2 * BLUR[ndim - 1]
    first, last = widened(low, high, radius, grid.cells)
    occupied = occupancy.window(shifted(first, -1), shifted(last, 1))
    support = touched(occupied, 2)[(slice(2, -2),) * ndim].astype(float)
    land = np.ones_like(support) if problem.domain is None else problem.coverage(0, first, last)
    if splits := problem.splits(0):  # the pilot's own coefficients do not describe these cells
        land[tuple((splits.cells[splits.pieces_in(first, last)] - first).T)] = 0

    blurs = []
    for part, size in zip(box_slices(low, high, first), support.shape, strict=True):
        distance = np.arange(part.start, part.stop)[:, None] - np.arange(size)
        blurs.append(np.exp(-0.5 * (distance / width) ** 2) * (abs(distance) <= radius))
    known = support * land
    energy = along_axes(blurs, _energy(problem, pilot, first, last) * known[..., None, None])
    near = along_axes(blurs, known) / along_axes(blurs, np.ones_like(support))
    return energy / (np.trace(energy, axis1=-2, axis2=-1)[..., None, None] + 1e-18), near


def _metric_along(grain: Array) -> Array:
    """The inverse of each grain's square, with determinant 1.

    The square makes up for the pilot, which is isotropic and shows less direction than the data.
    """
    ndim, square = grain.shape[-1], grain @ grain
    # The floor bounds the ratio of the axes, and leaves flat ground isotropic.
    floor = np.einsum("...ii", square)[..., None, None] / (MOST_STRETCH**2 - 1) + 1e-9
    energy = square + floor * np.eye(ndim)
    if ndim == 2:
        a, b, c = energy[..., 0, 0], energy[..., 0, 1], energy[..., 1, 1]
        return np.moveaxis(np.array([[c, -b], [-b, a]]) / np.sqrt(a * c - b * b), (0, 1), (-2, -1))
    return np.linalg.inv(energy) * np.linalg.det(energy)[..., None, None] ** (1 / ndim)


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
