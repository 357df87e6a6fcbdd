"""to_xarray and the raster writers, checked by reading the files with other software."""

import shutil
import subprocess
import warnings
from dataclasses import replace

import dask
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from surveys import CORNER, terrain

from skspline import PowellSabinQI, SibsonThomsonQI, TwoStageEBSplineRegressor
from skspline.coordinates.placement import crs_of
from skspline.domains.footprint import Footprint
from skspline.estimators.fitted import model_of, set_model
from skspline.io.writers.rasters import raster_writer
from skspline.model.grids.labelled import LabelledGrid, Variable

FIXED = {"smoothing": 1e-3, "tension": 0, "anisotropy": False}
REGION = (CORNER[0], CORNER[0] + 100, CORNER[1], CORNER[1] + 60)
needs_gmt = pytest.mark.skipif(not shutil.which("gmt"), reason="GMT is not installed")


def write(dataset, path):
    """Write as the command does."""
    dims = next(iter(dataset.values())).dims
    axes = {dim: Variable(dataset[dim].values, dataset[dim].attrs) for dim in dims}
    variables = {name: Variable(own.data, own.attrs) for name, own in dataset.items()}
    registration = "cell" if dataset.attrs["node_offset"] else "node"
    raster_writer(path, 2)(LabelledGrid(axes, variables, crs_of(dataset), registration), path)


def exact(f, region, spacing=0.5, **options):
    return TwoStageEBSplineRegressor(spacing, **options).fit_function(f, region)


def nodes(grid, dims="xy"):
    """The coordinates of all nodes, in the order of the grid's values."""
    like = next(iter(grid.values()))
    return np.column_stack([grid[dim].broadcast_like(like).values.ravel() for dim in dims])


@pytest.fixture(scope="module")
def dem():
    return exact(terrain, REGION, 5.0)


@pytest.mark.parametrize("ndim", [1, 2, 3, 4])
@pytest.mark.parametrize("chunks", [None, 3])
def test_values_in_every_dimension(ndim, chunks):
    slopes = np.arange(1.0, ndim + 1)
    region = [(0, 1 + axis / 4) for axis in range(ndim)]
    model = exact(lambda X: np.column_stack([X @ slopes, -X[:, 0]]), region, 1.0, degree=1)
    grid = model.to_xarray(0.25, derivatives=["dx", (0,) * (ndim - 1) + (9,)], chunks=chunks)
    assert grid.value_0.dims == tuple("xyzt"[:ndim][::-1])
    assert grid.value_0.shape == tuple(range(5, 5 + ndim))[::-1]
    assert_allclose(grid.value_0.values.ravel(), nodes(grid, "xyzt"[:ndim]) @ slopes, atol=1e-9)
    assert_allclose(grid.value_1_dx, -1, atol=1e-9)
    assert_array_equal(grid[f"value_0_d{'xyzt'[ndim - 1] * 9}"], 0)


def test_where_the_nodes_are():
    model = exact(lambda X: X[:, 0], (0.13, 1.13, 0, 0.6), 0.2)
    assert_allclose(model.to_xarray().x, np.linspace(0.13, 1.13, 101))
    assert_allclose(model.to_xarray(0.25).x, [0.25, 0.5, 0.75, 1])
    assert_allclose(model.to_xarray((0.25, 0.1)).y, np.arange(7) / 10)
    assert_allclose(model.to_xarray(0.25, registration="cell").y, [0.125, 0.375])
    assert_allclose(model.to_xarray(0.3, (0.2, 1, 0, 0.6)).x, [0.2, 0.5, 0.8])
    assert_allclose(model.to_xarray(0.2, (0.2, 0.6, 0, 0.6), registration="cell").x, [0.3, 0.5])
    assert model.to_xarray(0.1).value.notnull().all()


def test_points_on_a_line_give_one_row(rng):
    X = np.column_stack([rng.random(50), np.full(50, 0.37)])
    model = TwoStageEBSplineRegressor(0.1, **FIXED).fit(X, X[:, 0])
    for grid in (model.to_xarray(), model.to_xarray(0.1), model.to_xarray(registration="cell")):
        assert_allclose(grid.value.sel(y=0.37), grid.x, atol=1e-3)


