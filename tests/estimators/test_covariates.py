"""Columns of X that enter linearly."""

import dask
import dask.array as da
import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import skspline
from skspline import PowellSabinQI, SibsonThomsonQI
from skspline import TwoStageEBSplineRegressor as Regressor
from skspline.plotting import ResidualDisplay, SurfaceDisplay

FIXED = {"spacing": 0.125, "smoothing": 0.05, "tension": 0, "anisotropy": False}
SLOPE = -0.0065


def height(x, y):
    return 1500 + 900 * x + 400 * np.sin(40 * x) * np.cos(31 * y)


def stations(n=400, seed=0):
    rng = np.random.default_rng(seed)
    x, y = rng.random((2, n))
    X = pd.DataFrame({"x": x, "height": height(x, y), "y": y})
    warmth = 20 + 2 * np.sin(3 * x) * y + SLOPE * X.height + 0.1 * rng.standard_normal(n)
    return X, warmth.rename("warmth")


def terrain(x, y):
    return xr.Dataset({"height": (("y", "x"), height(x, y[:, None]))}, {"x": x, "y": y})


@pytest.fixture(scope="module")
def model():
    return Regressor(**FIXED, covariates=["height"]).fit(*stations())


@pytest.mark.parametrize(
    ("kind", "parameters"),
    [
        (Regressor, {}),
        (Regressor, {"spacing": 0.25, "smoothing": 0}),
        (Regressor, FIXED | {"faults": shapely.LineString([(0.4, -1), (0.6, 2)])}),
        (Regressor, FIXED | {"crs": "EPSG:4326", "domain": "hull"}),
        (PowellSabinQI, FIXED),
        (SibsonThomsonQI, FIXED),
    ],
)
def test_slope_predictions_errors_and_saving(tmp_path, kind, parameters):
    # The hill raises both the height and the warmth, so a plane and a slope would get this wrong.
    def on_a_hill(n, seed):
        X, y = stations(n, seed)
        hill = np.sin(3 * X.x) * np.sin(3 * X.y)
        return X.assign(height=X.height + 500 * hill), y + (500 * SLOPE + 3) * hill

    X, y = on_a_hill(400, 0)
    assert abs(np.linalg.lstsq(X.assign(one=1), y)[0][1] / SLOPE - 1) > 0.2
    model = kind(**parameters, covariates=pd.Index(["height"])).fit(X, y)
    assert_allclose(model.coef_, [SLOPE], rtol=0.015)
    assert (model.n_features_in_, list(model.feature_names_in_)) == (3, ["x", "height", "y"])
    X, y = on_a_hill(1000, 1)
    mean, std = model.predict(X, return_std=True)
    assert np.std(mean - y) < 0.15
    assert 0.9 < np.mean(abs(mean - y) < 1.96 * std) < 0.99
    skspline.save(model, tmp_path / "model")
    loaded = skspline.load(tmp_path / "model")
    assert_array_equal(loaded.predict(X, return_std=True), (mean, std))
    assert_array_equal(loaded.coef_, model.coef_)


@pytest.mark.parametrize("crs", [None, 4326])
def test_the_error_of_a_slope_is_that_of_a_regression(rng, crs):
    """On the globe, most points are drawn on several charts."""
    X = np.column_stack([rng.uniform(-180, 180, 1500), rng.uniform(-89, 89, 1500)])
    covariate = rng.normal(size=1500)
    model = Regressor(**FIXED | {"spacing": 60}, crs=crs, covariates=[2])
    model.fit(np.column_stack([X, covariate]), 2 * covariate + 0.1 * rng.normal(size=1500))
    std = model.predict([[0, 0, 1e4]], return_std=True)[1]
    assert 0.95 < std / 1e4 / (0.1 / np.sqrt(1500)) < 1.25


@pytest.mark.parametrize("parameters", [FIXED, {"spacing": 0.125}, FIXED | {"loss": "huber"}])
def test_dask_reads_x_as_often_as_without_covariates(monkeypatch, parameters):
    monkeypatch.setattr("skspline.fitting.points.summary.FEW_POINTS", 500)
    (X, y), reads = stations(2000), []
    for table, covariates in ((X[["x", "y"]], None), (X, [1])):
        reads.append([])
        load = dask.delayed(lambda table=table: reads[-1].append(1) or table.to_numpy())
        lazy = da.from_delayed(load(), table.shape, float)
        model = Regressor(**parameters, covariates=covariates).fit(lazy, y.to_numpy())
    assert len(reads[1]) <= len(reads[0])
    assert_allclose(model.coef_, [SLOPE], rtol=0.01)


