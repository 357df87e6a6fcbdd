"""Correction cycles: from tiles that were solved apart to the solution of the whole system.

The whole system is the sum, over the levels, of the equations of the cells that no finer level
covers. A *load* is a stack of right-hand sides of that form. One cycle carries it down to the
coarsest level and comes back through the levels, solving the tiles of each in colours. Conjugate
directions then make the most of each cycle.
"""

from collections import defaultdict
from functools import cached_property
from typing import Any

import numpy as np

from skspline._arrays import Array
from skspline.fitting.problem import Problem
from skspline.fitting.solver import tiles
from skspline.fitting.solver.frames import Frame, Strip, strips
from skspline.fitting.solver.metric import Metric
from skspline.fitting.solver.spaces import Spaces, Stack
from skspline.fitting.solver.workers import Job, Task, Workers
from skspline.splines.tensor_product.grid import Index

MOST_CYCLES = 60
# Earlier directions that each new one is made conjugate to; each costs two copies of the surface.
MEMORY = 4


def dot(first: Stack, second: Stack) -> Array:
    """The inner product of each column."""
    return np.sum([np.einsum("nc,nc->c", a, b) for a, b in zip(first, second, strict=True)], 0)


def add(target: Stack, factor: Array | float, source: Stack) -> None:
    for values, more in zip(target, source, strict=True):
        values += factor * more


