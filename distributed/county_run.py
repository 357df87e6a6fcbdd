"""Grid folders of LAZ tiles on two workers of 1 GB each, and show how the graph grows.

Usage: python distributed/county_run.py TILES [TILES ...] [--kill RASTER]

`skspline` and GNU `time` must be on the PATH. benchmarks/county.py makes such tiles, and the
raster of a run without a cluster.
"""

import argparse
import contextlib
import os
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import rasterio
from common import cluster

# Enough that the killed worker takes finished work with it. 16 km² have more.
SECTORS_BEFORE_KILL = 30


def counts(dask_scheduler):
    """The tasks that the scheduler knows now, and the solved sectors among them."""
    tasks = dask_scheduler.tasks.values()
    return len(tasks), sum(t.prefix.name == "solve-sector" and t.state == "memory" for t in tasks)


def run(tiles, output, kill):
    command = ["time", "-o", f"{output}.peak", "-f", "%M", "skspline", "grid", tiles, output]
    command += ["--classes", "2", "--resolution", "1", "--quiet"]
    with cluster(2, "1GB") as client:
        start, worker, most_tasks, seen, is_killed = time.perf_counter(), 0, 0, set(), False
        with subprocess.Popen([*command, "--scheduler", client.scheduler.address]) as job:
            while job.poll() is None:
                time.sleep(0.25)
                pids = [nanny.pid for nanny in client.cluster.workers.values() if nanny.pid]
                seen.update(pids)
                with contextlib.suppress(psutil.NoSuchProcess):
                    worker = max(worker, *(psutil.Process(pid).memory_info().rss for pid in pids))
                n_tasks, n_solved = client.run_on_scheduler(counts)
                most_tasks = max(most_tasks, n_tasks)
                if kill and not is_killed and n_solved >= SECTORS_BEFORE_KILL:
                    os.kill(pids[0], signal.SIGKILL)
                    is_killed = True
        all_tasks = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    # A worker that was restarted for its memory would make the peak meaningless.
    assert job.returncode == 0 and len(seen) == 2 + kill
    seconds, peak = time.perf_counter() - start, int(Path(f"{output}.peak").read_text()) / 1e3
    with rasterio.open(output) as raster:
        name = f"{raster.width * raster.height / 1e6:.0f} km²{', a worker killed' * kill}"
    memory = f"{peak:.0f} MB | {worker / 1e6:.0f} MB"
    print(f"| {name} | {seconds:.0f} s | {memory} | {most_tasks:,} | {all_tasks:,} |", flush=True)


def largest_difference(first, second):
    with rasterio.open(first) as one, rasterio.open(second) as other:
        windows = (window for _, window in one.block_windows(1))
        return np.max([abs(one.read(window=w) - other.read(window=w)).max() for w in windows])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tiles", nargs="+")
    parser.add_argument(
        "--kill", metavar="RASTER", help="kill a worker in the last run, and compare with this"
    )
    args = parser.parse_args()
    print("| run | time | client | largest worker | most tasks at once | tasks in all |")
    print("|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "dem.tif")
        for number, tiles in enumerate(args.tiles, 1):
            run(tiles, output, kill=bool(args.kill) and number == len(args.tiles))
        if args.kill:
            print(f"\nThe rasters differ by at most {largest_difference(args.kill, output):.1e}.")
