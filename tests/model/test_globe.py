"""Fits with a geographic CRS, on each kind of atlas."""

import pickle
from functools import cache

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import skspline
from skspline import PowellSabinQI, SibsonThomsonQI, TwoStageEBSplineRegressor

FIXED = {"crs": 4326, "smoothing": 1e-3, "tension": 0.0, "anisotropy": False}
# The box, the spacing, and the number of charts.
SURVEYS = {
    "local": ((172, 188, -20, -12), 2, 1),
    "regional": ((150, 220, 20, 65), 6, 1),
    "polar": ((-180, 180, 60, 90), 8, 1),
    "belt": ((-180, 180, -60, 65), 12, 3),
    "global": ((-180, 180, -90, 90), 15, 6),
}
each_survey = pytest.mark.parametrize("name", SURVEYS)


def wrapped(X):
    return np.column_stack([(X[:, 0] + 180) % 360 - 180, X[:, 1]])


def sites(name, count=1500, seed=0):
    west, east, *latitudes = SURVEYS[name][0]
    low, high = np.sin(np.radians(latitudes))
    lon, height = np.random.default_rng(seed).uniform((west, low), (east, high), (count, 2)).T
    return wrapped(np.column_stack([lon, np.degrees(np.arcsin(height))]))


def directions(X):
    lon, lat = np.radians(X).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def field(X):
    x, y, z = directions(X).T
    return 3 * x + 4 * y + 2 * x * z


def model(name, kind=TwoStageEBSplineRegressor, **more):
    return kind(**{"spacing": SURVEYS[name][1]} | FIXED | more)


@cache
def fitted(name):
    return model(name).fit(sites(name), field(sites(name)))


def nodes(grid):
    return np.column_stack([axis.ravel() for axis in np.meshgrid(grid.x, grid.y)])


@each_survey
def test_the_surface_is_the_same_at_any_longitude_and_in_any_convention(name):
    X, Q = sites(name), sites(name, 200, 1)
    expected = fitted(name).predict(Q)
    assert fitted(name).spline_.atlas.n_charts == SURVEYS[name][2]
    assert_allclose(expected, field(Q), atol=0.02)
    assert_allclose(fitted(name).predict(Q + np.array([360, 0])), expected, atol=1e-10)
    for shift in (np.array([0, 0]), np.array([173.3, 0])):
        other = model(name).fit((X + shift + (0, 90)) % 360 - (0, 90), field(X))
        assert_allclose(other.predict(wrapped(Q + shift)), expected, atol=1e-7)


def test_automatic_parameters_do_not_depend_on_the_longitude():
    X = sites("local", 200)
    y = field(X) + np.random.default_rng(0).normal(0, 0.1, 200)
    here, there = (
        TwoStageEBSplineRegressor(crs=4326).fit(own, y).predict(own)
        for own in (X, wrapped(X - (161.7, 0)))
    )
    assert_allclose(here, there, atol=1e-8)


@pytest.mark.parametrize("latitude", [0, 60, 85])
def test_smoothing_is_the_same_in_all_directions_on_the_ground(latitude):
    """A spike in a level survey spreads as far to the east as to the north."""
    plane = pyproj.Proj(proj="aeqd", lat_0=latitude, lon_0=180, R=6371e3)
    metres = np.mgrid[-20:21, -20:21].reshape(2, -1).T * 3e3
    X = np.column_stack(plane(*metres.T, inverse=True))
    fit = model("local", spacing=0.04, smoothing=50.0).fit(X, 1.0 * ~metres.any(axis=1))
    east, north, top = fit.predict(np.column_stack(plane([12e3, 0, 0], [0, 12e3, 0], inverse=True)))
    assert east == pytest.approx(north, rel=0.03)
    assert 0.1 * top < east < 0.8 * top


@each_survey
@pytest.mark.parametrize("order", [(1, 0), (0, 1), (2, 0), (1, 1), (1, 2)])
def test_derivatives_are_those_of_the_surface(name, order):
    Q, axis = sites(name, 100, 1), int(order[1] > 0)
    step, lower = 1e-5 * np.eye(2)[axis], np.subtract(order, np.eye(2, dtype=int)[axis])
    ahead, behind = (fitted(name).derivative(Q + sign * step, lower) for sign in (1, -1))
    exact = fitted(name).derivative(Q, order)
    assert_allclose(exact, (ahead - behind) / 2e-5, atol=1e-5 * abs(exact).max())


