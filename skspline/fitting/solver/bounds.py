"""Keeping a surface within limits, by keeping its coefficients within them.

B-splines are not negative and sum to one, so that bounds the surface everywhere. Coefficients
beyond a limit are pulled back by springs, which stiffen until the rest can be cut off unnoticed.
"""

from collections.abc import Callable

import numpy as np

from skspline.fitting.solver.cycles import Cycles, add, dot
from skspline.fitting.solver.spaces import Spaces, Stack
from skspline.support.arrays import Array

# Soft springs find quickly which coefficients press against a limit; stiff ones would find them a
# few at a time. They start at this share of the penalty, and those that are stretched grow by this
# factor, once a step has moved the surface by less than so many times the worst stretch.
FIRST_SPRING = 0.01
SPRING_GROWTH = 8.0
PATIENCE = 3.0
# About 25 are usual.
MOST_STEPS = 150


def excess(values: Array, limits: Array) -> Array:
    return values - np.clip(values, *limits)


def clip(spaces: Spaces, stack: Stack, limits: Array) -> None:
    for values in stack:
        np.clip(values, *limits, out=values)
    spaces.join(stack)


def press_within(cycles: Cycles, stack: Stack, limits: Array, tolerance: Array) -> Array:
    """Make a fit the best within ``limits`` (2, n_outputs); return each output's last change."""
    load, changes = cycles.residual(stack), []
    for output in range(limits.shape[1]):
        own = slice(output, output + 1)
        columns = [values[:, own] for values in stack], [values[:, own].copy() for values in load]
        changes.append(_press(cycles, *columns, limits[:, output], float(tolerance[output])))
    return np.array(changes)


def _press(cycles: Cycles, stack: Stack, load: Stack, limits: Array, tolerance: float) -> float:
    """Newton's method on the fit's energy plus that of the springs."""
    springs = [
        FIRST_SPRING * cycles.stiffness(level) * (share > 0)
        for level, share in enumerate(cycles.relevance)
    ]

    def pulls(surface: Stack) -> Stack:
        return [k * excess(values, limits) for k, values in zip(springs, surface, strict=True)]

    def stretches() -> Stack:
        pairs = zip(stack, cycles.relevance, strict=True)
        return [abs(excess(values, limits)) * share for values, share in pairs]

    size = 0.0
    for _ in range(MOST_STEPS):
        worst = max(own.max(initial=0) for own in stretches())
        if max(worst, size) <= tolerance:
            break
        if size <= PATIENCE * worst:
            for spring, stretch in zip(springs, stretches(), strict=True):
                spring *= np.clip(2 * stretch / tolerance, 1, SPRING_GROWTH)
        pulled = [own - pull for own, pull in zip(load, pulls(stack), strict=True)]
        pins = [spring * (pull != 0) for spring, pull in zip(springs, pulls(stack), strict=True)]
        change, _ = cycles.solve(pulled, max(tolerance, 0.3 * worst), pins)
        answer = cycles.product(change)
        step = _line_search(stack, change, -dot(change, load)[0], dot(change, answer)[0], pulls)
        add(stack, step, change)
        add(load, -step, answer)
        size = cycles.largest(change)[0]
    return max(size, *(own.max(initial=0) for own in stretches()))


def _line_search(
    stack: Stack, change: Stack, slope: float, curvature: float, pulls: Callable[[Stack], Stack]
) -> float:
    """The share of a change, up to all of it, at which the energy stops falling."""
    low, step, high = 0.0, 1.0, 1.0
    while high - low > 0.05 * high and high > 1e-6:
        moved = [values + step * more for values, more in zip(stack, change, strict=True)]
        if slope + step * curvature + dot(pulls(moved), change)[0] <= 0:
            low = step
        else:
            high = step
        step = (low + high) / 2
    return high
