"""Test functions and small helpers that several test files use."""

import numpy as np
from numpy.polynomial import Polynomial


def franke(X):
    x, y = 9 * np.asarray(X, dtype=float).T
    return (
        0.75 * np.exp(-((x - 2) ** 2 + (y - 2) ** 2) / 4)
        + 0.75 * np.exp(-((x + 1) ** 2) / 49 - (y + 1) / 10)
        + 0.5 * np.exp(-((x - 7) ** 2 + (y - 3) ** 2) / 4)
        - 0.2 * np.exp(-((x - 4) ** 2) - (y - 7) ** 2)
    )


def rmse(a, b):
    return float(np.sqrt(np.mean((np.asarray(a) - np.asarray(b)) ** 2)))


def fixed(spacing, smoothing=0.01, **params):
    """Parameters with nothing left to search for."""
    return {"spacing": spacing, "smoothing": smoothing, "tension": 0, "anisotropy": False} | params


def random_polynomial(rng, ndim, degree):
    """A polynomial of the given degree along each axis, with its derivatives."""
    factors = [[Polynomial(rng.normal(size=degree + 1)) for _ in range(ndim)] for _ in range(2)]

    def evaluate(X, order=(0,) * ndim):
        return sum(
            np.prod([p.deriv(m)(x) for p, m, x in zip(term, order, X.T, strict=True)], axis=0)
            for term in factors
        )

    return evaluate
