"""Standard errors and simulations, as the estimators offer them."""

import pickle
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import shapely
import sklearn
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skspline
from skspline import PowellSabinQI, SibsonThomsonQI
from skspline import TwoStageEBSplineRegressor as Regressor
from skspline.estimators.fitted import model_of

FIXED = {"spacing": 0.125, "smoothing": 0.05, "tension": 0, "anisotropy": False}
FAULT = shapely.LineString([(0.5, -1), (0.52, 2)])


def hills(X):
    return np.sin(3 * X[:, 0]) * np.cos(2 * X[:, -1])


def measure(n, seed=0, ndim=2, noise=0.1):
    rng = np.random.default_rng(seed)
    X = rng.random((n, ndim))
    return X, hills(X) + noise * rng.standard_normal(n)


def covered(model, X, y):
    mean, std = model.predict(X, return_std=True)
    return np.mean(abs(y - mean) < 1.96 * std, axis=0)


def reloaded(model, folder):
    skspline.save(model, folder / "model")
    return skspline.load(folder / "model")


def assert_same_errors(one, other, X):
    assert_array_equal(one.predict(X, return_std=True), other.predict(X, return_std=True))
    assert_allclose(one.sample_y(X, 2), other.sample_y(X, 2), atol=1e-9)


@pytest.mark.parametrize(
    ("kind", "ndim", "parameters"),
    [
        (Regressor, 1, {}),
        (Regressor, 3, {"spacing": 0.5}),
        (Regressor, 2, {"smoothing": 0, "spacing": 0.25}),
        (Regressor, 2, {"weighting": "subcell"}),
        (Regressor, 2, {"domain": "hull", "loss": "huber"}),
        (Regressor, 2, {"faults": FAULT, "domain": shapely.Point(0.5, 0.5).buffer(0.8)}),
        (Regressor, 2, {"spacing": "auto", "knots": [np.linspace(0, 1, 7) ** 1.3] * 2}),
        (PowellSabinQI, 2, {}),
        (SibsonThomsonQI, 2, {}),
    ],
)
def test_intervals_hold_and_are_saved(tmp_path, kind, ndim, parameters):
    model = kind(**FIXED | parameters).fit(*measure(900, ndim=ndim))
    X, y = measure(3000, 1, ndim)
    assert 0.92 < covered(model, X, y) < 0.985
    assert_same_errors(model, reloaded(model, tmp_path), X[:50])


@pytest.mark.parametrize("apart", [False, True])
def test_each_output_has_its_own_error(tmp_path, apart):
    X, y = measure(700)
    Y = pd.DataFrame({"a": y, "b": 10 * measure(700, noise=0.3)[1]})
    if apart:
        Y.loc[::3, "a"] = np.nan
    model = Regressor(**FIXED).fit(X, Y)
    assert_allclose(np.median(model.predict(X, return_std=True)[1], axis=0), [0.1, 3], rtol=0.2)
    spread = model.sample_y(X[:40], 30).std(axis=2).mean(axis=0)
    assert 15 < spread[1] / spread[0] < 45
    grid = model.to_xarray(0.25, std=True, derivatives="dx")
    assert list(grid) == ["a", "a_dx", "a_std", "b", "b_dx", "b_std"]
    assert_allclose(grid.b_std.sel(x=0.5, y=0.25), model.predict([[0.5, 0.25]], True)[1][0, 1])
    lazy = model.to_xarray(0.25, std=True, derivatives="dx", chunks=2)
    xr.testing.assert_allclose(pickle.loads(pickle.dumps(lazy)).compute(), grid)
    assert_same_errors(model, reloaded(model, tmp_path), X[:20])


def test_the_error_grows_in_a_gap_and_more_beside_a_fault():
    X, y = measure(900)
    seen, points = (X[:, 0] < 0.5) | (X[:, 0] > 0.8), [[0.25, 0.5], [0.53, 0.5], [0.65, 0.5]]
    whole, cut = (
        Regressor(**FIXED, faults=faults).fit(X[seen], y[seen]).predict(points, True)[1]
        for faults in (None, FAULT)
    )
    assert whole[2] > 1.2 * whole[0]
    assert cut[1] > 2 * whole[1]


def test_light_points_do_not_widen_the_error_of_heavy_ones():
    noise = np.where(np.arange(1200) % 3, 0.05, 0.5)
    model = Regressor(**FIXED | {"smoothing": 20}).fit(*measure(1200, noise=noise), noise**-2)
    assert 0.9 < covered(model, *measure(2000, 1, noise=0.05)) < 0.985


def test_constant_values_have_no_error():
    X = measure(100)[0]
    model = Regressor(**FIXED).fit(X, np.full(100, 7.0))
    assert_allclose(model.predict(X, return_std=True)[1], 0, atol=1e-9)
    assert_allclose(model.sample_y(X, 3), 7)


