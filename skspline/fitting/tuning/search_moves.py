"""The moves of a pattern search over cell size, cell shape, smoothing and tension."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skspline.fitting.options import Choice, Options
from skspline.fitting.points.rows import Points
from skspline.fitting.tuning.density import count_cells
from skspline.fitting.tuning.judge import Judge, Verdict
from skspline.support.arrays import Array

# Smoothing and tension are walked in steps of this power of two; the score is flat within one.
STRIDE = 2
# Tensions scanned first, as powers of two in the units of the cells at hand.
TENSIONS = (-2, 2)
SLACK = -200  # stands for no tension
MOST_TENSION = 4
# In the units of the cells at hand: where a search starts.
USUAL_STIFFNESS = -5.0
# A gain of score that is not worth a trial.
TRIFLE = 0.002
# A loss of score that is no accident.
CLEAR_LOSS = 0.02
# Oblong cells make a map look combed, so they must gain this much.
SHAPE_GAIN = 0.03
# Limits of the smoothing in cell units, relative to the weight of a typical site.
SMOOTHING_RANGE = (1e-7, 1e7)


class Step(NamedTuple):
    """A point of the search, all in powers of two.

    Stiffness and tension are in the units of the reference cell, so that they describe the same
    surface on any grid.
    """

    size: tuple[float, ...]  # of the cells along each axis
    stiffness: float  # smoothing (1 + tension / 2): about constant among good fits
    tension: float = SLACK
    anisotropy: bool = False

    @property
    def mean_size(self) -> float:
        return sum(self.size) / len(self.size)

    def resized(self, change: float, axis: int | None = None) -> "Step":
        sizes = (round(s + change * (axis in (None, a)), 9) for a, s in enumerate(self.size))
        return self._replace(size=tuple(sizes))


class Search:
    """The steps tried so far with one judge, within a budget of work."""

    def __init__(
        self,
        judge: Judge,
        options: Options,
        reference: Array,
        sites: Points,
        budget: float,
        tick: Callable[[], object] = lambda: None,
    ) -> None:
        self.judge, self.options, self.budget, self.tick = judge, options, budget, tick
        self.reference, self.sites = reference, sites
        self.least = np.zeros(len(reference))
        if options.spacing is None and options.least_spacing is not None:
            self.least = options.least_spacing
            # Move the ladder of sizes so that the least spacing is one of its rungs.
            rung = 2 * np.log2(self.least / reference).max()
            self.reference = reference * 2 ** ((rung - round(rung)) / 2)
        self.weight = float(np.median(sites.counts))
        # The total weight in a window, if the judge sees only windows into the cloud.
        self.window_weight: float | None = None
        self.verdicts: dict[Step, Verdict] = {}
        # The size of the user's spacing, of which the reference is a multiple.
        self.target = None
        if options.spacing is not None:
            self.target = round(2 * np.log2(options.spacing[0] / reference[0])) / 2

    @property
    def noise(self) -> float:
        """The gain that chance alone gives one of several unlike fits."""
        return 4 / self.judge.n_held

    def choice(self, step: Step) -> Choice:
        """A step in cell units, with what the user fixed in place."""
        options, size, power = self.options, 2.0**step.mean_size, len(step.size) - 4
        # Fixed values are in the units of the fixed spacing, or else of the step's own.
        fixed = 1.0 if self.target is None else 2.0 ** (step.mean_size - self.target)
        tension = 0.0 if step.tension <= SLACK else 2.0**step.tension * size**2
        tension = tension if options.tension is None else options.tension * fixed**2
        smoothing = 2.0**step.stiffness / (1 + tension / size**2 / 2) * size**power
        smoothing = self.weight * float(np.clip(smoothing, *SMOOTHING_RANGE))
        spacing = self.reference * 2.0 ** np.array(step.size)
        spacing = np.where(np.isclose(spacing, self.least, atol=0), self.least, spacing)
        if options.spacing is not None:
            spacing = options.spacing * fixed
        smoothing = min(smoothing, self._most_smoothing(spacing, tension))
        smoothing = smoothing if options.smoothing is None else options.smoothing * fixed**power
        return Choice(spacing, smoothing, tension, step.anisotropy)

    def _most_smoothing(self, spacing: Array, tension: float) -> float:
        """That which halves a wave as long as a window, since longer ones go unseen in it."""
        if self.window_weight is None:
            return np.inf
        sides = np.maximum(self.judge.extent / spacing, 1)
        wavenumber = 2 * np.pi / sides.max()
        return float(self.window_weight / sides.prod() / (wavenumber**4 + tension * wavenumber**2))

    def crowding(self, step: Step) -> float:
        """Sites in an occupied cell."""
        return self.sites.size / count_cells(self.sites.X, self.choice(step).spacing)

    def finer(self, step: Step) -> Step:
        """Smaller cells. In three or four dimensions they are dear, so where the sites lie along
        one axis, as in drill holes, only that axis is refined.
        """
        if len(step.size) > 2:
            halved = [step.resized(-1, axis) for axis in range(len(step.size))]
            crowding = [self.crowding(other) for other in halved]
            first, second = np.argsort(crowding, kind="stable")[:2]
            if 1.25 * crowding[first] < crowding[second] and np.ptp(halved[first].size) < 3.01:
                # Midway between keeping the mean stiffness and keeping that across the axis.
                return halved[first]._replace(stiffness=step.stiffness - 2 / 3)
        return step.resized(-0.5)

    def allows(self, step: Step) -> bool:
        return bool((self.choice(step).spacing >= self.least).all())

    def cost(self, step: Step) -> float:
        if not self.allows(step):
            return np.inf
        return 0.0 if step in self.verdicts else self.judge.cost(self.choice(step))

    def score(self, step: Step, limit: float = 1.0) -> float:
        """Infinite if the step would take the work past this share of the budget."""
        if step not in self.verdicts:
            cost = self.cost(step)
            if cost == np.inf or (
                self.verdicts and cost and (self.judge.spent + cost) / self.budget > limit
            ):
                return np.inf
            self.verdicts[step] = self.judge.verdict(self.choice(step))
            self.tick()
        return self.verdicts[step].score

    def loss_at_sites(self, step: Step, other: Step) -> float:
        """How much worse ``other`` predicts single sites, which chance affects less than blocks."""
        return self.verdicts[other].site_score - self.verdicts[step].site_score

    def better(self, step: Step, other: Step, limit: float = 1.0, gain: float = 1e-6) -> Step:
        """``other`` if it beats ``step`` by the given gain."""
        return other if self.score(step, limit) - gain > self.score(other, limit) else step

    def walk(
        self, step: Step, move: Callable[[Step, int], Step], limit: float = 1.0, gain: float = 1e-6
    ) -> Step:
        """Repeat a move upwards, or else downwards, for as long as it gains."""
        for sign in (1, -1):
            start = step
            while (moved := self.better(step, move(step, sign), limit, gain)) != step:
                step = moved
            if step != start:
                break
        return step

    def _stiffness_range(self, step: Step) -> Array:
        return np.log2(SMOOTHING_RANGE) - step.mean_size * (len(step.size) - 4)

    def usual(self, size: float) -> Step:
        """Cells of this size, with about the smoothing that terrain wants on them."""
        ndim = len(self.reference)
        return Step((size,) * ndim, USUAL_STIFFNESS + max(size, 0) * (4 - ndim))

    def unsmoothed(self, step: Step) -> Step:
        return step._replace(stiffness=float(self._stiffness_range(step)[0]), tension=SLACK)

    def settle_smoothing(self, step: Step, limit: float = 1.0) -> Step:
        """Walk to the best stiffness, and then try the lowest point of a parabola through it."""
        if self.options.smoothing is not None:
            return step
        low, high = self._stiffness_range(step)

        def move(step: Step, strides: float) -> Step:
            stiffness = float(np.clip(step.stiffness + strides * STRIDE, low, high))
            return step._replace(stiffness=stiffness)

        step = self.walk(move(step, 0), move, limit, gain=min(1e-4, self.noise / 40))
        below, here, above = (self.score(move(step, sign), limit) for sign in (-1, 0, 1))
        if max(below, here, above) == np.inf or (bend := below - 2 * here + above) <= 0:
            return step
        shift = (below - above) / (2 * bend)
        if bend * shift**2 / 2 < TRIFLE:
            return step
        # Rounded, so that the last digits of the scores do not reach the choice.
        return self.better(step, move(step, round(4 * np.clip(shift, -0.5, 0.5)) / 4), limit)

    @property
    def tension_is_free(self) -> bool:
        return self.options.tension is None and self.options.smoothing != 0

    def scan_tension(self, step: Step) -> Step:
        """Scan, since near zero tension changes too little for a walk to get started."""
        if not self.tension_is_free:
            return step
        best, unit = step, 2 * max(step.mean_size, 0)
        for tension in (SLACK, *(power - unit for power in TENSIONS)):
            best = self.better(best, step._replace(tension=tension))
        if best != step and not self.judge.any_smoothing:
            best = self.settle_smoothing(best)
        return best

    def adjust_tension(self, step: Step, limit: float) -> Step:
        if not self.tension_is_free or step.tension <= SLACK:
            return step

        def move(step: Step, sign: int) -> Step:
            return step._replace(tension=min(step.tension + sign * STRIDE, MOST_TENSION))

        return self.walk(step, move, limit, gain=max(1e-3, self.noise / 4))

    def settle_shape(self, step: Step) -> Step:
        """Narrow the cells along one axis at a time, keeping their volume."""
        ndim = len(step.size)
        if self.target is not None or ndim == 1 or self.score(step) == np.inf:
            return step
        for axis in self.judge.rough_axes(self.choice(step)):
            while True:
                narrower = step.resized(-1, axis).resized(1 / ndim)
                if self.better(step, narrower, gain=SHAPE_GAIN + 2 * self.noise) == step:
                    break
                step = narrower
        return step
