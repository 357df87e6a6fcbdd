"""How much work each tile of one solve gets: its margins, its panel, and whether cycles return."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from skspline.fitting.problem import Problem, halo_for
from skspline.fitting.solver.active_tiles import border_of
from skspline.fitting.solver.density import Density
from skspline.fitting.solver.frames import Frame, Strip, strips
from skspline.fitting.solver.panels import panels
from skspline.fitting.solver.spaces import Spaces
from skspline.splines.tensor_product.grid import Index
from skspline.splines.tensor_product.sector import Sector

# The weight of a cell over the penalty's, in all of a window. From the first on, its edges fade
# within the margin: its tile needs no correction, and the level above need not be solved. From the
# second on, free edges serve better than a coarser level.
SETTLING_WEIGHT = 0.5
DETACHING_WEIGHT = 3.0
# The smoothing over the heaviest cells' weight, from which thin margins cost only a cycle or two.
# At a tenth of it they take four times as many.
THIN_MARGIN_SMOOTHING = 1e-3
# Of the cells that hold data, in a random cloud of five points a cell.
FILLED_SHARE = 0.99
# In groups of four cells: wide margins bridge narrower gaps than this, and with a metric than that.
BRIDGED_GROUPS, STEERED_GROUPS = 3, 2
# Rings of tiles around a sector that are solved with it, where its own tiles need cycles.
SOLVED_RINGS = 2


class Treatment(NamedTuple):
    """How a strip's first guess is made; see `Job`."""

    detached: bool = False
    margins: Index | None = None
    again: bool = False


