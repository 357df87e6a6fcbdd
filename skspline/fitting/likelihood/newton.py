"""Newton's method: each step is a least-squares fit, and is shortened if it overshoots."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skspline.fitting.likelihood.family import Family, Linearisation
from skspline.fitting.points.rows import Points
from skspline.fitting.predictor import Predictor
from skspline.support.arrays import Array
from skspline.support.threads import slices

# A step is taken whole unless the loss curves this many times more along it than was expected.
OVERSHOOT = 1.3
HALVINGS = 10
# Few enough that the intermediate arrays stay in the processor's cache.
ROWS_AT_ONCE = 2**13


@dataclass(frozen=True)
class Linearised:
    """The step that gives the points their working responses, less the trend, and weights."""

    working: Linearisation
    predictor: Predictor
    shift: float = 0.0

    def __sizeof__(self) -> int:
        return self.predictor.__sizeof__()

    def __call__(self, points: Points) -> Points:
        response, weight = self.predictor(points), np.empty(points.size)
        for rows in slices(points.size, ROWS_AT_ONCE):
            response[rows], weight[rows] = self.working(points.y[rows, 0], response[rows])
        if self.shift or self.predictor.slopes is not None:
            response += self.shift - self.predictor.trend(points)
        if points.weight is not None:
            weight *= points.weight
        return points.changed(y=response, weight=weight)


class Minimum(NamedTuple):
    predictor: Predictor
    change: float  # of the last step, in the family's unit
    n_steps: int


def minimise(
    family: Family,
    solve: Callable[[Predictor, Array], Predictor],
    start: Predictor,
    probes: Points,
    tolerance: float,
    most_steps: int,
) -> Minimum:
    """``solve`` fits the data as linearised about a predictor, given with its values at the probes.

    The probes are the rows, or a sample of them. The steps are measured there.
    """
    y, counts = probes.y[:, 0], probes.counts
    predictor, linear, change, count = start, start(probes), np.inf, 0
    while change > tolerance and count < most_steps:
        proposal, count = solve(predictor, linear), count + 1
        step, weight = proposal(probes) - linear, counts * family.newton(y, linear)[1]
        share = _share(family, probes, linear, step, expected := weight @ step**2)
        predictor, linear = predictor.towards(proposal, share), linear + share * step
        change = float(np.sqrt(expected / weight.sum())) / family.unit
    return Minimum(predictor, change, count)


def _share(family: Family, probes: Points, linear: Array, step: Array, expected: float) -> float:
    """How far along a step the loss has curved as much as was expected of the whole step.

    The objective still falls there, since the penalty's own curvature was known exactly.
    """
    y, weighted = probes.y[:, 0], probes.counts * step
    first = weighted @ family.pull(y, linear)

    def curved(share: float) -> float:
        return float(first - weighted @ family.pull(y, linear + share * step))

    if curved(1.0) <= OVERSHOOT * expected + 1e-12 * abs(first):
        return 1.0
    low, high = 0.0, 1.0
    while high - low > 0.2 * high and high > 2.0**-HALVINGS:
        middle = (low + high) / 2
        low, high = (middle, high) if curved(middle) <= expected else (low, middle)
    return (low + high) / 2
