"""Taylor continuation of a plane spline beyond a box."""

from dataclasses import dataclass
from itertools import product
from math import factorial

import numpy as np

from skspline._arrays import Array, mesh
from skspline.splines.base import Order, Spline


@dataclass(frozen=True)
class Continuation:
    """A polynomial of ``degree`` in each axis that leaves ``bounds``; constant past ``reach``."""

    spline: Spline
    bounds: Array
    degree: int
    reach: Array | float = np.inf

    @property
    def limits(self) -> Array:
        """The bounds, widened so that a point on an edge is not rounded off it."""
        slack = 1e-9 * self.spline.spacing + 8 * np.spacing(abs(self.bounds).max(axis=1))
        return self.bounds + np.outer(slack, (-1, 1))

    def patch(self, points: Array, order: Order, out: Array) -> None:
        """Overwrite the rows of ``out`` whose points lie beyond the bounds."""
        low, high = self.limits.T
        beyond = (points < low) | (points > high)
        rows = np.flatnonzero(beyond[:, 0] | beyond[:, 1])
        if not len(rows):
            return
        beyond, nearest = beyond[rows], np.clip(points[rows], *self.bounds.T)
        gap = points[rows] - nearest
        step = np.clip(gap, -self.reach, self.reach)
        total = np.zeros((len(rows), out.shape[1]))
        for extra in product(range(self.degree + 1), repeat=2):
            term = np.add(order, extra)
            alive = (term <= self.degree) & ((gap == step) | np.equal(order, 0))
            used = np.where(beyond, alive, np.equal(extra, 0)).all(axis=1)
            if used.any():
                factor = (step[used] ** extra).prod(axis=1) / np.prod([*map(factorial, extra)])
                total[used] += factor[:, None] * self.spline(nearest[used], term).reshape(
                    len(factor), -1
                )
        out[rows] = total

    def patch_grid(self, axes: list[Array], order: Order, out: Array) -> None:
        """Overwrite the nodes of ``out`` (nx, ny, n_outputs) that lie beyond the bounds."""
        x, y = ((a < low) | (a > high) for a, (low, high) in zip(axes, self.limits, strict=True))
        for rows, columns in ((x, np.ones_like(y)), (~x, y)):
            if rows.any() and columns.any():
                points = mesh([axes[0][rows], axes[1][columns]])
                values = np.empty((len(points), out.shape[2]))
                self.patch(points, order, values)
                out[np.ix_(rows, columns)] = values.reshape(rows.sum(), columns.sum(), -1)
