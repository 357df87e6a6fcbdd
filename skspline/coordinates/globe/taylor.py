"""Truncated Taylor series in two variables, which carry derivatives through a chart.

A series is an array of shape (i, j, n_points): the coefficients of the powers of the two steps.
"""

from math import factorial

import numpy as np

from skspline.support.arrays import Array


def cosine_and_sine(degrees: Array, order: int) -> tuple[Array, Array]:
    """Their series in one variable, each of shape (order + 1, n_points)."""
    angle = np.radians(degrees)
    cosines, sines = [np.cos(angle)], [np.sin(angle)]
    for power in range(1, order + 1):
        rate = np.radians(1) / power
        cosines, sines = [*cosines, -rate * sines[-1]], [*sines, rate * cosines[-1]]
    return np.array(cosines), np.array(sines)


def product(one: Array, other: Array) -> Array:
    rows, columns = one.shape[:2]
    result = one[0, 0] * other
    for i, j in list(np.ndindex(rows, columns))[1:]:
        result[i:, j:] += one[i, j] * other[: rows - i, : columns - j]
    return result


def step_powers(series: Array) -> list[Array]:
    """The powers 0, 1, ... of a series without its constant, as far as they are not zero."""
    step, powers = series.copy(), [np.zeros_like(series)]
    step[0, 0], powers[0][0, 0] = 0, 1
    for _ in range(sum(series.shape[:2]) - 2):
        powers.append(product(powers[-1], step))
    return powers


def reciprocal(series: Array) -> Array:
    inverse = 1 / series[0, 0]
    if series.shape[:2] == (1, 1):
        return inverse[None, None]
    return inverse * np.sum(step_powers(-inverse * series), axis=0)


def chain_rule(x: Array, y: Array, share: Array) -> dict[tuple[int, int], Array]:
    """The factor of each derivative of f in the highest derivative of ``share * f(x, y)``."""
    i, j = share.shape[0] - 1, share.shape[1] - 1
    if i == j == 0:
        return {(0, 0): share[0, 0]}
    factors, y_powers = {}, step_powers(y)
    for p, x_power in enumerate(step_powers(x)):
        weighted = product(share, x_power)
        for q in range(i + j + 1 - p):
            count = factorial(i) * factorial(j) / (factorial(p) * factorial(q))
            factors[p, q] = count * product(weighted, y_powers[q])[i, j]
    return factors
