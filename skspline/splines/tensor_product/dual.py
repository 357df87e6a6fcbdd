"""Dual functionals of B-splines (Davydov, Prasiswa and Reif, section 3), along one axis.

Those of a tensor-product B-spline are products of these. ``inner_knots`` has shape
(n, degree): the knots strictly inside the support of each of n B-splines.
"""

from math import comb, factorial

import numpy as np

from skspline.splines.tensor_product.basis import multiply, power_pieces
from skspline.support.arrays import Array


def de_boor_fix(inner_knots: Array, site: Array) -> Array:
    """Weights [n, order] of a function's derivatives at ``site`` in each functional."""
    degree = inner_knots.shape[1]
    symmetric = np.ones((len(inner_knots), 1))
    for knot in inner_knots.T:
        symmetric = multiply(symmetric, np.stack([np.ones_like(knot), knot - site], axis=1))
    return symmetric / [comb(degree, m) * factorial(m) for m in range(degree + 1)]


def continuation(inner_knots: Array, local_knots: Array) -> Array:
    """Weights [n, B-spline] of a cell's coefficients in another B-spline's coefficient.

    They continue the cell's polynomial: outwards they are the extension coefficients, and onto
    finer knots they are the subdivision weights.
    """
    degree = inner_knots.shape[1]
    left, right = local_knots[:, [degree]], local_knots[:, [degree + 1]]
    # Each functional of t^m, where t runs from 0 to 1 across the cell.
    functional = de_boor_fix((inner_knots - left) / (right - left), np.zeros(len(left)))
    functional *= [factorial(m) for m in range(degree + 1)]
    return np.einsum("nam,nm->na", power_pieces(local_knots), functional)
