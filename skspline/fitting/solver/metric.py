"""Local anisotropy: a metric for the penalty that follows the features of a pilot fit."""

import numpy as np

from skspline.fitting.problem import Problem
from skspline.fitting.solver.bending import CellField, bending_near
from skspline.fitting.solver.frames import Frame, strips
from skspline.fitting.solver.occupancy import Occupancy
from skspline.fitting.solver.spaces import RUN_TILES, Spaces, Stack
from skspline.splines.tensor_product.grid import Index
from skspline.splines.tensor_product.hierarchy import Hierarchy
from skspline.support.arrays import Array
from skspline.support.threads import thread_map

# By dimension, in cells: the width of the Gaussian that averages the pilot's features.
# A volume has enough cells within fewer.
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

    stiffening = MOST_STRETCH

    def __init__(
        self,
        problem: Problem,
        spaces: Spaces,
        occupancy: Occupancy,
        pilot: Stack,
        n_jobs: int | None,
    ) -> None:
        ndim, finest = problem.grid.ndim, spaces.levels[0]
        hierarchy = spaces.hierarchy(pilot)
        runs = [Frame.of_cells(problem, 0, strip) for strip in strips(finest.active, RUN_TILES)]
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
        self.stretch = CellField(spaces, stretch)

    def on(self, level: int, frame: Frame) -> Array:
        """The metric (*cells, ndim, ndim) on a frame's cells."""
        return self.stretch.on(level, frame).reshape(*frame.cells, *self.common.shape) + self.common


def _grain(
    problem: Problem, pilot: Hierarchy, occupancy: Occupancy, low: Index, high: Index
) -> tuple[Array, Array]:
    """On a box of cells: the local mean of the bending, with trace 1, and the share near data."""
    energy, near = bending_near(problem, pilot, occupancy, (low, high), BLUR[len(low) - 1])
    return energy / (np.trace(energy, axis1=-2, axis2=-1)[..., None, None] + 1e-20), near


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
