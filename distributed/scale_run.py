"""Fit clouds far larger than memory on two worker processes of 3 GB each.

Usage: python distributed/scale_run.py [billion] [parquet] [speedup] [--scale 0.1]
"""

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import xarray as xr
from common import FIXED, cluster, error_of, lazy_cloud, peak_memory, truth

from skspline import TwoStageEBSplineRegressor


def timed_fit(cells, X, y, **params):
    start = time.perf_counter()
    model = TwoStageEBSplineRegressor(1 / cells if cells else "auto", **params).fit(X, y)
    return model, time.perf_counter() - start


def warm_up():
    timed_fit(256, *lazy_cloud(1_000_000, 250_000), **FIXED)


def report(label, n_points, seconds, error, peaks):
    print(
        f"| {label} | {seconds:.1f} s | {n_points / seconds / 1e6:.1f} | {error:.1e} "
        f"| {peaks['worker']:.2f} GB | {peaks['client']:.2f} GB |",
        flush=True,
    )


def header():
    print("\n| run | time | million points a second | RMSE | peak worker | peak client |")
    print("|---|---|---|---|---|---|")


def billion(scale):
    header()
    for n_points, cells in ((10**8, 256), (10**9, 256), (10**8, None)):
        n_points = int(n_points * scale)
        with cluster(2) as client:
            warm_up()
            with peak_memory(client) as peaks:
                model, seconds = timed_fit(cells, *lazy_cloud(n_points), **FIXED if cells else {})
        target = f"to {cells}² cells" if cells else "with automatic parameters"
        report(
            f"{n_points:.0e} generated points {target}", n_points, seconds, error_of(model), peaks
        )


def parquet(scale):
    n_points, cells = int(10**8 * scale), int(4096 * scale**0.5)
    header()
    with tempfile.TemporaryDirectory() as folder:
        X, y = lazy_cloud(n_points, 2_000_000)
        table = dd.from_dask_array(X, columns=["x", "y"]).assign(z=dd.from_dask_array(y))
        with cluster(2):
            table.to_parquet(Path(folder, "points"), write_index=False)
        with cluster(2) as client:
            warm_up()
            table = dd.read_parquet(Path(folder, "points"))
            with peak_memory(client) as peaks:
                model, seconds = timed_fit(cells, table[["x", "y"]], table["z"], **FIXED)
            label = f"{n_points:.0e} points from Parquet to {cells}² cells"
            report(label, n_points, seconds, error_of(model), peaks)

            nodes, store = 4 * cells, Path(folder, "grid.zarr")
            with peak_memory(client) as peaks:
                start = time.perf_counter()
                grid = model.to_xarray(1 / nodes, (0, 1, 0, 1), chunks=2048, registration="cell")
                grid.to_zarr(store, consolidated=False)
                seconds = time.perf_counter() - start
            written = xr.open_zarr(store, consolidated=False)["z"]
            assert written.shape == (nodes, nodes)
            some = written[::61, ::61].compute().to_dataframe().reset_index()
            error = np.sqrt(np.mean((some["z"] - truth(some[["x", "y"]].to_numpy())) ** 2))
            report(f"its {nodes}² grid to Zarr", nodes**2, seconds, error, peaks)


def speedup(scale):
    X, y = lazy_cloud(int(10**8 * scale))
    settings = {
        "2 threads": partial(dask.config.set, scheduler="threads", num_workers=2),
        "1 worker": partial(cluster, 1),
        "2 workers": partial(cluster, 2),
    }
    times = {name: [] for name in settings}
    # In turns, so that a slow spell of the machine falls on all alike.
    for name in list(settings) * 3:
        with settings[name]():
            warm_up()
            times[name] += [timed_fit(256, X, y, **FIXED)[1] for _ in range(3)]
    print(f"\n| {len(y):.0e} points to 256² cells | median of 9 | range | against 2 workers |")
    print("|---|---|---|---|")
    for name, own in times.items():
        ratio = np.median(own) / np.median(times["2 workers"])
        print(
            f"| {name} | {np.median(own):.1f} s | {min(own):.1f} to {max(own):.1f} s "
            f"| {ratio:.2f} |"
        )


if __name__ == "__main__":
    runs = {run.__name__: run for run in (billion, parquet, speedup)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="*", help=f"any of {', '.join(runs)}; all by default")
    parser.add_argument("--scale", type=float, default=1.0, help="share of the full point counts")
    arguments = parser.parse_args()
    for name in arguments.runs or runs:
        runs[name](arguments.scale)
