"""The mathematics of a fit with fixed parameters."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline, NdBSpline
from surfaces import fixed, franke, random_polynomial, rmse

from skspline import TwoStageEBSplineRegressor as Regressor
from skspline.support.arrays import mesh

seeds = st.integers(0, 999)


def in_ball(X):
    return ((X - 0.5) ** 2).sum(axis=1) <= 0.25


@pytest.mark.parametrize(
    ("ndim", "degree", "cells", "domain"),
    [
        *[(1, degree, 20, None) for degree in (1, 3, 5)],
        *[(2, degree, 14, in_ball) for degree in (1, 2, 3, 4, 5)],
        (3, 3, 7, in_ball),
        (4, 1, 5, None),
        (4, 3, 2, None),
    ],
)
def test_polynomials_are_reproduced(rng, ndim, degree, cells, domain):
    X = rng.random((12 * (cells + degree) ** ndim, ndim))
    X = X[domain(X)] if domain else X
    f, query, X = random_polynomial(rng, ndim, degree), X[:100], X[100:]
    model = Regressor(1 / cells, degree=degree, domain=domain, smoothing=0, tile_size=4)
    scale = abs(f(X)).max() * (1e-11 if degree < 4 and ndim < 4 else 1e-8)
    np.testing.assert_allclose(model.fit(X, f(X)).spline_(query), f(query), rtol=0, atol=scale)
    slope = (1,) + (0,) * (ndim - 1)
    np.testing.assert_allclose(model.derivative(query, slope), f(query, slope), atol=1e3 * scale)


@given(seeds, st.sampled_from(["uniform", "subcell", "thinned"]))
def test_polynomials_are_reproduced_on_uneven_knots(seed, weighting):
    rng = np.random.default_rng(seed)
    knots = [np.cumsum([0, *rng.uniform(1, 2, n)]) for n in (12, 9)]
    X, f = rng.random((4000, 2)), random_polynomial(rng, 2, 3)
    X = X[in_ball(X)]
    params = {"domain": in_ball, "smoothing": 0, "weighting": weighting, "tile_size": 5}
    model = Regressor(knots=[k / k[-1] for k in knots], **params).fit(X[100:], f(X[100:]))
    np.testing.assert_allclose(model.predict(X[:100]), f(X[:100]), atol=1e-9)


def global_fit(X, y, weight, cells, smoothing, tension):
    """The minimiser that the documentation defines, by dense linear algebra, in cell units."""
    knots = [np.arange(-3.0, n + 4) for n in cells]
    gauss, gauss_weight = np.polynomial.legendre.leggauss(4)
    grams = []
    for n, t in zip(cells, knots, strict=True):
        nodes = np.add.outer(np.arange(n), (gauss + 1) / 2).ravel()
        values = [BSpline(t, np.eye(n + 3), 3)(nodes, order) for order in range(3)]
        grams.append([v.T * np.tile(gauss_weight / 2, n) @ v for v in values])
    terms = {(2, 0): 1, (1, 1): 2, (0, 2): 1, (1, 0): tension, (0, 1): tension}
    penalty = sum(c * np.kron(grams[0][i], grams[1][j]) for (i, j), c in terms.items())
    basis = NdBSpline(tuple(knots), np.eye(len(penalty)).reshape(*np.add(cells, 3), -1), 3)(X)
    solution = np.linalg.solve(
        basis.T * weight @ basis + smoothing * penalty, basis.T @ (weight * y)
    )
    return NdBSpline(tuple(knots), solution.reshape(np.add(cells, 3)), 3)


@given(seeds, st.sampled_from([1e-3, 0.3, 50]), st.sampled_from([0, 0.7]))
def test_one_tile_minimises_the_stated_objective(seed, smoothing, tension):
    rng = np.random.default_rng(seed)
    cells, spacing = (9, 6), np.array([0.5, 30])
    X = np.vstack([rng.random((80, 2)), [[0, 0], [1, 1]]]) * cells
    y, weight, query = rng.normal(size=82), rng.uniform(0.1, 3, 82), rng.random((50, 2)) * cells
    model = Regressor(**fixed(spacing, smoothing, tension=tension)).fit(X * spacing, y, weight)
    expected = global_fit(X, y, weight, cells, smoothing, tension)(query)
    np.testing.assert_allclose(model.predict(query * spacing), expected, atol=1e-8)


def survey(kind, rng):
    X = rng.random((9000, 2))
    if kind == "tracks":
        X[:, 1] = np.round(X[:, 1] * 14) / 14 + 0.02 * np.sin(9 * X[:, 0])
    if kind == "lake":
        X = X[np.hypot(*(X - 0.4).T) > 0.17]
    return X


@pytest.mark.parametrize("kind", ["even", "tracks", "lake"])
@pytest.mark.parametrize("anisotropy", [False, True])
def test_tiles_fit_like_one_solve(rng, kind, anisotropy):
    X, query = survey(kind, rng), rng.random((4000, 2))
    y = franke(X) + 0.02 * rng.normal(size=len(X))
    params = fixed(1 / 96, 0.3, anisotropy=anisotropy)
    tiled, whole = (
        Regressor(**params, tile_size=n).fit(X, y).predict(query) for n in ("auto", 999)
    )
    error = rmse(whole, franke(query))
    assert rmse(tiled, franke(query)) < 1.06 * error
    assert rmse(tiled, whole) < 0.25 * error


def test_the_surface_is_smooth_across_tiles_and_levels(rng):
    X = np.vstack([rng.random((2000, 2)) * 0.2, rng.random((30, 2)) ** 0.2])
    model = Regressor(**fixed(1 / 256, 1.0, origin=(0, 0))).fit(X, franke(X))
    assert len(set(model.spline_.levels.tolist())) > 1
    on_knots = mesh([np.arange(1, 250) / 256, rng.random(40)])
    for order in [(0, 0), (1, 0), (2, 0), (1, 1)]:
        left, right = (
            model.derivative(np.add(on_knots, [side, 0]), order) for side in (-1e-12, 1e-12)
        )
        np.testing.assert_allclose(left, right, atol=1e-7 * abs(left).max())


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("source", ["points", "function"])
def test_order_of_convergence(rng, degree, source):
    def f(X):
        return np.sin(3 * X[:, 0]) * np.exp(X[:, 1])

    query, errors = rng.random((20_000, 2)), []
    query = query[in_ball(query)]
    for cells in (12, 24, 48):
        model = Regressor(1 / cells, degree=degree, domain=in_ball, smoothing=0)
        X = rng.random((30 * cells**2, 2))
        X = X[in_ball(X)]
        model = model.fit(X, f(X)) if source == "points" else model.fit_function(f, (0, 1, 0, 1))
        errors.append(abs(model.predict(query) - f(query)).max())
    assert -np.polyfit(range(3), np.log2(errors), 1)[0] > degree + 0.5


def test_fit_function_is_the_l2_projection():
    model = Regressor(1.0, degree=1).fit_function(lambda X: X[:, 0] ** 2, (0, 1))
    np.testing.assert_allclose(model.predict([[0], [1]]), [-1 / 6, 5 / 6], atol=1e-12)


def test_fit_function_stays_in_the_domain_and_refines_by_itself(rng):
    def f(X):
        assert in_ball(X).all()
        return np.c_[np.cos(X.sum(axis=1)), X[:, 0]]

    query = 0.5 + 0.3 * rng.uniform(-1, 1, (100, 2))
    model = Regressor(domain=in_ball).fit_function(f, (0, 1, 0, 1))
    np.testing.assert_allclose(model.predict(query), f(query), atol=1e-7)
    assert model.smoothing_ == 0


def test_outputs_do_not_affect_each_other(rng):
    X = rng.random((3000, 2))
    y = np.c_[franke(X), 1e6 * rng.normal(size=3000), np.ones(3000)]
    model = Regressor(**fixed(0.015))
    together = model.fit(X, y).predict(X)
    for column, values in zip(together.T, y.T, strict=True):
        np.testing.assert_allclose(model.fit(X, values).predict(X), column, rtol=1e-9, atol=1e-9)


def test_cell_sums_fit_like_the_points_they_stand_for(rng):
    X = rng.random((1000, 2))
    params = fixed(0.05, 50.0)
    repeated = Regressor(**params).fit(np.tile(X, (2500, 1)), np.tile(franke(X), 2500))
    weighted = Regressor(**params).fit(X, franke(X), np.full(1000, 2500))
    np.testing.assert_allclose(repeated.predict(X), weighted.predict(X), atol=1e-9)


def test_anisotropy_follows_a_bank(rng):
    def bank(X):
        return np.tanh(40 * (X[:, 1] - 0.5 - 0.2 * np.sin(4 * X[:, 0])))

    X, query = rng.random((1500, 2)), rng.random((5000, 2))
    plain, steered = (
        rmse(Regressor(**fixed(1 / 80, anisotropy=a)).fit(X, bank(X)).predict(query), bank(query))
        for a in (False, True)
    )
    assert steered < 0.7 * plain


def test_extrapolation_is_tame(rng):
    X = rng.random((500, 2))
    y = 100 * franke(X) + rng.normal(size=500)
    far = Regressor(**fixed(0.05, 1e-4)).fit(X, y).predict(rng.normal(size=(2000, 2)) ** 5 * 1e3)
    assert (abs(far - y.mean()) < 1.5 * np.ptp(y)).all()


def test_an_unstable_plain_fit_falls_back_and_says_so(rng):
    X = rng.random((450, 2))
    y = rng.uniform(57, 155, 450)
    with pytest.warns(RuntimeWarning, match="unstable"):
        model = Regressor(0.055, smoothing=0).fit(X, y)
    assert model.n_fallbacks_ > 0
    assert abs(model.predict(rng.random((5000, 2))) - 106).max() < 250
