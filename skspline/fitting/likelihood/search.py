"""The search for cell size, smoothing and tension by deviance."""

from collections.abc import Callable
from dataclasses import replace
from typing import Self

import numpy as np

from skspline.fitting.likelihood.judge import Deviance
from skspline.fitting.options import Choice
from skspline.fitting.points.rows import Points
from skspline.fitting.tuning import density, search_order
from skspline.fitting.tuning.search_moves import STRIDE, TRIFLE, Search, Step
from skspline.support.arrays import Array

# By dimension, the work of a search, and that up to which a step of the last fit takes finer cells.
BUDGET = (600, 1200, 2000, 3000)
LAST_FIT_WORK = (100, 200, 600, 1500)
# Few sites are worth less than that.
WORK_PER_SITE = 0.1
# Trials that the budget should afford on the first cells and folds, and then on more folds.
TRIALS, LATER_TRIALS = 20, 14
# The finest cells, as a power of two of those that hold about two sites each.
FINEST = -1.0
# Cells resolve a surface if they are at most so many times its reach, and so many span the sites.
CELL_REACHES, LEAST_CELLS = 2.0, 8
# Powers of two in the units of the cells at hand. These data are noisier than terrain.
USUAL_STIFFNESS, USUAL_TENSION, MOST_TENSION = -1.0, 0.0, 4.0
# A link magnifies an overshoot. So in a gap, a surface levels off within this share of the width.
LONGEST_RUN = 0.25
# The loss of score that halving the number of a large cloud's cells is worth.
COARSE_LOSS = 0.002
# Windows show what smoothing is right only if it is clearly better than so many strides more.
MUCH_STIFFER, CLEAR_GAIN = 2, 0.01


