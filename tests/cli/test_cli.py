"""The command line, from a user's files to what other programs read."""

import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import matplotlib.image
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from surfaces import rmse
from surveys import CORNER, FIXED, error_of

import skspline
from skspline import cli
from skspline.io.writers import rasters


def test_from_laz_to_raster_picture_and_model(run, points):
    said = run("grid a.laz a.tif --classes 2 --resolution 0.5 --plot a.png --save-model a.model")
    with rasterio.open("a.tif") as raster:
        assert (raster.crs.to_epsg(), raster.res) == (2949, (0.5, 0.5))
        assert rmse(np.ravel(list(raster.sample(points[:, :2]))), points[:, 2]) < 0.04
    assert matplotlib.image.imread("a.png").std() > 0.1
    model = skspline.load("a.model")
    assert f"{len(points):,} points" in said.out
    assert f"smoothing {model.smoothing_:.4g}" in said.out
    assert f"(held-out RMSE): {model.cv_error_:.4g}" in said.out
    assert not said.err
    assert sorted(os.listdir()) == ["a.laz", "a.model", "a.png", "a.tif", "a.xyz"]


@pytest.mark.parametrize(
    ("method", "output"),
    [("eb-spline", "a.nc"), ("powell-sabin", "a.zarr"), ("sibson-thomson", "a.nc")],
)
def test_methods_and_formats(run, method, output):
    command = f"grid a.xyz {output} --method {method} {FIXED} --crs EPSG:2949 --save-model m -q"
    run(f"{command} --resolution 5")
    region = "273410/273450/5274410/5274430"
    said = run(
        f"{command} --resolution 2 --region {region} --registration cell --derivatives slope,dx"
    )
    grid = xr.load_dataset(output)
    assert list(grid.x[[0, -1]]) == [273411, 273449]
    assert set(grid) == {"z", "slope", "z_dx"}
    assert error_of(grid) < 0.03
    assert pyproj.CRS(grid.grid_mapping.crs_wkt).to_epsg() == 2949
    assert type(skspline.load("m")).__name__ == cli.METHODS[method]
    assert said.out == said.err == ""


def test_choice_of_columns(run, points):
    x, y, z = points.T
    table = pd.DataFrame({"Depth": z, "id": "a", "Northing": y, "Easting": x})
    table.to_csv("b.csv", index=False, sep=";", decimal=",")
    assert "Depth over Easting, Northing" in run(f"grid b.csv a.nc {FIXED}").out
    table.loc[:9, "Depth"] = [*[0.0] * 9, np.nan]
    table.assign(w=1.0 * (table.Depth > 0), twice=2 * z).to_parquet("b.parquet")
    assert "--columns X Y VALUE" in run("grid b.parquet a.nc", 1).err
    for choice in (
        "--columns easting northing depth",
        "--values depth twice",
        "--columns 3,2 --values depth",
    ):
        said = run(f"grid b.parquet a.nc {FIXED} {choice} --weights w")
        assert error_of(xr.load_dataset("a.nc"), "depth") < 0.1
        assert said.err.startswith(f"skspline: warning: 1 of {len(x):,} rows")


def test_negative_region_and_three_coordinates(run, rng):
    X = rng.uniform(-3, 0, (500, 3))
    np.savetxt("b.xyz", np.column_stack([X, X @ (1, 2, 3)]))
    options = "--columns 0 1 2 3 --spacing 3 --smoothing 0.001 --tension 0 --no-anisotropy"
    run(f"grid b.xyz a.nc {options} --resolution 1 --region -2/-1/-2/-1/-2/-1")
    assert_allclose(xr.load_dataset("a.nc").column3[:, 0, 1], [-11, -8], atol=1e-6)
    assert "GeoTIFF holds 2 coordinates" in run(f"grid b.xyz a.tif {options}", 1).err


