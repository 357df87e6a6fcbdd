"""Split B-splines: inlets, faults and breaklines."""

import warnings

import dask.array as da
import numpy as np
import pytest
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from shapely import affinity

import skspline
from skspline import PowellSabinQI, SibsonThomsonQI
from skspline import TwoStageEBSplineRegressor as Regressor
from skspline.support.arrays import mesh

FIXED = {"smoothing": 0.1, "tension": 0, "anisotropy": False}
SQUARE = shapely.box(0, 0, 1, 1)


def two_planes(X, side):
    return np.where(side, 3 + X @ (1, -2), X @ (-4, 0.5))


@settings(max_examples=25)
@given(
    angle=st.sampled_from([0, 90, 45]) | st.floats(0, 180),
    width=st.sampled_from([0, 1e-6, 0.02, 0.1]),
    spacing=st.sampled_from([0.7, 0.1, 0.03]),
    more=st.sampled_from([{}, {"tile_size": 8}, {"degree": 2}, {"smoothing": 0, "spacing": 0.2}]),
)
def test_no_value_crosses_a_strait(angle, width, spacing, more):
    line = affinity.rotate(shapely.LineString([(-1, 0.5), (2, 0.5)]), angle, (0.5, 0.5))
    cut = (
        {"domain": SQUARE - line.buffer(width / 2)} if width else {"faults": line, "domain": SQUARE}
    )
    normal = np.array([-np.sin(np.radians(angle)), np.cos(np.radians(angle))])
    X = np.random.default_rng(0).random((3000, 2))
    X = X[abs((X - 0.5) @ normal) > width / 2 + 1e-9]
    params = {"spacing": spacing} | FIXED | cut | more
    model = Regressor(**params).fit(X, two_planes(X, (X - 0.5) @ normal > 0))
    along = 0.5 + np.outer(np.linspace(-0.4, 0.4, 50), (normal[1], -normal[0]))
    for sign, slope in ((1, (1, -2)), (-1, (-4, 0.5))):
        shore = along + sign * (width / 2 + 1e-8) * normal
        assert_allclose(model.predict(shore), two_planes(shore, sign > 0), atol=2e-4)
        assert_allclose(model.gradient(shore), np.tile(slope, (50, 1)), atol=5e-3)


@pytest.mark.parametrize("kind", ["mask", "function", "knots"])
def test_other_domains_and_grids_keep_shores_apart(rng, kind):
    def on_land(X):
        return abs(X[:, 0] - X[:, 1]) > 0.025

    axis, X = np.linspace(0, 1, 201), rng.random((1500, 2))
    X = X[abs(X[:, 0] - X[:, 1]) > 0.035]
    params = {
        "mask": {
            "domain": xr.DataArray(
                on_land(mesh([axis] * 2)).reshape(201, -1), {"x": axis, "y": axis}
            )
        },
        "function": {"domain": on_land},
        "knots": {
            "faults": shapely.LineString([(-1, -1), (2, 2)]),
            "knots": [np.linspace(0, 1, 12) ** 1.5] * 2,
            "spacing": "auto",
        },
    }[kind]
    y = two_planes(X, X[:, 0] > X[:, 1])
    assert_allclose(
        Regressor(**{"spacing": 0.1} | FIXED | params).fit(X, y).predict(X), y, atol=1e-8
    )


@pytest.mark.parametrize("ndim", [1, 3])
def test_a_gap_of_a_whole_cell_is_enough_outside_the_plane(rng, ndim):
    X = rng.random((800, ndim))
    X = X[abs(X[:, 0] - 0.5) > 0.11]
    y = np.sign(X[:, 0] - 0.5) + X[:, -1]
    model = Regressor(0.1, domain=lambda P: abs(P[:, 0] - 0.5) > 0.11, **FIXED).fit(X, y)
    assert_allclose(model.predict(X), y, atol=1e-4)


