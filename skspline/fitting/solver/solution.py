"""The coefficients of a finished solve, and the spline that they make."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from skspline.fitting.problem import Problem
from skspline.fitting.solver.bounds import clip
from skspline.fitting.solver.local_method import extend_tile
from skspline.fitting.solver.occupancy import Occupancy
from skspline.fitting.solver.spaces import Spaces, Stack
from skspline.splines.nesting import part_of, prefixed
from skspline.splines.tensor_product.patches import Patches
from skspline.splines.tensor_product.sector import TILE_BITS, Sector
from skspline.splines.tensor_product.spline import MARGIN, TensorSpline
from skspline.support.arrays import Array, State, key_cells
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
    products: Array = field(default_factory=lambda: np.zeros(0))  # with the data, if asked for

    def recombined(self, matrix: Array, problem: Problem) -> "Solution":
        """The solution of a problem whose outputs are these times a matrix."""
        shift = self.problem.offset @ matrix - problem.offset
        return replace(self, problem=problem, stack=[own @ matrix + shift for own in self.stack])

    def of_outputs(self, outputs: Sequence[int]) -> "Solution":
        stack = [level.take(outputs, 1) for level in self.stack]
        return replace(self, problem=self.problem.of_outputs(outputs), stack=stack)

    def state(self) -> State:
        """All but the problem and the sector."""
        numbers = self.n_fallbacks, self.shortfall, self.n_empty_parts, self.pressed
        state = {"numbers": np.array(numbers, dtype=float), "products": self.products}
        for space, values in zip(self.spaces.levels, self.stack, strict=True):
            tiles = np.reshape(sorted(space.active), (-1, space.grid.ndim)).astype(np.int32)
            state |= prefixed(space.level, {"tiles": tiles, "values": values})
        return state | prefixed("occupancy", self.occupancy.state())

    @classmethod
    def from_state(cls, state: State, problem: Problem, sector: Sector | None) -> Self:
        levels = [part_of(level, state) for level in range(problem.tiling.top + 1)]
        plan = [frozenset(map(tuple, level["tiles"].tolist())) for level in levels]
        n_fallbacks, shortfall, n_empty_parts, pressed = state["numbers"].tolist()
        return cls(
            problem,
            Spaces(problem, plan, sector),
            [level["values"] for level in levels],
            Occupancy.from_state(part_of("occupancy", state)),
            *(int(n_fallbacks), shortfall, int(n_empty_parts), bool(pressed)),
            state["products"],
        )

    def spline(
        self, value_shape: tuple[int, ...], n_jobs: int | None = 1, margin: float = MARGIN
    ) -> TensorSpline:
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
            margin = 0.0
        return spline_of(spaces, stack, problem.offset, value_shape, margin)


def spline_of(
    spaces: Spaces, stack: Stack, offset: Array, value_shape: tuple[int, ...], margin: float
) -> TensorSpline:
    """The spline ``stack + offset``. That of a sector has no values beyond it."""
    finest, sector, patches = spaces.levels[0], spaces.sector, None
    if splits := finest.splits:
        own, found = np.arange(len(splits.cells)), splits.map
        if sector is not None:
            own = own[sector.holds(splits.cells >> TILE_BITS)]
            tiles = key_cells(found.doubtful, finest.grid.cells) >> TILE_BITS
            found = found.take(own, found.doubtful[sector.holds(tiles)])
        values = stack[0][finest.piece_rows(splits.cells[own], splits.copies[own])]
        patches = Patches(found, values + offset)
    hierarchy = spaces.hierarchy(stack)
    return TensorSpline.of_hierarchy(hierarchy, offset, value_shape, patches, margin, sector)


def _inner_limits(problem: Problem) -> Array:
    assert problem.limits is not None
    sizes = np.abs(np.nan_to_num(problem.limits, posinf=0, neginf=0)).max(axis=0)
    slack = ROUNDING * (sizes + abs(problem.offset) + problem.amplitude)
    return problem.limits + np.outer(
        [1, -1], np.minimum(slack, np.diff(problem.limits, axis=0) / 2)
    )