@dataclass(frozen=True)
class Schedule:
    """``stiffening`` is that of a penalty that varies; a ``rough`` solve is the pilot for one."""

    problem: Problem
    spaces: Spaces
    density: Density
    stiffening: float
    rough: bool
    sector: Sector | None = None  # the tiles that are wanted, unless all are
    changed: frozenset[Index] | None = None  # if a solution is at hand that is right but for these
    only: frozenset[Index] | None = None  # if these finest tiles are to be added to a solution

    @property
    def steered(self) -> bool:
        return self.stiffening > 1

    @property
    def keeps(self) -> bool:
        """Whether to keep factors for the cycles. A pilot has too few to repay the memory."""
        return not (self.rough or self.problem.trial)

    @cached_property
    def margins(self) -> Index | None:
        """Thin margins for cycles in a volume, where the usual ones are most of a window."""
        problem, grid = self.problem, self.problem.grid
        if grid.ndim < 3 or problem.halo is not None or problem.trial or problem.limits is not None:
            return None
        if problem.smoothing < THIN_MARGIN_SMOOTHING * self.density.greatest_weight:
            return None
        return (max(grid.degree - 2, 1),) * grid.ndim

    def _dense(self, level: int, ratio: float) -> frozenset[Index]:
        """The tiles in whose windows the data outweigh the penalty so many times everywhere."""
        return self.density.heavier_than(level, ratio * self._penalty)

    @property
    def _penalty(self) -> float:
        return self.problem.smoothing * (1 + self.problem.penalty(0)[1])

    def _edges_fade(self) -> bool:
        """Whether, among dense data, a window's edges are not felt beyond its margin."""
        problem = self.problem
        halo = problem.margin() - problem.grid.degree
        if problem.trial:
            return halo >= 2
        return halo >= halo_for(problem.smoothing / self.density.typical_weight)

    def _coarser_level_suffices(self) -> bool:
        """Where the penalty outweighs even data, the coarser level is itself nearly right."""
        problem = self.problem
        if problem.grid.ndim != 2 or problem.limits is not None or problem.trial or self.steered:
            return False
        penalty = problem.smoothing * (1 + problem.tension)
        return SETTLING_WEIGHT * penalty >= self.density.typical_weight and self.density.is_even

    @cached_property
    def _bridged(self) -> frozenset[Index]:
        """The finest tiles that only narrow gaps keep from being dense."""
        problem = self.problem
        if problem.grid.ndim != 2 or problem.trial or problem.tile_size is not None:
            return frozenset()
        reach = max(problem.wide_margins) + problem.grid.degree
        if self._coarser_level_suffices() or reach > problem.tiling.size:
            return frozenset()
        if self.steered:
            return self.density.bridged(
                self.stiffening * SETTLING_WEIGHT * self._penalty, STEERED_GROUPS
            )
        bridged = self.density.bridged(SETTLING_WEIGHT * self._penalty, BRIDGED_GROUPS)
        return bridged - self._dense(0, SETTLING_WEIGHT)

    @cached_property
    def _final(self) -> frozenset[Index]:
        """The finest tiles whose first guess is final."""
        if not self.spaces.top or not self._edges_fade():
            return frozenset()
        # Along a metric's stiff direction a window's edges are felt beyond the usual margin.
        final = self._bridged if self.steered else self._dense(0, SETTLING_WEIGHT) | self._bridged
        if self.problem.splits(0):
            frames = {tile: Frame.around(self.problem, 0, (tile,)) for tile in final}
            return frozenset(tile for tile, frame in frames.items() if not len(frame.copies))
        return self.spaces.levels[0].active if self._coarser_level_suffices() else final

    @cached_property
    def needed(self) -> frozenset[Index]:
        """The finest tiles to solve: those wanted, and around them those that they depend on."""
        active = self.spaces.levels[0].active
        if self.only is not None:
            return active & self.only
        if self.sector is None:
            return active
        if self.rough or self.problem.limits is not None:  # the metric and the springs reach out
            return active & self.sector.widened(SOLVED_RINGS).tiles
        needed = active & self.sector.tiles
        for _ in range(SOLVED_RINGS):
            needed |= active & neighbourhood(needed - self._final)
        return needed

    @cached_property
    def settled(self) -> frozenset[Index]:
        """The finest tiles that the cycles leave alone."""
        active = self.spaces.levels[0].active
        if self.changed is None:
            return self._final | (active - self.needed)
        # A change is felt all along the shores of the gaps that it touches.
        shores, felt = self.needed - self._final, neighbourhood(self.changed)
        # Coarser levels fill a wide gap and move in every cycle, so its shores cannot be held.
        felt |= neighbourhood(border_of(self.problem, active)) & shores
        reached = felt & shores
        while reached := (neighbourhood(reached) & shores) - felt:
            felt |= reached
        moved = felt & self.needed
        if self.sector is not None:
            # Tiles that were never solved hold a coarser surface, which would leave a seam.
            moved |= neighbourhood(moved & self.sector.tiles) - self.needed
        return active - moved

    @cached_property
    def is_filled(self) -> bool:
        """Whether an isotropic fit nearly interpolates data with several points in each cell."""
        problem, density = self.problem, self.density
        if self.steered or problem.trial or problem.domain is not None or problem.grid.ndim != 2:
            return False
        is_slight = halo_for(problem.smoothing / density.typical_weight) == np.inf
        return is_slight and density.is_even and density.occupied_share > FILLED_SHARE

    @property
    def needs_cycles(self) -> bool:
        if self.changed is not None:
            return self.settled != self.spaces.levels[0].active
        if self.sector is not None:
            return not self.sector.tiles <= self._final
        return bool(self.spaces.top) and len(self._final) < prod(self.problem.tiling.counts(0))

    def _worth_guessing(self, level: int) -> frozenset[Index]:
        """The tiles of a coarser level from which those of the finest start."""
        active, sector = self.spaces.levels[level].active, self.sector
        if level == self.spaces.top:
            return active
        if level == 1 and (self.problem.trial or self._coarser_level_suffices()):
            return active - self._dense(1, SETTLING_WEIGHT)
        if level == 1 and self.is_filled:
            return frozenset()
        if level == 1 and self._final:
            # Final tiles are none the better for this level.
            unfinished = self.needed - self._final
            above = {tuple(t >> 1 for t in tile) for tile in neighbourhood(unfinished)}
            return frozenset(t for t in active if t in above or self._has_leaves(t))
        if sector is None:
            return active
        near = sector.widened(1 if self.needed <= sector.tiles else SOLVED_RINGS + 1)
        return frozenset(tile for tile in active if near.under(level, tile)[0])

    def _has_leaves(self, tile: Index) -> bool:
        leaves = self.spaces.leaves(1, (tile,))
        return leaves is None or bool(leaves.any())

    def guesses(self, level: int) -> tuple[dict[Strip, Treatment], dict[Strip, Treatment]]:
        """The strips of a level's first guess, and its panels."""
        problem, active = self.problem, self.spaces.levels[level].active

        def treated(tiles: frozenset[Index], how: Treatment) -> dict[Strip, Treatment]:
            return dict.fromkeys(strips(tiles, problem.strip), how)

        if not problem.smoothing:
            return treated(active, Treatment(detached=level == 0)), {}
        # Free edges spare a fit that interpolates the coarser level's error, which would ring.
        final = self.needed if self.is_filled else self._final & self.needed
        usual = Treatment(margins=self.margins, again=self.keeps and self.needed != final)
        if level > 0:
            return treated(self._worth_guessing(level), usual), {}

        # A strip is not broken up for the sake of its dense tiles.
        runs, bridged = strips(final, problem.strip), self._bridged & self._final
        wide = frozenset(t for strip in runs if not bridged.isdisjoint(strip) for t in strip)
        detached = (final - wide) & self._dense(0, DETACHING_WEIGHT)
        kinds = {
            Treatment(detached=True): detached,
            Treatment(margins=problem.wide_margins): wide,
            Treatment(): final - detached - wide,
        }
        in_strips = treated(self.needed - final, usual)
        in_panels: dict[Strip, Treatment] = {}
        for how, tiles in kinds.items():
            own = self._panels(tiles, how.margins)
            in_panels |= dict.fromkeys(own, how)
            in_strips |= treated(tiles.difference(*own), how)
        return in_strips, in_panels

    def _panels(self, tiles: frozenset[Index], margins: Index | None) -> list[Strip]:
        problem = self.problem
        if problem.grid.ndim != 2 or problem.tile_size is not None or not self.spaces.top:
            return []
        found = panels(tiles, problem.strip)
        return [own for own in found if not len(Frame.around(problem, 0, own, margins).copies)]


def neighbourhood(tiles: Iterable[Index]) -> set[Index]:
    """Some tiles and all that touch them."""
    return {near for tile in tiles for near in product(*((t - 1, t, t + 1) for t in tile))}
