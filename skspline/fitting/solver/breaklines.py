"""Breaklines as data: heights close along both sides of a fault."""

from dataclasses import replace

import numpy as np

from skspline.fitting.problem import Problem
from skspline.fitting.sums.cell_sums import Evidence
from skspline.splines.tensor_product.sector import TILE_BITS, Sector
from skspline.support.arrays import Array, ranges
from skspline.support.deferred import shapely

# Enough to fix the trace of a cubic in every cell that a line crosses.
SAMPLES_PER_CELL = 8
# In cells: far above rounding, and far below anything that shows.
SIDE_STEP = 1e-5
# Of a cell's length of line, over the data and the penalty of a cell. Much more makes the surface
# swing wherever the line bends within a cell.
LINE_WEIGHT = 1000.0


def line_evidence(problem: Problem, seen: Sector | None = None) -> list[Evidence]:
    """For each level, the evidence of the breaklines with weight 1 to a finest cell's length.

    If only some tiles are ``seen``, it is that of the lines on them.
    """
    if problem.breaklines is None:
        return []
    grid, plain = problem.grid, replace(problem, weighting="uniform")
    vertices, line = shapely.get_coordinates(
        shapely.get_parts(problem.breaklines), include_z=True, return_index=True
    )
    vertices[:, :2] = (vertices[:, :2] - grid.start) / grid.step
    starts, steps = vertices[:-1][np.diff(line) == 0], np.diff(vertices, axis=0)[np.diff(line) == 0]
    starts, steps = _clipped(starts, steps, np.array(grid.cells))
    if seen is not None:
        ends = np.sort([starts[:, :2], (starts + steps)[:, :2]], axis=0) / 2**TILE_BITS
        near = ((ends[1] >= seen.low) & (ends[0] <= seen.high)).all(axis=1)
        starts, steps = starts[near], steps[near]
    lengths = np.hypot(steps[:, 0], steps[:, 1])
    counts = np.ceil(lengths * SAMPLES_PER_CELL).astype(int)
    own = np.repeat(np.arange(len(counts)), counts)
    along = (ranges(0, counts) + 0.5) / counts[own]
    samples = starts[own] + along[:, None] * steps[own]
    aside = SIDE_STEP * steps[own][:, [1, 0, 2]] * (1, -1, 0) / lengths[own, None]
    samples = np.vstack([samples + aside, samples - aside])
    weight = np.tile(lengths[own] / counts[own], 2)
    if problem.domain is not None:
        inside = problem.domain.contains(grid.start + samples[:, :2] * grid.step)
        samples, weight = samples[inside], weight[inside]
    if seen is not None:
        inside = seen.holds(samples[:, :2].astype(int) >> TILE_BITS)
        samples, weight = samples[inside], weight[inside]

    evidence, heights = [], samples[:, 2:].repeat(problem.n_outputs, axis=1)
    for level in range(problem.tiling.top + 1):
        indices = grid.at_level(level).indices(samples[:, :2] / 2**level)
        placed = plain.place(level, (indices, np.zeros(2), np.ones(2)), heights, weight)
        evidence.append(Evidence.of_points(plain.layout(level), [placed], problem.offset))
    return evidence


def _clipped(starts: Array, steps: Array, ends: Array) -> tuple[Array, Array]:
    """The parts of segments (x, y, height) that lie between 0 and ``ends``."""
    with np.errstate(divide="ignore", invalid="ignore"):
        crossings = (np.array([0 * ends, ends])[:, None] - starts[:, :2]) / steps[:, :2]
    first = np.fmax.reduce(crossings.min(axis=0), axis=1, initial=0)
    last = np.fmin.reduce(crossings.max(axis=0), axis=1, initial=1)
    kept = last > first
    return starts[kept] + first[kept, None] * steps[kept], (last - first)[kept, None] * steps[kept]
