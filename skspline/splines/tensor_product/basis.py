"""One-dimensional B-splines as polynomials on each cell.

Cell ``c`` lies between knots ``c`` and ``c + 1`` and carries B-splines ``c`` to ``c + degree``,
so B-spline ``i`` rests on knots ``i - degree`` to ``i + 1``. The functions here take the knots
around each cell, ``local_knots`` of shape (n_cells, 2 * degree + 2), and give polynomials in the
cell's own coordinate t, from 0 to 1.
"""

from collections.abc import Sequence
from math import comb, prod

import numpy as np

from skspline.support.arrays import Array


def bernstein_pieces(local_knots: Array) -> Array:
    """Coefficients [cell, B-spline, k] of t^k (1 - t)^(degree - k); none is negative."""
    degree = local_knots.shape[1] // 2 - 1
    ends = local_knots[:, None, degree : degree + 2]
    pieces = np.ones((len(local_knots), 1, 1))
    for order in range(1, degree + 1):
        left = local_knots[:, degree - order + 1 : degree + 1, None]
        right = local_knots[:, degree + 1 : degree + order + 1, None]
        rising = (ends - left) / (right - left)
        raised = np.zeros((len(local_knots), order + 1, order + 1))
        raised[:, 1:] += multiply(pieces, rising)
        raised[:, :-1] += multiply(pieces, 1 - rising)
        pieces = raised
    return pieces


def multiply(a: Array, b: Array) -> Array:
    """Products of polynomials whose coefficients lie along the last axis."""
    shape = np.broadcast_shapes(a.shape[:-1], b.shape[:-1])
    product = np.zeros((*shape, a.shape[-1] + b.shape[-1] - 1))
    for k in range(b.shape[-1]):
        product[..., k : k + a.shape[-1]] += a * b[..., k, None]
    return product


def powers_in_bernstein(degree: int) -> Array:
    """Matrix [m, k] that writes t^m in the basis t^k (1 - t)^(degree - k)."""
    size = range(degree + 1)
    return np.array([[comb(degree - m, k - m) if k >= m else 0.0 for k in size] for m in size])


def power_pieces(local_knots: Array, order: int = 0) -> Array:
    """Coefficients [cell, B-spline, m] of t^m in the derivative of the given order."""
    degree = local_knots.shape[1] // 2 - 1
    powers = np.arange(degree + 1)
    signs = (-1.0) ** np.add.outer(powers, powers)
    pieces = bernstein_pieces(local_knots) @ (powers_in_bernstein(degree) * signs)
    width = local_knots[:, degree + 1] - local_knots[:, degree]
    for _ in range(min(order, degree + 1)):
        pieces = np.roll(pieces * powers, -1, axis=2) / width[:, None, None]
    return pieces


def along_axes(matrices: Sequence[Array], values: Array) -> Array:
    """Apply one matrix to each leading axis of ``values``."""
    shape = list(values.shape)
    for axis, matrix in enumerate(matrices):
        # Each step moves its axis to the back, so every product is one plain matrix product.
        values = values.reshape(shape[axis], -1).T @ matrix.T
        shape[axis] = len(matrix)
    rest = prod(shape[len(matrices) :])
    return np.ascontiguousarray(values.reshape(rest, -1).T).reshape(shape)
