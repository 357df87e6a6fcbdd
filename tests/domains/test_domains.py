"""Every kind of domain, with holes, separate parts and thin parts."""

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from surfaces import fixed, franke, random_polynomial, rmse

from skspline import TwoStageEBSplineRegressor as Regressor

RING = shapely.Point(0.35, 0.5).buffer(0.35) - shapely.Point(0.35, 0.5).buffer(0.13)
ISLANDS = RING | shapely.box(0.74, 0.1, 1, 0.9)


def in_islands(X):
    return shapely.intersects_xy(ISLANDS, *X.T)


def island_mask():
    x, y = np.linspace(-0.05, 1.05, 331), np.linspace(1, 0, 291)
    inside = shapely.intersects_xy(ISLANDS.buffer(0.004), *np.meshgrid(x, y))
    return xr.DataArray(inside, {"lat": y, "lon": x})


def sites_in(shape, rng, count):
    X = rng.uniform(shape.bounds[:2], shape.bounds[2:], (50 * count, 2))
    return X[shapely.contains_xy(shape, *X.T)][:count]


@pytest.mark.parametrize("domain", [ISLANDS, in_islands, island_mask(), island_mask().T], ids=type)
@pytest.mark.parametrize("smoothing", [0, 0.01])
def test_separate_parts_are_fitted_separately(rng, domain, smoothing):
    def f(X):
        return np.where(X[:, 0] < 0.72, X[:, 1], 10 - X[:, 0])

    X, query = sites_in(ISLANDS, rng, 40_000), sites_in(ISLANDS, rng, 2000)
    model = Regressor(**fixed(0.007, smoothing, domain=domain, outside="nan")).fit(X, f(X))
    assert np.nanmax(abs(model.predict(query) - f(query))) < 1e-3
    assert np.isnan(model.predict([[0.35, 0.5], [0.72, 0.5], [0.05, 0.15]])).all()


def test_a_mask_follows_the_column_names(rng):
    X = pd.DataFrame(sites_in(ISLANDS, rng, 500)[:, ::-1], columns=["lat", "lon"])
    model = Regressor(**fixed(0.05, domain=island_mask(), outside="raise")).fit(X, X["lon"])
    np.testing.assert_allclose(model.predict(X), X["lon"], atol=1e-8)


def horseshoe(rng, count):
    """Ramsay's test shape: the value climbs along the centre line, from one arm to the other."""
    turn = np.linspace(np.pi / 2, 3 * np.pi / 2, 100)
    line = [(3, 0.5), *np.c_[np.cos(turn), np.sin(turn)] / 2, (3, -0.5)]
    shape = shapely.LineString(line).buffer(0.4)
    X = sites_in(shape, rng, count)
    x, y = X.T
    along = np.where(x >= 0, np.sign(y) * (np.pi / 4 + x), np.arctan2(y, -x) / 2)
    across = np.where(x >= 0, abs(y), np.hypot(x, y)) - 0.5
    return shape, X, along + across**2


@pytest.mark.parametrize("params", [fixed(0.05, 10), {"spacing": 0.05, "smoothing": 10}, {}])
def test_values_do_not_leak_across_the_horseshoe(rng, params):
    shape, X, truth = horseshoe(rng, 5600)
    y = truth[:600] + 0.1 * rng.normal(size=600)
    model = Regressor(domain=shape, **params).fit(X[:600], y)
    assert rmse(model.predict(X[600:]), truth[600:]) < 0.05


def test_coarse_levels_carry_nothing_across_an_inlet(rng):
    shape, X, truth = horseshoe(rng, 5600)
    model = Regressor(**fixed(0.02, 1.0, domain=shape, tile_size=32)).fit(X[:600], truth[:600])
    assert rmse(model.predict(X[600:]), truth[600:]) < 0.03


@pytest.mark.parametrize("smoothing", [0, 1e-4])
def test_a_part_too_thin_for_an_inner_cell(rng, smoothing):
    tail = shapely.LineString([(0.3, 0.2), (1, 0.9)]).buffer(0.006)
    X = np.vstack([rng.random((3000, 2)) * 0.4, sites_in(tail, rng, 1500)])
    domain, query = shapely.box(0, 0, 0.4, 0.4) | tail, sites_in(tail, rng, 500)
    model = Regressor(**fixed(0.04, smoothing, domain=domain)).fit(X, franke(X))
    assert abs(model.predict(query) - franke(query)).max() < 2e-3


def test_a_part_without_data_stays_tame(rng):
    X = sites_in(RING, rng, 800)
    model = Regressor(**fixed(0.02, domain=ISLANDS)).fit(X, franke(X))
    assert abs(model.predict(sites_in(ISLANDS, rng, 500)) - 0.5).max() < 1.5


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_hull(rng, ndim):
    X = rng.dirichlet(np.ones(ndim + 1), 6000)[:, :ndim]
    f = random_polynomial(rng, ndim, 3)
    model = Regressor(0.17, domain="hull", smoothing=0, outside="nan").fit(X, f(X))
    np.testing.assert_allclose(model.predict(X), f(X), atol=1e-7)
    assert np.isnan(model.predict(np.full((1, ndim), 1.05 / ndim)))


@pytest.mark.parametrize("count", [3000, 250_000])
def test_the_footprint_has_the_holes_of_the_data_and_no_others(rng, count):
    X = rng.random((3 * count, 2))
    X = X[shapely.contains_xy(RING, *X.T)]
    model = Regressor(**fixed(0.03, domain="data", outside="nan")).fit(X, franke(X))
    assert np.isfinite(model.predict(np.vstack([X, sites_in(RING.buffer(-0.02), rng, 5000)]))).all()
    assert np.isnan(model.predict([[0.35, 0.5], [0.42, 0.5], [0.02, 0.17]])).all()


def test_outside_raise():
    model = Regressor(**fixed(0.5, outside="raise")).fit([[0, 0], [1, 0], [0, 1]], [1, 2, 3])
    with pytest.raises(ValueError, match=r"1 of 2 points lie outside the domain.*\[2"):
        model.predict([[1, 1], [2, 0]])


@pytest.mark.parametrize(
    ("domain", "message"),
    [
        (RING, "points lie outside the domain"),
        (in_islands, "points lie outside the domain"),
        (shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), "Self-intersection"),
        (shapely.LineString([(0, 0), (1, 1)]), "polygon with an area"),
        (island_mask() * 1.0, "must be boolean"),
        (island_mask() & False, "false everywhere"),
        (island_mask().drop_vars("lon"), "coordinates along 'lon'"),
        (lambda X: X[:, 0], "as many booleans"),
        ("convex", "domain must be"),
        ("hull", "line or a plane"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_domains(domain, message):
    X = np.linspace([0, 0], [1, 1], 30)
    with pytest.raises(ValueError, match=message):
        Regressor(**fixed(0.1, domain=domain)).fit(X, X[:, 0])
