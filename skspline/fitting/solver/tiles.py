"""The coefficients of tiles: solved in strips from their windows, then extended over the edge."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import ndimage

from skspline._arrays import Array
from skspline.domains.extension import REACH, extend, touched
from skspline.domains.shapes import WHOLE
from skspline.fitting.problem import Problem
from skspline.fitting.solver.window import Stage, Window
from skspline.splines.tensor_product.grid import Index, box_slices
from skspline.splines.tensor_product.hierarchy import Hierarchy

# A tile's coefficients, and whether its problem had to be altered to be solved.
Solved = tuple[Array, bool]


def strips(problem: Problem, tiles: Iterable[Index]) -> list[list[Index]]:
    """Runs of neighbours along the first axis, each within one multiple of ``problem.strip``."""
    runs: list[list[Index]] = []
    for tile in sorted(tiles, key=lambda tile: (tile[0] // problem.strip, tile[1:], tile[0])):
        if runs and tile[0] % problem.strip and runs[-1][-1] == (tile[0] - 1, *tile[1:]):
            runs[-1].append(tile)
        else:
            runs.append([tile])
    return runs


def solve_strip(stage: Stage, strip: Sequence[Index]) -> list[Solved]:
    """Solve the tiles as one, unless data are dense around only some of them."""
    problem, level = stage.problem, stage.level
    is_top, smoothed = level == problem.tiling.top, problem.smoothing > 0
    window = Window(stage, strip)

    def treatment(tile: Index) -> str:
        if is_top:
            return "attached"
        if level == 1 and smoothed and window.is_dense(tile, 1):
            # The finest level will owe so little to this one that the next serves as well.
            return "skipped"
        # In more dimensions the margin is too thin to spare the data of the rim.
        if (level == 0 and not smoothed) or (problem.grid.ndim <= 2 and window.is_dense(tile, 2)):
            return "detached"
        return "attached"

    treatments = set(map(treatment, strip))
    if len(treatments) > 1:
        return [solved for tile in strip for solved in solve_strip(stage, [tile])]
    if "skipped" in treatments:
        values, low, altered = stage.guess.window(level, *window.own), window.own[0], False
    else:
        window.detached, low = "detached" in treatments, window.low
        values, altered = window.solve() if window.assemble() else (window.start, False)
        if is_top and window.cut:
            _fill_outside(window, values)
    boxes = (problem.tiling.box(level, tile) for tile in strip)
    return [(values[box_slices(*box, low)].copy(), altered) for box in boxes]


def _fill_outside(window: Window, values: Array) -> None:
    """Outside the domain, repeat the nearest coefficient that was fitted."""
    unfitted = ~touched(window.coverage > 0, window.grid.degree)
    nearest = ndimage.distance_transform_edt(
        ~window.free, return_distances=False, return_indices=True
    )
    values[unfitted] = values[tuple(nearest)][unfitted]


def extend_tile(problem: Problem, hierarchy: Hierarchy, tile: Index) -> Array:
    """The second stage: a tile's outer coefficients, from the joined inner ones."""
    assert problem.domain is not None
    grid, degree = problem.grid, problem.grid.degree
    own = problem.tiling.box(0, tile)
    low = tuple(max(i - degree - REACH - 1, 0) for i in own[0])
    high = tuple(min(j + REACH + 1, n) for j, n in zip(own[1], grid.cells, strict=True))
    coverage = problem.coverage(0, low, high)
    if coverage.min() >= WHOLE:
        return hierarchy.tiles[0, tile]
    values = hierarchy.window(0, low, tuple(j + degree for j in high))
    extension = extend(grid, low, coverage, fringe=problem.domain.probed)
    _, ties = extension.matrix(low, values.shape[:-1], np.ones(values.shape[:-1], dtype=bool))
    values = (ties @ values.reshape(-1, problem.n_outputs)).reshape(values.shape)
    return values[box_slices(*own, low)].copy()
