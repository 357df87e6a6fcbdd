"""C² cubic splines on the uniform Powell-Sabin triangulation."""

from functools import cache
from itertools import permutations

import numpy as np
from numpy.typing import ArrayLike

from skspline.splines import geometry
from skspline.splines.triangulated.pieces import Element, barycentric, linear_product
from skspline.splines.triangulated.spline import TriangulatedSpline
from skspline.splines.triangulated.stores import Layout
from skspline.support.arrays import Array

# The generators on the triangle where the barycentric weights of the vertices P, Q, R are
# u >= v >= w. Each row: the generator, its centre in multiples of P, Q, R, and 18 times its
# normalised form as a sum of factor * (a u + b v + c w)**3.
CUBES = (
    (0, (1, 0, 0), {(1, 0, 0): 9, (1, -1, 0): -3, (1, 0, -1): -3}),
    (0, (0, 1, 0), {(0, 1, 0): 9, (0, 1, -1): -3}),
    (0, (0, 0, 1), {(0, 0, 1): 9}),
    (1, (1, 0, 0), {(3, 1, 2): 1, (1, 0, 0): -9, (1, 0, 1): -9}),
    (1, (0, 1, 0), {(1, 3, 2): 1, (0, 1, 0): -9, (0, 1, 1): -9}),
    (1, (0, 0, 1), {(1, 2, 3): 1, (0, 0, 1): -9, (0, 1, 1): -9}),
    (1, (1, 1, -1), {(1, 2, 0): 1, (0, 1, 0): -9}),
    (1, (1, -1, 1), {(1, 0, 2): 1, (0, 0, 1): -9}),
    (1, (-1, 1, 1), {(0, 1, 2): 1, (0, 0, 1): -9}),
    (1, (2, -1, 0), {(1, -1, 0): 1}),
    (1, (2, 0, -1), {(1, 0, -1): 1}),
    (1, (0, 2, -1), {(0, 1, -1): 1}),
)


class PowellSabinSpline(TriangulatedSpline, kind="powell_sabin"):
    """A C² piecewise cubic on a lattice whose cells are each cut into 12 triangles.

    The diagonal halves a cell, and the medians cut each half. The spline is a sum of shifts of
    two multi-box splines, normalised so that all shifts together sum to 1. The shifts are
    linearly dependent: different coefficients can give the same spline.

    Beyond its bounds the spline follows its tangent for one cell, and is constant further out.

    Parameters
    ----------
    coefficients : array-like of shape (mx + 3, my + 3, 2) or (mx + 3, my + 3, n_outputs, 2)
        For ``mx`` by ``my`` cells, the factors of the two generators at the nodes -1 to
        ``mx + 1`` and -1 to ``my + 1``.
    origin : float or pair of float, default=0
        Position of node (0, 0), the lower left corner.
    spacing : float or pair of float, default=1
        Cell size.
    """

    node_layout = Layout(margin=1, n_outputs=1, components=2)

    @classmethod
    def generators(cls, X: ArrayLike, order: ArrayLike | None = None) -> Array:
        """The multi-box splines φ1 and φ2, which are centred on the origin and equal 1 there.

        The basis is made of the shifts of φ1 / 6 and φ2 / 2.

        Parameters
        ----------
        X : array-like of shape (n_points, 2)
            Coordinates in cells.
        order : pair of int, optional
            How often to differentiate along each axis.

        Returns
        -------
        ndarray of shape (n_points, 2)
        """
        coefficients = np.zeros((9, 9, 2, 2))
        coefficients[4, 4] = np.diag([6, 2])
        return cls(coefficients, origin=-3)(X, order)

    def curvatures(self, X: ArrayLike) -> geometry.Curvatures:
        """Gaussian, mean and principal curvatures at ``X``; see ``PowellSabinQI.curvatures``."""
        return geometry.curvatures(self, X)

    def critical_points(
        self, region: ArrayLike | None = None, *, output: int = 0, n_jobs: int | None = 1
    ) -> geometry.CriticalPoints:
        """Peaks, pits and saddles; see ``PowellSabinQI.critical_points``."""
        return geometry.critical_points(self, region, output=output, n_jobs=n_jobs)

    @staticmethod
    @cache
    def element() -> Element:
        element = Element(medians=True)
        for corner in ((1, 0), (0, 1)):  # on either side of the diagonal
            for vertices in map(np.array, permutations([(0, 0), corner, (1, 1)])):
                weights = barycentric(vertices)
                reads = [(*(centre @ vertices + 1), generator) for generator, centre, _ in CUBES]
                powers = [
                    sum(f * linear_product(*[form @ weights] * 3) for form, f in cubes.items())
                    for _, _, cubes in CUBES
                ]
                triangle = np.cumsum(vertices, axis=0) / [[1], [2], [3]]
                element.add(triangle, np.array(reads), np.array(powers) / 18)
        return element