def test_slopes_count_points_that_no_fine_tile_holds(rng):
    """Isolated points are left to a coarser level."""
    X = np.vstack([0.05 * rng.random((2000, 2)), rng.random((300, 2))])
    covariate = np.append(rng.normal(size=2000), 30 * rng.normal(size=300))
    model = Regressor(**FIXED | {"spacing": 1 / 600, "smoothing": 50}, covariates=[2])
    model.fit(np.column_stack([X, covariate]), X @ (1, 2) + 0.5 * covariate + 7)
    assert_allclose(model.coef_, [0.5], rtol=1e-4)


def test_the_model_is_the_spline_plus_the_trend(model):
    X, y = stations(50, 1)
    place = X[["x", "y"]].to_numpy()
    assert_allclose(model.predict(X), model.spline_(place) + X.height * model.coef_[0])
    assert_allclose(model.gradient(X), model.spline_.gradient(place))
    assert model.score(X, y) > 0.99
    by_position = Regressor(**FIXED, covariates=[-2]).fit(*(own.values for own in stations()))
    assert_allclose(by_position.predict(X.values.tolist()), model.predict(X))


def test_the_slope_has_its_own_error():
    peak, misses, errors = pd.DataFrame({"x": [0.5], "height": 1e5, "y": 0.5}), [], []
    for seed in range(12):
        model = Regressor(**FIXED, covariates=["height"]).fit(*stations(100, seed))
        misses.append((model.coef_[0] - SLOPE) * 1e5)
        errors.append(model.predict(peak, return_std=True)[1][0])
    assert 0.5 < np.sqrt(np.mean(np.square(misses))) / np.mean(errors) < 1.6
    assert_allclose(model.sample_y(peak, 50).std(), errors[-1], rtol=0.3)


@pytest.mark.parametrize("blunder", [30, 1e30])
def test_outliers_do_not_pull_the_slope(blunder):
    X, y = stations()
    wrong = (X.height > 2300).to_numpy() & (np.arange(400) % 3 == 0)
    model = Regressor(**FIXED, covariates=["height"], loss="tukey").fit(X, y + blunder * wrong)
    assert_allclose(model.coef_, [SLOPE], rtol=0.015)
    assert_array_equal(model.find_outliers(X, y + blunder * wrong), wrong)


@pytest.mark.parametrize("apart", [False, True])
def test_several_outputs_and_covariates_on_dask(rng, apart):
    X, y = stations()
    X["forest"] = rng.random(400) < 0.3
    Y = pd.DataFrame({"a": y, "b": (3 * X.forest - y).mask(apart & (X.index % 4 == 0))})
    weight = pd.Series(rng.integers(1, 4, 400))
    settings = FIXED | {"covariates": ["forest", "height"]}
    model = Regressor(**settings).fit(X, Y, weight)
    assert_allclose(model.coef_ * [1, 1000], [[0, -6.5], [3, 6.5]], atol=0.07)
    expected = model.predict(X, return_std=True)
    frames = [dd.from_pandas(own, 3) for own in (X, Y, weight)]
    arrays = [da.from_array(own.to_numpy(float), 150) for own in (X, Y, weight)]
    for inputs, covariates in ((frames, ["forest", "height"]), (arrays, [3, 1])):
        lazy = Regressor(**settings | {"covariates": covariates}).fit(*inputs)
        assert_allclose(da.compute(*lazy.predict(inputs[0], return_std=True)), expected, rtol=1e-6)
        assert_allclose(lazy.score(*inputs[:2]), model.score(X, Y))


