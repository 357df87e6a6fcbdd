import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from quasi_tools import Polynomial, grid_of, largest_jump, points_in, sampled

from skspline import PowellSabinQI, PowellSabinSpline
from skspline.quasi.powell_sabin import OPERATORS
from skspline.support.arrays import mesh

seeds = st.integers(0, 2**31)
# Normals of the mesh's six directions.
NORMALS = [(1, 0), (0, 1), (1, -1), (1, 1), (1, -2), (2, -1)]


def phi(x, y):
    c, b, a = np.sort(abs(np.array([x, y, x - y])), axis=0)
    return sum(f * np.maximum(1 - t, 0) ** 3 for f, t in ((3, a), (-1, a + b), (-1, a + c)))


def test_generators_match_their_closed_form_and_are_not_negative(rng):
    X = rng.uniform(-4, 4, (20_000, 2))
    x, y = X.T
    values = PowellSabinSpline.generators(X)
    assert_allclose(values.T, [phi(x, y), phi((2 * x - y) / 3, (x - 2 * y) / 3)], atol=1e-13)
    assert values.min() > -1e-14


def test_derivatives_of_the_generators():
    at = PowellSabinSpline.generators
    assert_allclose(at([[0.6, 0.1]], (1, 0)), [[-117 / 100, -353 / 300]])
    assert_allclose(at([[0.6, 0.1]], (0, 1)), [[27 / 100, 34 / 75]])
    assert_allclose([at([[0, 0]], o)[0] for o in [(2, 0), (1, 1)]], [[-12, -4], [6, 2]])


def test_partition_of_unity():
    spline = PowellSabinSpline(np.ones((6, 8, 2)), (1, -2), (0.3, 2))
    assert_allclose(spline(points_in(spline.bounds)), 1, rtol=1e-13)


@given(seeds)
def test_twice_differentiable_across_every_kind_of_edge(seed):
    spline = PowellSabinSpline(np.random.default_rng(seed).normal(size=(6, 7, 2)), 3, (0.5, 2))
    for order in [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]:
        assert largest_jump(spline, order, NORMALS, 1).max() < 1e-5
    third = np.maximum(*(largest_jump(spline, o, NORMALS, 1) for o in [(3, 0), (0, 3)]))
    assert third.min() > 0.1


@pytest.mark.parametrize("operator", OPERATORS)
@given(seed=seeds, nx=st.integers(0, 3), ny=st.integers(0, 3))
def test_cubics_are_reproduced_from_the_smallest_grids_up(operator, seed, nx, ny):
    p, least = Polynomial(3, seed), OPERATORS[operator].least_samples
    x, y = np.linspace(-1, 1, least + nx), np.linspace(0, 3, least + ny)
    model = PowellSabinQI(operator=operator).fit_grid(sampled(p, x, y))
    X = points_in(model.spline_.bounds)
    assert_allclose(model.predict(X), p(X), atol=1e-10)
    assert_allclose(model.hessian(X)[:, 0, 1], p(X, (1, 1)), atol=1e-9)
    model.set_params(spacing=(0.4, 0.5)).fit_function(p, (-1, 1, 0, 3), derivatives=p.derivatives)
    assert_allclose(model.predict(X), p(X), atol=1e-10)


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("cells", [(5, 5), (5, 7), (8, 6)])
def test_gradient_of_quartics_is_exact_at_the_special_points(operator, cells):
    p = Polynomial(4)
    model = PowellSabinQI((2 / cells[0], 1 / cells[1]), operator=operator)
    model.fit_function(p, (-1, 1, 0, 1), derivatives=p.derivatives)
    X = mesh([np.linspace(-1, 1, 2 * cells[0] + 1), np.linspace(0, 1, 2 * cells[1] + 1)])
    error = abs(model.gradient(X) - np.column_stack([p(X, (1, 0)), p(X, (0, 1))])).max()
    assert error > 1e-3 if operator in ("near_best", "minimal") else error < 1e-11


@pytest.mark.parametrize(
    ("discrete", "differential", "degree"),
    [("plane", "differential", 3), ("plane_wide", "differential_fourth", 5)],
)
def test_discrete_functionals_equal_the_differential_ones(discrete, differential, degree):
    p = Polynomial(degree)
    one, other = (
        PowellSabinQI((0.5, 0.2), operator=name)
        .fit_function(p, (0, 2, 0, 1), derivatives=p.derivatives)
        .spline_.coefficients
        for name in (discrete, differential)
    )
    assert_allclose(one, other, atol=1e-11)