@pytest.mark.parametrize("name", ["polar", "global"])
def test_there_is_no_seam_and_a_pole_has_one_value_slope_and_curvature(name):
    grid = fitted(name).to_xarray(5, derivatives=["dx", "slope", "curvature"], z_factor=1e6)
    assert (grid.x[0], grid.x[-1], grid.y[-1]) == (-180, 180, 90)
    assert np.isfinite(grid.to_dataarray()).all()
    assert_allclose(grid.isel(x=0).to_dataarray(), grid.isel(x=-1).to_dataarray(), atol=1e-9)
    pole = grid.sel(y=90)
    assert np.ptp(pole.value.values) == 0
    assert_allclose(pole.slope, np.degrees(np.arctan(np.hypot(5, 4) / 6.4)), rtol=0.01)
    assert np.ptp(pole.curvature.values) < 1e-3 * abs(grid.curvature).max()


@pytest.mark.parametrize(("name", "latitude"), [("polar", 61), ("belt", 10), ("global", 33)])
def test_slopes_are_continuous_where_charts_meet(name, latitude):
    X = sites(name)
    fit = model(name).fit(X, np.random.default_rng(0).normal(size=len(X)))
    slopes = fit.gradient(np.column_stack([np.linspace(-181, 181, 72_001), [latitude] * 72_001]))
    assert abs(np.diff(slopes, axis=0)).max() < 0.005 * abs(slopes).max()


@each_survey
def test_grids_are_whole_lazy_or_not_and_masked_by_distance_on_the_globe(name):
    fit, step = fitted(name), SURVEYS[name][1] / 3
    grid = fit.to_xarray(step).value
    assert np.ptp(grid.x.values) == pytest.approx(np.ptp(SURVEYS[name][0][:2]), abs=2.1 * step)
    assert_allclose(grid.values.ravel(), field(nodes(grid)), atol=0.05)
    masked = fit.to_xarray(step, max_distance=step / 2, chunks=20).value.values.ravel()
    nearest = np.degrees(np.arccos((directions(nodes(grid)) @ directions(sites(name)).T).max(1)))
    assert_array_equal(np.isfinite(masked), nearest <= step / 2)
    assert_allclose(masked[nearest <= step / 2], grid.values.ravel()[nearest <= step / 2])


@each_survey
def test_saved_and_pickled_models_predict_the_same(name, tmp_path):
    skspline.save(fitted(name), tmp_path / "model")
    Q = sites("global", 100)
    for copy in (skspline.load(tmp_path / "model"), pickle.loads(pickle.dumps(fitted(name)))):
        assert_array_equal(copy.predict(Q), fitted(name).predict(Q))
        assert copy.to_xarray(4, max_distance=1).identical(
            fitted(name).to_xarray(4, max_distance=1)
        )


@pytest.mark.parametrize("name", ["regional", "belt"])
def test_dask_input_gives_the_same_surface(name):
    X = sites(name)
    table = dd.from_pandas(pd.DataFrame({"lat": X[:, 1], "lon": X[:, 0], "v": field(X)}), 3)
    by_frame = model(name).fit(table[["lat", "lon"]], table.v).predict(table[["lat", "lon"]])
    assert_allclose(by_frame.compute(), fitted(name).predict(X), atol=1e-6)
    by_array = model(name).fit(da.from_array(X, 600), field(X), np.ones(len(X)))
    assert_allclose(by_array.predict(X), fitted(name).predict(X), atol=1e-6)


@each_survey
def test_contours_are_on_their_level(name):
    level = np.median(field(sites(name)))
    lines = fitted(name).contours(level)
    assert_allclose(fitted(name).predict(np.vstack(lines)), level, atol=1e-6)
    turned = fitted(name).contours(level, region=(0, 360, -90, 90))
    assert (np.vstack(turned)[:, 0] >= 0).all()
    length = shapely.MultiLineString(lines).length
    assert shapely.MultiLineString(turned).length == pytest.approx(length, rel=0.01)


