"""A penalty that is heavy where a pilot fit is calm, and light where it bends sharply."""

import numpy as np

from skspline.fitting.solver.bending import CellField, bending_near
from skspline.fitting.solver.frames import Frame, strips
from skspline.fitting.solver.occupancy import Occupancy
from skspline.fitting.solver.solution import Solution
from skspline.fitting.solver.spaces import RUN_TILES
from skspline.support.arrays import Array
from skspline.support.threads import thread_map

# In cells: about the width of a step in the pilot.
BLUR = 1.5
# The least factor on the smoothing. Below it a wall rings more.
LEAST_STIFFNESS = 0.35
# The usual bending counts as this share of the cells around. So the factor fades to 1 in gaps, and
# has a limit on calm ground, beyond which the cycles would slow down for no gain.
PRIOR_SHARE = 0.05


def local_bending(pilot: Solution, occupancy: Occupancy, n_jobs: int | None) -> tuple[Array, Array]:
    """For each finest cell, the mean penalty of the cells near data around it, and their share.

    The penalty is that for a smoothing of 1, in the values' units.
    """
    problem, finest = pilot.problem, pilot.spaces.levels[0]
    hierarchy = pilot.spaces.hierarchy(pilot.stack)
    bending, near = np.zeros((2, finest.size))

    def measure(frame: Frame) -> None:
        rows = finest.box_rows(frame.low, frame.high)
        energy, share = bending_near(problem, hierarchy, occupancy, (frame.low, frame.high), BLUR)
        bending[rows] = np.trace(energy, axis1=-2, axis2=-1) / np.maximum(share, 1e-9)
        near[rows] = share

    runs = [Frame.of_cells(problem, 0, strip) for strip in strips(finest.active, RUN_TILES)]
    thread_map(measure, runs, n_jobs)
    return bending * np.mean(problem.amplitude**2), near


class Stiffness:
    """The factor on the smoothing: the ``usual`` bending over the pilot's own, within limits."""

    stiffening = 1 + 1 / PRIOR_SHARE

    def __init__(
        self, pilot: Solution, occupancy: Occupancy, usual: float, n_jobs: int | None
    ) -> None:
        bending, near = local_bending(pilot, occupancy, n_jobs)
        relative = (near * bending / usual + PRIOR_SHARE) / (near + PRIOR_SHARE)
        factor = np.maximum(1 / relative, LEAST_STIFFNESS)
        self.logarithm = CellField(pilot.spaces, np.log(factor)[:, None])

    def on(self, level: int, frame: Frame) -> Array:
        return np.exp(self.logarithm.on(level, frame)[..., 0])
