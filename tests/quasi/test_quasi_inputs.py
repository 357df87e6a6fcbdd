"""The three ways in, for both quasi-interpolants."""

import pickle

import numpy as np
import pytest
import shapely
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from quasi_tools import Polynomial, grid_of, points_in, sampled
from surfaces import franke, rmse

from skspline import PowellSabinQI, SibsonThomsonQI, TwoStageEBSplineRegressor
from skspline.quasi import fits
from skspline.quasi.powell_sabin import OPERATORS
from skspline.quasi.sibson_thomson import NAMES
from skspline.support.arrays import mesh

both = pytest.mark.parametrize("QI", [PowellSabinQI, SibsonThomsonQI])
every_rule = pytest.mark.parametrize(
    ("QI", "rule"),
    [(PowellSabinQI, {"operator": name}) for name in OPERATORS]
    + [(SibsonThomsonQI, {"scheme": name}) for name in NAMES if name != "schoenberg"],
)
x, y = np.linspace(0, 1, 21), np.linspace(0, 1, 17)
GRID = sampled(franke, x, y)
PROBES = points_in([[0, 1], [0, 1]])


@both
def test_grids_as_they_come(QI):
    expected = QI().fit_grid(GRID).predict(PROBES)
    assert rmse(expected, franke(PROBES)) < 2e-3
    read_only = GRID.copy()
    read_only.values.flags.writeable = False
    by_attribute = GRID.rename(x="a", y="b")
    by_attribute["a"].attrs["axis"] = "X"
    for grid in [
        read_only,
        GRID.T.copy(),
        GRID[::-1],
        GRID.T[::-1, ::-1],
        GRID.rename(x="Longitude", y="lat"),
        GRID.T.rename(x="column", y="row"),
        by_attribute,
        GRID.expand_dims(band=[1]),
        GRID.to_dataset(name="height").assign(crs=0),
    ]:
        assert_allclose(QI().fit_grid(grid).predict(PROBES), expected, atol=1e-13)
    swapped = QI().fit_grid(GRID, x="y").predict(PROBES[:, ::-1])
    assert_allclose(swapped, expected, atol=1e-13)
    assert_allclose(QI().fit_grid(GRID.astype("f4")).predict(PROBES), expected, atol=1e-6)


@both
def test_float32_coordinates_far_from_the_origin(QI):
    lon, lat = (170 + x / 100).astype("f4"), (-40 + y / 100).astype("f4")
    model = QI().fit_grid(GRID.assign_coords(x=lon, y=lat))
    assert rmse(model.predict((170, -40) + PROBES / 100), franke(PROBES)) < 3e-3
    X = mesh([lon, lat])
    assert_allclose(QI().fit(X, GRID.values.ravel()).predict(X), model.predict(X))


@both
def test_map_offsets_and_unequal_units_change_nothing(QI):
    moved = QI().fit_grid(GRID.assign_coords(x=5e5 + 2000 * x, y=5e6 + y))
    plain, X = QI().fit_grid(GRID), (5e5, 5e6) + PROBES * (2000, 1)
    assert_allclose(moved.predict(X), plain.predict(PROBES), atol=1e-8)
    assert_allclose(moved.gradient(X) * (2000, 1), plain.gradient(PROBES), atol=1e-6)


@both
def test_several_outputs_and_their_names(QI):
    model = QI().fit_grid(xr.Dataset({"a": GRID, "b": 2 * GRID.T}))
    one = QI().fit_grid(GRID).predict(PROBES)
    assert_allclose(model.predict(PROBES), np.outer(one, [1, 2]), atol=1e-13)
    out = model.to_xarray()
    assert_allclose(out["b"], 2 * out["a"], atol=1e-13)
    assert_allclose(out["x"][::5], x, atol=1e-13)


@pytest.mark.parametrize(("QI", "reach"), [(PowellSabinQI, 3), (SibsonThomsonQI, 2)])
def test_a_nan_affects_only_its_neighbourhood(QI, reach):
    holed = GRID.copy()
    holed[10, 8] = holed[0, 0] = np.nan
    X = points_in([[0, 1], [0, 1]], 5000)
    values, cells = QI().fit_grid(holed).predict(X), X * (20, 16)
    lost = np.isnan(values)
    assert_array_equal(values[~lost], QI().fit_grid(GRID).predict(X)[~lost])
    distance = np.minimum(abs(cells - (10, 8)).max(axis=1), cells.max(axis=1))
    assert distance[lost].max() <= reach
    assert lost[distance < 0.4].all()
    assert np.isnan(holed).sum() == 2