def test_a_breakline_holds_the_simulations(tmp_path):
    line = shapely.LineString([(0.5, 0, 1), (0.5, 1, 1)])
    X = measure(400)[0]
    y = 1 - abs(X[:, 0] - 0.5) + 0.1 * np.random.default_rng(1).standard_normal(400)
    model = Regressor(**FIXED, breaklines=line).fit(X, y)
    on, off = model.sample_y([[0.5001, 0.5], [0.8, 0.5]], 30).std(axis=1)
    assert on < off / 3
    assert_same_errors(model, reloaded(model, tmp_path), X[:20])


def test_simulations_are_repeatable_and_keep_the_bounds():
    X, y = measure(200)
    model = Regressor(**FIXED, bounds=(0, None)).fit(X, np.maximum(y, 0))
    draws = model.sample_y(X, 8, random_state=3)
    assert draws.shape == (200, 8)
    assert draws.min() == 0
    assert_array_equal(model.sample_y(X[:5], 8, random_state=3), draws[:5])
    assert not np.allclose(model.sample_y(X, 8, random_state=4), draws)
    with pytest.raises(ValueError, match="n_samples must be a positive integer"):
        model.sample_y(X, 0)


def test_outside_rule_and_pipeline():
    X, y = measure(200)
    model, points = Regressor(**FIXED).fit(X, y), [[0.5, 0.5], [3, 3]]
    near, far = model.predict(points, return_std=True)[1]
    assert 2 * near < far < np.ptp(y)
    model.set_params(outside="nan")
    assert np.isnan(model.predict(points, return_std=True)[1]).tolist() == [False, True]
    assert np.isnan(model.sample_y(points)[:, 0]).tolist() == [False, True]
    pipeline = make_pipeline(StandardScaler(), Regressor(**FIXED | {"spacing": 0.5})).fit(X, y)
    assert 0.08 < np.median(pipeline.predict(X, return_std=True)[1]) < 0.15


def test_dates():
    X, y = measure(400, ndim=1)
    frame = pd.DataFrame({"day": pd.Timestamp("2020") + pd.to_timedelta(100 * X[:, 0], "D")})
    model = Regressor(**FIXED | {"spacing": "10D"}).fit(frame, y)
    assert_allclose(model.to_xarray("7D", std=True).value_std, 0.1, rtol=0.3)
    assert model.sample_y(frame, 2).shape == (400, 2)


@pytest.mark.parametrize("masked", [False, True])
def test_simulations_are_as_wide_where_charts_overlap(tmp_path, rng, masked):
    pixels = {"lat": np.arange(-85, 90, 10), "lon": np.arange(-175, 180, 10)}
    domain = xr.DataArray(np.ones((18, 36), bool), pixels) if masked else None
    X = np.column_stack(
        [rng.uniform(-180, 180, 900), np.degrees(np.arcsin(rng.uniform(-1, 1, 900)))]
    )
    y = np.sin(np.radians(X[:, 1])) + 0.1 * rng.standard_normal(900)
    parameters = FIXED | {"spacing": 25, "domain": domain}
    model = Regressor(**parameters, crs="EPSG:4326").fit(X, y)
    assert_allclose(model.to_xarray(30, std=True).value_std, 0.11, rtol=0.3)
    ring = np.column_stack([np.arange(0, 360, 45) + model.spline_.atlas.meridian, np.zeros(8)])
    # Every other place lies between two charts, where a plain mean would have 0.71 of the spread.
    spread = model.sample_y(ring, 300).std(axis=1)
    errors = model_of(model).uncertainty.map(1)
    expected = np.sqrt(model.spline_.atlas.blend(lambda at, _: errors.parts(at)[1][:, 0], ring))
    assert_allclose((spread / expected).reshape(4, 2).mean(axis=0), 1, rtol=0.15)
    assert_same_errors(model, reloaded(model, tmp_path), X[:20])


def test_a_large_cloud_keeps_errors_on_request(tmp_path):
    X, y = measure(210_000)
    with pytest.raises(ValueError, match=r"more than 200,000 rows.*uncertainty=True"):
        Regressor(**FIXED).fit(X, y).predict(X[:1], return_std=True)
    model = Regressor(**FIXED, uncertainty=True).fit(X, y)
    std = model.predict(X[:99], return_std=True)[1]
    assert_allclose(std, 0.1, rtol=0.1)
    assert_same_errors(model, reloaded(model, tmp_path), X[:20])
    assert (tmp_path / "model").stat().st_size < X.nbytes * 0.6  # most of it the map of noise

    spread = Regressor(**FIXED, uncertainty=True).fit(da.from_array(X, (80_000, 2)), y)
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed")):
        lazy = spread.predict(da.from_array(X[:99], 40), return_std=True)[1]
        draws = spread.sample_y(da.from_array(X[:99], 40), 2)
    assert_allclose(lazy.compute(), std, rtol=1e-6)
    assert_allclose(draws.compute(), model.sample_y(X[:99], 2), rtol=1e-6)