def test_an_inlet_with_defaults(rng):
    land = SQUARE - affinity.rotate(shapely.box(0.49, 0.3, 0.51, 2), 20, (0.5, 0.3))

    def height(X):
        right, up = (X - (0.5, 0.3)) @ (0.9397, 0.342), (X - (0.5, 0.3)) @ (-0.342, 0.9397)
        return 8 * np.sign(right) * np.maximum(up, 0) ** 2

    X = rng.random((300, 2))
    X = X[shapely.contains_xy(land, *X.T)]
    model = Regressor(domain=land).fit(X, height(X) + 0.05 * rng.normal(size=len(X)))
    shore = shapely.get_coordinates(land.segmentize(0.02))
    shore = shore[(abs(shore - (0.35, 0.75)) < 0.15).all(axis=1)]
    assert abs(model.predict(shore) - height(shore)).max() < 0.25


FAULTS = [
    shapely.LineString([(0.5, -1), (0.5, 2)]),
    shapely.LineString([(0.5, 0.3), (1.2, 0.45)]),  # ends on the first
    shapely.LineString([(-1, 0.8), (2, 0.8)]),  # crosses it
    shapely.Point(0.22, 0.4).buffer(0.15).exterior,
]


def blocks(X):
    x, y = X.T
    in_ring = shapely.contains_xy(shapely.Polygon(FAULTS[3]), x, y)
    steps = (x > 0.5) * (1 + 2 * (y > 0.3 + (x - 0.5) * 0.15 / 0.7)) + 4 * (y > 0.8) + 8 * in_ring
    return steps + x - y


@pytest.fixture(scope="module")
def faulted():
    X = np.random.default_rng(0).random((2000, 2))
    return X, Regressor(1 / 40, faults=FAULTS, tile_size=16, **FIXED).fit(X, blocks(X))


@pytest.mark.parametrize("chunks", [None, 17])
def test_faults_may_meet_cross_and_close(faulted, chunks):
    grid = faulted[1].to_xarray(0.0137, derivatives=["dx"], chunks=chunks).transpose("x", "y")
    assert_allclose(
        grid["value"].values.ravel(), blocks(mesh([grid.x.values, grid.y.values])), atol=1e-4
    )
    assert_allclose(grid["value_dx"], 1, atol=1e-2)


def test_a_faulted_model_is_the_same_saved_and_on_dask(faulted, rng, tmp_path):
    (X, model), query = faulted, rng.uniform(-0.1, 1.1, (3000, 2))
    skspline.save(model, tmp_path / "model")
    loaded = skspline.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.predict(query), model.predict(query))
    loaded.fit(da.from_array(X, (700, 2)), blocks(X))
    assert_allclose(loaded.predict(query), model.predict(query), atol=1e-9)


