"""A plane in sectors on a cluster: the workers keep the sums and the coefficients."""

import gc
import os
import pickle
import signal
import time
from types import SimpleNamespace

import cloudpickle
import dask.array as da
import numpy as np
import pandas as pd
import psutil
import pytest
import shapely
import xarray as xr
from distributed import Client, LocalCluster, get_task_stream
from numpy.testing import assert_allclose, assert_array_equal
from surfaces import county, in_sectors

import skspline
from skspline import TwoStageEBSplineRegressor as Regressor
from skspline.cli import main
from skspline.distributed import graphs, shuffle
from skspline.distributed.chunks import Chunking
from skspline.distributed.spline import WorkerSpline
from skspline.fitting.problem import Problem
from skspline.splines.links import LinkedSpline, Log
from skspline.splines.stacked import StackedSpline
from skspline.splines.tensor_product.grid import Grid
from skspline.support.arrays import mesh

FIXED = {"spacing": 1.0, "smoothing": 0.05, "tension": 0.0, "anisotropy": False}
FIXED["uncertainty"] = False
X, Z = county()
# In tiles of 128 m, and without the lake, whose cycles would take most of the time.
ROWS = np.flatnonzero(X[:, 0] > 200)
ROWS = ROWS[np.lexsort((X[ROWS] // 128).T)]
X, Z = X[ROWS], Z[ROWS]
SIZES = tuple(np.unique(X[:, ::-1] // 128, axis=0, return_counts=True)[1].tolist())
PROBES = np.random.default_rng(0).random((5000, 2)) * (340, 280) + (190, -12)
FAULT = shapely.LineString([(300, -5), (340, 130), (470, 150)])


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        LocalCluster(**options) as cluster,
        Client(cluster) as client,
        pytest.MonkeyPatch.context() as patch,
    ):
        # By value, since the workers cannot import this file.
        code = "from skspline.fitting.sectors import cutting; cutting.WHOLE_CELLS = 0"
        client.register_worker_callbacks(lambda: exec(code))
        in_sectors(patch)
        patch.setattr(shuffle, "TREE_BYTES", 0)
        patch.setattr(shuffle, "CHUNK_BYTES", 2**20)
        patch.setattr("skspline.distributed.spline.WINDOW_TILES", 3)
        yield client


def fit(is_lazy=True, **parameters):
    inputs = (da.from_array(X, (SIZES, 2)), da.from_array(Z, (SIZES,))) if is_lazy else (X, Z)
    return Regressor(**FIXED | parameters).fit(*inputs)


@pytest.fixture(scope="module")
def expected(client):
    return fit(is_lazy=False)


def tasks_left(client):
    gc.collect()
    deadline = time.monotonic() + 10
    while count := client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)):
        if time.monotonic() > deadline:
            return count
        time.sleep(0.05)
    return 0


def names(stream):
    return {str(task["key"]).rpartition("-")[0] for task in stream.data}


def test_tiles_need_no_shuffle_and_the_model_comes_home(client, expected, monkeypatch):
    monkeypatch.setattr(shuffle, "WHOLE_BYTES", 400_000)  # some of the tiles
    with get_task_stream() as stream:
        model = fit()
    assert {"cut-cells", "add-cells", "solve-sector"} <= names(stream)
    assert not any("shuffle" in name for name in names(stream))
    assert not tasks_left(client) and not isinstance(model.spline_, WorkerSpline)
    assert_allclose(model.predict(PROBES), expected.predict(PROBES), atol=1e-6)


def test_only_partitions_that_overlap_much_are_shuffled():
    grid = Grid(np.zeros(2), np.ones(2), (10_000, 10_000), 3)
    chunking = Chunking.of(Problem(grid, None, np.zeros(1), np.ones(1), 1.0, 0.0), 10**8)
    corners = 500.0 * mesh([range(20)] * 2)
    tiles, unordered = np.stack([corners, corners + 500], 1), np.tile(grid.bounds.T, (400, 1, 1))
    assert isinstance(shuffle.choose_route(chunking, 2e9, tiles), shuffle.Direct)
    assert isinstance(shuffle.choose_route(chunking, 2e9, unordered), shuffle.Shuffle)


@pytest.mark.parametrize(
    "faults", [None, pytest.param(FAULT, marks=pytest.mark.slow)], ids=["plain", "with a fault"]
)
def test_a_spline_on_the_workers_is_the_one_that_they_would_send(client, tmp_path, faults):
    model = fit(store="workers", faults=faults)
    assert isinstance(model.spline_, WorkerSpline)
    values, slopes, grid = model.predict(PROBES), model.gradient(PROBES), model.to_xarray(1.7)
    with get_task_stream() as stream:
        chunked = model.to_xarray(1.7, chunks=70).compute()
    assert "join-spline" in names(stream) and "fetch-spline" not in names(stream)
    assert "_fetched" not in vars(model.spline_)

    skspline.save(model, tmp_path / "m.skspline")
    for copy in (skspline.load(tmp_path / "m.skspline"), pickle.loads(pickle.dumps(model))):
        assert not isinstance(copy.spline_, WorkerSpline)
        assert_array_equal(values, copy.predict(PROBES))
        assert_array_equal(slopes, copy.gradient(PROBES))
        for own in (grid, chunked):
            assert_array_equal(own.value, copy.to_xarray(1.7).value)
    assert_array_equal(model.predict(da.from_array(PROBES, (2000, 2))).compute(), values)
    assert_allclose(values, fit(is_lazy=False, faults=faults).predict(PROBES), atol=1e-6)
    del model, chunked
    assert not tasks_left(client)


def test_splines_that_hold_one_on_the_workers_are_cut_there(client, expected):
    on_workers, box = fit(store="workers").spline_, np.array([[300.0, 100], [400, 200]])
    points = PROBES[((box[0] < PROBES) & (box[1] > PROBES)).all(axis=1)]
    piece = LinkedSpline(StackedSpline([on_workers, expected.spline_]), Log()).delayed_piece(*box)
    assert_allclose(np.log(piece.compute()(points)).T, [expected.predict(points)] * 2, atol=1e-6)
    assert not hasattr(StackedSpline([expected.spline_]), "delayed_piece")


def test_killed_workers_change_nothing(client):
    model = fit(store="workers")
    before = model.predict(PROBES)
    for pid in client.run(os.getpid).values():  # both, or one might hold copies of all
        os.kill(pid, signal.SIGKILL)
    with get_task_stream() as stream:
        assert_allclose(model.predict(PROBES), before, rtol=0, atol=1e-9)
    assert "solve-sector" in names(stream)
    client.wait_for_workers(2)


def test_the_workers_fill_and_check_a_store(client, expected, tmp_path, monkeypatch):
    fit(store=tmp_path)
    first, *others = sorted(tmp_path.glob("*.npz"))
    first.write_bytes(first.read_bytes()[:999])
    with pytest.warns(UserWarning, match="damaged"), get_task_stream() as stream:
        model = fit(store=tmp_path)
    assert sum("solve-sector" in str(task["key"]) for task in stream.data) == 1 < len(others)
    assert_allclose(model.predict(PROBES), expected.predict(PROBES), atol=1e-6)
    assert not tasks_left(client)
    monkeypatch.setattr("skspline.distributed.cloud.MARKER", "what they do not see")
    with pytest.raises(ValueError, match="does not see the store"):
        fit(store=tmp_path)


def test_a_model_says_that_its_client_is_closed(client):
    with Client(client.scheduler.address):
        model = fit(store="workers")
    with pytest.raises(RuntimeError, match="client is closed"):
        model.predict(PROBES)


def test_the_command_leaves_the_coefficients_on_the_workers(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("skspline.cli.grid.NODES_IN_MEMORY", 1)
    monkeypatch.setattr("skspline.cli.nodes.CHUNK_VALUES", 128**2)
    monkeypatch.setattr(WorkerSpline, "_fetched", None)
    for number, rows in enumerate(np.split(np.column_stack([X, Z]), np.cumsum(SIZES)[:-1])):
        pd.DataFrame(rows, columns=["x", "y", "z"]).to_parquet(f"{number}.parquet")
    job = "--spacing 1 --resolution 1 --smoothing 0.05 --tension 0 --no-anisotropy --quiet"
    assert not main(f"grid *.parquet alone.nc {job}".split())
    for output in ("dem.nc", "dem.zarr"):
        with get_task_stream(client) as stream:
            assert not main(
                f"grid *.parquet {output} {job} --scheduler {client.scheduler.address}".split()
            )
        assert "join-spline" in names(stream)
        assert_allclose(xr.load_dataset(output).z, xr.load_dataset("alone.nc").z, atol=1e-6)


def test_no_task_of_the_command_grows_with_the_number_of_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("skspline.cli.job.Job.room", lambda *_: None)  # so that Dask reads them
    largest = []

    def measure(points, *_):
        graph = dict(points.to_delayed()[0].dask)
        largest.append(max(len(cloudpickle.dumps(node)) for node in graph.values()))
        raise ValueError("Enough is seen.")

    monkeypatch.setattr("skspline.cli.fitting.fit", measure)
    for number in range(40):
        rows = np.column_stack([X, Z])[number::2000]
        pd.DataFrame(rows, columns=["x", "y", "z"]).to_csv(f"{number:02}.csv", index=False)
    for files in ("0*.csv", "*.csv"):
        main(["grid", files, "dem.nc", "--where", "z > 0", "--quiet"])
    assert largest[1] < 1.1 * largest[0]


@pytest.mark.parametrize(("share", "count"), [(0.3, 0), (0.7, 1)])
def test_a_crowded_worker_gives_freed_memory_back(monkeypatch, share, count):
    calls, limit = [], psutil.Process().memory_info().rss / share
    worker = SimpleNamespace(memory_manager=SimpleNamespace(memory_limit=limit))
    monkeypatch.setattr("distributed.get_worker", lambda: worker)
    monkeypatch.setattr(graphs, "on_worker", lambda: True)
    monkeypatch.setattr(graphs, "give_back_memory", lambda: calls.append(None))
    assert graphs.run_task(abs, -2) == 2 and len(calls) == count