@pytest.mark.parametrize(
    ("name", "peak"),
    [
        ("local", (181, -15)),
        ("polar", (0, 90)),
        ("belt", (180, 40)),
        ("global", (180, 40)),
        ("global", (30, 88)),
    ],
)
def test_a_peak_is_found_once_wherever_it_is(name, peak):
    X, top = sites(name), directions(np.array([peak]))[0]
    found = model(name).fit(X, directions(X) @ top).critical_points()
    assert found.kinds.tolist() == ["peak", "pit"][: 1 + (name in ("belt", "global"))]
    assert_allclose(directions(found.points[:1])[0], top, atol=5e-3)


def test_a_region_beyond_a_belt_has_no_critical_points():
    points, values, kinds = fitted("belt").critical_points((0, 40, 75, 85))
    assert (points.shape, values.shape, kinds.shape) == ((0, 2), (0,), (0,))


@pytest.mark.parametrize(
    ("name", "boxes"),
    [
        ("local", [(174, -19, 180, -13), (-180, -19, -175, -15)]),
        ("regional", [(160, 25, 210, 60)]),
        ("belt", [(0, -40, 360, 50)]),
        ("polar", [(0, 65, 360, 90)]),
        ("global", [(20, -90, 340, 50)]),
    ],
)
def test_a_polygon_holds_in_either_convention(name, boxes):
    domain = shapely.union_all([shapely.box(*box) for box in boxes])

    def inside(X):
        turns = [shapely.intersects_xy(domain, X[:, 0] + t, X[:, 1]) for t in (-360, 0, 360)]
        return np.any(turns, axis=0)

    X = sites(name)
    fit = model(name, domain=domain).fit(X[inside(X)], field(X[inside(X)]))
    grid = fit.to_xarray(SURVEYS[name][1] / 2).value
    assert_array_equal(grid.notnull().values.ravel(), inside(nodes(grid)))
    assert np.nanmax(abs(grid.values.ravel() - field(nodes(grid)))) < 0.1
    with pytest.raises(ValueError, match=f"of the {len(X)} points lie outside"):
        fit.fit(X, field(X))


@pytest.mark.parametrize("name", ["local", "regional", "belt"])
@pytest.mark.parametrize("domain", ["hull", "data", "mask", "function"])
def test_other_domains_hold_their_points(name, domain, tmp_path):
    X = sites(name, 800)
    X = X[abs(X[:, 0]) > 60]
    lon, lat = np.arange(1, 360, 2), np.arange(-89, 90, 2)
    west, east, south, north = SURVEYS[name][0]
    rows, columns = (
        (lat > south) & (lat < north),
        (abs(lon - 180) < min((east - west) / 2 + 6, 120)),
    )
    given = {
        "mask": xr.DataArray(np.outer(rows | (lat == north), columns), {"lat": lat, "lon": lon}),
        "function": lambda points: (abs(points[:, 0]) > 60) & (abs(points[:, 0]) <= 180),
    }.get(domain, domain)
    fit = model(name, domain=given, outside="nan").fit(X, field(X))
    assert_allclose(fit.predict(X), field(X), atol=0.05)
    assert np.isnan(fit.predict([[0, 10]]))
    if domain != "function":
        skspline.save(fit, tmp_path / "model")
        assert skspline.load(tmp_path / "model").to_xarray(3).identical(fit.to_xarray(3))


@pytest.mark.parametrize("name", ["local", "regional", "belt", "global"])
def test_a_fault_across_the_date_line_keeps_its_step(name):
    X, middle = sites(name), np.mean(SURVEYS[name][0][2:])
    west = 140 if name in ("local", "regional") else -180
    fault = shapely.LineString([(west, middle), (-west, middle)])
    fit = model(name, faults=fault).fit(X, 1.0 * (X[:, 1] > middle))
    Q = [(lon, middle + side) for lon in (179, 180, -179) for side in (-0.05, 0.05)]
    assert_allclose(fit.predict(Q), [0, 1] * 3, atol=0.01)
    assert fit.contours(0.5) == []