@pytest.mark.parametrize(
    ("operator", "expected"),
    [
        ("near_best", [9047 / 2592, -41 / 144, 15923 / 3888, 3155 / 864]),
        ("minimal", [3047 / 1728, 3503 / 3456, 4, 1525 / 432]),
        ("superconvergent", [1074313 / 207360, -8473 / 8640, 34751 / 7776, 87503 / 25920]),
    ],
)
def test_exact_values_on_rough_data(operator, expected):
    i, j = np.ogrid[:6, :7]
    model = PowellSabinQI(operator=operator).fit_grid(grid_of((3 * i + j**2 + i * j) % 7))
    assert_allclose(model.predict([[0.5, 0], [5, 0.5], [5, 6], [0, 5.5]]), expected, rtol=1e-12)


@pytest.mark.parametrize(("operator", "margin"), [("plane", 2), ("plane_wide", 3)])
def test_plane_operators_give_up_a_margin(operator, margin, rng):
    model = PowellSabinQI(operator=operator, outside="nan")
    model.fit_grid(grid_of(rng.random((11, 13))))
    assert_allclose(model.spline_.bounds, [[margin, 10 - margin], [margin, 12 - margin]])
    assert np.isnan(model.predict([[margin, 5], [margin - 0.1, 5]])).tolist() == [False, True]


def test_curvatures_of_a_sphere_and_a_saddle():
    X = points_in([[-1, 1], [-1, 1]])
    dome = PowellSabinQI(0.02).fit_function(lambda X: np.sqrt(9 - (X**2).sum(1)), (-1, 1, -1, 1))
    for field, expected in zip(dome.curvatures(X), [1 / 9, -1 / 3, -1 / 3, -1 / 3], strict=True):
        assert_allclose(field, expected, rtol=1e-3)
    saddle = PowellSabinQI(0.2).fit_function(lambda X: X.prod(axis=1), (-1, 1, -1, 1)).spline_
    assert_allclose(np.ravel(saddle.curvatures([[0, 0]])), [-1, 0, -1, 1], atol=1e-10)


def egg_box(X):
    return np.cos(np.pi * X[:, 0]) + 0.5 * np.cos(np.pi * X[:, 1])


@pytest.mark.parametrize("shift", [0, 5e6])
def test_critical_points_of_an_egg_box(shift):
    region = np.array([-0.5, 14.5, -0.5, 2.5]) + shift
    model = PowellSabinQI(0.1).fit_function(lambda X: egg_box(X - shift), region)
    points, values, kinds = model.critical_points()
    sites = np.rint(points - shift).astype(int)
    assert sorted(map(tuple, sites)) == list(np.ndindex(15, 3))
    assert_allclose(points - shift, sites, atol=1e-4)
    assert (kinds == np.array(["peak", "saddle", "pit"])[(sites % 2).sum(axis=1)]).all()
    assert_allclose(values, egg_box(sites), atol=1e-3)
    assert (np.diff(values) <= 0).all()
    assert len(model.critical_points(np.array([0.5, 2.5, 0.5, 1.5]) + shift).points) == 2


def test_critical_points_of_rough_ground_include_every_visible_peak(rng):
    from scipy import ndimage

    model = PowellSabinQI().fit_grid(grid_of(rng.normal(size=(20, 17))))
    found = model.critical_points()
    assert abs(model.gradient(found.points)).max() < 1e-7
    values = model.spline_.on_grid([np.arange(19 * 32 + 1) / 32, np.arange(16 * 32 + 1) / 32])
    tops = values == ndimage.maximum_filter(values, 17, mode="constant", cval=np.inf)
    distances = abs(np.argwhere(tops)[:, None] / 32 - found.points[found.kinds == "peak"])
    assert tops.sum() > 20
    assert distances.max(axis=2).min(axis=1).max() < 0.15


def test_level_ground_and_ridges_have_no_critical_points():
    for f in (lambda X: 0 * X[:, 0] + 7.1, lambda X: X[:, 0] ** 2):
        assert not len(PowellSabinQI(0.1).fit_function(f, (-1, 1, -1, 1)).critical_points().points)


def test_critical_points_stay_in_the_domain():
    ring = shapely.Point(0, 0).buffer(1.3).difference(shapely.Point(0, 0).buffer(0.3))
    model = PowellSabinQI(0.1, domain=ring).fit_function(egg_box, (-1.3, 1.3, -1.3, 1.3))
    assert model.critical_points().kinds.tolist() == ["saddle"] * 4
