"""The coefficients of a finished solve, and the spline that they make."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skspline.fitting.problem import Problem
from skspline.fitting.solver.bounds import clip
from skspline.fitting.solver.local_method import extend_tile
from skspline.fitting.solver.occupancy import Occupancy
from skspline.fitting.solver.spaces import Spaces, Stack
from skspline.splines.tensor_product.patches import Patches
from skspline.splines.tensor_product.spline import MARGIN, TensorSpline
from skspline.support.arrays import Array
from skspline.support.threads import thread_map

# As a share of the size of the values: coefficients stay this far within a limit, so that rounding
# cannot carry the surface past it.
ROUNDING = 1e-13


@dataclass(frozen=True)
class Solution:
    """The joined tiles of one fit."""

    problem: Problem
    spaces: Spaces
    stack: Stack
    occupancy: Occupancy
    n_fallbacks: int = 0
    shortfall: float = 0.0  # the last change, as a share of the half-range, if the cycles stalled
    n_empty_parts: int = 0
    pressed: bool = False  # whether the limits changed the fit

    def recombined(self, matrix: Array, problem: Problem) -> "Solution":
        """The solution of a problem whose outputs are these times a matrix."""
        shift = self.problem.offset @ matrix - problem.offset
        return replace(self, problem=problem, stack=[own @ matrix + shift for own in self.stack])

    def of_outputs(self, outputs: Sequence[int]) -> "Solution":
        own, problem = list(outputs), self.problem
        limits = None if problem.limits is None else problem.limits[:, own]
        problem = replace(
            problem, offset=problem.offset[own], amplitude=problem.amplitude[own], limits=limits
        )
        return replace(self, problem=problem, stack=[level.take(own, 1) for level in self.stack])

    def spline(self, value_shape: tuple[int, ...], n_jobs: int | None = 1) -> TensorSpline:
        """The second stage: extend the inner coefficients, and lay all out for evaluation."""
        problem, spaces, stack = self.problem, self.spaces, self.stack
        extended = problem.domain is not None and not problem.smoothing
        if extended or problem.limits is not None:
            stack = [values.copy() for values in stack]
        if extended:
            finest, inner = spaces.levels[0], spaces.hierarchy(self.stack)
            tiles = sorted(finest.active)
            outer = thread_map(lambda tile: extend_tile(problem, inner, tile), tiles, n_jobs)
            for tile, values in zip(tiles, outer, strict=True):
                finest.tile_values(tile, stack[0])[...] = values
        if problem.limits is not None:
            clip(spaces, stack, _inner_limits(problem) - problem.offset)
        margin = MARGIN if problem.limits is None else 0.0
        return spline_of(spaces, stack, problem.offset, value_shape, margin)


def spline_of(
    spaces: Spaces, stack: Stack, offset: Array, value_shape: tuple[int, ...], margin: float
) -> TensorSpline:
    """The spline ``stack + offset``."""
    finest, patches = spaces.levels[0], None
    if splits := finest.splits:
        values = stack[0][finest.piece_rows(splits.cells, splits.copies)]
        patches = Patches(splits.map, values + offset)
    return TensorSpline.of_hierarchy(spaces.hierarchy(stack), offset, value_shape, patches, margin)


def _inner_limits(problem: Problem) -> Array:
    assert problem.limits is not None
    sizes = np.abs(np.nan_to_num(problem.limits, posinf=0, neginf=0)).max(axis=0)
    slack = ROUNDING * (sizes + abs(problem.offset) + problem.amplitude)
    return problem.limits + np.outer(
        [1, -1], np.minimum(slack, np.diff(problem.limits, axis=0) / 2)
    )
