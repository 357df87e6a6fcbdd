"""The data on a box of cells, and what they add to the normal equations."""

from math import prod

import numpy as np

from skspline.fitting.solver import row_terms, stencils
from skspline.fitting.solver.frames import Frame
from skspline.fitting.solver.workers import Stage
from skspline.support.arrays import Array


class CellData:
    """A few rows in each cell stay rows, with a scale for each cell, until sums are asked for."""

    def __init__(self, stage: Stage, frame: Frame, sheet: int = 0) -> None:
        problem, level = stage.problem, stage.level
        self._stage, self._frame, self._sheet = stage, frame, sheet
        self._grid, self._layout = problem.grid.at_level(level), stage.evidence.layout
        self._softness = problem.softness(level) if level else 0.0
        self._scales = np.ones(frame.cells)
        self._sums: Array | None = None
        is_plain = len(frame.cells) == 2 and not sheet and (level or problem.weighting == "uniform")
        self._runs = stage.evidence.few_rows(frame.low, frame.high) if is_plain else None

    @property
    def sums(self) -> Array:
        """Of shape (*cells, n_sums). They may be changed in place."""
        if self._sums is None:
            stage, where = self._stage, (self._frame.low, self._frame.high, self._sheet)
            self._sums, self._runs = stage.problem.sums(stage.level, stage.evidence, *where), None
            self.scale(self._scales)
        return self._sums

    @property
    def weight(self) -> Array:
        if self._runs is None:
            return self._layout.weights(self.sums)
        weight = np.zeros(self._frame.cells)
        for runs in self._runs:
            row_terms.add_weights(runs, self._layout, self._frame.low, self._softness, weight)
        return weight * self._scales

    def scale(self, factors: Array) -> None:
        """Multiply the weights of each cell."""
        if self._sums is None:
            self._scales *= factors
        elif (changed := factors != 1).any():
            self._sums[changed] *= factors[changed][:, None]

    def terms(self, stencil: Array | None) -> tuple[Array, Array]:
        """The stencil with the data's term added, maybe in place, and the right-hand sides."""
        grid, layout, frame = self._grid, self._layout, self._frame
        if self._runs is None:
            occupied = self.weight != 0
            sides = stencils.right_sides(grid, frame.low, layout, self.sums, occupied)
            stencil = stencils.data_term(grid, frame.low, self.sums, stencil, occupied)
            return stencil, sides.reshape(-1, layout.n_outputs)
        if stencil is None:
            stencil = np.zeros((*frame.shape, layout.n_weight_sums))
        sides = np.zeros((layout.n_outputs, prod(frame.shape)))
        for runs in self._runs:
            where = grid, layout, frame.low, self._softness, self._scales
            row_terms.add_terms(runs, *where, (stencil, sides))
        return stencil, np.ascontiguousarray(sides.T)
