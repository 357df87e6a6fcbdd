"""The search for cell size, smoothing and tension by deviance."""

import os
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skspline.fitting.likelihood.judge import Deviance
from skspline.fitting.options import Choice
from skspline.fitting.points.rows import Points
from skspline.fitting.tuning import density, search_order
from skspline.fitting.tuning.search_moves import STRIDE, TRIFLE, Search, Step
from skspline.support.arrays import Array

# By dimension, the work of a search, and that up to which the last fit takes finer cells.
BUDGET = (400, int(os.environ.get("BUDGET", 900)), 3000, 8000)
LAST_FIT_WORK = (200, 400, 800, 1500)
TRIALS = 10
# The finest cells, as a power of two of those that hold about two sites each.
FINEST = -1.0
# Powers of two in the units of the cells at hand. These data are noisier than terrain.
USUAL_STIFFNESS, USUAL_TENSION, MOST_TENSION = -1.0, 0.0, 4.0
# A link magnifies an overshoot, and without tension classes that a line separates have no
# minimum. So the surface levels off at least over this share of the cloud's width.
LONGEST_REACH = 0.25
# A window shows what smoothing is right if it is this many times wider than what that evens out.
WINDOW_REACHES = 16


class DevianceSearch(Search):
    """A search that starts stiff and taut, where Newton's method is quick."""

    def usual(self, size: float) -> Step:
        ndim, above = len(self.reference), max(size, 0)
        return Step((size,) * ndim, USUAL_STIFFNESS + above * (4 - ndim), USUAL_TENSION - 2 * above)

    def settle_tension(self, step: Step) -> Step:
        if not self.tension_is_free:
            return step
        least = -2 * np.log2(LONGEST_REACH * max((self.judge.extent / self.reference).max(), 4))
        most = MOST_TENSION - 2 * min(step.mean_size, 0)

        def move(step: Step, sign: int) -> Step:
            tension = float(np.clip(step.tension + 1.5 * sign * STRIDE, least, most))
            # The waves that the penalty just halves stay so.
            waves = self.reach(step) ** -2
            kept = (waves + 2.0**step.tension) / (1 + 2.0**step.tension / 2)
            kept /= (waves + 2.0**tension) / (1 + 2.0**tension / 2)
            stiffness = step.stiffness + round(4 * np.log2(kept)) / 4
            return step._replace(tension=tension, stiffness=stiffness)

        moved = self.walk(step, move, gain=TRIFLE / 8)
        return step if moved == step else self.settle_smoothing(moved)

    def reach(self, step: Step) -> float:
        """In reference cells, one over the wave number that the penalty halves."""
        choice = self.choice(step)
        ratio = self.weight * self.crowding(step) / choice.smoothing
        waves = np.sqrt(choice.tension**2 / 4 + ratio) - choice.tension / 2
        return float((choice.spacing / self.reference).mean() / np.sqrt(max(waves, 1e-12)))


def cell_shape(sites: Points, spacing: Array | None, searching: Callable[[Array], Search]) -> Array:
    """Square cells, or if that validates better, cells shaped like the sites' box."""
    if spacing is not None:
        return spacing
    extent = np.ptp(sites.X, axis=0)
    square = np.full(len(extent), extent.max() or 1.0)
    oblong = np.where(extent > 1e-12 * abs(sites.X).max(axis=0), extent, square)
    if oblong.max() < 4 * oblong.min():
        return square
    scores = []
    for shape in (square, oblong):
        search = searching(shape)
        search.budget /= 3
        scores.append(search.score(search_order.first_step(search, 0.0, TRIALS)))
    return oblong if scores[1] < scores[0] - TRIFLE else square


def search_of(judge: Deviance, sites: Points, shape: Array, effort: float, tick: Callable[[], object]) -> DevianceSearch:
    reference = density.size_for_cells(sites.X, shape, sites.size / 2)
    budget = BUDGET[len(shape) - 1] * effort
    return DevianceSearch(judge, judge.setting.options, reference, sites, budget, tick)


def settle(search: DevianceSearch) -> tuple[Choice, bool]:
    """The best choice, and whether the judge's regions were wide enough to tell."""
    step = search.settle_tension(search_order.first_step(search, 0.0, TRIALS))
    if search.target is not None:
        step = step.resized(search.target - step.mean_size)
    elif search.options.smoothing is None:
        allowance = LAST_FIT_WORK[len(search.reference) - 1]
        step = _resolved(search, step, allowance)
    else:
        step = search.walk(step, lambda step, sign: step.resized(sign / 2))
    step = step._replace(anisotropy=bool(search.options.anisotropy))
    width = (search.judge.extent / search.reference).max()
    return search.choice(step), width > WINDOW_REACHES * search.reach(step)


def _resolved(search: DevianceSearch, step: Step, allowance: float) -> Step:
    """The same penalty on cells about as large as the least detail that it lets through."""
    wanted = np.floor(2 * np.log2(float(os.environ.get("RES", 1.4)) * search.reach(step))) / 2
    while step.mean_size > max(wanted, FINEST) + 1e-6:
        finer = step.resized(-0.5)
        if not search.allows(finer) or search.judge.fit_cost(search.choice(finer)) > allowance:
            break
        step = finer
    return step


def on_cells(choice: Choice, factor: float) -> Choice:
    """The same penalty on cells so many times as large."""
    smoothing = choice.smoothing * factor ** (len(choice.spacing) - 4)
    tension = choice.tension * factor**2
    return replace(choice, spacing=choice.spacing * factor, smoothing=smoothing, tension=tension)
