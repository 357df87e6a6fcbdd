"""Draws from the posterior: solves whose right-hand sides have the matrix as their covariance."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from skspline.domains.splitting import MAIN
from skspline.fitting.points.rows import Points
from skspline.fitting.problem import Problem
from skspline.fitting.solver import stencils
from skspline.fitting.solver.cycles import MEMORY, Cycles, add
from skspline.fitting.solver.equations import LEAST_COVERAGE, Cells
from skspline.fitting.solver.frames import Frame
from skspline.fitting.solver.levels import Pyramid
from skspline.fitting.solver.solution import spline_of
from skspline.fitting.solver.workers import Job, Stage
from skspline.fitting.sums.merging import merge
from skspline.splines.tensor_product.spline import TensorSpline
from skspline.support.arrays import Array
from skspline.support.limits import require_memory
from skspline.support.threads import slices

# Draws that are solved together share their factors, within this much memory for the cycles.
MOST_TOGETHER, BATCH_BYTES = 50, 2**30
# Of the least deviation that a draw has anywhere: far below what any number of draws could show.
TOLERANCE = 0.03
# The same as a share of a draw's largest value, and by how much a solve may miss the two.
RELATIVE_TOLERANCE = TOLERANCE / 10
MOST_EXCESS = 10


def simulate(
    problem: Problem, sites: Points, count: int, seed: int, n_jobs: int | None
) -> TensorSpline:
    """``count`` departures from the fit, as the outputs of a spline, for noise 1 at weight 1."""
    if problem.breaklines is not None:  # they hold every draw at no departure
        import shapely

        problem = replace(
            problem, breaklines=shapely.force_3d(shapely.force_2d(problem.breaklines))
        )

    def with_outputs(outputs: int) -> Problem:
        return replace(problem, offset=np.zeros(outputs), amplitude=np.full(outputs, np.inf))

    plan = pyramid_of(with_outputs(1), Points.of(sites.X, np.zeros(sites.size), sites.weight)).plan
    spaces, size = plan.spaces, 8.0 * sum(space.size for space in plan.spaces.levels)
    require_memory(3 * size * count, f"{count:,} simulated surfaces", "Draw fewer at a time.")
    together = int(np.clip(BATCH_BYTES / size / (2 * MEMORY + 4), 1, MOST_TOGETHER))
    tolerance, draws = TOLERANCE / np.sqrt(plan.aids.typical_weight), spaces.zeros(count)
    for batch in slices(count, together):
        own, key = with_outputs(batch.stop - batch.start), (seed, batch.start)
        noise = np.random.default_rng(key).standard_normal((sites.size, own.n_outputs))
        noisy = Points.of(sites.X, noise / np.sqrt(sites.counts)[:, None], sites.weight)
        cycles = Cycles(own, spaces, pyramid_of(own, noisy, n_jobs).workers(own, n_jobs), None)
        zeros = spaces.zeros(own.n_outputs)
        load = cycles.residual(zeros)
        add(load, 1.0, cycles.over_leaves(partial(_penalty_noise, key), zeros, own.n_outputs))
        solved, change = cycles.solve(load, tolerance, relative=RELATIVE_TOLERANCE)
        aim = np.maximum(tolerance, RELATIVE_TOLERANCE * cycles.largest(solved))
        if not (change <= MOST_EXCESS * aim).all():
            raise np.linalg.LinAlgError("The simulations did not converge. Use a larger smoothing.")
        for target, values in zip(draws, solved, strict=True):
            target[:, batch] = values
    return spline_of(spaces, draws, np.zeros(count), (count,), margin=0.0)


def pyramid_of(problem: Problem, points: Points, n_jobs: int | None = 1) -> Pyramid:
    return Pyramid.of(problem, merge([problem.evidence([points], n_jobs)], n_jobs), n_jobs)


def _penalty_noise(key: tuple[int, ...], stage: Stage, job: Job) -> Array:
    """Random loads whose covariance is the penalty on a strip's counted cells."""
    frame = Frame.of_cells(stage.problem, stage.level, job.strip)
    own = Cells(stage, frame, None, job.counted)
    grid, covered = own.grid, own.coverage > 0
    cells, shares = np.argwhere(covered) + frame.low, own.coverage[covered]
    unknowns = frame.unknowns_of(cells, np.array(MAIN))
    if own.splits:
        cells = np.vstack([cells, own.splits.cells[own.pieces]])
        shares = np.append(shares, np.maximum(own.splits.shares[own.pieces], LEAST_COVERAGE))
        unknowns = np.vstack([unknowns, own.piece_unknowns()])
    if not len(cells):
        return np.zeros_like(job.values)

    # On uniform knots all cells have the same matrix.
    unlike = cells[:1] if grid.uneven is None else cells
    smoothing, tension = stage.problem.penalty(stage.level)
    field = stencils.penalty_field(grid.ndim, np.full(len(unlike), smoothing), tension)
    no_data = np.zeros((len(unlike), own.layout.n_sums))
    matrices = stencils.piece_terms(grid, unlike, own.layout, no_data, field)[0]
    values, vectors = np.linalg.eigh(matrices)
    # Rounding must not push on planes, which nothing resists in a gap.
    roots = vectors * np.sqrt(np.where(values > 1e-13 * values.max(), values, 0))[:, None]
    rng = np.random.default_rng((*key, stage.level, *job.strip[0]))
    loads = roots @ rng.standard_normal((*unknowns.shape, job.values.shape[1]))
    weights = np.sqrt(shares).repeat(unknowns.shape[1])
    spread = sparse.csc_array(
        (weights, unknowns.ravel(), np.arange(unknowns.size + 1)), (frame.size, unknowns.size)
    )
    return spread @ loads.reshape(unknowns.size, -1)
