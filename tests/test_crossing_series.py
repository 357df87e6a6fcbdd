"""Series, counts and lakes meet the other features, in every holder and at both sizes."""

import pickle

import dask
import dask.array as da
import numpy as np
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from test_crossing import NOISE, in_memory, on_dask, on_file, survey, thresholds

import skspline


@pytest.mark.parametrize(
    "features",
    [
        {"gaps", "globe", "covariates", "weights", "domain"},
        {"gaps", "robust", "bounds", "faults", "groups", "search"},
        {"gaps", "quasi", "dates", "search"},
    ],
    ids=["globe", "robust", "quasi"],
)
def test_a_series_crosses_features_and_holders(features, tmp_path):
    case = survey(features, 0)
    X, y, *others = case.inputs(case.table)
    y = xr.DataArray(y.assign(c=np.nan), {"hour": [6, 12, 18]}, ("row", "hour"), "z")
    with pytest.warns(UserWarning, match="hour=18"):
        mean, std = case.estimator.fit(X, y, *others).predict(case.probes, return_std=True)
    assert np.isnan(mean[:, 2]).all() and np.isnan(std[:, 2]).all()
    assert np.sqrt(np.mean((mean[:, :2] - case.truth) ** 2)) < NOISE
    assert 0.7 * NOISE < np.median(std[:, :2]) < 1.7 * NOISE
    skspline.save(case.estimator, tmp_path / "m")
    assert_array_equal(skspline.load(tmp_path / "m").predict(case.probes, True), [mean, std])
    if "search" not in features:
        with thresholds(lowered=True), dask.config.set(scheduler="sync"), pytest.warns(match="18"):
            model = case.estimator.fit(X, y.chunk(row=300), *others)
        assert_allclose(model.predict(case.probes), mean, atol=1e-6)


@pytest.mark.parametrize(
    "features", [set(), {"globe", "weights", "domain"}], ids=["plane", "globe"]
)
def test_a_lake_crosses_holders(features, tmp_path):
    case = survey(features, 0)
    middle, radius = ((-178, 45), 6) if "globe" in features else ((500_450, 4_000_300), 90)
    case.estimator.set_params(breaklines=shapely.Point(middle).buffer(radius), uncertainty=False)
    water = case.probes[:2].assign(x=[middle[0] - radius / 2, middle[0]], y=middle[1])
    level = in_memory(case, tmp_path).predict(water)
    assert np.ptp(level) < 1e-3 and 0 < level[0] < 0.6
    with thresholds(lowered=True):
        for holder in (on_file, on_dask):
            assert_allclose(holder(case, tmp_path).predict(water), level, atol=1e-6)


@pytest.mark.parametrize(
    "features", [{"robust", "covariates"}, {"globe", "weights", "gaps"}], ids=["plane", "globe"]
)
def test_counts_cross_holders(features, tmp_path):
    case = survey(features, 0)
    case.estimator.set_params(uncertainty=False)
    table, is_globe = case.table, "globe" in features
    rows = table[(table.get("weight", 1) > 0) & table[["a", "b"]].notna().any(axis=1)]
    region = (150, 210, 20, 60) if is_globe else (5e5, 500_900, 4e6, 4_000_600)
    x = rows.x % 360 if is_globe else rows.x
    expected = np.histogram2d(x, rows.y, (6, 4), np.reshape(region, (2, 2)))[0].T
    layout = {"registration": "cell", "covariates": None if is_globe else {"height": 0}}

    def counts(model):
        return model.to_xarray(np.ptp(region[:2]) / 6, region, count=True, **layout)["count"]

    skspline.save(in_memory(case, tmp_path), tmp_path / "m")
    assert_array_equal(counts(skspline.load(tmp_path / "m")), expected)
    with thresholds(lowered=True):
        for holder in (in_memory, on_dask):
            assert_array_equal(counts(model := holder(case, tmp_path)), expected)
    skspline.save(model, tmp_path / "m")
    for copy in (skspline.load(tmp_path / "m"), pickle.loads(pickle.dumps(model))):
        with pytest.raises(ValueError, match="count needs the positions"):
            counts(copy)


def test_counts_follow_any_nodes_and_notice_a_changed_input(rng):
    X = rng.random((900, 2))
    like = xr.DataArray(np.zeros((3, 2)), {"y": [0.9, 0.5, 0.3], "x": [0.25, 0.75]})
    expected = np.histogram2d(*X.T[::-1], ([0.2, 0.4, 0.7, 1.1], [0, 0.5, 1]))[0][::-1]
    with thresholds(lowered=True):
        model = skspline.TwoStageEBSplineRegressor(0.5, smoothing=0).fit(X, X[:, 0])
    counts = model.to_xarray(like=like, count=True, chunks=2)["count"]
    assert isinstance(counts.data, da.Array)
    assert_array_equal(counts, expected)
    X += 1
    with pytest.raises(ValueError, match="X has been changed"):
        model.to_xarray(count=True)