@pytest.mark.parametrize("shared", ["nothing", "weights", "groups", "sites"])
def test_errors_do_not_jump_where_a_cloud_becomes_large(monkeypatch, rng, shared):
    X, weight, groups = rng.random((6000, 2)), None, None
    noise = 0.05 * rng.normal(size=6000)
    if shared == "weights":  # inverse variances
        weight = 10 ** rng.uniform(0, 4, 6000)
        noise /= np.sqrt(weight)
    elif shared == "groups":
        groups = (20 * X[:, 0]).astype(int)
        noise += rng.normal(size=20)[groups]
    elif shared == "sites":
        X = X[rng.integers(0, 150, 6000)]
    model, medians = Regressor(**FIXED, uncertainty=True), []
    for few in (6000, 5999, 1000):
        monkeypatch.setattr("skspline.fitting.points.summary.FEW_POINTS", few)
        model.fit(X, hills(X) + noise, weight, groups)
        medians.append(np.median(model.predict(X[:300], return_std=True)[1]))
    assert_allclose(medians[1], medians[0], rtol=0.05)
    assert_allclose(medians[2], medians[0], rtol=0.2)


def test_a_fit_that_never_asks_holds_nothing_out(monkeypatch):
    monkeypatch.setattr("skspline.fitting.uncertainty.errors.hold_out", lambda *_: 1 / 0)
    X, y = measure(100)
    model = Regressor(**FIXED).fit(X, y)
    assert model.score(X, y) > 0.8
    with pytest.raises(ZeroDivisionError):
        model.predict(X, return_std=True)


def test_a_model_without_errors_says_how_to_refit(tmp_path):
    X, y = measure(100)
    axis = np.linspace(0, 1, 10)
    grid = xr.DataArray(y.reshape(10, 10), {"y": axis, "x": axis})
    models = {
        "uncertainty=False": Regressor(**FIXED, uncertainty=False).fit(X, y),
        "5 distinct sites": Regressor(**FIXED).fit(X[:4], y[:4]),
        "2 groups": Regressor(**FIXED).fit(X, y, groups=np.ones(100)),
        "grid directly": PowellSabinQI().fit_grid(grid),
        "function": Regressor(0.5).fit_function(hills, (0, 1, 0, 1)),
        "format": skspline.load(Path(__file__).parents[1] / "saved_models/PowellSabinQI.skspline"),
    }
    for cause, model in models.items():
        for own in (model, reloaded(model, tmp_path)):
            with pytest.raises(ValueError, match=f"{cause}.* Refit"):
                own.to_xarray(std=True)
    assert PowellSabinQI(uncertainty=True).fit_grid(grid).to_xarray(std=True).value_std.min() > 0
    with pytest.raises(ValueError, match="uncertainty must be 'auto', True or False"):
        Regressor(uncertainty="yes").fit(X, y)


def tracks(seed=0):
    """Lines across the square, each with an offset of deviation 0.5."""
    rng = np.random.default_rng(seed)
    track = np.repeat(np.arange(24), 40)
    X = np.column_stack([np.tile(np.linspace(0, 1, 40), 24), rng.random(24)[track]])
    return X, hills(X) + rng.normal(0, 0.5, 24)[track], np.char.add("line ", track.astype(str))


@pytest.mark.parametrize("crs", [None, "EPSG:4326"])
def test_groups_give_the_error_of_a_new_track(crs):
    X, y, track = tracks()
    scale = 1 if crs is None else np.array([350, 170])
    X = (X - 0.5) * scale
    parameters = FIXED | {"spacing": np.max(scale) / 10, "smoothing": "auto", "crs": crs}
    model = Regressor(**parameters).fit(X, y, groups=track)
    std = model.predict(X, return_std=True)[1]
    assert 0.35 < model.cv_error_ < 0.8
    assert 0.35 < np.median(std) < 0.8
    X_lazy, labels = da.from_array(X, (400, 2)), da.from_array(track, 300)
    lazy = Regressor(**parameters).fit(X_lazy, y, groups=labels)
    assert_allclose(lazy.predict(X, return_std=True)[1], std, rtol=1e-6)
    with pytest.raises(ValueError, match="groups has 5 labels"):
        model.fit(X, y, groups=track[:5])


def test_groups_are_routed_on_request():
    X, y, track = tracks()
    settings = {"cv": GroupKFold(2), "params": {"groups": track}, "return_estimator": True}
    model = Regressor(**FIXED | {"spacing": 0.03, "smoothing": "auto"})
    with sklearn.config_context(enable_metadata_routing=True):
        plain = cross_validate(model, X, y, **settings)["estimator"][0]
        asked = cross_validate(model.set_fit_request(groups=True), X, y, **settings)["estimator"][0]
    assert asked.cv_error_ > 1.3 * plain.cv_error_
