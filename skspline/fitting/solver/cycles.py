"""Correction cycles: from tiles that were solved apart to the solution of the whole system.

The whole system is the sum, over the levels, of the equations of the cells that no finer level
covers. A *load* is a stack of right-hand sides of that form. One cycle carries it down to the
coarsest level and comes back through the levels, solving the tiles of each in colours.

The coarser levels' equations only approximate the finer ones, so a cycle may overshoot. Anderson's
mixing of the last few cycles mends that. Unlike conjugate gradients it makes the change itself
small, and so heeds far corners, where a large error has little energy.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skspline.fitting.problem import SOFTNESS, Problem
from skspline.fitting.solver import tiles
from skspline.fitting.solver.frames import Frame, Strip, strips
from skspline.fitting.solver.schedule import SOLVED_RINGS
from skspline.fitting.solver.spaces import Spaces, Stack
from skspline.fitting.solver.stencils import even_penalty
from skspline.fitting.solver.variation import Variation
from skspline.fitting.solver.workers import Job, Task, Workers
from skspline.splines.tensor_product.grid import Index
from skspline.support.arrays import Array

# It only ends cycles that neither converge nor are seen to stall.
MOST_CYCLES = 100
# Earlier cycles that are mixed; each costs two copies of the surface. With four,
# clusters that lie far apart stall.
MEMORY = 8


def dot(first: Stack, second: Stack) -> Array:
    """The inner product of each column."""
    return np.sum([np.einsum("nc,nc->c", a, b) for a, b in zip(first, second, strict=True)], 0)


def add(target: Stack, factor: Array | float, source: Stack) -> None:
    for values, more in zip(target, source, strict=True):
        values += factor * more


class _Mixer:
    """Anderson's method: the mean of the last results whose mean change is least.

    Of a result it keeps the rows that can move, and of a change those that shape the surface.
    """

    def __init__(self, relevance: Stack, held: Array) -> None:
        self.relevant = [share[:, 0] > 0 for share in relevance]
        self.relevance = [share[own] for share, own in zip(relevance, self.relevant, strict=True)]
        self.moving: list[Array | slice] = [slice(None)] * len(relevance)
        self.moving[0] = ~held if held.any() else slice(None)
        self.results: list[Stack] = []
        self.changes: list[Stack] = []
        self.products = np.zeros((0, 0, 1))

    def remember(self, result: Stack, change: Stack) -> None:
        result = [values[rows].copy() for values, rows in zip(result, self.moving, strict=True)]
        shaping = zip(change, self.relevant, self.relevance, strict=True)
        change = [values[rows] * share for values, rows, share in shaping]
        self.results = [*self.results, result][-MEMORY:]
        self.changes = [*self.changes, change][-MEMORY:]
        count = len(self.changes)
        products = np.empty((count, count, change[0].shape[1]))
        if count > 1:
            products[:-1, :-1] = self.products[1 - count :, 1 - count :]
        products[-1] = products[:, -1] = [dot(change, other) for other in self.changes]
        self.products = products

    def move_to_best(self, solution: Stack) -> None:
        products = np.moveaxis(self.products, 2, 0)
        scale = 1 / np.sqrt(np.diagonal(products, axis1=1, axis2=2) + 1e-300)[:, :, None]
        # The ridge keeps rounding from being magnified when changes are nearly alike.
        scaled = products * scale * scale.mT + 1e-6 * np.eye(len(self.results))
        weights = (np.linalg.solve(scaled, scale / scale.max(1, keepdims=True)) * scale)[:, :, 0]
        weights /= weights.sum(axis=1, keepdims=True)
        for level, (values, rows) in enumerate(zip(solution, self.moving, strict=True)):
            mean = np.zeros_like(self.results[0][level])
            for weight, result in zip(weights.T, self.results, strict=True):
                mean += weight * result[level]
            values[rows] = mean


@dataclass(eq=False)
class Cycles:
    """The whole system. The ``settled`` tiles of the finest level stay as they are.

    ``margins`` are those of the windows, whose factors are kept for the next cycle if ``keep``.
    """

    problem: Problem
    spaces: Spaces
    workers: Workers
    variation: Variation | None
    settled: frozenset[Index] = frozenset()
    margins: Index | None = None
    keep: bool = True

    def __post_init__(self) -> None:
        self.held = self.spaces.levels[0].owned_by(self.settled) | self._rim
        # How much each coefficient shapes the surface, from 0 to 1; set by ``residual``.
        self.relevance: Stack = []
        self._passed: Array | float = 1.0  # the share of each finest load that goes down a level
        self._frames: dict[tuple[bool, int, Strip], tuple[Frame, Array]] = {}

    def _frame(self, level: int, strip: Strip, *, window: bool) -> tuple[Frame, Array]:
        """A strip's window or its own cells, and the rows of their unknowns."""
        if (key := (window, level, strip)) not in self._frames:
            where = self.problem, level, strip
            frame = Frame.around(*where, self.margins) if window else Frame.of_cells(*where)
            rows = self.spaces.levels[level].rows(frame)
            self._frames[key] = frame, rows.astype(np.int32) if rows.max() < 2**31 else rows
        return self._frames[key]

    @cached_property
    def leaves(self) -> list[dict[Strip, Array | None]]:
        """For each level, the strips that make up the system, with their cells that count."""
        leaves = []
        for level, space in enumerate(self.spaces.levels):
            runs = strips(space.active, self.problem.strip)
            own = {strip: self.spaces.leaves(level, strip) for strip in runs}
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
            unsettled = space.active - self.settled if level == 0 else space.active
            for strip in strips(unsettled, problem.strip):
                first, *others = strip[0]
                groups[tuple(t % period for t in (first // problem.strip, *others))].append(strip)
            colours.append([groups[colour] for colour in sorted(groups)])
        return colours

    def over_leaves(self, task: Task[Array], stack: Stack, columns: int) -> Stack:
        """The sum of what a task gives on the unknowns of each strip of the system."""
        totals = self.spaces.zeros(columns)
        for level, leaves in enumerate(self.leaves):

            def job(strip: Strip, level: int = level) -> Job:
                frame, rows = self._frame(level, strip, window=False)
                local = self.variation.on(level, frame) if self.variation else None
                return Job(strip, stack[level][rows], local, counted=self.leaves[level][strip])

            results = self.workers.map(task, level, list(leaves), job)
            for strip, result in zip(leaves, results, strict=True):
                totals[level][self._frame(level, strip, window=False)[1]] += result
        totals[0][self.held] = 0
        return totals

    def residual(self, stack: Stack) -> Stack:
        """The load that a surface leaves unanswered."""
        totals = self.over_leaves(tiles.residual, stack, stack[0].shape[1] + 1)
        grid, amplitude = self.problem.grid, self.problem.amplitude
        # Coarser levels see heavy data as softened, and so must not get the load that these bear.
        heaviest = self.stiffness(0) / SOFTNESS
        self._passed = (heaviest / np.maximum(totals[0][:, -1:], heaviest)).astype(np.float32)
        self.relevance = []
        for level, (total, values) in enumerate(zip(totals, stack, strict=True)):
            # A B-spline that barely reaches a counted cell has a small part of the usual penalty.
            cells = (grid.degree + 1,) * grid.ndim
            usual = even_penalty(grid.degree, cells, *self.problem.penalty(level)).max()
            # Where a level runs far beyond the data, rounding leaves it as much less exact.
            size = abs(values / amplitude).max(initial=1, where=total[:, -1:] >= usual)
            self.relevance.append((np.minimum(total[:, -1:] / usual, 1) / size).astype(np.float32))
        return [total[:, :-1].copy() for total in totals]

    def product(self, stack: Stack, pins: Stack | None = None) -> Stack:
        """The load that a surface answers."""
        load = self.over_leaves(tiles.product, stack, stack[0].shape[1])
        for own, values, pin in zip(load, stack, pins or (), strict=False):
            own += pin * values
        return load

    def largest(self, stack: Stack) -> Array:
        """For each column, about the largest size of the surface."""
        pairs = zip(stack, self.relevance, strict=True)
        return np.max([abs(values * share).max(axis=0, initial=0) for values, share in pairs], 0)

    def solve(
        self,
        load: Stack,
        tolerance: Array | float,
        pins: Stack | None = None,
        *,
        relative: float = 0.0,
    ) -> tuple[Stack, Array]:
        """The surface that answers a load, and the size of the last change to each column.

        Unless the cycles failed, that is below the tolerance or the ``relative`` share of the
        surface. ``pins`` are added to the diagonal.
        """
        stiffening = self._stiffening(pins)
        change = self._cycle(load, stiffening)
        if self.spaces.top == 0:
            return change, np.zeros(load[0].shape[1])
        solution, sizes = [values.copy() for values in change], [self.largest(change)]
        mixer = _Mixer(self.relevance, self.held)
        while len(sizes) < MOST_CYCLES:
            enough = np.maximum(tolerance, relative and relative * self.largest(solution))
            if (sizes[-1] <= enough).all():
                break
            # Rounding sets a floor.
            if len(sizes) > 16 and (np.min(sizes[-10:], 0) >= np.min(sizes[:-10], 0)).all():
                break
            mixer.remember(solution, change)
            mixer.move_to_best(solution)
            del change  # each of these is as large as the surface
            left = self.product(solution, pins)
            for answered, whole in zip(left, load, strict=True):
                np.subtract(whole, answered, out=answered)
            change = self._cycle(left, stiffening)
            del left
            add(solution, 1.0, change)
            sizes.append(self.largest(change))
        return solution, sizes[-1]

    def stiffness(self, level: int) -> float:
        """About what it costs a level to bend round one of its coefficients."""
        smoothing, tension = self.problem.penalty(level)
        return smoothing * (1 + tension)

    def _stiffening(self, pins: Stack | None) -> Stack | None:
        """The pins as each level feels them: in series with the stiffness of the level below.

        A sector's rim may be held where no data tell the coarser levels so, and they must feel it.
        """
        if self.spaces.sector is None and not pins:
            return None
        pins = pins or [np.broadcast_to(0.0, (space.size, 1)) for space in self.spaces.levels]
        felt = pins[:1]
        for level in range(self.spaces.top):
            in_series = felt[level] * self._give(level, felt)
            if level == 0 and self.spaces.sector is not None:
                in_series[self._rim] = self.stiffness(0) / SOFTNESS
            felt.append(pins[level + 1] + self.spaces.restricted(level, in_series))
        return felt

    @cached_property
    def _rim(self) -> Array:
        """The coefficients that lie beyond a sector and the tiles that may be solved with it."""
        finest, sector = self.spaces.levels[0], self.spaces.sector
        beyond = finest.tiles.keys() - sector.widened(SOLVED_RINGS).tiles if sector else ()
        return finest.owned_by(beyond)

    def _give(self, level: int, pins: Stack) -> Array:
        """The share of a coarser level's move that each coefficient follows."""
        return 1 / (1 + pins[level] / self.stiffness(level))

    def _cycle(self, load: Stack, pins: Stack | None) -> Stack:
        spaces, loads = self.spaces, load[:1]
        for level in range(spaces.top):
            passed = loads[level] * self._give(level, pins) if pins else loads[level]
            passed = passed * self._passed if level == 0 else passed
            loads.append(load[level + 1] + spaces.restricted(level, passed))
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
            return self._frame(level, strip, window=True)[1]

        def job(strip: Strip) -> Job:
            frame, rows = self._frame(level, strip, window=True)
            local = self.variation.on(level, frame) if self.variation else None
            own = pins[rows, 0] if pins is not None and pins[rows].any() else None
            arrays = change[rows], local, free[rows], load[rows], own
            return Job(strip, *arrays, margins=self.margins, again=self.keep)

        # Above settled tiles there is no load.
        loaded = [strip for strip in colour if level == 0 or load[rows_of(strip)].any()]
        results = self.workers.map(tiles.correction, level, loaded, job)
        for strip, result in zip(loaded, results, strict=True):
            change[rows_of(strip)] += result
