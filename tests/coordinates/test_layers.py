"""GeoPandas objects as points and as shapes, and points in another CRS."""

import dask.dataframe as dd
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import skspline
from skspline import TwoStageEBSplineRegressor

# This zone lies on the date line.
UTM, CORNER = 32660, np.array([800_000, 1_000_000])
XY = CORNER + np.random.default_rng(0).uniform(0, 60_000, (400, 2))
WELLS = gpd.GeoDataFrame(
    {"level": (XY - CORNER) @ (1e-4, 2e-4)}, geometry=shapely.points(XY), crs=UTM
)
FIXED = {"smoothing": 1e-4, "tension": 0.0, "anisotropy": False}


def model(spacing=10_000, **more):
    return TwoStageEBSplineRegressor(spacing, **FIXED | more)


def table(crs):
    """The wells as a frame with a label, the latitude first."""
    frame = WELLS.to_crs(crs).get_coordinates()[["y", "x"]]
    frame.attrs["crs"] = crs
    return frame.set_axis(["lat", "lon"], axis=1) if crs == 4326 else frame


@pytest.mark.parametrize(
    "X", [WELLS.geometry, WELLS[["geometry"]], WELLS.geometry.array, table(UTM)]
)
def test_points_in_another_crs_are_projected(X):
    fit = model().fit(X, WELLS.level)
    assert fit.crs_.to_epsg() == UTM
    for points in (WELLS, WELLS.geometry.to_crs(4326), WELLS.to_crs(3832)):
        assert_allclose(fit.predict(points), WELLS.level, atol=1e-6)
    assert_allclose(fit.predict(table(3832)), WELLS.level, atol=1e-6)


def test_frames_of_degrees_are_projected_or_refused():
    fit, degrees = model().fit(WELLS.geometry, WELLS.level), table(4326)
    assert_allclose(fit.predict(degrees), WELLS.level, atol=1e-6)
    lazy = dd.from_pandas(degrees, 2)
    lazy.attrs, degrees.attrs = degrees.attrs, {}
    assert_allclose(fit.predict(lazy).compute(), WELLS.level, atol=1e-6)
    with pytest.raises(ValueError, match="are degrees"):
        fit.predict(degrees)
    with pytest.raises(ValueError, match="degrees without a crs"):
        model(100).fit(degrees, WELLS.level).predict(WELLS)
    with pytest.raises(ValueError, match="degrees, but the model has no crs"):
        model().fit(XY, WELLS.level).predict(WELLS.to_crs(4326))


def test_a_crs_projects_geometries_and_relabels_frames(tmp_path):
    fit = model(crs=UTM).fit(WELLS.geometry.to_crs(4326), WELLS.level)
    assert_allclose(fit.predict(XY), WELLS.level, atol=1e-6)
    with pytest.warns(UserWarning, match="overrides"):
        skspline.save(model(crs=32659).fit(table(UTM), WELLS.level), tmp_path / "model")
    assert_allclose(skspline.load(tmp_path / "model").predict(table(UTM)), WELLS.level, atol=1e-6)


def test_further_columns_are_further_coordinates():
    X = WELLS[["geometry"]].assign(
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(range(400), "D")
    )
    fit = model((30_000, 30_000, "200D")).fit(X, WELLS.level + np.arange(400))
    assert fit.to_xarray((1e4, 1e4, "50D")).level.dims == ("day", "y", "x")
    assert_allclose(fit.derivative(X.to_crs(4326), (0, 0, 1)), 1, atol=1e-5)
    with pytest.raises(ValueError, match=r"needs the column\(s\) \['day'\]"):
        fit.predict(WELLS)


def test_pipelines_and_cross_validation():
    for X in (WELLS.geometry, WELLS[["geometry"]]):
        assert cross_val_score(make_pipeline(model()), X, WELLS.level, cv=2).min() > 0.999


@pytest.mark.parametrize(("crs", "spacing"), [(3832, 10_000), (4326, 0.1)])
def test_shapes_are_projected_to_the_points_and_saved(crs, spacing, tmp_path):
    def layer(*shapes):
        return gpd.GeoDataFrame(geometry=list(shapes), crs=UTM).translate(*CORNER)

    halves = layer(shapely.box(-9, -9, 3e4, 60_009), shapely.box(3e4, -9, 60_009, 60_009))
    fault = layer(shapely.LineString([(-1e3, 3e4), (7e4, 3e4)])).to_crs(3832)
    y = 1.0 * (XY[:, 1] > CORNER[1] + 3e4)
    fit = model(spacing, domain=halves.to_frame(), faults=fault, outside="nan").fit(table(crs), y)
    probes = layer(*shapely.points([(3e4, 29_900), (5e4, 30_100), (-200, 100)]))
    assert_allclose(fit.predict(probes), [0, 1, np.nan], atol=1e-6)
    skspline.save(fit, tmp_path / "model")
    again = skspline.load(tmp_path / "model").fit(table(crs), y)
    assert_array_equal(again.predict(probes), fit.predict(probes))
    ridge = layer(shapely.LineString([(1e4, 3e4, 5), (5e4, 3e4, 5)]))
    fit = model(spacing, breaklines=ridge).fit(table(crs), 0 * y)
    assert fit.predict(ridge.centroid) == pytest.approx(5, abs=0.1)


def test_a_domain_around_a_pole_is_projected_whole():
    cap = gpd.GeoSeries([shapely.box(-1e6, -1e6, 1e6, 1e6)], crs=3413)
    points = gpd.GeoSeries(shapely.points((XY - CORNER - 3e4) * 30), crs=3413)
    fit = model(3, domain=cap, outside="nan").fit(points.to_crs(4326), WELLS.level)
    assert_allclose(fit.predict([(0, 90), (0, 70)]), [9, np.nan], atol=0.01)


def test_a_domain_in_degrees_comes_to_plain_longitudes():
    X = table(4326)
    X = pd.DataFrame({"lon": X.lon.to_numpy() % 360, "lat": X.lat.to_numpy()})
    domain = shapely.box(179, 8, 180, 10) | shapely.box(-180, 8, -179, 10)
    fit = model(0.2, domain=domain).fit(X, WELLS.level)
    assert_array_equal(fit.region_, [(179, 181), (8, 10)])


@pytest.mark.parametrize(
    ("X", "domain", "message"),
    [
        (WELLS.buffer(1), None, "must be single points, but row 0 is POLYGON"),
        (WELLS.geometry.shift(), None, "row 0 is None"),
        (WELLS.assign(x=1), None, "column 'x' beside its geometry"),
        (WELLS.geometry, WELLS, "must be a polygon with an area"),
        (WELLS.geometry, WELLS[:0], "has no geometry"),
    ],
)
def test_wrong_geometries_are_refused(X, domain, message):
    with pytest.raises(ValueError, match=message):
        model(domain=domain).fit(X, WELLS.level)