def test_names_of_columns(rng, tmp_path):
    table = pd.DataFrame(rng.random((200, 2)) * (10, 20), columns=["Latitude", "Longitude"])
    values = pd.DataFrame({"speed (m/s)": table.Latitude, "Longitude": table.Longitude})
    model = TwoStageEBSplineRegressor(5.0, **FIXED).fit(table, values)
    grid = model.to_xarray(1.0, crs=4326, derivatives="aspect")
    assert list(grid) == ["speed (m_s)", "speed (m_s)_aspect", "Longitude_2", "Longitude_aspect"]
    speed = grid["speed (m_s)"]
    assert (speed.dims, speed.long_name) == (("Latitude", "Longitude"), "speed (m/s)")
    assert grid.Latitude.units == "degrees_north"
    assert abs(speed - grid.Latitude).max() < 1e-6
    assert_allclose(grid["speed (m_s)_aspect"], 180, atol=1e-3)
    grid.to_netcdf(tmp_path / "a.nc")


def test_no_crs_is_guessed(rng):
    table = pd.DataFrame(rng.random((50, 2)), columns=["lon", "lat"])
    grid = TwoStageEBSplineRegressor(0.5, **FIXED).fit(table, table.lon).to_xarray()
    assert grid.rio.crs is None
    assert "units" not in grid.lat.attrs


def test_nan_outside_the_domain():
    ring = shapely.Point(0, 0).buffer(1).difference(shapely.Point(0, 0).buffer(0.4))
    model = exact(lambda X: X[:, 0], (-1, 1, -1, 1), 0.1, domain=ring, outside="raise")
    grid = model.to_xarray(0.07, (-2, 2, -2, 2), derivatives="slope")
    inside = shapely.intersects_xy(ring, *nodes(grid).T)
    for variable in grid.values():
        assert_array_equal(variable.notnull().values.ravel(), inside)


@pytest.mark.parametrize("chunks", [None, 7])
@pytest.mark.parametrize("distance", [0.08, (0.2, 0.03)])
def test_max_distance(rng, chunks, distance):
    X = np.vstack([rng.random((40, 2)), [[0, 0], [1, 1]]])
    model = TwoStageEBSplineRegressor(0.1, **FIXED).fit(X, X[:, 0])
    grid = model.to_xarray(0.03, max_distance=distance, chunks=chunks)
    near = cdist(nodes(grid) / distance, X / distance).min(axis=1) <= 1 + 1e-9
    assert 0.2 < near.mean() < 0.8
    assert_array_equal(grid.value.notnull().values.ravel(), near)


def test_max_distance_from_cells_masks_nothing_near_a_point():
    model = exact(lambda X: X[:, 0], (0, 1, 0, 1))
    assert model.to_xarray(0.1, max_distance=0.01).value.notnull().all()
    # One occupied cell, from 0.4 to 0.6.
    bits = np.packbits([[True]], axis=1)
    footprint = Footprint(np.array([[0.5, 0.5]]), np.full(2, 0.2), np.ones(2, int), bits)
    set_model(model, replace(model_of(model), footprint=footprint))
    kept = model.to_xarray(0.1, max_distance=0.01).value.notnull()
    assert kept.sum() == 9
    assert kept[4:7, 4:7].all()


def test_terrain_of_a_paraboloid():
    model = exact(lambda X: (X**2).sum(axis=1) / 2, (-2, 2, -1, 1))
    kinds = ["", "gaussian_", "profile_", "tangential_"]
    grid = model.to_xarray(
        0.5, derivatives=["slope", "aspect", *(f"{kind}curvature" for kind in kinds)],
        registration="cell",
    )  # fmt: skip
    metric = 1 + grid.y**2 + grid.x**2
    assert_allclose(grid.slope, np.degrees(np.arctan(np.sqrt(metric - 1))))
    assert_allclose(grid.profile_curvature, metric**-1.5)
    assert_allclose(grid.tangential_curvature, metric**-0.5)
    assert_allclose(grid.curvature, (metric**-1.5 + metric**-0.5) / 2)
    assert_allclose(grid.gaussian_curvature, metric**-2)
    # Downhill is towards the centre.
    assert_allclose(grid.aspect.sel(x=[-0.25, 0.25], y=[-0.25, 0.25]), [[45, 315], [135, 225]])


def test_slope_in_a_geographic_crs_uses_metres():
    model = exact(lambda X: X @ (3000.0, 4000.0), (10, 11, 59, 61))
    node = model.to_xarray(0.5, crs=4326, derivatives="slope").sel(x=10.5, y=60)
    length = pyproj.Geod(ellps="WGS84").line_length
    east, north = length([10.5, 10.501], [60, 60]), length([10.5, 10.5], [59.9995, 60.0005])
    assert_allclose(np.tan(np.radians(node.slope)), np.hypot(3 / east, 4 / north), rtol=1e-6)


