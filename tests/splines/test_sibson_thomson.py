import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from quasi_tools import Polynomial, grid_of, largest_jump, points_in, sampled
from surfaces import franke

from skspline import SibsonThomsonQI, SibsonThomsonSpline
from skspline.quasi.sibson_thomson import NAMES
from skspline.support.arrays import mesh

seeds = st.integers(0, 2**31)
Q = np.array([(0, -0.5), (0.75, 0.25), (-0.75, 0.25)])
SMALLEST = [(0, -0.75), (0.5, 0.25), (-0.5, 0.25)]


def random_spline(seed, *outputs):
    data = np.random.default_rng(seed).normal(size=(4, 5, *outputs, 3))
    return SibsonThomsonSpline(data, (1, -2), (0.5, 3))


def vertices(spline):
    shape = spline.coefficients.shape[:2]
    return spline.bounds[:, 0] + mesh([np.arange(n) for n in shape]) * spline.spacing


@given(seeds)
def test_hermite_data_are_interpolated(seed):
    spline = random_spline(seed)
    V, data = vertices(spline), spline.coefficients.reshape(-1, 3)
    assert_allclose(spline(V), data[:, 0], atol=1e-13)
    assert_allclose(spline.gradient(V) * spline.spacing, data[:, 1:], atol=1e-12)


@given(seeds)
def test_differentiable_across_every_kind_of_edge(seed):
    spline, normals = random_spline(seed), [(1, 0), (0, 1), (1, 1), (1, -1)]
    for order in [(0, 0), (1, 0), (0, 1)]:
        assert largest_jump(spline, order, normals, 0.5).max() < 1e-6
    second = np.maximum(*(largest_jump(spline, o, normals, 0.5) for o in [(2, 0), (0, 2)]))
    assert second.min() > 0.1


@pytest.mark.parametrize("triangle", [Q, SMALLEST])
def test_bsplines_are_a_non_negative_local_partition_of_unity(triangle):
    unit = np.eye(36).reshape(3, 4, 3, 36).swapaxes(2, 3)
    basis = SibsonThomsonSpline.from_bsplines(unit, triangle=triangle)
    X = points_in(basis.bounds, 2000)
    values = basis(X)
    assert values.min() > -1e-14
    assert basis.bezier()[1].min() > -1e-14
    assert_allclose(values.sum(axis=1), 1)
    assert_allclose(values @ (vertices(basis)[:, None] + triangle).reshape(-1, 2), X, atol=1e-13)
    assert abs(values[(X > 1).any(axis=1), :3]).max() < 1e-14
    assert_allclose(basis.bspline_coefficients(triangle), unit, atol=1e-14)


def test_a_triangle_that_gives_negative_bsplines_is_refused():
    with pytest.raises(ValueError, match="negative"):
        SibsonThomsonSpline.from_bsplines(np.ones((2, 2, 3)), triangle=[(0, 0), (0.5, 0), (0, 0.5)])


def test_control_triangles_are_tangent_at_the_vertices():
    spline = random_spline(0)
    corners, V = spline.control_triangles().reshape(-1, 3, 3), vertices(spline)
    assert_allclose(corners[..., :2], V[:, None] + Q * spline.spacing)
    rise = np.einsum("nkd,nd->nk", corners[..., :2] - V[:, None], spline.gradient(V))
    assert_allclose(corners[..., 2], spline(V)[:, None] + rise, atol=1e-12)


@given(seeds)
def test_bezier_form_is_the_spline(seed):
    spline = random_spline(seed, 2)
    triangles, ordinates = spline.bezier()
    a, b, c = weights = np.random.default_rng(seed).dirichlet([1, 1, 1])
    bernstein = np.array([a * a, b * b, c * c, 2 * a * b, 2 * b * c, 2 * c * a])
    X = (weights @ triangles).reshape(-1, 2)
    assert_allclose((bernstein @ ordinates).reshape(-1, 2), spline(X), atol=1e-12)


@given(seeds, st.integers(0, 3))
def test_refinement_is_exact(seed, levels):
    spline = random_spline(seed, 2)
    fine, X = spline.refine(levels), points_in(spline.bounds)
    assert_allclose(fine.spacing * 2**levels, spline.spacing)
    assert_allclose(fine(X), spline(X), atol=1e-12)
    assert_allclose(fine.gradient(X), spline.gradient(X), atol=1e-11)


def test_refinement_has_the_papers_mask():
    unit = np.zeros((3, 3, 3, 3))
    unit[1, 1] = np.eye(3)
    masks = SibsonThomsonSpline.from_bsplines(unit).refine().bspline_coefficients()
    assert_allclose(masks[2, 2], (1 + 3 * np.eye(3)) / 6)
    assert_allclose(masks[3, 2], np.array([[4, -2, 4], [2, -1, 8], [0, 0, 3]]) / 12, atol=1e-14)
    assert masks[3, 3, 2, 1] == pytest.approx((3 - 5) / 24)


def test_a_refinement_too_large_is_refused():
    with pytest.raises(ValueError, match="memory"):
        random_spline(0).refine(25)


