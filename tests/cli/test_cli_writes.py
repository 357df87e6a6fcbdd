"""What the command writes arrives whole and unchanged, or the old files stay as they were."""

import io
import signal
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio
import pyproj
import pytest
import shapely

import skspline
from skspline import cli
from skspline.cli import grid, predict

resource = pytest.importorskip("resource")

FIXED = "-q --spacing 20 --smoothing 1 --tension 0 --no-anisotropy --no-uncertainty"


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def grid_to(rest):
    return f"grid a.xyz {rest} {FIXED}"


@contextmanager
def files_limited_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def save_model(points, crs):
    model = skspline.TwoStageEBSplineRegressor(
        20, smoothing=1, tension=0, anisotropy=False, uncertainty=False, crs=crs
    )
    table = pd.DataFrame(points[:300], columns=["x", "y", "z"])
    skspline.save(model.fit(table[["x", "y"]], table.z), "m")
    table[["x", "y"]].to_csv("at.csv", index=False)
    return table[["x", "y"]]


@pytest.mark.parametrize(
    ("command", "output"),
    [
        *((grid_to(f"{name} --resolution 2"), name) for name in ("o.tif", "o.nc", "o.zarr")),
        (grid_to("o.tif --resolution 20 --contours 0.5 c.geojson"), "c.geojson"),
        (grid_to("o.tif --resolution 20 --save-model saved"), "saved"),
        *(
            (f"predict m at.csv o.{ending} -q", f"o.{ending}")
            for ending in ("csv", "csv.gz", "parquet", "gpkg", "geojson")
        ),
    ],
    ids=lambda text: text.split()[0],
)
def test_a_full_disk(points, capfd, command, output):
    save_model(points, 32633)
    np.savetxt("a.xyz", points[:300])
    assert cli.main(command.split()) == 0
    before = contents()
    size = max(len(data) for path, data in before.items() if data and path.parts[0] == output)
    # Libraries fail in one way amid the data, and in another as they close the file.
    for room in (size // 2, size - 20):
        capfd.readouterr()
        with files_limited_to(room):
            status = cli.main(command.split())
        (line,) = capfd.readouterr().err.splitlines()
        assert status == 1
        assert line.startswith(f"skspline: error: Cannot write {output}: ")
        assert contents() == before


@pytest.mark.parametrize(
    ("name", "library"),
    [
        ("SIGHUP", "passes it on"),
        ("SIGXCPU", "passes it on"),
        ("SIGINT", "swallows it"),
        ("SIGTERM", "raises its own"),
    ],
)
def test_a_signal_stops_the_job_whatever_a_library_does(run, monkeypatch, name, library):
    def write(_, draft):
        draft.write_text("half")
        try:
            signal.raise_signal(number)
        except KeyboardInterrupt:
            if library == "passes it on":
                raise
            if library == "raises its own":
                raise RuntimeError from None
        for _ in range(1000):
            time.sleep(0.01)
        pytest.fail("The job went on.")

    number = getattr(signal, name)
    Path("o.nc").write_text("old")
    before, usual = contents(), signal.signal(number, signal.default_int_handler)
    monkeypatch.setattr(grid, "raster_writer", lambda *_: write)
    try:
        assert run(grid_to("o.nc"), 130).err == "skspline: interrupted\n"
    finally:
        assert signal.signal(number, usual) is signal.default_int_handler
    assert contents() == before


def test_a_layer_is_not_cut_short_by_a_signal(run, points, monkeypatch):
    """GDAL asks for the rows through a callback, and takes an exception for their end."""
    save_model(points, 32633)
    before = contents()
    monkeypatch.setattr(
        predict.OutputTable, "batch", lambda *_: signal.raise_signal(signal.SIGTERM)
    )
    assert run("predict m at.csv o.gpkg -q", 130).err == "skspline: interrupted\n"
    assert contents() == before


def test_a_log_that_cannot_be_written_does_not_fail_the_job(points, monkeypatch):
    class Gone(io.StringIO):
        def write(self, _):
            raise BrokenPipeError

    save_model(points, 32633)
    monkeypatch.setattr("sys.stdout", Gone())
    assert cli.main(["predict", "m", "at.csv", "o.csv"]) == 0


def test_nohup_is_respected(run, monkeypatch):
    monkeypatch.setattr(grid.raster, "require_disk", lambda *_: signal.raise_signal(signal.SIGHUP))
    usual = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        run(grid_to("o.nc"))
    finally:
        signal.signal(signal.SIGHUP, usual)


@pytest.mark.parametrize("output", ["o.gpkg", "o.geojson"])
def test_columns_that_differ_by_case_are_all_kept(run, points, output):
    names = ["Well", "well", "well_2", "FID", "fid", "OGC_FID", "Geom"]
    save_model(points, 32633).assign(**{name: f"<{name}>" for name in names}).to_parquet(
        "w.parquet"
    )
    assert "'well' is written as 'well_3'" in run(f"predict m w.parquet {output}").err
    row = pyogrio.read_dataframe(output, read_geometry=False).iloc[0]
    assert row[3:].tolist() == [f"<{name}>" for name in names]
    assert (row["Well"], row["well_2"]) == ("<Well>", "<well_2>")


@pytest.mark.parametrize(
    ("crs", "written", "is_doubtful"),
    [
        ("EPSG:23033", 23033, False),
        ("+proj=utm +zone=33 +datum=WGS84", 32633, False),
        ("+proj=utm +zone=33 +ellps=intl +towgs84=-87,-98,-121", 4326, False),
        # PROJ would offer the code of ED50, which is 100 m away.
        ("+proj=utm +zone=33 +ellps=intl", 4326, True),
    ],
)
def test_geojson_is_given_no_datum_by_guess(run, points, crs, written, is_doubtful):
    places = save_model(points, crs)
    assert ("No shift is known" in run("predict m at.csv o.geojson").err) == is_doubtful
    layer = pyogrio.read_dataframe("o.geojson")
    assert layer.crs.to_epsg() == written
    back = pyproj.Transformer.from_crs(layer.crs, crs, always_xy=True)
    found = np.column_stack(back.transform(*shapely.get_coordinates(layer.geometry).T))
    np.testing.assert_allclose(found, places, rtol=0, atol=0.05)


def test_predict_warns_of_points_in_an_unknown_datum(run, points):
    save_model(points, "+proj=utm +zone=33 +ellps=intl")
    assert "No shift is known" in run("predict m at.csv o.csv --crs EPSG:32633").err


def test_a_layer_in_a_folder_with_an_exclamation_mark(run, points):
    places = save_model(points, 32633)
    Path("!maps").mkdir()
    run("predict m at.csv !maps/o.gpkg")
    assert "other layers" in run(grid_to("o.nc --contours 1 !maps/o.gpkg"), 1).err
    assert len(pyogrio.read_dataframe(Path("!maps/o.gpkg").rename("o.gpkg"))) == len(places)
