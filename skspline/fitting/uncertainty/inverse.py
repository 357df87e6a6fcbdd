"""The entries of a banded matrix's inverse that lie near its diagonal."""

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy.linalg import solve_triangular

from skspline.fitting.solver.banded import Factor
from skspline.support.arrays import Array


def quadratic_forms(factor: Factor, size: int, unknowns: Array, weights: Array) -> Array:
    """b'A⁻¹b for each row b, given by its ``weights`` on some ``unknowns`` that share a cell."""
    count, width = len(factor.unknowns), factor.width
    number = np.full(size, -1)
    number[factor.unknowns] = np.arange(count)
    places = number[unknowns]
    weights = np.where(places >= 0, weights, 0)
    first = np.where(places >= 0, places, count - 1).min(axis=1)
    places = np.clip(places - (first // width * width)[:, None], 0, None)

    # In blocks as large as the band is wide, the factor has two diagonals, and Takahashi's
    # recurrence gives the inverse on them from the last block to the first.
    forms, below = np.zeros(len(weights)), np.empty((0, 0))
    for block in reversed(range(-(-count // width))):
        own = min(width, count - block * width)
        columns = _columns(factor, block * width, own, len(below))
        inverse = solve_triangular(columns[:own], np.eye(own), lower=True, check_finite=False)
        coupling = columns[own:] @ inverse
        beside = -below @ coupling
        diagonal = inverse.T @ inverse - coupling.T @ beside
        both, below = np.block([[diagonal, beside.T], [beside, below]]), diagonal
        rows = np.flatnonzero(first // width == block)
        at = np.minimum(places[rows], len(both) - 1)
        entries = both[at[:, :, None], at[:, None]]
        forms[rows] = np.einsum("ni,nij,nj->n", weights[rows], entries, weights[rows])
    return forms


def _columns(factor: Factor, first: int, count: int, more: int) -> Array:
    """Some columns of the factor as a dense matrix, from their diagonal to ``more`` rows below."""
    dense = np.zeros((count, count + factor.width + more))
    skewed = as_strided(dense, (count, factor.width), (dense.strides[0] + 8, 8))
    skewed[:] = factor.band[first : first + count, : factor.width]
    return dense[:, : count + more].T