def test_like_a_raster_from_rioxarray(dem, tmp_path):
    grid = dem.to_xarray(4.0, crs=2949, registration="cell")
    write(grid, tmp_path / "a.tif")
    with rioxarray.open_rasterio(tmp_path / "a.tif") as raster:
        assert raster.dims == ("band", "y", "x")
        assert raster.y[0] > raster.y[-1]
        new = dem.to_xarray(like=raster)
        xr.align(new, raster, join="exact")
        assert_allclose(new.value, raster[0])
        assert (new.rio.crs.to_epsg(), new.node_offset) == (2949, 1)
        with pytest.raises(ValueError, match="not reprojected"):
            dem.to_xarray(like=raster, crs=32619)


@pytest.mark.parametrize("dims", [("lon", "lat"), ("lat", "lon"), ("row", "column")])
def test_like_any_order_of_dimensions(dims):
    model = exact(lambda X: X[:, 0] + 10 * X[:, 1], (0, 1, 0, 1))
    east, north = ("lon", "lat") if "lon" in dims else ("column", "row")
    coords = {east: np.float32([0.1, 0.2, 0.7]), north: [0.9, 0.3]}
    like = xr.DataArray(np.zeros([len(coords[dim]) for dim in dims]), coords, dims)
    for template in (like, like.to_dataset(name="a")):
        value = model.to_xarray(like=template).value
        assert value.dims == (north, east)
        assert_allclose(value, 10 * like[north] + like[east], atol=1e-7)
    assert not like[east].attrs


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spacing": 0}, "spacing must be"),
        ({"spacing": 1e-4}, "600,001 nodes would need .* larger spacing"),
        ({"spacing": 1e-300}, "larger spacing"),
        ({"spacing": 1e-5, "chunks": "auto"}, "chunks, above the limit"),
        ({"spacing": 1e-4, "chunks": -1}, "smaller chunks"),
        ({"spacing": 1e4}, "leaves no node"),
        ({"region": (1, 0, 0, 1)}, "region"),
        ({"crs": "EPSG:0"}, "not a known coordinate"),
        ({"crs": 4326}, "is in degrees"),
        ({"derivatives": ["steepness"]}, "unknown entry 'steepness'"),
        ({"derivatives": [(-1, 0)]}, "non-negative"),
        ({"max_distance": -1}, "max_distance"),
        ({"chunks": 0}, "chunks must be"),
        ({"chunks": {"lat": 5}}, "chunks names"),
        ({"registration": "pixel"}, "'node' or 'cell'"),
        ({"like": xr.DataArray(np.zeros((2, 2)))}, "like needs"),
        ({"like": xr.DataArray(0), "spacing": 1}, "cannot be combined"),
    ],
)
def test_errors(dem, options, message):
    with pytest.raises(ValueError, match=message):
        dem.to_xarray(**options)


def written(model, path, **options):
    grid = model.to_xarray(2.0, REGION, **options)
    write(grid, path)
    return grid


@pytest.mark.parametrize("name", ["a.nc", "a.tif"])
@pytest.mark.parametrize("registration", ["node", "cell"])
@pytest.mark.parametrize(("crs", "chunks"), [(2949, None), (None, None), (2994, (7, 16))])
def test_position_in_gdal(dem, tmp_path, name, registration, crs, chunks):
    written(dem, tmp_path / name, crs=crs, registration=registration, chunks=chunks)
    margin = float(registration == "node")
    with rasterio.open(tmp_path / name) as raster:
        assert (raster.crs and raster.crs.to_epsg()) == crs
        assert_array_equal(
            raster.bounds, np.take(REGION, [0, 2, 1, 3]) + np.repeat([-margin, margin], 2)
        )
        centres = np.transpose(raster.xy(*np.indices(raster.shape).reshape(2, -1)))
        assert_allclose(raster.read(1).ravel(), terrain(centres), rtol=0, atol=1e-3)