@both
def test_an_undecoded_fill_value_is_missing(QI):
    heights = (1000 * GRID).astype("i2")
    raw = heights.where(heights < 1100, -9999).assign_attrs(_FillValue=-9999)
    expected = QI().fit_grid(heights.where(heights < 1100)).predict(PROBES)
    assert np.isnan(expected).any()
    for grid in (raw, raw.to_dataset(name="height")):
        assert_array_equal(QI().fit_grid(grid).predict(PROBES), expected)


@both
@pytest.mark.parametrize(
    ("grid", "message"),
    [
        (GRID.assign_coords(x=x**1.1), "uneven along 'x'"),
        (GRID.assign_coords(y=np.roll(y, 1)), "'y' must strictly"),
        (GRID[:2], "too small.* 2 x 17"),
        (GRID[:, :1], "too small"),
        (GRID[0], "two dimensions"),
        (GRID.expand_dims(a=2, b=0), "'b' is empty"),
        (GRID.where(GRID < 1, np.inf), "infinity"),
        (GRID * np.nan, "no finite value"),
        (GRID * 1j, "real numbers"),
        (GRID.assign_coords(x=np.arange(21).astype(str)), "finite numbers"),
        (GRID.values, "DataArray"),
    ],
)
def test_bad_grids_are_explained(QI, grid, message):
    model = QI()
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit_grid(grid)
    assert not hasattr(model, "n_features_in_")


@both
@given(seed=st.integers(0, 2**31))
def test_a_lattice_of_points_is_a_grid_in_any_order_and_with_repeats(QI, seed):
    rng = np.random.default_rng(seed)
    X, values = mesh([x, y]), GRID.values.ravel()
    expected = QI().fit_grid(GRID).spline_.coefficients
    rows = rng.permutation(len(X))
    assert_array_equal(QI().fit(X[rows], values[rows]).spline_.coefficients, expected)
    noise, weight = rng.normal(size=len(X)), np.r_[np.full(len(X), 3), np.ones(len(X)), 0]
    model = QI(smoothing=0).fit(
        np.vstack([X, X, [0.123, 7]]), np.r_[values + noise, values - 3 * noise, 9], weight
    )
    assert_allclose(model.spline_.coefficients, expected, atol=1e-11)


@both
def test_a_grid_is_fitted_as_points_when_more_is_asked_for(QI, rng):
    fine = np.linspace(0, 1, 81)
    noisy = sampled(franke, fine, fine) + rng.normal(0, 0.05, (81, 81))
    noisy[40:43, 40:43] = np.nan
    model = QI(1 / 16, smoothing=0.01, tension=0, anisotropy=False).fit_grid(noisy.rename("depth"))
    assert rmse(model.predict(PROBES), franke(PROBES)) < 0.02
    assert np.isfinite(model.to_xarray()["depth"]).all()
    disc = shapely.Point(0.5, 0.5).buffer(0.403)
    inside = shapely.contains_xy(disc, *mesh([fine, fine]).T).reshape(81, 81)
    model.set_params(domain=disc, outside="nan").fit_grid(noisy.where(inside, 1e6))
    assert np.nanmax(abs(model.predict(PROBES) - franke(PROBES))) < 0.1


@both
def test_incomplete_small_and_uneven_lattices_go_through_the_first_stage(QI):
    p = Polynomial(1)
    for X in (mesh([x, y])[1:], mesh([x**2, y]), mesh([x[::20], y[::16]])):
        model = QI(0.25, smoothing=1.0, tension=0, anisotropy=False).fit(X, p(X))
        assert_allclose(model.predict(PROBES), p(PROBES), atol=1e-8)
        assert QI().fit(X, p(X)).score(X, p(X)) > 0.9


@every_rule
def test_scattered_polynomials_are_reproduced_up_to_a_trimmed_edge(QI, rule, rng):
    p = Polynomial(3 if QI is PowellSabinQI else 2)
    disc = shapely.Point(0.5, 0.5).buffer(0.5)
    X = rng.random((12_000, 2))
    for domain, points in ((None, X), (disc, X[shapely.contains_xy(disc, *X.T)])):
        model = QI(1 / 16, smoothing=0, domain=domain, **rule).fit(points, p(points))
        assert_allclose(model.predict(points), p(points), atol=1e-7)


@both
def test_scattered_fit_is_nearly_as_good_as_its_first_stage(QI, rng):
    X = rng.random((3000, 2))
    values = franke(X) + rng.normal(0, 0.02, len(X))
    first, second = (
        rmse(
            E(1 / 16, smoothing=0.01, tension=0, anisotropy=False).fit(X, values).predict(X),
            franke(X),
        )
        for E in (TwoStageEBSplineRegressor, QI)
    )
    assert second < 1.1 * first


