"""Fits on a cluster of worker processes."""

import subprocess
import sys
import time
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, get_task_stream
from sklearn.model_selection import GridSearchCV
from surfaces import fixed, franke

from skspline import TwoStageEBSplineRegressor as Regressor
from skspline.distributed import shuffle
from skspline.model import holding

X = np.random.default_rng(0).random((600_000, 2))
Y = franke(X)


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


def assert_empty(client):
    deadline = time.monotonic() + 20
    while client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)):
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.filterwarnings("error:Sending large graph")
@pytest.mark.parametrize("tree_bytes", [shuffle.TREE_BYTES, 0])
def test_a_large_array_is_spread_over_the_workers(client, monkeypatch, tree_bytes):
    expected = Regressor(**fixed(1 / 128)).fit(X, Y).predict(X[:999])
    monkeypatch.setattr(holding, "SPREAD_ROWS", len(X))
    monkeypatch.setattr(shuffle, "TREE_BYTES", tree_bytes)
    with get_task_stream() as stream:
        model = Regressor(**fixed(1 / 128)).fit(X, Y)
    assert any("solve-tiles" in str(task["key"]) for task in stream.data)
    np.testing.assert_allclose(model.predict(X[:999]), expected, atol=1e-9)
    assert_empty(client)


@pytest.mark.parametrize("cells", [40, 256], ids=["with a footprint pass", "alone"])
def test_running_totals_match_memory(client, cells):
    table = da.random.default_rng(0).random((400_000, 3), chunks=(20_000, 3))
    lazy, eager = (Regressor(**fixed(1 / cells)) for _ in range(2))
    with get_task_stream() as stream:
        lazy.fit(table[:, :2], table[:, 2])
    assert any("also-sum-cells" in str(task["key"]) for task in stream.data)
    table = table.compute()
    eager.fit(table[:, :2], table[:, 2])
    grids = (model.to_xarray(0.002, max_distance=0.0005)["value"] for model in (lazy, eager))
    np.testing.assert_allclose(*grids, rtol=0, atol=1e-9)
    assert_empty(client)


def test_input_from_a_shuffle_or_from_the_workers_memory(client):
    frame = pd.DataFrame({"x": X[:9000, 0], "y": X[:9000, 1], "z": Y[:9000]})
    expected = Regressor(**fixed(0.05)).fit(frame[["x", "y"]], frame["z"]).spline_(X[:99])
    lazy = dd.from_pandas(frame, npartitions=12)
    for table in (lazy.shuffle("x"), lazy.persist()):
        model = Regressor(**fixed(0.05)).fit(table[["x", "y"]], table["z"])
        np.testing.assert_allclose(model.spline_(X[:99]), expected, rtol=0, atol=1e-9)


def test_a_failed_fit_leaves_nothing(client):
    y = np.where(np.arange(len(Y)) == 250_000, np.nan, Y)
    with pytest.raises(ValueError, match="partition 2") as held:
        Regressor().fit(da.random.default_rng(0).random(X.shape, chunks=(100_000, 2)), y)
    assert_empty(client)
    assert held.traceback


def test_grid_search_of_dask_input_under_the_dask_backend(client):
    search = GridSearchCV(Regressor(**fixed(0.1)), {"spacing": [0.5, 0.1]}, cv=2, n_jobs=4)
    with joblib.parallel_config("dask"):
        search.fit(da.from_array(X[:4000], (1000, 2)), da.from_array(Y[:4000], 1000))
    assert search.best_params_ == {"spacing": 0.1}


def test_the_scripts_folder_does_not_shadow_dask():
    root = Path(__file__).parents[2]
    assert not (root / "distributed" / "__init__.py").exists()
    subprocess.run([sys.executable, "-c", "from distributed import Client"], cwd=root, check=True)
