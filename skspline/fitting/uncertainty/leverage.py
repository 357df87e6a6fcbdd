"""The posterior variance b'A⁻¹b of the surface, for noise of variance 1 at weight 1.

On the coarsest level, which for a small fit is the only one, it is exact. That level settles what
wide gaps, edges and shores do. Each finer level then adds the variance of its own detail, and takes
back what its data explain, coefficient by coefficient. Nothing is random and nothing is solved
in tiles, so the map has neither speckle nor outlines.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from skspline.domains.splitting import MAIN
from skspline.fitting.problem import Problem
from skspline.fitting.solver.cycles import Cycles
from skspline.fitting.solver.equations import Cells
from skspline.fitting.solver.frames import Frame
from skspline.fitting.solver.levels import Pyramid
from skspline.fitting.solver.solution import spline_of
from skspline.fitting.solver.spaces import Spaces, Stack
from skspline.fitting.solver.workers import Aids, Job, Shelf, Stage, Threads
from skspline.fitting.uncertainty.inverse import quadratic_forms
from skspline.splines.tensor_product.grid import Grid
from skspline.splines.tensor_product.spline import TensorSpline
from skspline.support.arrays import Array, mesh

# By dimension: a fit with fewer cells along its longest side has its variance held on finer ones,
# since that changes within a cell.
LEAST_CELLS = (128, 32, 8, 4)
# The weight that stands for none, in parts of the domain without data.
NO_WEIGHT = 1e-9
# The variance of a level's detail, over the integral of the prior's spectrum across its octave.
# With this factor the result is centred on the exact one, for tracks, clusters and even clouds.
DETAIL = 2.0
# Wave numbers along each axis in that integral. An even count puts none on the octave's edge.
WAVES = 12


def leverage(problem: Problem, pyramid: Pyramid, n_jobs: int | None = 1) -> TensorSpline:
    """The variance as a spline. ``problem`` must have some smoothing."""
    spaces, top = pyramid.plan.spaces, pyramid.plan.spaces.top
    aids = pyramid.plan.aids._replace(typical_weight=NO_WEIGHT * problem.smoothing)
    stage = Stage(problem, aids, top, pyramid.evidence[top], Shelf())
    if top == 0:
        held = _on_finer_cells(problem, spaces)
        stack = [_exact(stage, held.problem, 0)]
    else:
        held, information = spaces, _information(problem, pyramid, aids, n_jobs)
        stack = _with_detail(problem, spaces, _exact(stage, problem, top), information)
    return spline_of(held, stack, np.zeros(1), (), margin=0.0)


def _on_finer_cells(problem: Problem, spaces: Spaces) -> Spaces:
    grid = problem.grid
    parts = -(-LEAST_CELLS[grid.ndim - 1] // max(grid.cells))
    if parts == 1 or grid.uneven is not None:
        return spaces
    fine = Grid(grid.start, grid.step / parts, tuple(n * parts for n in grid.cells), grid.degree)
    whole = replace(problem, grid=fine, tile_size=max(fine.cells))
    return Spaces(whole, [frozenset([(0,) * grid.ndim])])


def _b_splines(problem: Problem, level: int, points: Array) -> tuple[Frame, Array, Array]:
    """A level's one frame, and the unknowns and the values of the B-splines at some points."""
    grid, splits = problem.grid.at_level(level), problem.splits(level)
    frame = Frame(problem, level, (0,) * grid.ndim, grid.cells)
    indices = grid.indices((points - grid.start) / (grid.step * 2**level))
    cells, copies = np.minimum(indices, np.subtract(grid.cells, 1)).astype(int), np.array(MAIN)
    if splits:
        cells, copies = splits.copies_at(indices)
    return frame, frame.unknowns_of(cells, copies), grid.basis(indices, cells)


def _exact(stage: Stage, holder: Problem, level: int) -> Array:
    """The stage's variance as coefficients of the holder's level: means over their supports."""
    grid = holder.grid.at_level(level)
    cells = mesh([np.arange(n) for n in grid.cells])
    land = holder.coverage(level, (0,) * grid.ndim, grid.cells).ravel() > 0
    units = grid.units(cells[land if land.any() else slice(None)] + 0.5)
    if splits := holder.splits(level):
        units = np.vstack([units, splits.anchors])
    probes = grid.start + units * grid.step * 2**level

    frame, unknowns, basis = _b_splines(stage.problem, stage.level, probes)
    own, smoothing = Cells(stage, frame, None), stage.problem.penalty(stage.level)[0]
    factor = own.equations(smoothing).factorise(own.reached())
    deviations = np.sqrt(np.maximum(quadratic_forms(factor, frame.size, unknowns, basis), 0))

    frame, unknowns, basis = _b_splines(holder, level, probes)
    # Squared, the B-splines blur less.
    starts = np.arange(len(probes) + 1) * basis.shape[1]
    averaging = sparse.csr_array(
        (basis.ravel() ** 2, unknowns.ravel(), starts), (len(probes), frame.size)
    ).T
    totals, weights = averaging @ deviations, averaging @ np.ones(len(probes))
    # Off the land nothing is known.
    means = np.where(weights > 0, totals / np.maximum(weights, 1e-300), deviations.max())
    return means[:, None] ** 2


def _weight_on_b_splines(stage: Stage, job: Job) -> Array:
    frame = Frame.of_cells(stage.problem, stage.level, job.strip)
    data = Cells(stage, frame, None, job.counted).equations(0.0)
    return data.residual(np.zeros_like(job.values), -np.ones_like(job.values))


def _information(problem: Problem, pyramid: Pyramid, aids: Aids, n_jobs: int | None) -> Stack:
    """The weight of the data that each level holds itself, shared among its B-splines."""
    spaces = pyramid.plan.spaces
    cycles = Cycles(problem, spaces, Threads(problem, aids, pyramid.evidence, n_jobs), None)
    return cycles.over_leaves(_weight_on_b_splines, spaces.zeros(1), 1)


def _detail(problem: Problem, level: int) -> float:
    """The prior variance of the waves that a level can show and the next cannot."""
    smoothing, tension = problem.penalty(level)
    waves = mesh([(np.arange(WAVES) + 0.5) * np.pi / WAVES] * problem.grid.ndim)
    squares = (waves**2).sum(axis=1)
    own = waves.max(axis=1) > np.pi / 2
    return DETAIL * float(np.mean(own / (smoothing * squares * (squares + tension))))


def _with_detail(problem: Problem, spaces: Spaces, top: Array, information: Stack) -> Stack:
    """A Kalman filter from the finest level up, and its smoother down again."""
    details = [_detail(problem, level) for level in range(spaces.top)]
    unexplained = []
    for level, detail in enumerate(details):
        unexplained.append(1 / (1 + detail * np.maximum(information[level], 0)))
        information[level + 1] += spaces.restricted(level, information[level] * unexplained[level])
    variances = [top]
    for level in reversed(range(spaces.top)):
        coarse, share = spaces.subdivided(level, variances[0]), unexplained[level]
        variances.insert(0, share**2 * coarse + share * details[level])
    # Where the finer levels are not held they have no data, and their detail is all unknown.
    stack = [own + sum(details[:level]) for level, own in enumerate(variances)]
    spaces.join(stack)
    return stack
