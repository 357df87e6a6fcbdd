"""Helpers for the tests of the quasi-interpolants."""

import numpy as np
import xarray as xr
from numpy.polynomial import polynomial

from skspline.support.arrays import mesh


def grid_of(values, x=None, y=None):
    """A DataArray of values (nx, ny) or (nx, ny, n_outputs); the default step is 1."""
    x = np.arange(values.shape[0]) if x is None else x
    y = np.arange(values.shape[1]) if y is None else y
    return xr.DataArray(values, dims=("x", "y", "output")[: values.ndim], coords={"x": x, "y": y})


def sampled(f, x, y):
    values = f(mesh([x, y]))
    return grid_of(values.reshape(len(x), len(y), *values.shape[1:]), x, y)


class Polynomial:
    """A random polynomial of a total degree."""

    def __init__(self, degree, seed=0):
        powers = np.arange(degree + 1)
        factors = np.random.default_rng(seed).normal(size=(degree + 1, degree + 1))
        self.factors = factors * (powers[:, None] + powers <= degree)

    def __call__(self, X, order=(0, 0)):
        factors = polynomial.polyder(self.factors, order[0], axis=0)
        return polynomial.polyval2d(*np.transpose(X), polynomial.polyder(factors, order[1], axis=1))

    @property
    def derivatives(self):
        return {o: lambda X, o=o: self(X, o) for o in np.ndindex(5, 5) if any(o)}


def points_in(bounds, count=200, seed=0):
    """Random points in a box (2, 2), and its corners."""
    low, high = np.transpose(bounds)
    return np.vstack([np.random.default_rng(seed).uniform(low, high, (count, 2)), mesh(bounds)])


def largest_jump(spline, order, directions, step):
    """The largest jump of a derivative over the lines ``direction @ (x, y) = k step``, in cells."""
    cells = np.ptp(spline.bounds, axis=1) / spline.spacing
    sites = np.random.default_rng(0).uniform(0, cells, (2000, 2))
    jumps = []
    for normal in np.array(directions, dtype=float):
        height = sites @ normal
        on_line = sites + np.outer(
            np.rint(height / step) * step - height, normal / (normal @ normal)
        )
        on_line = on_line[((on_line > 0.01) & (on_line < cells - 0.01)).all(axis=1)]
        one, other = (
            spline(spline.bounds[:, 0] + (on_line + side * normal) * spline.spacing, order)
            for side in (1e-9, -1e-9)
        )
        jumps.append(abs(one - other).max() * np.prod(spline.spacing**order))
    return np.array(jumps)
