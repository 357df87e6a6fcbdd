"""netCDF files are read by the CF conventions."""

import gzip
import pickle
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from skspline import read_points

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LON, LAT = {"units": "degrees_east"}, {"units": "degrees_north"}
DAYS = pd.date_range("2022-05-01", periods=3)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def code(east, north):
    return 1000 * east + north


@pytest.fixture
def grid():
    """Uneven axes whose names say nothing, and values that tell their place."""
    axes = xr.Dataset(coords={"u": ("u", [3.0, 4, 7, 8], LON), "v": ("v", [9.0, 2, 1], LAT)})
    return code(axes.u, axes.v).drop_attrs(deep=False).rename("rain")


@pytest.fixture
def cube(grid):
    cube = grid + xr.DataArray([0, 0.25, 0.5], {"time": DAYS})
    return cube.rename("rain").assign_attrs(units="mm")


@pytest.fixture
def sites():
    return xr.Dataset({"lon": ("site", [5.0, 6, 8], LON), "lat": ("site", [1.0, 3, 2], LAT)})


def assert_placed(frame, count, shift=0.0):
    east, north, *_, value = (frame[name].to_numpy() for name in frame)
    assert len(frame) == count
    assert_allclose(value, code(east, north) + shift)


@pytest.mark.parametrize("dims", ["uv", "vu"])
@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_any_order_of_uneven_axes(grid, dims, kind):
    grid.transpose(*dims).to_netcdf("a.nc", format=kind)
    Path("a.nc.gz").write_bytes(gzip.compress(Path("a.nc").read_bytes()))
    for name in ("a.nc", "a.nc.gz"):
        frame = read_points(name)
        assert list(frame) == ["x", "y", "z"]
        assert_placed(frame, 12)
    lazy = pickle.loads(pickle.dumps(read_points("a.nc", lazy=True, partition_size=1)))
    assert lazy.npartitions == 3
    assert_placed(lazy.compute(), 12)
    grid.to_netcdf("a.nc")  # refused if the file had been left open


def test_degrees_get_no_datum(grid):
    grid.to_netcdf("a.nc")
    crs = pyproj.CRS(read_points("a.nc").attrs["crs"])
    assert crs.is_geographic
    assert "unknown" in crs.datum.name.lower()


@pytest.mark.parametrize("keep_wkt", [True, False])
def test_kilometres(keep_wkt):
    mapping = pyproj.CRS(25832).to_cf()
    if not keep_wkt:
        del mapping["crs_wkt"]
        mapping["false_easting"] /= 1000
    km = {"units": "km"}
    values = (("x", "y"), np.ones((2, 2)), {"grid_mapping": "utm"})
    axes = {"x": ("x", [500, 501], km), "y": ("y", [6000, 6002], km)}
    xr.Dataset({"h": values, "utm": ((), 0, mapping)}, axes).to_netcdf("a.nc")
    frame = read_points("a.nc")
    assert sorted(set(frame.y)) == [6_000_000, 6_002_000]
    assert pyproj.Proj(frame.attrs["crs"])(frame.x[0], 0, inverse=True)[0] == pytest.approx(9)


def test_markers_and_packing():
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("n", 6)
        for name in "xy":
            file.createVariable(name, "f8", "n")[:] = np.arange(6)
        stored = file.createVariable("level", "i2", "n")
        stored[:5] = [10, 20, 77, 900, -3]  # and the last is never written
        stored.setncatts({"missing_value": np.int16(77), "valid_range": np.int16([0, 100])})
        stored.setncatts({"scale_factor": 0.5, "add_offset": 100.0})
    assert_array_equal(read_points("a.nc", missing="keep").level, [105, 110, *[np.nan] * 4])


@pytest.mark.parametrize(
    "kind", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA"]
)
@pytest.mark.parametrize("unlimited", [[], ["time"]])
def test_a_truncated_file_is_refused(cube, kind, unlimited):
    cube.transpose("time", ...).to_netcdf(
        "a.nc", format=kind, engine="netcdf4", unlimited_dims=unlimited
    )
    assert len(read_points("a.nc")) == 12
    whole = Path("a.nc").read_bytes()
    for length in (len(whole) - 1, 40):
        Path("cut.nc").write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"cut\.nc is truncated"):
            read_points("cut.nc")


