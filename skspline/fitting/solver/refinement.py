"""The same surface on finer cells, whose coefficients lie closer to it."""

from dataclasses import replace

from skspline.fitting.problem import solve_work
from skspline.fitting.solver.solution import Solution
from skspline.fitting.solver.spaces import Spaces
from skspline.splines.tensor_product.basis import along_axes
from skspline.splines.tensor_product.grid import Grid

# Cells are halved up to this many along the longest side, or until one solve on them takes so many
# floating-point operations, a fraction of a second.
FINE_CELLS = 128
MOST_WORK = 2e10


def refined(solution: Solution) -> Solution | None:
    """One tile of fine cells; None if the grid is too large, uneven or split for that."""
    problem, grid = solution.problem, solution.problem.grid

    def finer(halvings: int) -> Grid:
        cells = tuple(n << halvings for n in grid.cells)
        return Grid(grid.start, grid.step / 2**halvings, cells, grid.degree)

    def affordable(halvings: int) -> bool:
        return solve_work(finer(halvings).coefficients, grid.degree)[0] <= MOST_WORK

    if solution.spaces.sector is not None:
        return None
    if grid.uneven is not None or not affordable(0) or not problem.smoothing or problem.splits(0):
        return None
    halvings = 0
    while max(grid.cells) << halvings < FINE_CELLS and affordable(halvings + 1):
        halvings += 1
    fine, corner = finer(halvings), (0,) * grid.ndim
    values = solution.spaces.hierarchy(solution.stack).window(0, corner, grid.coefficients)
    for level in reversed(range(halvings)):
        own = fine.at_level(level)
        matrices = [own.subdivision(a, 0, n) for a, n in enumerate(own.coefficients)]
        values = along_axes(matrices, values)
    whole = replace(problem, grid=fine, domain=None, tile_size=max(fine.cells))
    stack = [values.reshape(-1, problem.n_outputs)]
    return replace(
        solution, problem=whole, spaces=Spaces(whole, [frozenset([corner])]), stack=stack
    )
