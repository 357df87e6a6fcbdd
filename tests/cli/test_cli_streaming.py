"""Points that pass through a temporary file give the map that points in memory give."""

import errno
import json
import subprocess
import sys
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from surveys import FIXED

from skspline.fitting.clouds import batches, filed
from skspline.fitting.points import summary
from skspline.support import scratch

PENALTY = "--smoothing 0.05 --tension 0 --no-anisotropy"


@pytest.fixture
def stream(monkeypatch):
    """Call it to make a few thousand points take the way of many millions."""
    monkeypatch.setattr(summary, "FEW_POINTS", 100)
    monkeypatch.setattr("skspline.io.readers.survey.BYTES_PER_TASK", 30_000)
    for module in (batches, filed):
        monkeypatch.setattr(module, "BATCH_ROWS", 1000)

    def stream():
        rounds, written = [], filed.Round.written
        monkeypatch.setattr("skspline.cli.job.HELD_BYTES", 40_000)
        monkeypatch.setattr(scratch, "PAGE_BYTES", 2**12)
        monkeypatch.setattr(filed, "HELD_SUMS_BYTES", 0)
        monkeypatch.setattr(
            filed.Round, "written", lambda *args: rounds.append(1) or written(*args)
        )
        return rounds

    return stream


def write_survey(count=16_000):
    """Half of the points crowd one block, which is then held as sums; some rows lack values."""
    rng = np.random.default_rng(0)
    x, y = rng.random((2, count)) * np.where(np.arange(count) % 2, 100, 4) + 1
    z = np.sin(x / 9) * np.cos(y / 7) + 0.01 * rng.normal(size=count)
    table = pd.DataFrame({"x": x, "y": y, "z": z, "u": z**2, "w": rng.integers(0, 3, count)})
    table.loc[[5, 9000], "z"], table.loc[[7, 15_000, 15_001], "z"] = np.nan, -9999
    table.to_csv("s.csv", index=False, float_format="%.4f")
    Path("bay.geojson").write_text(
        json.dumps(
            shapely.geometry.mapping(shapely.box(0, 0, 90, 90) - shapely.box(40, 30, 41, 90))
        )
    )


@pytest.mark.parametrize(
    "options",
    [
        f"--values z --spacing 2 {PENALTY}",
        f"--values z --spacing 2 {PENALTY} --weights w --nodata -9999 --bounds -0.9 0.9",
        f"--values z --spacing 3 {PENALTY} --domain bay.geojson",
        f"--values z --spacing 8 {PENALTY} --loss huber --std",
        f"--values z --spacing 8 {PENALTY} --method powell-sabin",
        "--values u w --spacing 10 --smoothing 0",
    ],
)
def test_the_same_map_and_warnings(run, stream, monkeypatch, options):
    # Only the large rounds have enough rows in a block for it to be held as sums.
    monkeypatch.setattr(filed, "ROUND_BATCHES", 12 if "--weights" in options else 2)
    write_survey()
    held = run(f"grid s.csv held.nc --columns x y {options}")
    rounds = stream()
    streamed = run(f"grid s.csv streamed.nc --columns x y {options}")
    assert len(rounds) > 1
    assert streamed.err == held.err
    xr.testing.assert_allclose(*map(xr.load_dataset, ("streamed.nc", "held.nc")), atol=1e-7)


def test_values_with_gaps_are_fitted_apart(run, stream):
    write_survey()
    run(f"grid s.csv held.nc --columns x y --values z u {FIXED}")
    stream()
    run(f"grid s.csv streamed.nc --columns x y --values z u {FIXED}")
    xr.testing.assert_allclose(*map(xr.load_dataset, ("streamed.nc", "held.nc")), atol=1e-7)


def test_memory_does_not_grow_with_the_points(run, monkeypatch):
    monkeypatch.setattr("skspline.cli.job.HELD_BYTES", 1)
    monkeypatch.setattr("skspline.cli.grid._warm_up", lambda: None)
    monkeypatch.setattr("skspline.support.threads._cpu_count", lambda: 1)
    monkeypatch.setattr(filed, "HELD_SUMS_BYTES", 0)
    X, peaks = np.random.default_rng(0).random((2**20, 3)) * 1000, []
    for name in "abcd":
        pd.DataFrame(X, columns=list("xyz")).to_parquet(f"{name}.parquet")
    for files in ("a.parquet", "[a-d].parquet"):
        tracemalloc.start()
        run(f"grid {files} out.nc --spacing 20 {PENALTY}")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + X.nbytes / 2


def test_a_full_disk_is_named(run, stream, monkeypatch):
    class Full:
        def seek(self, _):
            raise OSError(errno.ENOSPC, "No space left on device")

        def close(self):
            pass

    write_survey()
    stream()
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: Full())
    assert "Set TMPDIR" in run(f"grid s.csv a.nc --values z {FIXED}", status=1).err
    assert not Path("a.nc").exists()
    monkeypatch.setattr("skspline.cli.job.scratch_room", lambda: 0)  # known beforehand
    run(f"grid s.csv a.nc --values z {FIXED}")


def test_a_plain_job_imports_no_slow_library():
    slow = {"dask", "pandas", "sklearn", "xarray"}
    code = (
        "import sys, skspline.cli; "
        "assert not skspline.cli.main('grid a.laz a.nc --classes 2 --resolution 1'.split()); "
        f"sys.exit(str({slow} & set(sys.modules) or '') or None)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
