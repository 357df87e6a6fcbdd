"""Projects of many tiles: folders, regions, stores, and the rasters that are delivered."""

import shutil
from collections import namedtuple
from pathlib import Path

import laspy
import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from surfaces import NOISE, county, ground, in_sectors

from skspline import read_points
from skspline.fitting.sectors import summed

CORNER = np.array([500_000, 5_000_000])
PENALTY = "--smoothing 0.05 --tension 0 --no-anisotropy"
SMALL = "--classes 2 --spacing 10 --resolution 2 " + PENALTY


@pytest.fixture(scope="module")
def tiles(tmp_path_factory):
    """Squares of 64 m, beside an index and a report."""
    folder, (X, z) = tmp_path_factory.mktemp("tiles"), county()
    for square in np.ndindex(8, 4):
        own = (square == X // 64).all(axis=1)
        header = laspy.LasHeader(point_format=6, version="1.4")
        header.scales, header.offsets = np.full(3, 0.001), np.r_[CORNER, 0]
        header.add_crs(pyproj.CRS(32633))
        tile = laspy.LasData(header)
        tile.xyz = np.column_stack([X[own] + CORNER, z[own]])
        tile.write(folder / "{}_{}.las".format(*square))
    (folder / "index.geojson").write_text("{}")
    (folder / "report.txt").write_text("Flown in spring.")
    return folder


def read(path):
    with rasterio.open(path) as raster:
        return raster.read(), raster.transform, raster.crs


def test_a_folder_goes_through_files_to_a_raster_and_resumes(run, tiles, monkeypatch):
    in_sectors(monkeypatch)
    monkeypatch.setattr("skspline.cli.job.HELD_BYTES", 2**20)
    monkeypatch.setattr("skspline.fitting.clouds.filed.HELD_SUMS_BYTES", 0)
    monkeypatch.setattr("skspline.cli.grid.NODES_IN_MEMORY", 1)
    monkeypatch.setattr("skspline.cli.nodes.CHUNK_VALUES", 100**2)
    job = f"--spacing 1 --resolution 1 {PENALTY}"
    assert not run(f"grid {tiles} plain.tif {job}").err
    run(f"grid {tiles} stored.tif {job} --store work")
    monkeypatch.setattr(summed.SectorSolver, "__call__", None)
    assert not run(f"grid {tiles} resumed.tif {job} --store work").err
    (plain,), (stored,), (resumed,) = (read(f"{n}.tif")[0] for n in ("plain", "stored", "resumed"))
    assert_array_equal(stored, resumed)
    assert_allclose(stored, plain, atol=1e-6)
    truth = ground(np.arange(513), np.arange(256, -1, -1)[:, None])
    assert np.median(abs(plain - truth)) < NOISE / 2


@pytest.mark.parametrize(
    ("west", "south", "n_files"), [(460, 215, 9), pytest.param(120, 50, 12, marks=pytest.mark.slow)]
)
def test_a_region_reads_its_own_files_and_those_around_its_lakes(run, tiles, west, south, n_files):
    """The second lies in the lake, which needs all its shores."""
    job = f"--spacing 0.9 --resolution 1 {PENALTY}"
    x, y = CORNER + np.array([west, south])
    run(f"grid {tiles} whole.nc {job} --region {x}/{x + 20}/{y}/{y + 20} --save-model m.skspline")
    said = run(f"grid {tiles} part.nc {job} --region {x}/{x + 20}/{y}/{y + 20}").out
    assert n_files <= int(said.split()[1]) < 2 * n_files and " of 32 files" in said
    assert_allclose(xr.load_dataset("part.nc").z, xr.load_dataset("whole.nc").z, atol=NOISE / 10)


@pytest.mark.parametrize("name", ["o.tif", "o.nc", "o.zarr"])
def test_dtype(run, name):
    run(f"grid a.laz double.nc {SMALL}")
    run(f"grid a.laz {name} {SMALL} --dtype float32")
    values = read(name)[0][0, ::-1] if name == "o.tif" else xr.load_dataset(name).z.values
    assert values.dtype == np.float32
    assert_array_equal(values, xr.load_dataset("double.nc").z.astype("float32"))


def test_a_cog_has_overviews_and_the_same_values(run):
    job = SMALL.replace("--resolution 2", "--resolution 0.15")
    run(f"grid a.laz plain.tif {job}")
    run(f"grid a.laz cog.tif {job} --cog")
    with rasterio.open("cog.tif") as raster:
        assert raster.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG" and raster.overviews(1)
    assert_array_equal(read("cog.tif")[0], read("plain.tif")[0])
    assert read("cog.tif")[1:] == read("plain.tif")[1:]
    assert {path.name for path in Path().iterdir()} == {"a.laz", "a.xyz", "plain.tif", "cog.tif"}


@pytest.mark.parametrize("how", ["held", "lazy", pytest.param("cluster", marks=pytest.mark.slow)])
def test_sheets_make_up_the_mosaic(run, monkeypatch, how):
    job = f"{SMALL} --derivatives slope --dtype float32"
    run(f"grid a.laz whole.tif {job}")
    if how != "held":
        monkeypatch.setattr("skspline.cli.grid.NODES_IN_MEMORY", 1)
    if how == "cluster":
        with LocalCluster(1, dashboard_address=None) as cluster, Client(cluster):
            run(f"grid a.laz a&b.vrt {job} --sheets 40 --scheduler {cluster.scheduler_address}")
    else:
        run(f"grid a.laz a&b.vrt {job} --sheets 30")  # whose sheets must not stay
        run(f"grid a.laz a&b.vrt {job} --sheets 40")
    assert_allclose(read("a&b.vrt")[0], read("whole.tif")[0], rtol=1e-6)
    assert read("a&b.vrt")[1:] == read("whole.tif")[1:]
    sheets = {path: read(path) for path in Path("a&b").iterdir()}
    assert sum(values.size for values, *_ in sheets.values()) == read("whole.tif")[0].size
    for path, (_, transform, _) in sheets.items():
        assert float(path.stem.split("_")[1]) == (transform.c + 1) // 40 * 40


def test_blank_sheets_are_left_out(run, points):
    west, south = points[:, :2].min(axis=0) // 1000 * 1000
    region = f"{west}/{west + 3000}/{south}/{south + 998}"
    run(f"grid a.laz dem.vrt {SMALL} --sheets 1000 --region {region}")
    assert len(list(Path("dem").iterdir())) == 1 and np.isnan(read("dem.vrt")[0][0, :, -1]).all()


@pytest.mark.parametrize("old", ["old.tif", "old.nc"])
@pytest.mark.parametrize("registration", ["node", "cell"])
def test_like_takes_the_nodes_of_another_raster(run, points, old, registration):
    run(f"grid a.laz {old} {SMALL} --registration {registration} --resolution 3")
    np.savetxt("half.xyz", points[points[:, 0] > np.median(points[:, 0])])
    run(f"grid half.xyz new.tif --spacing 10 {PENALTY} --like {old}")
    assert read("new.tif")[0].shape == read(old)[0].shape
    assert_allclose(read("new.tif")[1], read(old)[1], atol=1e-6)
    with rasterio.open("new.tif") as raster:
        assert (raster.tags().get("AREA_OR_POINT") == "Point") == (registration == "node")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("o.vrt", "need each other"),
        ("o.tif --sheets 50", "need each other"),
        ("o.vrt --sheets 0", "at least two steps"),
        ("thesis.vrt --sheets 50", "draft.txt is no sheet"),
        ("o.nc --cog", "kind of GeoTIFF"),
        ("o.tif --like old.tif --resolution 2", "leave out --resolution"),
        ("o.tif --like old.tif --crs EPSG:32634", "Reproject"),
        ("old.tif --like old.tif", "already an input"),
        ("o.tif --store thesis", "is no store"),
        ("o.zarr --store o.zarr/work", "already an input"),
        ("o.tif --store work --method powell-sabin", "does not take --store"),
    ],
)
def test_refusals(run, command, message):
    run(f"grid a.laz old.tif {SMALL}")
    Path("thesis").mkdir()
    Path("thesis/draft.txt").write_text("keep")
    before = set(Path().rglob("*"))
    assert message in run(f"grid a.laz {command}", status=1).err
    assert set(Path().rglob("*")) == before


def test_too_little_disk_is_refused_before_a_point_is_read(run, tiles, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(5 * 10**6))
    monkeypatch.setattr("skspline.io.readers.las.LasSource.read", None)
    assert "GB of disk" in run(f"grid {tiles} o.tif --resolution 1 --store work", status=1).err


def test_a_folder_of_any_one_kind_of_file(points):
    Path("day/1").mkdir(parents=True)
    for name in ("day/1/a.xyz", "day/1/b.xyz", "day/1/.b.xyz"):
        shutil.copy("a.xyz", name)
    Path("day/README.txt").write_text("Two copies.")
    assert len(read_points("day")) == 2 * len(points)
    Path("day/1/outline.gpkg").touch()
    with pytest.raises(ValueError, match=r"several kinds, such as a\.xyz and outline\.gpkg"):
        read_points("day")
