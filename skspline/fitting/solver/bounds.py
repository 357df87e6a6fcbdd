"""Keeping a surface within limits, by keeping its coefficients within them.

B-splines are not negative and sum to one, so that bounds the surface everywhere. Coefficients
beyond a limit are pulled back by springs, which stiffen until the rest can be cut off unnoticed.
"""

import numpy as np

from skspline._arrays import Array
from skspline.fitting.solver.cycles import Cycles, add, dot
from skspline.fitting.solver.spaces import Spaces, Stack

# Soft springs find quickly which coefficients press against a limit; stiff ones would find them a
# few at a time. They start at this share of the penalty, and grow by this factor.
FIRST_SPRING = 0.1
SPRING_GROWTH = 8.0
MOST_STEPS = 120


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
    used = [share > 0 for share in cycles.relevance]
    smoothing, tension = cycles.problem.penalty(0)
    spring, size = FIRST_SPRING * smoothing * (1 + tension), 0.0

    def stretches(surface: Stack) -> Stack:
        return [excess(values, limits) * own for values, own in zip(surface, used, strict=True)]

    beyond = stretches(stack)
    for _ in range(MOST_STEPS):
        worst = cycles.largest(beyond)[0]
        if max(worst, size) <= tolerance:
            break
        if size <= 0.5 * worst:
            spring *= SPRING_GROWTH
        pins = [spring * (own != 0) for own in beyond]
        pulled = [own - spring * far for own, far in zip(load, beyond, strict=True)]
        change, _ = cycles.solve(pulled, max(tolerance, 0.3 * worst), pins)
        answer = cycles.product(change)
        slope, curvature = -dot(change, load)[0], dot(change, answer)[0]

        # The energy is convex along the change, so bisection finds where it stops falling.
        low, high = 0.0, 1.0
        for attempt in range(20):
            step = (low + high) / 2 if attempt else high
            moved = [values + step * more for values, more in zip(stack, change, strict=True)]
            if slope + step * curvature + spring * dot(stretches(moved), change)[0] <= 0:
                low = step
            else:
                high = step
            if high - low <= 0.05 * high:
                break
        add(stack, high, change)
        add(load, -high, answer)
        beyond, size = stretches(stack), cycles.largest(change)[0]
    return max(size, cycles.largest(beyond)[0])
