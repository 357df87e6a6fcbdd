"""The inner products of a solution with its data, from the sums on the cells."""

import numpy as np

from skspline.fitting.solver.active_tiles import occupied_tiles
from skspline.fitting.solver.equations import Cells
from skspline.fitting.solver.frames import Frame, Strip, strips
from skspline.fitting.solver.solution import Solution
from skspline.fitting.solver.workers import Job, Stage, Workers
from skspline.support.arrays import Array


def products_with_data(solution: Solution, workers: Workers) -> Array:
    """Y'WS for the values Y and the fit S at the points, both less the problem's offset."""
    problem, finest = solution.problem, solution.spaces.levels[0]
    hierarchy = solution.spaces.hierarchy(solution.stack)

    def job(strip: Strip) -> Job:
        frame = Frame.of_cells(problem, 0, strip)
        if strip[0] in finest.active:
            return Job(strip, solution.stack[0][finest.rows(frame)])
        values = hierarchy.window(0, frame.low, frame.top).reshape(-1, problem.n_outputs)
        return Job(strip, np.pad(values, ((0, len(frame.copies)), (0, 0))))

    occupied = occupied_tiles(problem, solution.occupancy)
    if solution.spaces.sector is not None:
        occupied &= solution.spaces.sector.tiles
    runs = strips(occupied & finest.active, problem.strip) + strips(occupied - finest.active, 1)
    return sum(workers.map(_products, 0, runs, job), np.zeros((problem.n_outputs,) * 2))


def _products(stage: Stage, job: Job) -> Array:
    data_alone = stage._replace(aids=stage.aids._replace(lines=[], loose=None, border=frozenset()))
    cells = Cells(data_alone, Frame.of_cells(stage.problem, 0, job.strip), None)
    return cells.equations(0.0).sides.T @ job.values