def test_a_layer_with_dates(rng):
    geopandas = pytest.importorskip("geopandas")
    X, y = stations()
    days = pd.Timestamp("2020") + pd.to_timedelta(rng.uniform(0, 30, 400), "D")
    points = geopandas.points_from_xy(X.x, X.y)
    layer = geopandas.GeoDataFrame({"height": X.height, "day": days}, geometry=points, crs=32633)
    model = Regressor(**FIXED | {"spacing": (0.25, 0.25, "30D")}, covariates=["height"])
    assert model.fit(layer, y).score(layer.assign(name="a"), y) > 0.99
    axis = np.linspace(0.1, 0.9, 5)
    grid = model.to_xarray((0.2, 0.2, "10D"), covariates=terrain(axis, axis).height)
    table = (
        grid.to_dataframe()
        .reset_index()
        .merge(terrain(axis, axis).interp(x=grid.x, y=grid.y).to_dataframe().reset_index())
    )
    assert_allclose(table.warmth, model.predict(table[["x", "y", "day", "height"]]))


def test_grids(model):
    ground = terrain(np.linspace(0.1, 0.9, 9), np.linspace(0.9, 0.2, 8))
    ground.height[2, 3] = np.nan
    grid = model.to_xarray(covariates=ground, std=True)
    assert_array_equal(grid.warmth.isnull(), ground.height.isnull())
    table = ground.merge(grid).to_dataframe().reset_index().dropna()
    expected = model.predict(table[["x", "height", "y"]], return_std=True)
    assert_allclose((table.warmth, table.warmth_std), expected)
    lazy = model.to_xarray(covariates=ground.transpose().chunk(4), std=True, chunks=3)
    assert lazy.warmth.chunks == ((3, 3, 2), (3, 3, 3))
    xr.testing.assert_allclose(lazy.compute(), grid)

    finer = model.to_xarray(0.04, (0.52, 0.99, 0.22, 0.5), covariates=ground).warmth
    level = model.to_xarray(like=finer, covariates={"height": 0}).warmth
    between = ground.height.interp_like(finer).sel(x=slice(0.9))
    assert_allclose((finer - level).sel(x=slice(0.9)), model.coef_[0] * between)
    assert finer.sel(x=slice(0.955, None)).isnull().all()


def test_pictures(model):
    X, y = stations()
    assert ResidualDisplay.from_estimator(model, X, y).names == ["x", "y"]
    shown = SurfaceDisplay.from_estimator(model, std=True, covariates={"height": 2000})
    assert_allclose(shown.surface.median(), 0.1, rtol=0.25)
    plt.close("all")


def test_what_a_model_with_covariates_refuses(model):
    X, y = stations(20)
    ground = terrain(np.linspace(0, 1, 5), np.linspace(0, 1, 5))
    for call, message in [
        (model.to_xarray, "needs the covariate.*'height'"),
        (lambda: model.to_xarray(covariates=ground.rename(height="z")), "the model needs 'height'"),
        (lambda: model.to_xarray(covariates=ground, derivatives="slope"), "own slopes"),
        (lambda: model.to_xarray(0.1, covariates=ground.assign_coords(x=ground.x + 9)), "misses"),
        (lambda: model.contours(5), "no contours"),
        (lambda: model.predict(X[["x", "y"]]), "height"),
        (lambda: model.predict(X.assign(height=np.nan)), "'height' contains NaN"),
        (lambda: Regressor(covariates=[0]).fit_grid(ground), r"only fit\(X, y\)"),
        (lambda: Regressor(covariates=[1], bounds=(0, 9)).fit(X, y), "bounds cannot hold"),
        (lambda: Regressor(covariates=["z"]).fit(X, y), "the columns of X are"),
        (lambda: Regressor(covariates=["z"]).fit(X.values, y), "no column names"),
        (lambda: Regressor(covariates=[3]).fit(X, y), "X has 3 columns"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda X: 0.1, "'other' is constant"),
        (lambda X: X.height / 0.3048 + 5, "'other' is collinear with 'height', so"),
        (lambda X: 1e6 + 3 * X.x - X.y, "'other' is collinear with the coordinates"),
        (lambda X: X.height + 700 * X.y, "with 'height' and the coordinates"),
        (lambda X: X.x > 0.5, "'other' is collinear with the surface"),
        (lambda X: "granite", "'other' must hold numbers"),
    ],
)
def test_covariates_without_a_slope(other, message):
    X, y = stations(100)
    fault = shapely.LineString([(0.5, -1), (0.5, 2)])
    with pytest.raises(ValueError, match=message):
        Regressor(**FIXED, faults=fault, covariates=["height", "other"]).fit(
            X.assign(other=other), y
        )