@pytest.mark.parametrize(
    "choice",
    [
        {"layer": "rain:2022-05-02"},
        {"layer": "2022-05-02 00:00"},
        {"layer": "time=2022-05-02"},
        {"columns": ["u", "v", "2022-05-02"]},
        {"columns": ["x", "y", "band2"]},
    ],
)
def test_a_time_is_chosen_by_its_date(cube, choice):
    cube.to_netcdf("a.nc")
    frame = read_points("a.nc", **choice)
    assert_placed(frame, 12, 0.25)
    described = frame.attrs["columns"][frame.columns[2]]
    assert (described["time"], described["units"]) == ("2022-05-02", "mm")


def test_times_are_never_mixed_unasked(cube):
    cube.to_netcdf("a.nc")
    assert list(read_points("a.nc")) == ["x", "y", "band1", "band2", "band3"]
    with pytest.raises(ValueError, match="as in 'rain:2022-05-01'"):
        read_points("a.nc", ["x", "y", "rain"])
    with pytest.raises(ValueError, match=r"no time '2022-05-09'.*'2022-05-03'"):
        read_points("a.nc", layer="2022-05-09")
    frame = read_points("a.nc", ["x", "y", "time", "rain"])
    assert_placed(frame, 36, (frame.time.dt.day - 1) / 4)


def test_files_of_one_day_each(cube):
    for day in range(2):
        cube.isel(time=[day]).to_netcdf(f"{day}.nc")
    frame = read_points("?.nc", ["x", "y", "time", "rain"])
    assert_placed(frame, 24, (frame.time.dt.day - 1) / 4)
    with pytest.warns(UserWarning, match=r"2022-05-01 in 0\.nc but 2022-05-02 in 1\.nc"):
        assert "time" not in read_points("?.nc").attrs["columns"]["z"]
    cube.isel(time=0).assign_attrs(units="in").to_netcdf("1.nc")
    with pytest.warns(UserWarning, match="units mm"):
        read_points("?.nc")


def test_a_calendar_of_360_days(cube):
    days = ("time", [58, 59, 60], {"units": "days since 2001-01-01", "calendar": "360_day"})
    cube.assign_coords(time=days).to_netcdf("a.nc")
    assert_placed(read_points("a.nc", layer="2001-02-30"), 12, 0.25)
    with pytest.raises(ValueError, match="own calendar"):
        read_points("a.nc", ["x", "y", "time", "rain"])


def test_a_swath_with_its_positions_in_another_group():
    lon, lat = np.random.default_rng(0).random((2, 3, 4))
    dims = ("line", "pixel")
    xr.Dataset({"chl": (dims, code(lon, lat))}).to_netcdf("a.nc", group="data")
    places = xr.Dataset({"longitude": (dims, lon, LON), "latitude": (dims[::-1], lat.T, LAT)})
    places.to_netcdf("a.nc", "a", group="navigation")
    for layer in (None, "chl", "data/chl"):
        assert_placed(read_points("a.nc", layer=layer), 12)


def test_positions_that_are_repeated_for_each_time():
    lon, lat = np.random.default_rng(0).random((2, 1, 3, 4)).repeat(3, axis=1)
    dims = ("step", "row", "column")
    values = code(lon, lat) + np.arange(3)[:, None, None]
    coords = {"XLONG": (dims, lon), "XLAT": (dims, lat), "XTIME": ("step", DAYS)}
    xr.Dataset({"T": (dims, values)}, coords).to_netcdf("a.nc")
    assert_placed(read_points("a.nc", layer="2022-05-03"), 12, 2)
    with pytest.raises(ValueError, match="varies with XTIME"):
        read_points("a.nc", ["x", "y", "T"])