def test_bounds_hold_through_the_blend():
    X = sites("global", 600)
    fit = model("global", spacing=25, bounds=(0.1, 0.7)).fit(X, np.where(X[:, 1] > 10, 0.7, 0.1))
    values = fit.to_xarray(3).value
    assert 0.1 - 1e-15 <= values.min() < 0.11 < 0.69 < values.max() <= 0.7 + 1e-15


@pytest.mark.parametrize("kind", [PowellSabinQI, SibsonThomsonQI])
def test_quasi_interpolants_fit_points_and_outputs_with_gaps(kind):
    X = sites("global")
    Y = np.column_stack([field(X), np.where(np.arange(len(X)) % 4, -field(X), np.nan)])
    fit = model("global", kind).fit(X, Y)
    grid = fit.to_xarray(10, max_distance=30)
    assert_allclose(grid.value_0.values.ravel(), field(nodes(grid)), atol=0.05)
    assert_allclose(grid.value_1, -grid.value_0, atol=0.05)
    assert_allclose(field(np.vstack(fit.contours(1, output=1))), -1, atol=0.05)


@pytest.mark.parametrize("kind", [PowellSabinQI, SibsonThomsonQI])
@pytest.mark.parametrize(("shift", "chunks"), [(0, None), (2.5, None), (2.5, 40)])
def test_a_grid_of_the_globe_has_no_seam(kind, shift, chunks):
    coords = {"y": np.arange(-90 + shift, 91, 5), "x": np.arange(shift, 360, 5)}
    grid = xr.DataArray(np.zeros([len(axis) for axis in coords.values()]), coords)
    grid.values = field(nodes(grid)).reshape(grid.shape)
    fit = kind(crs=4326).fit_grid(grid.chunk(chunks) if chunks else grid)
    assert_allclose(fit.spacing_, 5)
    whole = fit.to_xarray(3, (-180, 180, -90, 90)).value
    assert_allclose(whole.values.ravel(), field(nodes(whole)), atol=2e-3)
    assert np.ptp(whole.values[-1]) == 0
    assert_allclose(*fit.gradient([(shift - 1e-9, 20), (shift + 1e-9, 20)]), atol=1e-9)


def test_a_function_and_knots_are_read_in_degrees():
    Q, knots = sites("local", 50), [np.linspace(170, 190, 6), np.linspace(-20, -12, 4)]
    for fit in (
        TwoStageEBSplineRegressor(2, crs=4326).fit_function(field, SURVEYS["local"][0]),
        model("local", spacing="auto", knots=knots).fit(sites("local"), field(sites("local"))),
    ):
        assert_allclose(fit.set_params(outside="raise").predict(Q), field(Q), atol=1e-3)
    with pytest.raises(ValueError, match="would leave a seam"):
        fit.fit(sites("polar"), field(sites("polar")))


def test_what_cannot_be_degrees_is_refused():
    X = sites("local")
    with pytest.raises(ValueError, match="latitudes run from -1"):
        model("local").fit(X[:, ::-1], field(X))
    with pytest.raises(ValueError, match="latitudes run from -1"):
        fitted("local").predict(X[:, ::-1])
    with pytest.raises(ValueError, match="measures angles in grad"):
        model("local", crs=4807).fit(X, field(X))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("columns", [["lon", "lat"], ["lat", "lon"]])
def test_slivers_on_the_rim_of_a_chart_are_no_empty_islands(rng, columns):
    coast = [(lon, 11 + 1.5 * (-1) ** k) for k, lon in enumerate(range(-180, 181, 10))]
    ocean = np.array([*coast, (180, -90), (-180, -90)])
    X = pd.DataFrame({"lon": rng.uniform(-180, 180, 500), "lat": rng.uniform(-89, 9, 500)})
    X.loc[0] = 0, 12.4  # on one of the slivers
    domain = shapely.Polygon(ocean if columns[0] == "lon" else ocean[:, ::-1])
    settings = {"smoothing": 0.01, "tension": 0, "anisotropy": False, "crs": "EPSG:4326"}
    model = TwoStageEBSplineRegressor(20, domain=domain, **settings)
    y = np.sin(np.radians(X.lat))
    assert model.fit(X[columns], y).spline_.atlas.n_charts == 6
    assert abs(model.predict(X[columns]) - y).max() < 0.02
