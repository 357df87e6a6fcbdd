"""What the scripts of this folder share: a test cloud, a cluster, and a memory gauge."""

import os
import threading
from contextlib import contextmanager

import dask.array as da
import numpy as np
import psutil
from distributed import Client, LocalCluster

NOISE = 0.05
FIXED = {"smoothing": 1.0, "tension": 0.0, "anisotropy": False}


def truth(X):
    x, y = X.T
    return 16 * x * (1 - x) * y * (1 - y) * (x - y * y)


def generate(block_info=None):
    info = block_info[None]
    rng = np.random.default_rng(info["chunk-location"][0])
    table = np.empty(info["chunk-shape"])
    # In pieces that fit the cache, so that making the points does not outweigh fitting them.
    for start in range(0, len(table), 4096):
        rows = rng.random(out=table[start : start + 4096])
        rows[:, 2] = truth(rows[:, :2]) + (rows[:, 2] - 0.5) * (NOISE * 12**0.5)
    return table


def lazy_cloud(n_points, partition_rows=2_500_000):
    """Unordered noisy samples of ``truth``, generated within the tasks that read them."""
    chunks = da.core.normalize_chunks((partition_rows, 3), (n_points, 3))
    table = da.map_blocks(generate, chunks=chunks, meta=np.empty((0, 3)))
    return table[:, :2], table[:, 2]


def error_of(model):
    X = np.random.default_rng(2**32).random((100_000, 2))
    return np.sqrt(np.mean((model.spline_(X) - truth(X)) ** 2))


@contextmanager
def cluster(n_workers, memory_limit="3GB"):
    """Worker processes of one thread each, on loopback."""
    options = {"threads_per_worker": 1, "memory_limit": memory_limit, "dashboard_address": None}
    with LocalCluster(n_workers=n_workers, **options) as workers, Client(workers) as client:
        yield client


@contextmanager
def peak_memory(client):
    """Yield a dict that ends with the peak resident GB of the client and of any one worker."""
    groups = {"client": [os.getpid()], "worker": list(client.run(os.getpid).values())}
    peaks, done = dict.fromkeys(groups, 0.0), threading.Event()

    def watch():
        while not done.wait(0.05):
            for name, pids in groups.items():
                sizes = (psutil.Process(pid).memory_info().rss / 1e9 for pid in pids)
                peaks[name] = max(peaks[name], *sizes)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks
    finally:
        done.set()
        watcher.join()
    # A worker that was restarted for its memory would make the peaks meaningless.
    assert sorted(client.run(os.getpid).values()) == sorted(groups["worker"])
