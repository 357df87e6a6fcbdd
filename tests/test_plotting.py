import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression

from skspline import TwoStageEBSplineClassifier, TwoStageEBSplineRegressor
from skspline.plotting import ResidualDisplay, SurfaceDisplay

FIXED = {"smoothing": 1e-3, "tension": 0, "anisotropy": False}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_surface_and_contours_are_in_place():
    model = TwoStageEBSplineRegressor(0.5)
    model.fit_function(lambda X: np.column_stack([X[:, 1], (X**2).sum(axis=1)]), (-2, 2, -1, 1))
    shown = SurfaceDisplay.from_estimator(model, output=1, contours=[0.25], grid_resolution=100)
    assert_allclose(shown.image_.get_extent(), (-2, 2, -1, 1))
    assert_allclose(shown.image_.get_array()[0, 50], 0.02**2 + 0.99**2)
    assert_allclose(np.hypot(*shown.contours_.get_paths()[0].vertices.T), 0.5, atol=2e-3)
    # In a bowl, light from the north-west falls on the south-east side.
    veil = shown.shade_.get_array()
    assert (veil[25, 65, 0], veil[75, 35, 0]) == (1, 0)
    assert min(veil[25, 65, 3], veil[75, 35, 3]) > 0.05


def test_descending_grid_with_gaps_on_given_axes():
    values = np.arange(12.0).reshape(3, 4)
    values[0, 0] = np.nan
    ax = plt.subplots()[1]
    grid = xr.DataArray(values, {"y": [2, 1, 0], "x": [0, 1, 2, 3]})
    shown = SurfaceDisplay(grid).plot(ax, contours=None, colorbar=False, cmap="terrain")
    assert shown.ax_ is ax
    assert shown.contours_ is shown.colorbar_ is None
    assert shown.image_.get_array()[0, 0] == 8
    assert shown.image_.get_array().mask[2, 0]
    assert shown.shade_.get_array()[2, 0, 3] == 0


@pytest.mark.filterwarnings("error")
def test_flat_surface_and_names_that_look_like_formulas(rng):
    X = pd.DataFrame(rng.random((50, 2)), columns=[r"$\oops$", "y"])
    y = pd.Series(np.full(50, 3.0), name="$_^$")
    model = TwoStageEBSplineRegressor(0.5, **FIXED).fit(X, y)
    surface = SurfaceDisplay.from_estimator(model, grid_resolution=20)
    assert surface.shade_ is surface.contours_ is None
    for shown in (surface, ResidualDisplay.from_estimator(model, X, y)):
        assert shown.ax_.get_xlabel() == r"$\oops$"
        shown.figure_.draw_without_rendering()


def test_residuals(rng):
    X, errors = rng.random((200, 2)), rng.normal(size=200)
    model = LinearRegression().fit(X, X[:, 0])
    shown = ResidualDisplay.from_estimator(model, X, X[:, 0] + errors)
    order = np.argsort(abs(errors))
    assert_allclose(shown.artist_.get_array(), errors[order], atol=1e-12)
    assert_allclose(shown.artist_.get_offsets(), X[order])
    assert shown.artist_.norm(0) == 0.5
    assert len(shown.plot(subsample=20).artist_.get_array()) == 20
    assert_allclose(shown.rmse_, np.sqrt(np.mean(errors**2)))
    assert_allclose(shown.plot(kind="histogram", bins=1).artist_.get_xy()[:, 1].max(), 200)
    line = ResidualDisplay.from_predictions([1, 2, 3], [5, 5, 5], [4, np.nan, 7])
    assert line.artist_.get_offsets().tolist() == [[1, 1], [3, -2]]


def test_errors(rng):
    X = rng.random((50, 1))
    model = TwoStageEBSplineRegressor(0.5, **FIXED)
    with pytest.raises(NotFittedError):
        SurfaceDisplay.from_estimator(model)
    with pytest.raises(ValueError, match="2 dimensions"):
        SurfaceDisplay.from_estimator(model.fit(X, X[:, 0]))
    with pytest.raises(ValueError, match="evenly spaced"):
        SurfaceDisplay(xr.DataArray(np.eye(3), {"y": [0, 1, 5], "x": [0, 1, 2]})).plot()
    with pytest.raises(ValueError, match="same rows"):
        ResidualDisplay.from_predictions(X, X, X[1:])
    with pytest.raises(ValueError, match="output must be"):
        ResidualDisplay.from_predictions(X, X, X, output=1)
    with pytest.raises(ValueError, match="kind must be"):
        ResidualDisplay.from_predictions(X, X, X, kind="pie")


def test_a_step_of_a_series_and_a_class_are_drawn(rng):
    X = rng.random((200, 2))
    days = {"time": np.array(["2020-01-01", "2020-01-02"], "datetime64[ns]")}
    y = xr.DataArray(X * [1, 10], days, ("site", "time"), "rain")
    series = TwoStageEBSplineRegressor(0.3, smoothing=0.1, tension=0, anisotropy=False).fit(X, y)
    assert SurfaceDisplay.from_estimator(series, output=1).surface.max() > 9
    assert ResidualDisplay.from_estimator(series, X, y.T, output=1).rmse_ < 1e-6
    classes = TwoStageEBSplineClassifier(0.3, smoothing=0.1, tension=0.1).fit(X, X[:, 0] > 0.5)
    chances = SurfaceDisplay.from_estimator(classes, output=1).surface
    assert chances[:, 0].max() < 0.1 and chances[:, -1].min() > 0.9