def test_contours_stop_at_faults(faulted):
    for line in faulted[1].contours(0.1):
        assert_allclose(
            line @ (1, -1), np.full(len(line), (line @ (1, -1))[len(line) // 2]), atol=1e-3
        )
        assert not shapely.LineString(line).crosses(shapely.LineString([(0.501, 0), (0.501, 1)]))


def test_beyond_the_tip_of_a_fault_the_surface_is_whole(rng):
    X = rng.random((1000, 2))
    y = np.sign(X[:, 0] - 0.5) * np.maximum(X[:, 1] - 0.5, 0) ** 2
    model = Regressor(faults=shapely.LineString([(0.5, 0.5), (0.5, 1)])).fit(X, y)

    def jump(at):
        return np.ptp(model.predict([(0.5 - 1e-9, at), (0.5 + 1e-9, at)]))

    assert jump(0.45) < 1e-8
    assert jump(0.9) == pytest.approx(0.32, abs=0.01)


def test_a_part_without_points_is_level_and_named(rng):
    X, islet = rng.random((500, 2)), shapely.box(1.05, 0.9, 1.15, 1)
    with pytest.warns(RuntimeWarning, match="1 part.* no points"):
        model = Regressor(0.05, domain=SQUARE | islet, **FIXED).fit(X, X[:, 1])
    values = model.predict(rng.uniform((1.05, 0.9), (1.15, 1), (50, 2)))
    assert np.ptp(values) < 1e-8 and values[0] == pytest.approx(0.95, abs=0.1)


def test_an_island_with_one_point_is_level(rng):
    X = np.vstack([rng.random((500, 2)), (1.1, 0.92)])
    model = Regressor(0.01, domain=SQUARE | shapely.box(1.02, 0.8, 1.3, 1), **FIXED)
    model.fit(X, np.append(X[:-1, 0], 7))
    assert_allclose(model.predict([(1.03, 0.81), (1.29, 0.99)]), 7, atol=1e-4)


@pytest.mark.parametrize("params", [{}, {"spacing": 0.008, **FIXED}])
def test_a_breakline_gives_a_ridge_that_the_points_miss(rng, params):
    def ground(X):
        return 0.3 * X[:, 0] - abs(X[:, 1] - 0.3 - 0.4 * X[:, 0])

    X = rng.random((200, 2))
    ridge = shapely.LineString([(-1, -0.1, -0.3), (0.5, 0.5, 0.15), (2, 1.1, 0.6)])
    model = Regressor(breaklines=[ridge], **params).fit(X, ground(X))
    query = rng.uniform(0.05, 0.95, (5000, 2))
    assert_allclose(model.predict(query), ground(query), atol=1e-3)


def test_a_ring_of_breakline_is_followed_without_a_step(rng):
    angle = np.linspace(0, 2 * np.pi, 25)
    rim = np.column_stack([np.cos(angle), np.sin(angle)]) * 0.3
    rim[-1] = rim[0]
    heights, X = 1 + rim[:, 0], rng.uniform(-0.5, 0.5, (300, 2))
    y = 1 + X[:, 0] - 2 * abs(np.hypot(*X.T) - 0.3) + 0.02 * rng.normal(size=300)
    model = Regressor(breaklines=shapely.LineString(np.column_stack([rim, heights]))).fit(X, y)
    for scale in (1 - 1e-6, 1 + 1e-6):
        assert_allclose(model.predict(rim * scale), heights, atol=0.005)
    assert model.derivative([(0.29, 0)], (1, 0)) - model.derivative([(0.31, 0)], (1, 0)) > 2


@pytest.mark.parametrize("estimator", [PowellSabinQI, SibsonThomsonQI])
def test_quasi_interpolants_warn_of_a_leak_and_only_then(rng, estimator):
    land, X = SQUARE - shapely.box(0.495, -1, 0.505, 2), rng.random((2000, 2))
    X = X[abs(X[:, 0] - 0.5) > 0.005]
    with pytest.warns(RuntimeWarning, match="leak"):
        estimator(0.05, domain=land, **FIXED).fit(X, two_planes(X, X[:, 0] > 0.5))
    with warnings.catch_warnings(action="error"):
        estimator(0.05, domain=land, **FIXED).fit(X, X @ (1, 2))


@pytest.mark.parametrize(
    ("params", "columns", "outputs", "message"),
    [
        ({"faults": FAULTS}, 3, 1, "2 coordinates"),
        ({"faults": [(0, 0), (1, 1)]}, 2, 1, "shapely lines"),
        ({"faults": shapely.Point(0, 0)}, 2, 1, "must be lines"),
        ({"faults": shapely.LineString([(5, 5), (6, 6)])}, 2, 1, "miss the domain"),
        ({"breaklines": FAULTS}, 2, 1, "height at every vertex"),
        ({"breaklines": shapely.LineString([(0, 0, 0), (1, 1, np.nan)])}, 2, 1, "NaN"),
        ({"breaklines": shapely.LineString([(0, 0, 0), (1, 1, 0)])}, 2, 2, "one output"),
    ],
)
def test_bad_lines_are_refused(rng, params, columns, outputs, message):
    with pytest.raises(ValueError, match=message):
        Regressor(**params).fit(rng.random((50, columns)), rng.random((50, outputs)))
