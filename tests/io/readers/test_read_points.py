"""LAS, LAZ and Parquet files, sets of files, and lazy reading."""

import gzip
import subprocess
import sys

import dask
import dask.dataframe as dd
import laspy
import numpy as np
import pandas as pd
import pyproj
import pytest
from numpy.testing import assert_array_equal
from surveys import write_las

from skspline import read_points
from skspline.io.readers import survey as reader
from skspline.support import limits


@pytest.mark.parametrize("name", ["a.las", "a.laz"])
def test_las_classes_and_crs(tmp_path, name):
    xyz, classes = write_las(tmp_path / name)
    assert_array_equal(read_points(tmp_path / name), xyz)
    ground = read_points(tmp_path / name, ["X", "Y", "Z", "intensity"], classes=2)
    assert_array_equal(ground[["X", "Y", "Z"]], xyz[classes == 2])
    assert_array_equal(ground.intensity, np.flatnonzero(classes == 2))
    assert pyproj.CRS(ground.attrs["crs"]).to_epsg() == 2949

    lazy = read_points(tmp_path / name, classes=[2], lazy=True, partition_size="20kB")
    assert lazy.npartitions == 5
    assert lazy.attrs["crs"] == ground.attrs["crs"]
    assert_array_equal(lazy.compute(), xyz[classes == 2])
    with pytest.raises(ValueError, match=r"classes in a.la. are \[2, 5\]"):
        read_points(tmp_path / name, classes=9)


def test_withheld_points_are_left_out(tmp_path):
    xyz, _ = write_las(tmp_path / "a.las", epsg=None)
    cloud = laspy.read(tmp_path / "a.las")
    cloud.withheld = np.arange(len(xyz)) < 10
    cloud.write(tmp_path / "a.las")
    frame = read_points(tmp_path / "a.las")
    assert_array_equal(frame, xyz[10:])
    assert frame.attrs["crs"] is None


@pytest.fixture
def table(rng):
    return pd.DataFrame(
        {"name": "a", "X": rng.random(100), "y": rng.random(100, "f4"), "z": np.arange(100)}
    )


@pytest.mark.parametrize("name", ["a.las", "a.laz", "a.parquet"])
def test_compressed_and_truncated(tmp_path, table, name):
    path = tmp_path / name
    table.to_parquet(path) if name == "a.parquet" else write_las(path)
    whole, data = read_points(path), path.read_bytes()
    path.write_bytes(gzip.compress(data))
    assert read_points(path).equals(whole)
    for size in (50, len(data) // 2, len(data) - 280):
        path.write_bytes(data[:size])
        with pytest.raises(ValueError, match=f"{name} is a truncated or damaged"):
            read_points(path)


def test_parquet(tmp_path, table):
    path = tmp_path / "a.parquet"
    table.astype({"z": "Int64"}).replace({"z": {7: None}}).to_parquet(path, row_group_size=10)
    with pytest.warns(UserWarning, match="1 of 100 rows"):
        frame = read_points(path)
    assert_array_equal(frame, table.drop(7)[["X", "y", "z"]])
    assert (frame.dtypes == np.float64).all()
    lazy = read_points(path, ["x", "y"], lazy=True, partition_size=400)
    assert lazy.npartitions == 5
    assert_array_equal(lazy.compute(), table[["X", "y"]])
    with pytest.raises(ValueError, match=r"'name' of a\.parquet holds .*string"):
        read_points(path, ["name"])


def test_folder_that_dask_wrote(tmp_path, table):
    dd.from_pandas(table, npartitions=3).to_parquet(tmp_path / "set")
    assert_array_equal(read_points(tmp_path / "set"), table[["X", "y", "z"]])


def test_glob_matches_columns_by_name(tmp_path):
    (tmp_path / "a[1].csv").write_text("x,y,z\n1,2,3\n")
    (tmp_path / "b.csv").write_text("Z;X;Y\n6,5;4;5\n")
    assert read_points(tmp_path / "*.csv").values.tolist() == [[1, 2, 3], [4, 5, 6.5]]
    assert len(read_points(tmp_path / "a[1].csv")) == 1
    (tmp_path / "c.csv").write_text("x,y,depth\n1,2,3\n")
    with pytest.raises(ValueError, match=r"c\.csv has no column 'z'"):
        read_points(tmp_path / "*.csv")
    with pytest.raises(FileNotFoundError, match="No file matches"):
        read_points(tmp_path / "*.laz")


def test_files_must_share_a_crs(tmp_path):
    write_las(tmp_path / "a.laz")
    write_las(tmp_path / "b.laz", epsg=32619)
    with pytest.raises(ValueError, match=r"MTM zone 7 but b\.laz is in WGS 84 / UTM"):
        read_points(tmp_path / "*.laz")


def test_lazy_reads_nothing_and_survives_a_change_of_folder(tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_text("x,y,z\n1,2,3\n")
    monkeypatch.chdir(tmp_path)
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed")):
        lazy = read_points("a.csv", lazy=True)
    monkeypatch.chdir(tmp_path.parent)
    assert lazy["z"].sum().compute() == 3
    assert list(lazy[["y", "x"]].compute().iloc[0]) == [2, 1]


def test_more_than_memory_is_refused(tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_text("x,y,z\n" + "1,2,3\n" * 2_000_000)
    monkeypatch.setattr(limits, "memory_limit", lambda: 10**8)
    monkeypatch.setattr(reader.Pile, "joined", lambda *args: pytest.fail("joined"))
    with pytest.raises(ValueError, match="Read the points lazily"):
        read_points(tmp_path / "a.csv")


def test_a_header_that_announces_too_much_is_refused_unread(tmp_path, monkeypatch):
    pd.DataFrame(np.zeros((2_000_000, 3)), columns=list("xyz")).to_parquet(tmp_path / "a.parquet")
    monkeypatch.setattr(limits, "memory_limit", lambda: 10**8)
    monkeypatch.setattr(reader.Part, "read", lambda _: pytest.fail("read"))
    with pytest.raises(ValueError, match="Read the points lazily"):
        read_points(tmp_path / "a.parquet")


@pytest.mark.parametrize(
    "options",
    [{"classes": 2}, {"classes": "ground"}, {"missing": "fill"}, {"decimal": ";"},
     {"encoding": "klingon"}, {"delimiter": "ab"}, {"lazy": True, "partition_size": 0}],
)  # fmt: skip
def test_bad_options_are_named(tmp_path, options):
    (tmp_path / "a.csv").write_text("x,y,z\n1,2,3\n")
    with pytest.raises(ValueError, match=list(options)[-1]):
        read_points(tmp_path / "a.csv", **options)


def test_help_needs_no_library():
    heavy = {"dask", "laspy", "numba", "numpy", "pandas", "pyarrow", "sklearn", "xarray"}
    code = (
        "import sys, skspline.cli; skspline.cli.build_parser().format_help(); "
        f"sys.exit(str({heavy} & set(sys.modules) or '') or None)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