def test_a_rotated_pole():
    pole = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    pole["grid_mapping_name"] = "rotated_latitude_longitude"
    values = (("rlat", "rlon"), np.ones((2, 2)), {"grid_mapping": "pole"})
    xr.Dataset({"t": values, "pole": ((), 0, pole)}, {"rlon": [0, 1], "rlat": [0, 1]}).to_netcdf(
        "a.nc"
    )
    frame = read_points("a.nc")
    to_earth = pyproj.Transformer.from_crs(frame.attrs["crs"], 4326, always_xy=True)
    assert_allclose(to_earth.transform(frame.x[0], frame.y[0]), (10, 50))


def test_values_without_a_place_are_refused():
    xr.Dataset({"h": (("row", "column"), np.ones((3, 3)))}).to_netcdf("a.nc")
    with pytest.raises(ValueError, match="does not say where"):
        read_points("a.nc")


def test_an_old_grid_of_gmt_is_no_table():
    ranges = {"x_range": [0.0, 2], "y_range": [5.0, 6], "z_range": [0.0, 5], "spacing": [1.0, 1]}
    header = {name: ("side", own) for name, own in (ranges | {"dimension": [3, 2]}).items()}
    values = ("xysize", np.arange(6.0), {"node_offset": 0})
    xr.Dataset(header | {"z": values}).to_netcdf("a.grd", format="NETCDF3_CLASSIC")
    with pytest.raises(ValueError, match="grdconvert"):
        read_points("a.grd")


def test_stations(sites):
    level = code(sites.lon, sites.lat) + xr.DataArray([0, 0.25, 0.5], {"time": DAYS})
    sites.assign(level=level.drop_attrs(deep=False), name=("site", ["Å", "b", "c"])).to_netcdf(
        "a.nc"
    )
    frame = read_points("a.nc")
    assert list(frame) == ["lon", "lat", "time", "level"]
    assert_placed(frame, 9, (frame.time.dt.day - 1) / 4)
    assert_placed(read_points("a.nc", layer="2022-05-03"), 3, 0.5)


@pytest.mark.parametrize("storage", ["padded", "contiguous", "indexed"])
def test_profiles(sites, storage):
    owner, depth = np.array([0, 0, 1, 2, 2]), np.array([0.1, 5, 5, 0.1, 5], "f4")
    salt = code(sites.lon, sites.lat).values[owner] + depth
    dims = ("obs",)
    if storage == "padded":
        dims = ("site", "obs")
        depth, salt = (np.insert(own, 3, np.nan).reshape(3, 2) for own in (depth, salt))
    elif storage == "contiguous":
        sites["count"] = ("site", [2, 1, 2], {"sample_dimension": "obs"})
    else:
        sites["owner"] = ("obs", owner[::-1], {"instance_dimension": "site"})
        depth, salt = depth[::-1], salt[::-1]
    sites.assign(salt=(dims, salt), depth=(dims, depth, {"axis": "Z"})).to_netcdf("a.nc")
    frame = read_points("a.nc")
    assert list(frame) == ["lon", "lat", "depth", "salt"]
    assert_placed(frame, 5, frame.depth)
    assert_placed(read_points("a.nc", layer="depth=0.1"), 2, 0.1)


@pytest.mark.parametrize("names", [["easting", "northing", "gold"], ["a", "b", "c"]])
def test_a_plain_table(rng, names):
    table = pd.DataFrame(rng.random((7, 3)), columns=names)
    table.to_xarray().to_netcdf("a.nc")
    pd.testing.assert_frame_equal(read_points("a.nc"), table)


def test_soundings_that_are_all_coordinates(sites):
    sites.assign(depth=("site", code(sites.lon, sites.lat).values, {"axis": "Z"})).to_netcdf("a.nc")
    assert_placed(read_points("a.nc"), 3)


@pytest.mark.parametrize("bend", [0, 5])
def test_nominal_degrees_give_way_to_the_true_ones(grid, bend):
    """As on the tripolar grid of an ocean model."""
    east, north = xr.broadcast(grid.u + bend * (grid.v > 5), grid.v)
    true = {"geolon": (east.dims, east.values, LON), "geolat": (north.dims, north.values, LAT)}
    grid.copy(data=code(east, north).values).assign_coords(true).to_netcdf("o.nc")
    frame = read_points("o.nc")
    assert_array_equal(code(frame.iloc[:, 0], frame.iloc[:, 1]), frame.iloc[:, 2])