@pytest.mark.parametrize("degrees", [False, True])
def test_geojson_domain(run, degrees):
    lake = shapely.Point(CORNER + np.array([50, 30])).buffer(12)
    domain = shapely.box(*CORNER - 1, *CORNER + np.array([101, 61])).difference(lake)
    project = pyproj.Transformer.from_crs(2949, 4326, always_xy=True).transform
    written = (
        shapely.transform(domain, lambda p: np.column_stack(project(*p.T))) if degrees else domain
    )
    feature = {"type": "Feature", "geometry": written.__geo_interface__}
    document = json.dumps({"type": "FeatureCollection", "features": [feature]})
    Path("d.geojson").write_text(document, "utf-8-sig")
    said = run(f"grid a.laz a.nc --classes 2 {FIXED} --domain d.geojson --resolution 1.7")
    assert "outside the domain" in said.err
    grid = xr.load_dataset("a.nc")
    assert_array_equal(grid.z.notnull(), shapely.contains_xy(domain, *np.meshgrid(grid.x, grid.y)))
    assert error_of(grid) < 0.2


@pytest.mark.parametrize("output", ["a.tif", "a.nc"])
def test_large_inputs_and_grids_go_in_pieces(run, monkeypatch, output):
    run(f"grid a.xyz whole.tif {FIXED} --resolution 0.5")
    monkeypatch.setattr("skspline.cli.job.Job.room", lambda *_: None)
    monkeypatch.setattr(cli.grid, "NODES_IN_MEMORY", 1)
    monkeypatch.setattr("skspline.model.grids.lazy.AUTO_CHUNK_BYTES", 8 * 32**2)
    assert "1 partitions" in run(f"grid a.xyz {output} {FIXED} --resolution 0.5").out
    with rasterio.open("whole.tif") as whole, rasterio.open(output) as pieces:
        assert_allclose(pieces.read(), whole.read(), rtol=1e-9)


def test_on_a_cluster(run):
    from distributed import LocalCluster

    with Path("a.xyz").open("a") as file:
        file.write("273410 5274410 NaN\n")
    run(f"grid a.xyz local.nc {FIXED}")
    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp://", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        said = run(f"grid a.xyz a.nc {FIXED} --scheduler {cluster.scheduler_address} --plot a.png")
        assert cluster.scheduler.n_tasks
    assert said.err.count("rows of a.xyz have missing values") == 1
    xr.testing.assert_allclose(xr.load_dataset("a.nc"), xr.load_dataset("local.nc"), rtol=1e-9)


@pytest.mark.parametrize("output", ["p.csv", "p.xyz", "p.tsv.gz", "p.parquet"])
def test_predict_keeps_the_rows(run, points, output):
    run(f"grid a.xyz a.nc {FIXED} --save-model m")
    sites = pd.DataFrame({"name": "a", "Northing": points[:5, 1], "Easting": points[:5, 0]})
    sites.loc[2, "Easting"] = np.nan
    sites.to_csv("sites.csv", index=False)
    assert "1 rows have missing coordinates" in run(f"predict m sites.csv {output}").err
    result = skspline.read_points(output, missing="keep").to_numpy()
    expected = skspline.load("m").predict(pd.DataFrame(points[:5, :2], columns=["x", "y"]))
    expected[2] = np.nan
    assert_array_equal(result, np.column_stack([sites.Easting, sites.Northing, expected]))


