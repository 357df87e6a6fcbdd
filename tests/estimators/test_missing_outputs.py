"""Each of several outputs is fitted to the rows that it has."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import skspline
from skspline import PowellSabinQI, SibsonThomsonQI, TwoStageEBSplineRegressor

X = np.random.default_rng(0).random((800, 2))
WHOLE = np.column_stack([np.sin(3 * X[:, 0]), X[:, 0] * X[:, 1]])
Y = np.where(np.column_stack([X[:, 0] < 0.3, X[:, 0] > 0.7]), np.nan, WHOLE)
KNOWN = ~np.isnan(Y)


def model(kind=TwoStageEBSplineRegressor, **parameters):
    return kind(0.1, smoothing=1e-3, tension=0, anisotropy=False, **parameters)


@pytest.mark.parametrize(
    ("kind", "parameters"),
    [
        (TwoStageEBSplineRegressor, {"domain": "data"}),
        (TwoStageEBSplineRegressor, {}),
        (PowellSabinQI, {"domain": "hull"}),
        (SibsonThomsonQI, {}),
    ],
)
def test_fit_save_and_contour(kind, parameters, tmp_path):
    fitted = model(kind, outside="raise", **parameters).fit(X, Y)
    assert_allclose(fitted.predict(X)[KNOWN], Y[KNOWN], atol=2e-3)
    assert fitted.score(X, Y) > 0.9999
    assert fitted.spacing_.shape == (2, 2)
    skspline.save(fitted, tmp_path / "m")
    loaded = skspline.load(tmp_path / "m")
    assert_array_equal(loaded.predict(X), fitted.predict(X))
    (line,) = loaded.contours(0.1, region=(0.2, 0.6, 0.1, 0.9), output=1)
    assert_allclose(line.prod(axis=1), 0.1, atol=1e-3)


@pytest.mark.parametrize("chunks", [None, 4])
def test_each_output_is_masked_by_the_distance_to_its_own_data(chunks):
    grid = model().fit(X, Y).to_xarray(0.1, max_distance=0.1, chunks=chunks).sel(y=0.5)
    assert grid.value_0.notnull().values[[0, -1]].tolist() == [False, True]
    assert grid.value_1.notnull().values[[0, -1]].tolist() == [True, False]


def test_dask_input_gives_the_same_fit():
    weight = 1 + np.arange(800) % 3
    expected = model().fit(X, Y, weight)
    table = pd.DataFrame(np.column_stack([X, Y, weight]), columns=list("xyabw"))
    df = dd.from_pandas(table, 3).shuffle("w")
    for inputs in ((df[["x", "y"]], df[["a", "b"]], df.w), (da.from_array(X, 300), Y, weight)):
        fitted = model().fit(*inputs)
        assert_allclose(fitted.spline_(X), expected.predict(X), atol=1e-7)
        assert fitted.score(*inputs) == pytest.approx(expected.score(X, Y, weight), abs=1e-10)


def test_an_output_needs_values():
    with pytest.raises(ValueError, match="NaN in all the rows of output 1"):
        model().fit(X, Y * (1, np.nan))
    for lone in (Y[:, 0], Y[:, :1]):
        with pytest.raises(ValueError, match="y contains NaN, in row"):
            model().fit(X, lone)


def test_each_output_has_its_own_outliers(rng):
    noisy = Y + rng.normal(0, (0.01, 0.05), Y.shape)
    rows = np.flatnonzero(KNOWN[:, 0])[:5]
    noisy[rows, 0] += 0.2
    fitted = model(loss="huber").set_params(smoothing=0.1).fit(X, noisy)
    assert_array_equal(np.flatnonzero(fitted.find_outliers(X, noisy)), rows)