@pytest.mark.parametrize("scheme", NAMES)
@given(seed=seeds, nx=st.integers(5, 9), ny=st.integers(5, 9), zeta=st.sampled_from([0.3, 0.8, -1]))
def test_polynomials_are_reproduced(scheme, seed, nx, ny, zeta):
    p = Polynomial(1 if scheme == "schoenberg" else 2, seed)
    model, X = SibsonThomsonQI(scheme=scheme, zeta=zeta), points_in([[-1, 1], [0, 3]])
    model.fit_grid(sampled(p, np.linspace(-1, 1, nx), np.linspace(0, 3, ny)))
    assert_allclose(model.predict(X), p(X), atol=1e-10)
    model.set_params(spacing=(2 / nx, 3 / ny))
    model.fit_function(p, (-1, 1, 0, 3), derivatives=p.derivatives)
    assert_allclose(model.predict(X), p(X), atol=1e-10)


def test_coefficients_are_the_papers_formulas():
    p, z = Polynomial(4), 0.3
    V = mesh([np.arange(3.0), np.arange(4.0)])[:, None]

    def f(offsets, order=(0, 0)):
        return p((V + offsets).reshape(-1, 2), order).reshape(12, -1)

    def bend(at):
        x, y = Q.T
        return x * x * f(at, (2, 0)) + 2 * x * y * f(at, (1, 1)) + y * y * f(at, (0, 2))

    x, y = np.eye(2) / 2
    formula_31 = [[(*q, 0, 0), (0, 0, 2, 0), (0, 0, 1, 1), (0, 0, 0, 2)] for q in Q]
    for scheme, expected in [
        ("hermite", f(0) + Q[:, 0] * f(0, (1, 0)) + Q[:, 1] * f(0, (0, 1))),
        ("schoenberg", f(Q)),
        ("taylor", f(Q) - bend(Q) / 2),
        (formula_31, f(Q) - bend(0) / 2),
        (
            "three_point",
            (-z * z * f(0) + f(2 * (1 - z) * Q) - (1 - z) ** 2 * f(2 * Q)) / (2 * z * (1 - z)),
        ),
        ("two_point", (z * z * f(Q / z) - (1 - z) ** 2 * f(Q / (1 - z))) / (2 * z - 1)),
        ("five_point", f(0) + Q[:, 0] * (f(x) - f(-x)) + Q[:, 1] * (f(y) - f(-y))),
    ]:
        model = SibsonThomsonQI(1, scheme=scheme, zeta=z)
        spline = model.fit_function(p, (0, 2, 0, 3), derivatives=p.derivatives).spline_
        assert_allclose(spline.bspline_coefficients().reshape(12, 3), expected, atol=1e-9)


@given(seeds, st.integers(6, 10))
def test_any_sites_give_the_blossoms_of_least_squares_quadratics(seed, count):
    sites = np.random.default_rng(seed).uniform(-1, 1, (3, count, 2))
    model = SibsonThomsonQI(0.25, scheme=sites).fit_function(franke, (0, 1, 0, 0.5))
    polynomials = np.empty((5, 3, 3, 6))
    for i, j, k in np.ndindex(5, 3, 3):
        x, y = sites[k].T
        design = np.column_stack([x**0, x, y, x * x, x * y, y * y])
        polynomials[i, j, k] = np.linalg.lstsq(design, franke((sites[k] + (i, j)) / 4))[0]
    expected = SibsonThomsonSpline.from_polynomials(polynomials, spacing=0.25)
    assert_allclose(model.spline_.coefficients, expected.coefficients, atol=1e-8)


@pytest.mark.parametrize(
    ("sites", "degree"),
    [([(0.1, 0.2)], 0), ([(0, 0), (1, 0), (0, 1)], 1), (mesh([[-1, 0, 1]] * 2), 2)],
)
def test_given_sites_reach_the_degree_that_they_determine(sites, degree):
    p, X = Polynomial(degree), points_in([[0, 1], [0, 1]])
    model = SibsonThomsonQI(0.25, scheme=sites).fit_function(p, (0, 1, 0, 1))
    assert_allclose(model.predict(X), p(X), atol=1e-12)


def test_a_grid_is_interpolated_and_schoenberg_keeps_its_range(rng):
    values = rng.integers(0, 2, (12, 9)).astype(float)
    assert_array_equal(
        SibsonThomsonQI().fit_grid(grid_of(values)).spline_.coefficients[..., 0], values
    )
    tame = SibsonThomsonQI(scheme="schoenberg").fit_grid(grid_of(values))
    assert abs(tame.predict(points_in([[1, 10], [1, 7]], 5000)) - 0.5).max() <= 0.5 + 1e-12


def test_hermite_without_derivatives_treats_a_function_as_a_grid():
    axis = np.linspace(0, 1, 11)
    expected = SibsonThomsonQI().fit_grid(sampled(franke, axis, axis)).spline_
    spline = SibsonThomsonQI(0.1).fit_function(franke, (0, 1, 0, 1)).spline_
    assert_allclose(spline.coefficients, expected.coefficients, atol=1e-13)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"scheme": "cubic"}, "scheme must be one of"),
        ({"scheme": [(0, 0, 3, 0)]}, "second derivatives"),
        ({"scheme": [(0, 0, 1, 0)]}, "at least one value"),
        ({"scheme": [(99, 0)]}, "limit"),
        ({"scheme": "two_point", "zeta": 0.5}, "singular"),
        ({"scheme": "three_point", "zeta": 1}, "singular"),
        ({"scheme": "two_point", "zeta": 0.01}, "zeta=0.01"),
        ({"zeta": "half"}, "zeta must be"),
        ({"scheme": "taylor"}, r"\(2, 0\), \(1, 1\), \(0, 2\)"),
    ],
)
def test_bad_schemes_are_explained(parameters, message):
    with pytest.raises(ValueError, match=message):
        SibsonThomsonQI(0.25, **parameters).fit_function(franke, (0, 1, 0, 1))
