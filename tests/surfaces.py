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


NOISE = 0.03


def ground(x, y):
    return 100 + 4 * np.sin(x / 37) * np.cos(y / 23) + 0.3 * np.sin(x / 5 + y / 7)


def county():
    """Returns on 512 x 256 m, with a lake across several sectors, a forest, and roofs."""
    rng = np.random.default_rng(0)
    x, y = rng.random((2, 230_000)) * [[512], [256]]
    lake = np.hypot((x - 125) / 1.5, y - 60) < 35 + 4 * np.sin(x / 6)
    roof = (x > 320) & (x < 490) & (y > 20) & (y < 120) & (x % 37 < 16) & (y % 29 < 10)
    tree = (x > 200) & (y > 140) & (rng.random(len(x)) > 0.3)
    X = np.column_stack([x, y])[~(lake | roof | tree)]
    return X, ground(*X.T) + rng.normal(0, NOISE, len(X))


def in_sectors(patch):
    """Have a small plane cut into sectors of 128 cells a side."""
    patch.setattr("skspline.fitting.sectors.cutting.WHOLE_CELLS", 0)
    patch.setattr("skspline.fitting.sectors.cutting.SECTOR_TILES", 4)
