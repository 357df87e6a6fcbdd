"""Each value stays with its point, whatever Dask does to the order of the rows."""

import asyncio

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

from skspline import TwoStageEBSplineRegressor
from skspline.distributed import shipping
from skspline.distributed.partitions import Rows
from skspline.model import holding

LOCAL = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None, "processes": False}
X = np.random.default_rng(0).random((600, 2))
TABLE = pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "z": X @ (1, 2), "line": np.arange(600) % 23})
REORDERINGS = {
    "set_index": lambda df: df.set_index("line"),
    "sort": lambda df: df.sort_values("line"),
    "filtered shuffle": lambda df: (shuffled := df.shuffle("line"))[shuffled.x > 0.01],
    "merge": lambda df: df.merge(
        dd.from_pandas(pd.DataFrame({"line": range(23), "day": 1}), 4), broadcast=False
    ),
}


def model(**parameters):
    return TwoStageEBSplineRegressor(0.3, smoothing=1e-3, tension=0, anisotropy=False, **parameters)


def assert_plane(fitted):
    assert_allclose(fitted.spline_(X), TABLE.z, atol=1e-8)


@pytest.fixture
def frame():
    with dask.config.set(scheduler="threads", num_workers=4):
        yield dd.from_pandas(TABLE, npartitions=6)


@pytest.mark.parametrize("reorder", REORDERINGS.values(), ids=REORDERINGS)
def test_columns_derived_apart_stay_paired(frame, reorder):
    df = reorder(frame)
    bad = df.x.map_partitions(lambda x: (x * 1000).astype(int) % 3 == 0)
    fitted = model().fit(df[["x", "y"]], df.z + 5 * bad, 1 - bad.astype(float))
    assert_plane(fitted)
    assert fitted.score(df[["x", "y"]], 2 * df.z - df.z) == pytest.approx(1)


def test_further_columns_are_aligned(frame):
    df = frame.shuffle("line")
    rows = Rows(df[["x", "y"]], -df.z, groups=2 * df.x)
    points, _, groups = dask.compute(*rows.arrays)
    assert rows.names == ["X", "y", "groups"]
    assert_allclose(groups, 2 * points[:, 0])


def test_outliers_pair_and_warn_that_their_order_is_not_repeatable(frame):
    fitted = model(loss="tukey").fit(TABLE[["x", "y"]], TABLE.z + 1e-3 * np.sin(TABLE.index**2))
    df = frame.set_index("line")
    with pytest.warns(UserWarning, match="another order each time"):
        assert not fitted.find_outliers(df[["x", "y"]], df.z + 0).compute().any()


@pytest.mark.parametrize("method", ["disk", "tasks"])
def test_arrays_must_share_their_shuffle(frame, method):
    df = frame.set_index("line", shuffle_method=method)
    for y in (df.z.values, TABLE.z.to_numpy()):
        with pytest.raises(ValueError, match="do not share the shuffle"):
            model().fit(df[["x", "y"]].values, y)
    table, kept = df.values, df.persist()
    assert_plane(model().fit(table[:, :2], table[:, 2]))
    assert_plane(model().fit(kept[["x", "y"]].values, kept.z.values))


def test_shuffles_and_rechunking_on_a_cluster():
    with LocalCluster(n_workers=1, threads_per_worker=2, **LOCAL) as cluster, Client(cluster):
        df = dd.from_pandas(TABLE, npartitions=3).shuffle("line")
        assert_plane(model().fit(df[["x", "y"]], df.z + 0))
        with pytest.raises(ValueError, match="do not share the shuffle"):
            model().fit(df[["x", "y"]].values, df.z.values)
        rechunked = da.from_array(X, (600, 1)).rechunk((200, 2), method="p2p")
        assert_plane(model().fit(rechunked, TABLE.z.to_numpy()))


def test_labels_in_another_order_are_pointed_out():
    with pytest.warns(UserWarning, match="paired by position"):
        model().fit(TABLE[["x", "y"]], TABLE.z.sort_values())


def test_a_cluster_that_scales_from_zero(monkeypatch):
    monkeypatch.setattr(shipping, "EMBEDDED_BYTES", 5000)
    monkeypatch.setattr(holding, "SPREAD_ROWS", 1)
    with LocalCluster(n_workers=0, **LOCAL) as cluster, Client(cluster, timeout=5):
        assert_plane(model().fit(X, TABLE.z))
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=50)
        assert_plane(model().fit(X, da.from_array(TABLE.z.to_numpy(), 300)))


def test_an_asynchronous_client_is_left_alone(monkeypatch):
    monkeypatch.setattr(holding, "SPREAD_ROWS", 1)

    async def fit():
        async with (
            LocalCluster(n_workers=1, asynchronous=True, **LOCAL) as cluster,
            Client(cluster, asynchronous=True),
        ):
            return model().fit(X, TABLE.z)

    assert_plane(asyncio.run(fit()))
