"""Labelled input is converted to a model's terms or refused, and its labels come out again."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import skspline
from skspline import PowellSabinQI, TwoStageEBSplineRegressor, read_points
from skspline.coordinates.crs import BARE_DEGREES, is_same_place
from skspline.coordinates.decoding import decoded
from skspline.coordinates.system import Coordinates

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FIXED = {"spacing": 500, "smoothing": 1e-3, "tension": 0, "anisotropy": False, "n_jobs": 1}
UTM = pyproj.CRS(25832)
NODES = np.arange(9) * 125.0
X, Y = 400_000 + NODES, 6_000_000 + NODES


def ramp(unit="m", metres=1.0, crs=UTM):
    """It rises by 1 in 10 along x."""
    coords = {n: (n, own / metres, {"units": unit}) for n, own in (("y", Y), ("x", X))}
    attrs = {"units": "m", "standard_name": "surface_altitude", "crs": crs and crs.to_wkt()}
    return xr.DataArray(np.tile(NODES / 10, (9, 1)), coords, name="ground", attrs=attrs)


@pytest.fixture(scope="module")
def model():
    return PowellSabinQI().fit_grid(
        ramp("km", 1000).assign_coords(time=np.datetime64("2022-05-02"))
    )


@pytest.mark.parametrize(
    ("stored", "attrs", "expected"),
    [
        (np.int16([4, -1]), {"_FillValue": -1, "scale_factor": 0.5, "add_offset": 1}, [3, np.nan]),
        (np.float32([4, 1e20]), {"_FillValue": np.nan, "missing_value": 1e20}, [4, np.nan]),
        (np.int8([-2, -1]), {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [254, np.nan]),
    ],
)
def test_decoding(stored, attrs, expected):
    given = xr.DataArray(stored, attrs=dict(attrs))
    assert_array_equal(decoded(decoded(given)), expected)
    assert list(given.attrs) == list(attrs)


def test_a_scale_may_have_been_applied_already():
    with pytest.warns(UserWarning, match="unpacked already"):
        assert decoded(xr.DataArray([4.0], attrs={"scale_factor": 0.5})) == 2


def test_like_keeps_its_axes_beside_longitudes(model):
    like = ramp(crs=None).assign_coords(x=X, y=Y)
    like = like.assign_coords(lon=like / 1000 + 7, lat=like / 1000 + 54)
    assert_allclose(model.to_xarray(like=like).ground, like, atol=1e-9)


def test_labels_come_out_again(model, tmp_path):
    skspline.save(model, tmp_path / "m")
    grid = skspline.load(tmp_path / "m").to_xarray(250, derivatives=["dxx", "slope"])
    assert grid.ground.standard_name == "surface_altitude"
    assert (grid.ground.units, grid.ground_dxx.units, grid.x.units) == ("m", "m-1", "m")
    assert grid.time == np.datetime64("2022-05-02")
    assert_allclose(grid.slope, np.degrees(np.arctan(0.1)))


def test_like_in_another_unit(model):
    like = ramp("ft", 0.3048)[1:-1, 1:-1]
    grid = model.to_xarray(like=like)
    assert grid.x.units == "ft"
    xr.testing.assert_allclose(grid.ground.reset_coords(drop=True), like)


def test_units_without_a_crs():
    model = PowellSabinQI().fit_grid(ramp("km", 1000, None))
    with pytest.warns(UserWarning, match="z factor of 0.001"):
        assert_allclose(model.to_xarray(derivatives="slope").slope, np.degrees(np.arctan(0.1)))
    with pytest.warns(UserWarning, match="read in km"):
        model.to_xarray(crs=UTM)


def test_axes_that_point_west_and_south():
    model = PowellSabinQI().fit_grid(ramp(crs=pyproj.CRS(2053)))
    assert_allclose(model.to_xarray(derivatives="aspect").aspect, 90)


def test_degrees_of_no_datum_suit_any():
    bare = pyproj.CRS(BARE_DEGREES)
    assert is_same_place(bare, pyproj.CRS(4269))
    assert not is_same_place(bare, pyproj.CRS(4807))  # grads from Paris
    assert not is_same_place(bare, UTM)


def test_a_curvilinear_grid_is_fitted_on_its_positions(model):
    row, column = np.indices((8, 9)) / 4
    lon, lat = 7 + column + row / 3, 50 + row
    grid = xr.DataArray(lon - lat, {"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)}, ("j", "i"))
    fitted = TwoStageEBSplineRegressor(**FIXED | {"spacing": 1}).fit_grid(grid)
    assert_allclose(fitted.predict([[8.5, 51]]), -42.5, atol=1e-3)
    with pytest.raises(ValueError, match="like is no rectilinear grid"):
        model.to_xarray(like=grid)


def test_a_mask_in_degrees_is_projected():
    lon, lat = (
        ("lon", [8.5, 9.5], {"units": "degrees_E"}),
        ("lat", [54, 55], {"units": "degrees_N"}),
    )
    mask = xr.DataArray([[True, False]] * 2, {"lat": lat, "lon": lon})
    domain = Coordinates((None, None), crs=UTM).domain(mask, np.zeros((2, 2)))
    # The zone's central meridian, 9 degrees east, is at x = 500,000.
    points = np.array([[499_990, 6e6], [500_010, 6e6]])
    assert domain.contains(points).tolist() == [True, False]


def test_heights_of_lines():
    line = geopandas.GeoSeries([shapely.LineString([(0, 0, 3937), (1, 1, 3937)])])
    system = Coordinates((None, None), crs=pyproj.CRS("EPSG:26910+5703"))
    lines = system.lines(line.set_crs("EPSG:26910+6360"), "breaklines")
    assert_allclose(shapely.get_coordinates(lines, include_z=True)[:, 2], 1200)
    with pytest.warns(UserWarning, match="may have another unit"):
        Coordinates((None, None), crs=pyproj.CRS(26910)).lines(
            line.set_crs("EPSG:26910+6360"), "breaklines"
        )


def test_a_packed_covariate(rng):
    table = pd.DataFrame(rng.random((60, 3)) * 1000 + (X[0], Y[0], 0), columns=["x", "y", "h"])
    fitted = TwoStageEBSplineRegressor(covariates=["h"], crs=UTM, uncertainty=False, **FIXED)
    fitted.fit(table, 2 * table.h)
    packed = (ramp("km", 1000) * 2).astype("int16").assign_attrs(scale_factor=0.5, _FillValue=100)
    grid = fitted.to_xarray(covariates=packed).h
    assert_allclose(grid[4, 1:-1], [25, 50, 75, np.nan, 125, 150, 175], atol=1e-3)
    with pytest.raises(ValueError, match="not reprojected"):
        fitted.to_xarray(covariates=ramp(crs=pyproj.CRS(25833)))


@pytest.mark.parametrize("lazy", [False, True])
def test_points_from_a_file_bring_their_labels(tmp_path, lazy):
    ramp().to_netcdf(tmp_path / "a.nc")
    points = read_points(tmp_path / "a.nc", lazy=lazy)
    fitted = TwoStageEBSplineRegressor(uncertainty=False, **FIXED).fit(points[["x", "y"]], points.z)
    assert fitted.crs_ == UTM
    assert fitted.to_xarray(500).z.units == "m"


def test_a_domain_in_a_datum_of_unknown_shift_is_projected_with_a_warning(rng):
    points = np.column_stack([X[0] + 1000 * rng.random(50), Y[0] + 1000 * rng.random(50)])
    around = shapely.box(X[0] - 5000, Y[0] - 5000, X[-1] + 5000, Y[-1] + 5000)
    domain = geopandas.GeoSeries([around], crs="+proj=utm +zone=32 +ellps=bessel")
    with pytest.warns(UserWarning, match="No shift is known"):
        TwoStageEBSplineRegressor(**FIXED, crs=UTM, domain=domain).fit(points, rng.random(50))