@both
def test_an_automatic_spacing_leaves_room_for_the_second_stage(QI, rng):
    X = rng.random((3000, 2))
    values = franke(X) + rng.normal(0, 0.005, len(X))
    first, second = (E(anisotropy=False).fit(X, values) for E in (TwoStageEBSplineRegressor, QI))
    assert_array_equal(second.spacing_, first.spacing_)
    assert rmse(second.predict(X), franke(X)) < 1.05 * rmse(first.predict(X), franke(X))


@every_rule
@pytest.mark.parametrize(
    "domain", [None, shapely.Point(0.5, 0.5).buffer(0.75)], ids=["box", "disc"]
)
def test_coefficients_formed_on_demand_equal_the_stored_ones(QI, rule, domain, rng, monkeypatch):
    X = rng.random((1000, 2))
    values = np.column_stack([franke(X), X[:, 0] ** 2])
    model = QI(1 / 24, smoothing=0.1, tension=0, anisotropy=False, domain=domain, **rule)
    stored = model.fit(X, values).spline_
    monkeypatch.setattr(fits, "STORED_BYTES", 0)
    monkeypatch.setattr(fits, "STORED_RATIO", 0)
    deferred = model.fit(X, values).spline_
    assert "coefficients" not in deferred.state()
    deferred = type(deferred).from_state(pickle.loads(pickle.dumps(deferred)).state())
    for probes in (points_in(stored.bounds * 1.1, 8), points_in(stored.bounds, 2000)):
        assert_allclose(deferred(probes), stored(probes), atol=1e-8)
    box = np.array([[0.8, 1.1], [-0.1, 0.2]])
    axes = [np.linspace(*ends, 9) for ends in box]
    assert_allclose(deferred.restrict(*box.T).on_grid(axes), stored.on_grid(axes), atol=1e-8)


@both
def test_far_apart_patches_cost_only_their_own_area(QI, rng):
    local = rng.random((4000, 2))
    X = local + np.repeat([[0, 0], [3000, 5000]], 2000, axis=0)
    model = QI(0.05, smoothing=1e-3, tension=0, anisotropy=False).fit(X, franke(local))
    assert len(pickle.dumps(model)) < 20e6
    assert rmse(model.predict(X), franke(local)) < 3e-3


@both
def test_outside_rules_and_high_orders(QI):
    model, X = QI().fit_grid(GRID), [[1, 1], [1.5, 0.5], [-1e300, 1e300]]
    assert abs(model.predict(X)).max() < 2
    assert_array_equal(model.derivative(PROBES, (4, 0)), 0)
    assert np.isnan(model.set_params(outside="nan").predict(X)).tolist() == [False, True, True]
    with pytest.raises(ValueError, match="outside the domain"):
        model.set_params(outside="raise").predict(X)
    with pytest.raises(ValueError, match="non-negative"):
        model.derivative(PROBES, (-1, 0))


@both
@pytest.mark.parametrize("order", [(0, 0), (1, 0), (1, 1), (0, 2)])
def test_grid_evaluation_equals_point_evaluation(QI, order):
    spline = QI().fit_grid(GRID).spline_
    axes = [np.linspace(1.23, -0.21, 37), np.linspace(-0.13, 1.31, 41)]
    assert_allclose(spline.on_grid(axes, order).ravel(), spline(mesh(axes), order), atol=1e-10)


@both
def test_a_function_is_read_only_inside_its_region(QI):
    def root(X):
        assert ((X >= (0.1, 0.2)) & (X <= (0.7, 0.9))).all()
        return np.sqrt(X)

    model = QI(0.013).fit_function(root, (0.1, 0.7, 0.2, 0.9))
    assert (model.spacing_ <= 0.013).all()
    assert_allclose(model.predict([[0.7, 0.2]]), np.sqrt([[0.7, 0.2]]), atol=1e-5)
    assert_allclose(
        QI(0.1, origin=0.05).fit_function(franke, (0, 1, 0, 1)).spline_.bounds[0], [-0.05, 1.05]
    )


@both
def test_bad_functions_are_explained(QI):
    for model, f, message in [
        (QI(), lambda X: 1.0, "must map points"),
        (QI(), lambda X: np.where(X[:, 0] > 0.9, np.nan, 0), "NaN or infinite at"),
        (QI(1), franke, "too small"),
        (QI(1e-6), franke, "memory"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit_function(f, (0, 1, 0, 1))
    with pytest.raises(ValueError, match="takes 2 coordinates"):
        QI().fit_function(franke, (0, 1))
    with pytest.raises(TypeError, match="dict"):
        QI().fit_function(franke, (0, 1, 0, 1), derivatives=[franke])


@both
def test_the_model_does_not_follow_later_changes_to_the_grid(QI):
    values = np.ones((8, 8))
    model = QI().fit_grid(grid_of(values))
    values[:] = 5
    assert_allclose(model.predict([[3.3, 4]]), 1)
