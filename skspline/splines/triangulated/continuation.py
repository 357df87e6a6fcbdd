"""Taylor continuation of a plane spline beyond a box."""

from dataclasses import dataclass
from itertools import product
from math import factorial, prod

import numpy as np

from skspline.splines.base import Order, Spline
from skspline.support.arrays import Array, mesh


def taylor_term(spline: Spline, centres: Array, steps: Array, order: Order, powers: Order) -> Array:
    """(n, n_outputs): the term in ``steps**powers`` of a derivative's series about ``centres``."""
    factor = (steps**powers).prod(axis=1) / prod(map(factorial, powers))
    return factor[:, None] * spline(centres, np.add(order, powers)).reshape(len(centres), -1)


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
        # Past the reach the continuation is constant, and so has no derivative along that axis.
        survives = (gap == step) | np.equal(order, 0)
        for powers in product(range(self.degree + 1), repeat=2):
            in_polynomial = survives & (np.add(order, powers) <= self.degree)
            used = np.where(beyond, in_polynomial, np.equal(powers, 0)).all(axis=1)
            if used.any():
                total[used] += taylor_term(self.spline, nearest[used], step[used], order, powers)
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
