"""The posterior variance b'A⁻¹b of the surface, for noise of variance 1 at weight 1.

On the coarsest level, which for a small fit is the only one, it is exact. That level settles what
wide gaps, edges and shores do. Each finer level then adds the variance of its own detail, and takes
back what its data explain, coefficient by coefficient. Nothing is random and nothing is solved
in tiles, so the map has neither speckle nor outlines.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from skspline.domains.splitting import MAIN
from skspline.fitting.problem import Problem
from skspline.fitting.sectors.summed import Summed
from skspline.fitting.solver.cycles import Cycles
from skspline.fitting.solver.equations import Cells
from skspline.fitting.solver.frames import Frame, Strip
from skspline.fitting.solver.levels import Plan
from skspline.fitting.solver.solution import Solution
from skspline.fitting.solver.spaces import Spaces, Stack
from skspline.fitting.solver.workers import Job, Stage, Workers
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


def leverage(summed: Summed) -> TensorSpline:
    """The variance as a spline. The problem must have some smoothing."""
    return summed.solve(_variance, of_one_output(summed.problem)).spline((), margin=0.0)


def of_one_output(problem: Problem) -> Problem:
    return replace(problem, offset=np.zeros(1), amplitude=np.ones(1), limits=None)


def _variance(plan: Plan, workers: Workers, _: int | None) -> Solution:
    problem, spaces, top = plan.problem, plan.spaces, plan.spaces.top
    held = spaces if top else _on_finer_cells(problem, spaces)
    whole: Strip = ((0,) * problem.grid.ndim,)
    job = partial(Job, values=np.empty(0))
    stack = workers.map(partial(_exact, held.problem.grid), top, [whole], job)
    if top:
        cycles = Cycles(problem, spaces, workers, None)
        information = cycles.over_leaves(_weight_on_b_splines, spaces.zeros(1), 1)
        stack = _with_detail(problem, spaces, stack[0], information)
    return Solution(of_one_output(held.problem), held, stack, plan.data)


def _weightless_where_empty(stage: Stage) -> Stage:
    aids = stage.aids._replace(typical_weight=NO_WEIGHT * stage.problem.smoothing)
    return stage._replace(aids=aids)


def _on_finer_cells(problem: Problem, spaces: Spaces) -> Spaces:
    grid = problem.grid
    parts = -(-LEAST_CELLS[grid.ndim - 1] // max(grid.cells))
    if parts == 1 or grid.uneven is not None:
        return spaces
    fine = Grid(grid.start, grid.step / parts, tuple(n * parts for n in grid.cells), grid.degree)
    return Spaces(_in_one_tile(problem, fine), [frozenset([(0,) * grid.ndim])])


def _in_one_tile(problem: Problem, grid: Grid) -> Problem:
    return replace(problem, grid=grid, tile_size=max(grid.cells))


def _b_splines(problem: Problem, level: int, points: Array) -> tuple[Frame, Array, Array]:
    """A level's one frame, and the unknowns and the values of the B-splines at some points."""
    grid, splits = problem.grid.at_level(level), problem.splits(level)
    frame = Frame(problem, level, (0,) * grid.ndim, grid.cells)
    indices = grid.indices((points - grid.start) / (grid.step * 2**level))
    cells, copies = np.minimum(indices, np.subtract(grid.cells, 1)).astype(int), np.array(MAIN)
    if splits:
        cells, copies = splits.copies_at(indices)
    return frame, frame.unknowns_of(cells, copies), grid.basis(indices, cells)


def _exact(held: Grid, stage: Stage, _: Job) -> Array:
    """The top level's variance as its coefficients on a grid: means over their supports."""
    stage, holder, level = _weightless_where_empty(stage), stage.problem, stage.level
    if held.cells != holder.grid.cells:
        holder = _in_one_tile(holder, held)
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
    """The weight of the data that a level holds itself, shared among its B-splines."""
    frame = Frame.of_cells(stage.problem, stage.level, job.strip)
    data = Cells(_weightless_where_empty(stage), frame, None, job.counted).equations(0.0)
    return data.residual(np.zeros_like(job.values), -np.ones_like(job.values))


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