class Cycles:
    """The whole system. The ``settled`` tiles of the finest level stay as they are."""

    def __init__(
        self,
        problem: Problem,
        spaces: Spaces,
        workers: Workers,
        metric: Metric | None,
        settled: frozenset[Index] = frozenset(),
    ) -> None:
        self.problem, self.spaces, self.workers, self.metric = problem, spaces, workers, metric
        self.settled, self.held = settled, spaces.levels[0].owned_by(settled)
        self.diagonal: Stack = []  # known once ``residual`` has been called
        self._frames: dict[tuple[Any, ...], tuple[Frame, Array]] = {}

    def _frame(self, kind: Any, level: int, strip: Strip) -> tuple[Frame, Array]:
        """``kind(problem, level, strip)``, and its rows."""
        if (key := (kind, level, strip)) not in self._frames:
            frame = kind(self.problem, level, strip)
            self._frames[key] = frame, self.spaces.levels[level].rows(frame)
        return self._frames[key]

    @cached_property
    def leaves(self) -> list[dict[Strip, Array | None]]:
        """For each level, the strips that make up the system, with their cells that count."""
        leaves = []
        for level, space in enumerate(self.spaces.levels):
            own = {
                s: self.spaces.leaves(level, s) for s in strips(space.active, self.problem.strip)
            }
            leaves.append({s: cells for s, cells in own.items() if cells is None or cells.any()})
        for strip in list(leaves[0]) if self.settled else ():
            if self.held[self.spaces.levels[0].rows(Frame.of_cells(self.problem, 0, strip))].all():
                del leaves[0][strip]
        return leaves

    @cached_property
    def colours(self) -> list[list[list[Strip]]]:
        """For each level, groups of strips whose windows do not overlap."""
        problem, colours = self.problem, []
        period = 1 - (-2 * problem.margin() // problem.tiling.size)
        for level, space in enumerate(self.spaces.levels):
            groups = defaultdict(list)
            for strip in strips(
                space.active - (self.settled if level == 0 else set()), problem.strip
            ):
                first, *others = strip[0]
                groups[tuple(t % period for t in (first // problem.strip, *others))].append(strip)
            colours.append([groups[colour] for colour in sorted(groups)])
        return colours

    def over_leaves(self, task: Task, stack: Stack, columns: int) -> Stack:
        """The sum of what a task gives on the unknowns of each strip of the system."""
        totals = self.spaces.zeros(columns)
        for level, leaves in enumerate(self.leaves):

            def job(strip: Strip, level: int = level) -> Job:
                frame, rows = self._frame(Frame.of_cells, level, strip)
                metric = self.metric.on(level, frame) if self.metric else None
                return Job(strip, stack[level][rows], metric, counted=self.leaves[level][strip])

            results = self.workers.map(task, level, list(leaves), job)
            for strip, result in zip(leaves, results, strict=True):
                totals[level][self._frame(Frame.of_cells, level, strip)[1]] += result
        totals[0][self.held] = 0
        return totals

    def residual(self, stack: Stack) -> Stack:
        """The load that a surface leaves unanswered."""
        totals = self.over_leaves(tiles.residual, stack, stack[0].shape[1] + 1)
        self.diagonal = [total[:, -1:].copy() for total in totals]
        return [total[:, :-1].copy() for total in totals]

    def product(self, stack: Stack, pins: Stack | None = None) -> Stack:
        """The load that a surface answers."""
        load = self.over_leaves(tiles.product, stack, stack[0].shape[1])
        for own, values, pin in zip(load, stack, pins or (), strict=False):
            own += pin * values
        return load

    def largest(self, stack: Stack) -> Array:
        """For each column, the largest coefficient in size among those that shape the surface."""
        pairs = zip(stack, self.diagonal, strict=True)
        return np.max([abs(values).max(0, initial=0, where=used > 0) for values, used in pairs], 0)

    def solve(
        self, load: Stack, tolerance: Array | float, pins: Stack | None = None
    ) -> tuple[Stack, Array]:
        """The surface that answers a load, and the size of the last change to each column.

        That is below the tolerance unless the cycles failed. ``pins`` are added to the diagonal.
        """
        stiffening = self._on_all_levels(pins) if pins else None
        if self.spaces.top == 0:
            return self._cycle(load, stiffening), np.zeros(load[0].shape[1])
        load, solution = [own.copy() for own in load], self.spaces.zeros(load[0].shape[1])
        earlier: list[tuple[Stack, Stack, Array]] = []
        sizes: list[Array] = []
        for _ in range(MOST_CYCLES):
            change = self._cycle(load, stiffening)
            sizes.append(self.largest(change))
            if (sizes[-1] <= tolerance).all():
                add(solution, 1.0, change)
                break
            answer = self.product(change, pins)
            for direction, its_answer, energy in earlier:
                overlap = dot(change, its_answer) / energy
                add(change, -overlap, direction)
                add(answer, -overlap, its_answer)
            energy = dot(change, answer)
            energy[~(energy > 0)] = np.inf
            step = dot(change, load) / energy
            add(solution, step, change)
            add(load, -step, answer)
            earlier = [*earlier[1 - MEMORY :], (change, answer, energy)]
            # Rounding sets a floor.
            if len(sizes) > 12 and (np.min(sizes[-8:], 0) >= np.min(sizes[:-8], 0)).all():
                break
        return solution, sizes[-1]

    def _on_all_levels(self, pins: Stack) -> Stack:
        """The pins as each level feels them. A finer level can bend round one at a limited cost."""
        felt = pins[:1]
        for level in range(self.spaces.top):
            smoothing, tension = self.problem.penalty(level)
            yielding = np.minimum(felt[level], smoothing * (1 + tension))
            felt.append(pins[level + 1] + self.spaces.restricted(level, yielding))
        return felt

    def _cycle(self, load: Stack, pins: Stack | None) -> Stack:
        spaces, loads = self.spaces, load[:1]
        for level in range(spaces.top):
            loads.append(load[level + 1] + spaces.restricted(level, loads[level]))
        change = [np.zeros_like(loads[-1])]
        for level in reversed(range(spaces.top + 1)):
            if level < spaces.top:
                change.insert(0, spaces.subdivided(level, change[0]))
            if level == 0:
                change[0][self.held] = 0
            for colour in self.colours[level]:
                self._sweep(level, colour, loads[level], change[0], pins[level] if pins else None)
        return change

    def _sweep(
        self, level: int, colour: list[Strip], load: Array, change: Array, pins: Array | None
    ) -> None:
        """Add the corrections of the strips of one colour to ``change``."""
        free = self.spaces.levels[level].free
        free = free & ~self.held if level == 0 else free

        def rows_of(strip: Strip) -> Array:
            return self._frame(Frame.around, level, strip)[1]

        def job(strip: Strip) -> Job:
            frame, rows = self._frame(Frame.around, level, strip)
            metric = self.metric.on(level, frame) if self.metric else None
            own = pins[rows, 0] if pins is not None and pins[rows].any() else None
            return Job(strip, change[rows], metric, free[rows], load[rows], own, again=True)

        # Above settled tiles there is no load.
        loaded = [strip for strip in colour if level == 0 or load[rows_of(strip)].any()]
        results = self.workers.map(tiles.correction, level, loaded, job)
        for strip, result in zip(loaded, results, strict=True):
            change[rows_of(strip)] += result
