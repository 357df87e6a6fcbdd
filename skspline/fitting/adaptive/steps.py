"""Keeping a surface from ringing at steps, such as walls.

B-splines are not negative and sum to one, so a surface whose coefficients lie within the range of
the data near them has no ripple beyond that range. Coefficients are held within it beside a step,
and only by a plateau, since those of a peak must overshoot to reach it.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from skspline.fitting.solver.equations import Cells
from skspline.fitting.solver.frames import Frame, Strip, own_box, strips
from skspline.fitting.solver.solution import Solution
from skspline.fitting.solver.workers import Job, Stage, Workers
from skspline.support.arrays import Array
from skspline.support.deferred import ndimage

# In cells. Ringing falls to a third with each, and so to the noise within half of this.
WIDE = 11
# As a share of the least step: a natural bank is rounded, and its fit passes the data by less.
LEAST_RING = 0.2
# At a step, the data lie on average within this share of their range from one of its ends. For a
# wave it is 0.18, and for a slope 0.25.
MOST_BETWEEN = 0.09
# The search leaves no fewer of the cells occupied, where the data are even.
LEAST_OCCUPIED = 0.15
# A wall bends over this many times as much as the usual cell of its tiles. Rough ground does not.
SHARP = 20
# A plateau is so many cells and this share of those near, within that share of their range.
LEAST_PLATEAU, PLATEAU_SHARE, PLATEAU_DEPTH = 2, 0.12, 0.15


def strips_with_steps(solution: Solution, least_step: float) -> list[Strip]:
    """Those that may have a step of this height, which spares the others a look at their data."""
    problem, finest, sector = solution.problem, solution.spaces.levels[0], solution.spaces.sector
    values = solution.stack[0]

    def bends_sharply(strip: Strip) -> bool:
        box = values[finest.box_rows(*own_box(problem, 0, strip))]
        for axis in (axis for axis in range(box.ndim - 1) if box.shape[axis] > 2):
            bends = abs(np.diff(box, 2, axis))
            if bends.max() > max(least_step / 2, SHARP * np.median(bends.ravel()[::7])):
                return True
        return False

    tiles = finest.active if sector is None else finest.active & sector.tiles
    return list(filter(bends_sharply, strips(tiles, problem.strip)))


def without_ringing(
    solution: Solution, workers: Workers, least_step: float, suspects: list[Strip]
) -> Solution:
    """The same solution if nothing rings in these strips, at a step of at least this height."""
    problem, finest, values = solution.problem, solution.spaces.levels[0], solution.stack[0]

    def job(strip: Strip) -> Job:
        rows = finest.rows(Frame.around(problem, 0, strip))
        return Job(strip, values[rows], free=finest.free[rows])

    results = workers.map(partial(_limited, least_step), 0, suspects, job) if suspects else []
    limited = values.copy() if results else values
    for strip, own in zip(suspects, results, strict=True):
        limited[finest.owned_rows(*own_box(problem, 0, strip))] = own
    if not results or np.array_equal(limited, values):
        return solution
    return replace(solution, stack=[limited, *solution.stack[1:]])


def _limited(least_step: float, stage: Stage, job: Job) -> Array:
    """A strip's own coefficients, cut back beside steps."""
    problem, frame = stage.problem, Frame.around(stage.problem, 0, job.strip)
    data_alone = stage._replace(aids=stage.aids._replace(loose=None))
    cells, ndim, degree = Cells(data_alone, frame, None), problem.grid.ndim, problem.grid.degree
    totals = cells.data.sums @ cells.layout.mean_functionals()
    means = totals[..., ndim:-1] / np.where(totals[..., -1:] > 0, totals[..., -1:], np.nan)
    # Each coefficient gets the place of the cell in the middle of its support.
    padding = [(degree // 2, (degree + 1) // 2)] * ndim
    means = np.pad(means, [*padding, (0, 0)], constant_values=np.nan)

    movable = frame.box(job.free).copy() if job.free is not None else np.ones(frame.shape, bool)
    if len(cells.pieces):  # a fault is a step that the spline can show
        split = np.zeros(frame.cells, dtype=bool)
        split[cells.places] = True
        movable &= ~ndimage.maximum_filter(np.pad(split, padding), WIDE)
    values = job.values.copy()
    for output in range(problem.n_outputs):
        own, coefficients = means[..., output], frame.box(values)[..., output]
        beside = movable & _rings(coefficients, own, least_step)
        # The data under a B-spline bound it best. Where they are too few, those around it do.
        for size in range(degree + 1, WIDE, 2):
            limits, is_known = _limits(own, beside, size, least_step)
            coefficients[beside] = np.clip(coefficients[beside], *limits)
            beside[beside] = ~is_known
    return values[frame.within(*own_box(problem, 0, job.strip))]


def _range(means: Array, size: int) -> tuple[Array, Array]:
    """The least and the greatest mean in the window about each place; crossed if it has none."""
    low = ndimage.minimum_filter(np.where(np.isnan(means), np.inf, means), size, mode="nearest")
    high = ndimage.maximum_filter(np.where(np.isnan(means), -np.inf, means), size, mode="nearest")
    return low, high


def _rings(coefficients: Array, means: Array, least_step: float) -> Array:
    """Around coefficients that pass far beyond the means near them, which lie on two levels."""
    low, high = _range(means, WIDE)
    excess = np.maximum(low - coefficients, coefficients - high)
    rings: Array = (high - low > least_step) & (excess > LEAST_RING * least_step)
    shares = (_windows(means, rings, WIDE) - low[rings, None]) / (high - low)[rings, None]
    between, occupied = np.nansum(0.5 - abs(shares - 0.5), axis=1), (~np.isnan(shares)).sum(axis=1)
    # Tracks and contour lines have gaps between their levels, and not steps.
    is_filled = occupied >= LEAST_OCCUPIED * shares.shape[1]
    rings[rings] = is_filled & (between <= MOST_BETWEEN * occupied)
    return np.asarray(ndimage.maximum_filter(rings, WIDE))


def _windows(means: Array, places: Array, size: int) -> Array:
    """A row of the means about each of some places."""
    padded = np.pad(means, (size // 2, (size - 1) // 2), constant_values=np.nan)
    return sliding_window_view(padded, (size,) * means.ndim)[places].reshape(-1, size**means.ndim)


def _limits(means: Array, places: Array, size: int, least_step: float) -> tuple[Array, Array]:
    """The ends of the means in a window about some places, where those ends are plateaus.

    Also whether that settles each place: both are plateaus, or the window has plenty of data.
    """
    near = _windows(means, places, size)
    ends = np.array([np.fmin.reduce(near, axis=1), np.fmax.reduce(near, axis=1)])
    height, occupied = ends[1] - ends[0], (~np.isnan(near)).sum(axis=1)
    level = (abs(near - ends[:, :, None]) <= PLATEAU_DEPTH * height[:, None]).sum(axis=2)
    is_plateau = level >= np.maximum(PLATEAU_SHARE * occupied, LEAST_PLATEAU)
    is_plateau |= (height < least_step) & (occupied >= LEAST_PLATEAU)  # the step is further off
    is_known = is_plateau.all(axis=0) | (PLATEAU_SHARE * occupied > LEAST_PLATEAU)
    return np.where(is_plateau, ends, [[-np.inf], [np.inf]]), is_known
