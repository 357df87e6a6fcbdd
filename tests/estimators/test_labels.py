"""Names, units and coordinate reference systems are kept and heeded."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose

import skspline
from skspline import PowellSabinQI, SibsonThomsonQI, TwoStageEBSplineRegressor
from skspline.model.grids.axes import regular_axes

every = pytest.mark.parametrize("kind", [TwoStageEBSplineRegressor, PowellSabinQI, SibsonThomsonQI])
X = np.random.default_rng(0).random((300, 2))
FIXED = {"smoothing": 1e-3, "tension": 0, "anisotropy": False}


def model(spacing=0.25, **parameters):
    return TwoStageEBSplineRegressor(spacing, **FIXED, **parameters)


def hillside():
    """Ground that rises northwards by 1 in 10."""
    lon, lat = np.linspace(10, 10.1, 11), np.linspace(45.1, 45, 11)
    coords = {"lat": lat, "lon": lon, "crs": ((), 0, {"crs_wkt": pyproj.CRS(4326).to_wkt()})}
    heights = np.tile(11_113 * (lat[:, None] - 45), 11)
    return xr.DataArray(heights, coords, ("lat", "lon"), name="height")


@every
def test_a_grid_keeps_its_names_and_crs(kind, tmp_path):
    skspline.save(kind().fit_grid(hillside()), tmp_path / "m")
    fitted = skspline.load(tmp_path / "m")
    assert fitted.crs_.to_epsg() == 4326
    assert fitted.target_names_ == ["height"]
    assert_allclose(fitted.region_, [(10, 10.1), (45, 45.1)])
    slope = fitted.to_xarray(derivatives="slope").slope
    assert slope.dims == ("lat", "lon")
    assert_allclose(slope, 5.71, atol=0.01)
    turned = pd.DataFrame({"Latitude": [45.05], "Longitude": [10.02]})
    for points in (turned, dd.from_pandas(turned), [[10.02, 45.05]]):
        assert_allclose(fitted.predict(points), 555.65, atol=0.01)


def test_the_main_estimator_fills_the_holes_of_an_uneven_grid():
    whole = hillside().isel(lon=[0, 1, 2, 5, 6, 10])
    fitted = model(0.03).fit_grid(whole.where((whole.lon != whole.lon[3]) | (whole.lat > 45.08)))
    assert_allclose(fitted.to_xarray(like=whole).height, whole, atol=1e-6)


def test_the_crs_of_a_frame(tmp_path):
    frame = pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "z": X[:, 0]})
    frame.attrs["crs"] = "EPSG:32633"
    fitted = model().fit(frame[["x", "y"]], frame.z)
    assert "32633" in fitted.to_xarray().grid_mapping.crs_wkt
    assert model().fit(frame[["x", "z"]], frame.y).crs_ is None
    with pytest.warns(UserWarning, match="overrides"):
        fitted = model(crs=pyproj.CRS(32634)).fit(frame[["x", "y"]], frame.z)
    skspline.save(fitted, tmp_path / "m")
    loaded = skspline.load(tmp_path / "m")
    assert loaded.crs == loaded.crs_ == pyproj.CRS(32634)


def test_slopes_heed_the_unit_of_height():
    fitted = model().fit(X, X[:, 0] / 0.3048)
    for options in ({"z_factor": 0.3048}, {"crs": "EPSG:26910+8228"}):
        grid = fitted.to_xarray(0.5, derivatives=["slope", "dx"], **options)
        assert_allclose(grid.slope, 45)
        assert_allclose(grid.value_dx, 1 / 0.3048)
    with pytest.raises(ValueError, match="z_factor"):
        fitted.to_xarray(z_factor=0)


def test_slopes_over_degrees_need_a_crs():
    with pytest.raises(ValueError, match="lon and lat are degrees"):
        PowellSabinQI().fit_grid(hillside().drop_vars("crs")).to_xarray(derivatives="slope")
    with pytest.warns(UserWarning, match="Are the coordinates degrees"):
        model().fit(X, 900 * X[:, 0]).to_xarray(derivatives="slope")


def test_edge_pixels_are_filled_on_request():
    fitted = model().fit(X, X[:, 0])
    assert fitted.to_xarray(0.25).value.shape == (3, 3)
    assert_allclose(
        fitted.to_xarray(0.25, fill_edges=True).value, [np.arange(5) / 4] * 5, atol=1e-9
    )


@pytest.mark.parametrize(("ndim", "least"), [(1, 100), (2, 100), (3, 100), (4, 30)])
def test_the_default_grid_is_fine_but_not_huge(ndim, least):
    axes = regular_axes(np.tile((0.0, 2.0), (ndim, 1)), np.ones(ndim), None, None, "cell")
    assert max(map(len, axes)) >= least
    assert np.prod([len(axis) for axis in axes]) <= 2**21


@pytest.mark.parametrize("columns", [("lat", "lon"), ("Latitude", "Longitude"), ("northing", "x")])
@pytest.mark.parametrize("dims", [("latitude", "longitude"), ("row", "column")])
def test_a_mask_is_matched_by_meaning(columns, dims):
    axis = np.linspace(0, 1, 11)
    south = xr.DataArray(np.tile(axis[:, None] < 0.6, 11), dict.fromkeys(dims, axis), dims)
    fitted = model(domain=south, outside="nan").fit(pd.DataFrame(X / 2, columns=columns), X[:, 0])
    found = fitted.predict(pd.DataFrame([[0.2, 0.9], [0.9, 0.2]], columns=columns))
    assert np.isnan(found).tolist() == [False, True]


def test_outputs_are_scored_by_name():
    Y = pd.DataFrame({"a": X[:, 0], "b": -X[:, 1]})
    assert model().fit(X, Y).score(X, Y[["b", "a"]]) == pytest.approx(1)


def test_values_that_are_times_are_never_cast():
    with pytest.raises(ValueError, match="y holds dates or durations"):
        model().fit(X, pd.Series(pd.to_timedelta(np.arange(300), "ms")))


@pytest.mark.parametrize("loss", ["squared", "tukey"])
def test_points_a_rounding_outside_a_polygon_are_fitted(loss):
    island = shapely.Point(0.5, 0.5).buffer(0.5)
    points = np.vstack([0.2 + 0.6 * X, shapely.get_coordinates(island).round(4)])
    fitted = model(domain=island, loss=loss).fit(points, points[:, 0])
    assert_allclose(fitted.predict(points), points[:, 0], atol=1e-3)
    with pytest.raises(ValueError, match="1 of the 366 points lie outside"):
        fitted.fit(np.vstack([points, (1.01, 0.5)]), np.zeros(366))


@pytest.mark.parametrize("kind", [PowellSabinQI, SibsonThomsonQI])
def test_a_quasi_interpolant_is_repeated_by_its_parameters(kind):
    y = np.sin(9 * X[:, 0]) * X[:, 1]
    first = kind(anisotropy=False).fit(X, y)
    again = kind(**{name: getattr(first, f"{name}_") for name in ("spacing", *FIXED)}).fit(X, y)
    assert_allclose(again.predict(X), first.predict(X), atol=1e-12)


def test_a_saved_mask_keeps_the_meaning_of_its_dimensions(tmp_path):
    axis = np.linspace(0, 1, 11)
    coords = {"i": ("i", axis, {"axis": "X"}), "j": ("j", axis, {"units": "degrees_north"})}
    west = xr.DataArray(np.tile(axis[:, None] < 0.6, 11), coords, ("i", "j"))
    skspline.save(model(domain=west).fit(X / 2, X[:, 0]), tmp_path / "m")
    refitted = skspline.load(tmp_path / "m").fit(X / 2, X[:, 0])
    assert_allclose(refitted.region_[:, 1], (0.55, 1.05))