class DevianceSearch(Search):
    """It starts stiff and taut, where Newton's method is quick.

    Noise decides the smoothing here, and the cells need only be fine enough to show the result.
    """

    judge: Deviance

    @classmethod
    def of(cls, judge: Deviance, sites: Points, shape: Array, tick: Callable[[], object]) -> Self:
        reference = density.size_for_cells(sites.X, shape, sites.size / 2)
        budget = min(BUDGET[len(shape) - 1], max(BUDGET[1], sites.size))
        return cls(judge, judge.setting.options, reference, sites, budget, tick)

    @property
    def width(self) -> float:
        """Of the judge's regions, in reference cells."""
        return max(float((self.judge.extent / self.reference).max()), 1.0)

    def usual(self, size: float) -> Step:
        ndim, above = len(self.reference), max(size, 0)
        return Step((size,) * ndim, USUAL_STIFFNESS + above * (4 - ndim), USUAL_TENSION - 2 * above)

    def first(self) -> Step:
        return search_order.first_step(self, 0.0, TRIALS)

    def sees_detail(self) -> bool:
        """Whether the judge's regions hold more than noise about a slope."""
        if self.options.smoothing is not None:
            return True
        step = self.usual(1.0)
        step = self.better(step._replace(stiffness=step.stiffness + STRIDE), step)
        stiffer = step._replace(stiffness=step.stiffness + MUCH_STIFFER * STRIDE)
        gain = self.score(stiffer, np.inf) - self.score(step)
        return bool(gain > CLEAR_GAIN)

    def settle(self) -> Choice:
        step, is_free = self.first(), self.options.smoothing is None
        # Coarser cells may show the same surface, and leave work for more folds.
        size = min(self._resolving_size(step) - 0.5, np.inf if self.target is None else self.target)
        if is_free and size > step.mean_size:
            step = step.resized(size - step.mean_size)
        each = self.judge.cost(self.choice(step)) / len(self.judge.folds)
        count = int((self.budget - self.judge.spent) / (LATER_TRIALS * each))
        if self.judge.is_whole and self.judge.use_folds(count):
            self.verdicts.clear()
        step = self._settle_tension(self.settle_smoothing(step))
        if self.target is not None:
            step = step.resized(self.target - step.mean_size)
        elif is_free:
            step = self._resolved(step) if self.judge.is_whole else self._coarsened(step)
        else:
            step = self.walk(step, lambda step, sign: step.resized(sign / 2))
        return self.choice(step._replace(anisotropy=bool(self.options.anisotropy)))

    def reach(self, step: Step) -> float:
        """In reference cells, one over the wave number that the penalty halves."""
        choice = self.choice(step)
        return float((choice.spacing / self.reference).mean()) * self._reach_in_cells(choice)

    def _reach_in_cells(self, choice: Choice) -> float:
        crowding = self.sites.size / density.count_cells(self.sites.X, choice.spacing)
        ratio = self.weight * crowding / choice.smoothing
        return float(np.sqrt((np.sqrt(choice.tension**2 / 4 + ratio) + choice.tension / 2) / ratio))

    def suited(self, choice: Choice, bounds: Array) -> Choice:
        """A choice for least squares, with some tension and no finer cells than it can use."""
        if self.options.tension is None:
            run = max(LONGEST_RUN * (np.ptp(bounds, axis=1) / choice.spacing).max(), 1)
            choice = replace(choice, tension=max(choice.tension, float(run**-2)))
        if not (self.options.spacing is self.options.smoothing is self.options.tension is None):
            return choice
        # The judge's regions tell the crowding only of cells that are small beside them.
        most = (self.judge.extent / choice.spacing).max() / LEAST_CELLS
        return choice.on_cells(max(min(self._reach_in_cells(choice), most), 1))

    def _settle_tension(self, step: Step) -> Step:
        """Walk down or else up, with the best smoothing for each tension."""
        if not self.tension_is_free:
            return step
        least, most = -2 * np.log2(max(LONGEST_RUN * self.width, 1)), MOST_TENSION

        def settled(step: Step, sign: int) -> Step:
            tension = float(np.clip(step.tension + 2 * sign * STRIDE, least, most))
            # Start from the smoothing that has the same reach.
            waves = self.reach(step) ** -2
            old, new = ((waves + 2.0**own) / (1 + 2.0**own / 2) for own in (step.tension, tension))
            stiffness = step.stiffness + round(4 * np.log2(old / new)) / 4
            return self.settle_smoothing(step._replace(tension=tension, stiffness=stiffness))

        for sign in (-1, 1):
            start = step
            while (moved := self.better(step, settled(step, sign), gain=TRIFLE / 20)) != step:
                step = moved
            if step != start:
                break
        return step

    def _resolving_size(self, step: Step) -> float:
        size = min(CELL_REACHES * self.reach(step), self.width / LEAST_CELLS)
        return float(np.floor(2 * np.log2(size)) / 2)

    def _coarsened(self, step: Step) -> Step:
        """The largest cells that lose next to nothing, as a large cloud solves them many times."""
        best = self.score(step)
        while 2 ** (step.mean_size + 0.5) < self.width / LEAST_CELLS:
            coarser = self.settle_smoothing(step.resized(0.5), np.inf)
            if self.score(coarser) > best + COARSE_LOSS:
                break
            step, best = coarser, min(best, self.score(coarser))
        return step

    def _resolved(self, step: Step) -> Step:
        """The same penalty on finer cells, until they resolve it or the fit costs too much."""
        wanted = max(self._resolving_size(step), FINEST)
        allowance = min(LAST_FIT_WORK[len(self.reference) - 1], WORK_PER_SITE * self.sites.size)
        while step.mean_size > wanted + 1e-6:
            finer = step.resized(-0.5)
            if not self.allows(finer) or self.judge.fit_cost(self.choice(finer)) > allowance:
                break
            step = finer
        return step


def cell_shape(sites: Points, searching: Callable[[Array], DevianceSearch]) -> Array:
    """Square cells, or if the sites' box is long and that validates better, cells of its shape."""
    extent = np.ptp(sites.X, axis=0)
    square = np.full(len(extent), extent.max() or 1.0)
    # An extent that is only rounding is no axis to stretch.
    oblong = np.where(extent > 1e-12 * abs(sites.X).max(axis=0), extent, square)
    if oblong.max() < 4 * oblong.min():
        return square
    scores = []
    for search in map(searching, (square, oblong)):
        search.budget /= 2
        scores.append(search.score(search.first()))
    return oblong if scores[1] < scores[0] - TRIFLE else square
