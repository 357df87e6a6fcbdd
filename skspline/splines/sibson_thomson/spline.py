"""C¹ quadratic splines on the Sibson-Thomson split."""

from functools import cache
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from skspline.splines.sibson_thomson.contours import trace
from skspline.splines.triangulated import bezier
from skspline.splines.triangulated.lattice import Lattice
from skspline.splines.triangulated.pieces import Element, barycentric, linear_product
from skspline.splines.triangulated.spline import TriangulatedSpline
from skspline.splines.triangulated.stores import Layout, Stored
from skspline.support.arrays import Array, frozen, mesh
from skspline.support.limits import require_memory

# The paper's triangle, in cells from its vertex.
TRIANGLE = ((0.0, -0.5), (0.75, 0.25), (-0.75, 0.25))
# Exponents of x and y in a quadratic.
MONOMIALS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))


def blossoms(triangle: ArrayLike = TRIANGLE) -> Array:
    """(3, 6): each monomial's blossom at the vertex, 0, and at twice each corner."""
    # With one argument at the origin, a blossom has no quadratic terms.
    return np.column_stack([np.ones(3), _check_triangle(triangle), np.zeros((3, 3))])


class SibsonThomsonSpline(TriangulatedSpline, kind="sibson_thomson"):
    """A C¹ piecewise quadratic on a lattice whose cells are each cut into 16 triangles.

    The midlines quarter a cell, and both diagonals cut each quarter. The value and the gradient
    at the vertices fix the spline. Each vertex carries three B-splines, which belong to the
    corners of a triangle around it; they are non-negative and all of them sum to 1.

    Beyond its bounds the spline follows its tangent for one cell, and is constant further out.

    Parameters
    ----------
    coefficients : array-like of shape (mx + 1, my + 1, 3) or (mx + 1, my + 1, n_outputs, 3)
        For ``mx`` by ``my`` cells, at each vertex: the value, the x-derivative times the cell's
        width, and the y-derivative times its height. See also :meth:`from_bsplines`.
    origin : float or pair of float, default=0
        Position of the lower left vertex.
    spacing : float or pair of float, default=1
        Cell size.
    """

    node_layout = Layout(
        margin=0,
        n_outputs=1,
        components=3,
        to_bsplines=np.vstack([np.ones(3), np.transpose(TRIANGLE)]),
    )

    @classmethod
    def from_bsplines(
        cls,
        coefficients: ArrayLike,
        origin: ArrayLike = 0.0,
        spacing: ArrayLike = 1.0,
        *,
        triangle: ArrayLike = TRIANGLE,
    ) -> Self:
        """The sum of the normalised B-splines with these coefficients.

        A single 1 among zeros gives one B-spline.

        Parameters
        ----------
        coefficients : array-like of shape (mx + 1, my + 1, 3) or (mx + 1, my + 1, n_outputs, 3)
        origin, spacing : float or pair of float
            As for the constructor.
        triangle : array-like of shape (3, 2), optional
            The corners, in cells from the vertex. It must contain the square [-1/4, 1/4]².
            The default is (0, -1/2), (3/4, 1/4), (-3/4, 1/4).
        """
        checked = cls(coefficients).coefficients
        return cls(checked @ barycentric(_check_triangle(triangle)), origin, spacing)

    @classmethod
    def from_polynomials(
        cls,
        polynomials: ArrayLike,
        origin: ArrayLike = 0.0,
        spacing: ArrayLike = 1.0,
        *,
        triangle: ArrayLike = TRIANGLE,
    ) -> Self:
        """The spline whose B-spline coefficients are the blossoms of local quadratics.

        If all of them are pieces of one quadratic, the spline is that quadratic.

        Parameters
        ----------
        polynomials : array-like of shape (mx + 1, my + 1, 3, 6)
            For each B-spline, the factors of 1, x, y, x², xy and y², with x and y in cells from
            its vertex. Several outputs go on a further axis before the last two.
        origin, spacing, triangle
            As for :meth:`from_bsplines`.
        """
        factors = np.asarray(polynomials, dtype=float)
        if factors.shape[-2:] != (3, 6):
            raise ValueError(f"polynomials must have shape (nx, ny, 3, 6); got {factors.shape}.")
        coefficients = (factors * blossoms(triangle)).sum(axis=-1)
        return cls.from_bsplines(coefficients, origin, spacing, triangle=triangle)

    def bspline_coefficients(self, triangle: ArrayLike = TRIANGLE) -> Array:
        """The inverse of :meth:`from_bsplines`, of shape (mx + 1, my + 1, *value_shape, 3)."""
        return self.coefficients @ np.vstack([np.ones(3), _check_triangle(triangle).T])

    def control_triangles(self, triangle: ArrayLike = TRIANGLE) -> Array:
        """The triangles in space that touch the surface at the vertices.

        Parameters
        ----------
        triangle : array-like of shape (3, 2), optional
            As for :meth:`from_bsplines`.

        Returns
        -------
        ndarray of shape (mx + 1, my + 1, 3, 2 + n_outputs)
            For each corner: x, y and the B-spline coefficient of each output.
        """
        self._require_memory(3 * (2 + 2 * self.n_outputs), "The control triangles")
        heights = self.bspline_coefficients(triangle)
        nx, ny = heights.shape[:2]
        corners = self._positions(nx, ny, np.asarray(triangle, dtype=float))
        return np.concatenate([corners, heights.reshape(nx, ny, -1, 3).swapaxes(2, 3)], axis=3)

    def bezier(self) -> tuple[Array, Array]:
        """The quadratic pieces in Bernstein-Bézier form.

        Returns
        -------
        triangles : ndarray of shape (mx, my, 16, 3, 2)
            The corners A, B, C of each triangle of each cell, anticlockwise.
        ordinates : ndarray of shape (mx, my, 16, 6, *value_shape)
            The ordinates at A, B, C and at the midpoints of AB, BC, CA.
        """
        self._require_memory(96 + 137 * self.n_outputs, "The Bézier form")
        ordinates = bezier.ordinates(bezier.cell_corners(self.coefficients))
        nx, ny = self.store.lattice.cells
        return self._positions(nx, ny, bezier.TRIANGLES / 8), np.moveaxis(ordinates, (0, 1), (2, 3))

    def refine(self, levels: int = 1) -> Self:
        """The same surface on cells that are halved ``levels`` times: dyadic subdivision.

        Parameters
        ----------
        levels : int, default=1
        """
        if not isinstance(levels, int | np.integer) or not 0 <= levels <= 30:
            raise ValueError(f"levels must be an integer from 0 to 30; got {levels!r}.")
        coarse, layout, factor = self.store.lattice, self.store.layout, 2 ** int(levels)
        fine = Lattice(
            coarse.origin, coarse.spacing / factor, coarse.first * factor, coarse.stop * factor
        )
        layout.require_memory(fine.cells)
        # The spaces are nested, so the finer Hermite interpolant is the spline itself.
        unit = type(self)(self.coefficients, spacing=factor)
        axes = [np.arange(count + 1) for count in fine.cells]
        data = np.empty(layout.shape(fine.cells))
        for component, order in enumerate(((0, 0), (1, 0), (0, 1))):
            data[..., component] = unit.on_grid(axes, order).reshape(data.shape[:3])
        return self.of_store(Stored(fine, layout, frozen(data)), self.value_shape)

    def contours(
        self,
        levels: ArrayLike,
        *,
        tolerance: float | None = None,
        region: ArrayLike | None = None,
        output: int = 0,
    ) -> list[Array] | list[list[Array]]:
        """Contour lines, traced along the conic sections that they are on each triangle.

        Parameters
        ----------
        levels : float or sequence of float
        tolerance : float, optional
            The greatest distance between a line and the true contour, in the units of the
            coordinates. The default is 1/200 of a cell. The lines' vertices are on the contour.
        region : (xmin, xmax, ymin, ymax), optional
            Where to trace. The default is the spline's bounds.
        output : int, default=0
            Which output to trace, if there are several.

        Returns
        -------
        list
            For one level, its lines: arrays of shape (n, 2) with higher ground on their left.
            A closed line ends with its first point. For several levels, one such list for each.
        """
        found = trace(self.store, levels, tolerance, region, output)
        return found if np.ndim(levels) else found[0]

    def _positions(self, nx: int, ny: int, offsets: Array) -> Array:
        """``offsets`` (..., 2), in cells, from each of the first nx by ny vertices."""
        lattice = self.store.lattice
        vertices = lattice.first + mesh([np.arange(nx), np.arange(ny)])
        return lattice.position(vertices.reshape(nx, ny, *[1] * (offsets.ndim - 1), 2) + offsets)

    def _require_memory(self, numbers_per_cell: int, what: str) -> None:
        nx, ny = self.store.lattice.cells.tolist()
        require_memory(
            8.0 * numbers_per_cell * nx * ny,
            f"{what} of {nx:,} x {ny:,} cells",
            "Take a part of the spline with crop(region).",
        )

    @staticmethod
    @cache
    def element() -> Element:
        element = Element(medians=False)
        reads = np.array(list(np.ndindex(2, 2, 3)))
        unit_data = np.eye(12).reshape(2, 2, 3, 12).swapaxes(2, 3)
        for triangle, net in zip(bezier.TRIANGLES / 8, bezier.ordinates(unit_data), strict=True):
            weights = barycentric(triangle)
            bernstein = [
                (1 + (a != b)) * linear_product(weights[a], weights[b]) for a, b in bezier.PAIRS
            ]
            element.add(triangle, reads, np.tensordot(net, bernstein, axes=(0, 0)))
        return element


def _check_triangle(triangle: ArrayLike) -> Array:
    corners = np.asarray(triangle, dtype=float)
    if corners.shape == (3, 2):
        with np.errstate(all="ignore"):
            weights = barycentric(corners)
            if (weights[:, 0] - abs(weights[:, 1:]).sum(axis=1) / 4 >= -1e-12).all():
                return corners
    raise ValueError(
        "triangle must be three corners around the square [-1/4, 1/4]², or some B-splines "
        f"would be negative; got {corners.tolist()}."
    )
