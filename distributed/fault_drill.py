"""Kill a worker, feed a NaN and interrupt a fit, on a cluster that this script starts.

Usage: python distributed/fault_drill.py [N_POINTS]
"""

import _thread
import os
import sys
import threading
import time
from contextlib import contextmanager

import numpy as np
import psutil
from common import FIXED, cluster, lazy_cloud

from skspline import TwoStageEBSplineRegressor


def task_names(dask_scheduler, states=None):
    tasks = dask_scheduler.tasks.values()
    return [task.prefix.name for task in tasks if states is None or task.state in states]


@contextmanager
def once_running(client, stage, action):
    """Do ``action`` as soon as a task of this stage has been sent to a worker."""
    over, acted = threading.Event(), []

    def watch():
        while not over.wait(0.005):
            names = client.run_on_scheduler(task_names, states=["processing"])
            if any(stage in name for name in names):
                acted.append(True)
                return action()

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield
    finally:
        over.set()
        watcher.join()
    assert acted, f"the fit ended before {stage} was seen"


def require_empty(client):
    deadline = time.monotonic() + 30
    while left := client.run_on_scheduler(task_names):
        assert time.monotonic() < deadline, f"left on the cluster: {set(left)}"
        time.sleep(0.1)


def coefficients(model):
    return model.spline_.state()["values"]


def kill_a_worker(client, cells, X, y):
    model = TwoStageEBSplineRegressor(1 / cells, **FIXED)
    expected = coefficients(model.fit(X, y))
    for stage in ("sum-cells", "add-cells", "solve-tiles"):
        client.wait_for_workers(2, timeout=60)
        victim = psutil.Process(min(client.run(os.getpid).values()))
        with once_running(client, stage, victim.kill):
            model.fit(X, y)
        difference = abs(coefficients(model) - expected).max()
        assert difference < 1e-9
        print(f"{cells}² cells, killed during {stage}: coefficients differ by {difference:.1e}")


def feed_a_nan(client, X, y):
    y = y.copy()
    y[y.chunks[0][0] * 3 + 7] = np.nan
    try:
        TwoStageEBSplineRegressor(1 / 256, **FIXED).fit(X, y)
    except ValueError as error:
        assert "partition 3" in str(error)
        require_empty(client)
        print(f"NaN: {error} Nothing is left on the cluster.")
    else:
        raise AssertionError("the NaN went unnoticed")


def interrupt(client, cells, X, y):
    for stage in ("sum-cells", "solve-tiles"):
        try:
            with once_running(client, stage, _thread.interrupt_main):
                TwoStageEBSplineRegressor(1 / cells, **FIXED).fit(X, y)
        except KeyboardInterrupt:
            require_empty(client)
            print(f"Ctrl-C during {stage}: nothing is left on the cluster.")
        else:
            raise AssertionError("the interrupt went unnoticed")


if __name__ == "__main__":
    n_points = int(float(sys.argv[1])) if len(sys.argv) > 1 else 20_000_000
    X, y = lazy_cloud(n_points, n_points // 20)
    with cluster(2) as client:
        kill_a_worker(client, 256, X, y)  # sums merged in a tree
    with cluster(2) as client:
        kill_a_worker(client, 1024, X, y)  # points shuffled
        client.wait_for_workers(2, timeout=60)
        feed_a_nan(client, X, y)
        interrupt(client, 1024, X, y)
