"""How much work each tile of one solve gets: its margins, its turn, and whether cycles return."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

from skspline.fitting.problem import Problem, halo_for
from skspline.fitting.solver.density import Density
from skspline.fitting.solver.frames import Frame, Strip, strips
from skspline.fitting.solver.spaces import Spaces
from skspline.splines.tensor_product.grid import Index

# The weight of a cell over the penalty's, in all of a window. From the first on, its edges fade
# within the margin: its tile needs no correction, and the level above need not be solved. From the
# second on, free edges serve better than a coarser level.
SETTLING_WEIGHT = 0.5
DETACHING_WEIGHT = 3.0
# The smoothing over the heaviest cells' weight, from which thin margins cost only a cycle or two.
# At a tenth of it they take four times as many.
THIN_MARGIN_SMOOTHING = 1e-3


class Treatment(NamedTuple):
    """How a strip's first guess is made; see `Job`."""

    detached: bool = False
    margins: Index | None = None
    again: bool = False


@dataclass(frozen=True)
class Schedule:
    """A ``steered`` solve has a metric; a ``rough`` one is the pilot for that."""

    problem: Problem
    spaces: Spaces
    density: Density
    steered: bool
    rough: bool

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
        penalty = self.problem.smoothing * (1 + self.problem.penalty(0)[1])
        return self.density.heavier_than(level, ratio * penalty)

    def _edges_fade(self) -> bool:
        """Whether, among dense data, a window's edges are not felt beyond its margin."""
        problem = self.problem
        halo = problem.margin() - problem.grid.degree
        if problem.trial:
            return halo >= 2
        if self.steered:  # along a metric's stiff direction they reach further
            return False
        return halo >= halo_for(problem.smoothing / self.density.typical_weight)

    def _coarser_level_suffices(self) -> bool:
        """Where the penalty outweighs even data, the coarser level is itself nearly right."""
        problem = self.problem
        if problem.grid.ndim != 2 or problem.limits is not None or problem.trial:
            return False
        penalty = problem.smoothing * (1 + problem.tension)
        return SETTLING_WEIGHT * penalty >= self.density.typical_weight and self.density.is_even

    @cached_property
    def settled(self) -> frozenset[Index]:
        """The finest tiles whose first guess is final."""
        if not self._edges_fade():
            return frozenset()
        dense = self._dense(0, SETTLING_WEIGHT)
        if self.problem.splits(0):
            frames = {tile: Frame.around(self.problem, 0, (tile,)) for tile in dense}
            return frozenset(tile for tile, frame in frames.items() if not len(frame.copies))
        return self.spaces.levels[0].active if self._coarser_level_suffices() else dense

    def turns(self, level: int) -> list[dict[Strip, Treatment]]:
        """The strips of a level's first guess. Those of one turn are independent."""
        problem, active = self.problem, self.spaces.levels[level].active

        def treated(tiles: frozenset[Index], how: Treatment) -> dict[Strip, Treatment]:
            return dict.fromkeys(strips(tiles, problem.strip), how)

        if not problem.smoothing:
            return [treated(active, Treatment(detached=level == 0))]
        settled = self.settled
        again = self.keeps and len(settled) < len(self.spaces.levels[0].active)
        usual = Treatment(margins=self.margins, again=again)
        if level == 1 and (settled or problem.trial):
            active -= self._dense(1, SETTLING_WEIGHT)
        if level > 0:
            return [treated(active, usual)]
        detached = settled & self._dense(0, DETACHING_WEIGHT)
        between = _between(detached, problem.tiling.counts(0))
        first = (
            treated(detached - between, Treatment(detached=True))
            | treated(settled - detached, Treatment())
            | treated(active - settled, usual)
        )
        second = treated(between, Treatment(detached=True, margins=(problem.margin(), 0)))
        return [first, second] if second else [first]


def _between(final: frozenset[Index], counts: Index) -> frozenset[Index]:
    """In the plane, the tiles of every other row that have final ones on both sides.

    Solved after those, they need no margin there, which halves their work.
    """
    if len(counts) != 2:
        return frozenset()

    def is_flanked(i: int, j: int) -> bool:
        beside = product(range(max(i - 1, 0), min(i + 2, counts[0])), (j - 1, j + 1))
        return all(tile in final for tile in beside if tile[1] < counts[1])

    return frozenset(tile for tile in final if tile[1] % 2 and is_flanked(*tile))
