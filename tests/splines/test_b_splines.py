"""B-splines, their dual functionals and their extension, against SciPy."""

import pickle
from math import factorial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import Legendre, Polynomial
from scipy.interpolate import BSpline, NdBSpline, lagrange

from skspline.domains.extension import extend
from skspline.splines.tensor_product.dual import de_boor_fix
from skspline.splines.tensor_product.grid import Grid
from skspline.splines.tensor_product.hierarchy import Hierarchy, Tiling
from skspline.splines.tensor_product.spline import TensorSpline

degrees, seeds = st.integers(1, 5), st.integers(0, 999)


def random_grid(rng, cells, degree, uneven):
    knots = [np.cumsum([0, *rng.uniform(0.5, 2, n)]) for n in cells]
    knots = tuple(k * n / k[-1] for k, n in zip(knots, cells, strict=True)) if uneven else None
    return Grid(rng.normal(size=len(cells)), rng.uniform(0.5, 2, len(cells)), cells, degree, knots)


def all_knots(grid):
    return tuple(grid.edges((-grid.degree,) * grid.ndim, tuple(np.add(grid.cells, grid.degree))))


def spline_of(grid, coefficients):
    """From the coefficients of the grid's own level, which may be a coarse one."""
    tiles = {(grid.level, (0,) * grid.ndim): coefficients[..., None]}
    hierarchy = Hierarchy(Tiling(grid.at_level(0), 8, grid.level), 1, tiles)
    return TensorSpline.of_hierarchy(hierarchy, np.zeros(1), ())


def l2_dual(inner_knots, left, right, nodes):
    """Sites and weights [n, node] of the dual functionals that need no derivatives.

    Each projects a function onto the polynomials of one cell, by Gauss quadrature with ``nodes``
    nodes, and applies the de Boor-Fix functional to the projection.
    """
    degree = inner_knots.shape[1]
    t, gauss = np.polynomial.legendre.leggauss(nodes)
    t, gauss = (t + 1) / 2, gauss / 2
    to_powers = np.zeros((degree + 1, nodes))
    for k in range(degree + 1):
        legendre = Legendre.basis(k, domain=[0, 1])
        powers = legendre.convert(kind=Polynomial).coef
        to_powers[: k + 1] += (2 * k + 1) * np.outer(powers, legendre(t) * gauss)
    to_derivatives = to_powers * [[factorial(m)] for m in range(degree + 1)]
    scaled_knots = (inner_knots - left[:, None]) / (right - left)[:, None]
    weights = de_boor_fix(scaled_knots, np.zeros(len(left))) @ to_derivatives
    return left[:, None] + np.outer(right - left, t), weights


@given(degrees, seeds, st.booleans())
def test_both_dual_functionals_are_biorthogonal(degree, seed, uneven):
    rng = np.random.default_rng(seed)
    grid = random_grid(rng, (8,), degree, uneven)
    splines = np.arange(8 + degree)
    basis = BSpline(grid.knots(0, np.arange(-degree, 9 + degree)), np.eye(len(splines)), degree)
    cells = np.clip(splines - rng.integers(0, degree + 1, len(splines)), 0, 7)
    left, right = grid.knots(0, cells), grid.knots(0, cells + 1)
    inner = grid.inner_knots(0, splines)

    site = left + rng.uniform(0.1, 0.9) * (right - left)
    derivatives = np.stack([basis(site, order) for order in range(degree + 1)], axis=1)
    applied = np.einsum("im,imj->ij", de_boor_fix(inner, site), derivatives)
    np.testing.assert_allclose(applied, np.eye(len(splines)), atol=1e-9)

    sites, weights = l2_dual(inner, left, right, degree + 1)
    applied = np.einsum("in,inj->ij", weights, basis(sites))
    np.testing.assert_allclose(applied, np.eye(len(splines)), atol=1e-7)


@pytest.mark.parametrize("ndim", [1, 2, 3, 4])
@pytest.mark.parametrize(
    ("degree", "uneven", "level"), [(3, False, 0), (3, False, 2), (3, True, 1)]
)
def test_values_and_derivatives_match_scipy(rng, ndim, degree, uneven, level):
    grid = random_grid(rng, (37, 9, 5, 6)[:ndim], degree, uneven).at_level(level)
    coefficients = rng.normal(size=grid.coefficients)
    spline, reference = spline_of(grid, coefficients), NdBSpline(all_knots(grid), coefficients, 3)
    X = rng.uniform(*grid.bounds.T, (200, ndim))
    for order in [(0,) * ndim, *map(tuple, rng.integers(0, 4, (3, ndim)))]:
        expected = reference(X, nu=order)
        np.testing.assert_allclose(spline(X, order), expected, atol=1e-9 * abs(expected).max())


def test_a_spline_is_immutable_and_survives_pickling(rng):
    grid = random_grid(rng, (40, 70), 3, False)
    spline, X = spline_of(grid, rng.normal(size=grid.coefficients)), rng.normal(size=(50, 2))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(spline))(X), spline(X))
    with pytest.raises(AttributeError, match="immutable"):
        spline.degree = 2
    with pytest.raises(ValueError, match="read-only"):
        spline.bounds[0, 0] = 0


@given(degrees)
def test_extension_coefficients_on_uniform_knots_are_lagrange_polynomials(degree):
    grid = Grid(np.zeros(1), np.ones(1), (8,), degree)
    extension = extend(grid, (0,), np.array([1, 1, 1, 1, 1, 1, 0.4, 0.1]))
    tied, matrix = extension.matrix((0,), grid.coefficients, np.ones(8 + degree, dtype=bool))
    assert np.flatnonzero(tied).tolist() == [6 + degree, 7 + degree]
    inner = np.arange(5, 6 + degree)
    for outer in np.flatnonzero(tied):
        expected = [lagrange(inner - 5, unit)(outer - 5) for unit in np.eye(degree + 1)]
        np.testing.assert_allclose(matrix.toarray()[outer, inner], expected, atol=1e-8)