@needs_gmt
@pytest.mark.parametrize("name", ["a.nc", "a.tif", "plain.nc"])
@pytest.mark.parametrize("registration", ["node", "cell"])
def test_position_in_gmt(dem, tmp_path, name, registration):
    def gmt(*words):
        return subprocess.check_output(["gmt", *words, name], cwd=tmp_path, text=True)

    written(dem, tmp_path / name, crs=2949, registration=registration).to_netcdf(
        tmp_path / "plain.nc"
    )
    info = np.array(gmt("grdinfo", "-Cn").split(), dtype=float)
    assert_array_equal(info[:4], REGION)
    assert info[10] == (registration == "cell")
    assert "lon_0=-70.5" in gmt("grdinfo") or "MTM zone 7" in gmt("grdinfo")
    table = np.loadtxt(gmt("grd2xyz").splitlines())
    assert_allclose(table[:, 2], terrain(table[:, :2]), rtol=0, atol=1e-3)


@needs_gmt
@pytest.mark.parametrize("crs", [None, 4326])
def test_gmt_reads_names_in_any_script(rng, tmp_path, crs):
    table = pd.DataFrame(rng.random((50, 3)) * 4, columns=["Länge", "широта", "T (°C)"])
    model = TwoStageEBSplineRegressor(1.0, **FIXED).fit(table.iloc[:, :2], table.iloc[:, 2])
    model.to_xarray(0.5, (1, 3, 1, 2), crs).to_netcdf(tmp_path / "a.nc")
    info = subprocess.check_output(["gmt", "grdinfo", "-Cn", "a.nc"], cwd=tmp_path, text=True)
    assert info.split()[:4] == ["1", "3", "1", "2"]
    assert info.split()[-1] == str(int(crs is not None))  # geographic
    with rasterio.open(tmp_path / "a.nc") as raster:
        assert raster.bounds == (0.75, 0.75, 3.25, 2.25)


def test_crs_survives_arithmetic_and_rioxarray(dem, tmp_path):
    with xr.set_options(keep_attrs=True):  # older xarray drops all attributes otherwise
        (dem.to_xarray(2.0, crs=2949).value * 2).rio.to_raster(tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as raster:
        assert raster.crs.to_epsg() == 2949
        place = [CORNER + (20, 10)]  # noqa: RUF005
        assert_allclose(next(raster.sample(place)), 2 * terrain(place), atol=1e-2)


@pytest.mark.parametrize("kind", [TwoStageEBSplineRegressor, PowellSabinQI, SibsonThomsonQI])
@pytest.mark.parametrize("name", ["a.zarr", "a.nc"])
def test_lazy_grids_stream_the_same_values(rng, tmp_path, kind, name):
    X = CORNER + rng.random((2000, 2)) * (100, 60)
    model = kind(1.0, domain="hull", **FIXED).fit(X, terrain(X))
    options = {"spacing": 0.7, "crs": 2949, "derivatives": ["slope"], "max_distance": 1.5}
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed")):
        lazy = model.to_xarray(chunks={"x": 40, "y": 30}, **options)
    assert lazy.value.data.chunksize == (30, 40)
    write(lazy, tmp_path / name)
    with xr.open_dataset(tmp_path / name) as stored:
        xr.testing.assert_allclose(stored, model.to_xarray(**options), rtol=1e-11, atol=1e-9)
        assert stored.value.rio.crs.to_epsg() == 2949


def test_lazy_grid_of_a_lazy_grid(rng):
    data = xr.DataArray(rng.random((40, 50)), {"y": np.arange(40.0), "x": np.arange(50.0)})
    expected = PowellSabinQI().fit_grid(data).to_xarray(0.5)
    model = PowellSabinQI().fit_grid(data.chunk(16))
    xr.testing.assert_allclose(model.to_xarray(0.5, chunks=30).compute(), expected)
    xr.testing.assert_allclose(model.to_xarray(0.5), expected)


def test_each_task_gets_its_own_slice_and_the_graph_stays_small(rng, tmp_path):
    from distributed import Client

    axis = np.arange(1000.0)
    model = SibsonThomsonQI().fit_grid(
        xr.DataArray(rng.random((1000, 1000)), {"y": axis, "x": axis})
    )
    total = model.spline_.__sizeof__()
    assert total > 2e7
    with (
        Client(
            processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None
        ) as client,
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("error", ".*large graph")
        grid = model.to_xarray(4.0, chunks=50)
        pieces = [size for key, size in client.nbytes(summary=False).items() if "coeff" in key]
        write(grid, tmp_path / "a.zarr")
    assert len(pieces) == 25
    assert max(pieces) < total / 20
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "a.zarr"), model.to_xarray(4.0))