def test_names_do_not_become_formulas(run, points):
    pd.DataFrame(points, columns=["x", "y", "=SUM(A1,A2)"]).to_csv("b.csv", index=False)
    run(f"grid b.csv a.zarr {FIXED} --save-model m")
    run("predict m a.xyz p.csv")
    assert list(pd.read_csv("p.csv")) == ["x", "y", "'=SUM(A1,A2)", "z"]


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("", 2, "required"),
        ("grid a.xyz", 2, "OUTPUT"),
        ("grid a.xyz b.nc --resolution fine", 2, "invalid number value: 'fine'"),
        ("grid none.xyz b.nc", 1, "No file matches none.xyz"),
        ("grid a.xyz b.jpg", 1, ".nc, .tif or .zarr"),
        ("grid a.xyz none/b.nc", 1, "does not exist"),
        ("grid a.xyz folder.zarr", 1, "not a Zarr store"),
        ("grid a.xyz b.nc --save-model a.xyz", 1, "already an input"),
        ("grid a.xyz b.nc --columns x y depth", 1, "no column 'depth'"),
        ("grid a.xyz b.nc --columns x", 1, "1 to 4 coordinates"),
        ("grid a.xyz b.nc --classes 2", 1, "LAS and LAZ"),
        ("grid a.laz b.nc --classes 9", 1, "[2, 5]"),
        ("grid a.xyz b.nc --resolution -1", 1, "--resolution must be"),
        (f"grid a.xyz b.nc {FIXED} --resolution 1e-7", 1, "larger spacing"),
        ("grid a.xyz b.nc --region 0/1/0", 1, "region must be"),
        (f"grid a.xyz b.nc {FIXED} --region 0/1/0/1", 1, "misses the domain"),
        ("grid a.xyz b.nc --crs nowhere", 1, "not a known coordinate"),
        ("grid a.xyz b.nc --domain none.json", 1, "GeoJSON file"),
        ("grid a.xyz b.nc --domain a.xyz", 1, "not valid GeoJSON"),
        ("grid a.xyz b.nc --smoothing -1", 1, "smoothing"),
        ("grid a.xyz b.nc --plot b.doc", 1, ".png"),
        ("predict a.xyz a.xyz b.csv", 1, "not a skspline model"),
        ("predict none a.xyz b.csv", 1, "none: No such file"),
    ],
)
def test_bad_input_gets_one_line_and_no_output(run, command, status, message):
    os.makedirs("folder.zarr/precious")
    lines = run(command, status).err.splitlines()
    assert len(lines) == 1
    assert lines[0].startswith("skspline: error: ")
    assert message in lines[0]
    assert sorted(os.listdir()) == ["a.laz", "a.xyz", "folder.zarr"]


@pytest.mark.parametrize("output", ["a.nc", "a.tif", "a.zarr"])
@pytest.mark.parametrize("terminate", [False, True])
def test_a_late_failure_leaves_the_old_outputs(run, monkeypatch, output, terminate):
    def contents():
        return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}

    def fail(*args):
        if terminate:
            signal.raise_signal(signal.SIGTERM)
        raise OSError("No space left on device")

    run(f"grid a.xyz {output} {FIXED}")
    before = contents()
    monkeypatch.setattr(skspline, "save", fail)
    run(f"grid a.xyz {output} {FIXED} --resolution 1 --save-model m", 130 if terminate else 1)
    assert contents() == before


def test_a_grid_larger_than_the_disk_is_refused(run, monkeypatch):
    usage = rasters.shutil.disk_usage(".")._replace(free=1000)
    monkeypatch.setattr(rasters.shutil, "disk_usage", lambda _: usage)
    assert "coarser resolution" in run(f"grid a.xyz a.nc {FIXED}", 1).err


def test_progress_shows_on_a_terminal(run, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "read: 100%" in run(f"grid a.xyz a.nc {FIXED}").err
    assert not run(f"grid a.xyz a.nc {FIXED} --quiet").err


def test_a_scheduler_that_is_not_running(run, monkeypatch):
    monkeypatch.setattr(cli.grid, "CONNECT_SECONDS", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # held, but not listening
        said = run(f"grid a.xyz a.nc --scheduler 127.0.0.1:{ours.getsockname()[1]}", 1)
    assert said.err.startswith("skspline: error: Cannot reach a Dask scheduler")


def test_a_missing_extra_is_named(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "laspy", None)
    assert "skspline[las]" in run("grid a.laz a.nc", 1).err


def test_as_a_process():
    done = subprocess.run(
        [sys.executable, "-m", "skspline", "grid", "b", "c.nc"], capture_output=True
    )
    assert (done.returncode, done.stderr.strip()) == (1, b"skspline: error: No file matches b.")
