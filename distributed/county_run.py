"""Grid a folder of LAZ tiles on two workers of 1 GB each.

Usage: python distributed/county_run.py TILES [--kill RASTER]

`skspline` and GNU `time` must be on the PATH. benchmarks/county.py makes such tiles, and the
raster of a run without a cluster.
"""

import argparse
import contextlib
import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import rasterio
from common import cluster


def stages(dask_scheduler):
    """The number of tasks, and the names of those that are running."""
    tasks = dask_scheduler.tasks.values()
    return len(tasks), {task.prefix.name for task in tasks if task.state == "processing"}


def run(tiles, output, kill):
    command = ["time", "-o", f"{output}.peak", "-f", "%M", "skspline", "grid", tiles, output]
    command += ["--classes", "2", "--resolution", "1", "--quiet"]
    with cluster(2, "1GB") as client:
        start, worker, most_tasks, solving_since = time.perf_counter(), 0, 0, np.inf
        with subprocess.Popen([*command, "--scheduler", client.scheduler.address]) as job:
            while job.poll() is None:
                time.sleep(0.25)
                pids = [nanny.pid for nanny in client.cluster.workers.values() if nanny.pid]
                with contextlib.suppress(psutil.NoSuchProcess):
                    worker = max(worker, *(psutil.Process(pid).memory_info().rss for pid in pids))
                count, running = client.run_on_scheduler(stages)
                most_tasks = max(most_tasks, count)
                if any("solve-sector" in name for name in running):
                    solving_since = min(solving_since, time.perf_counter())
                if kill and time.perf_counter() > solving_since + 5:
                    os.kill(pids[0], 9)
                    kill = False
        assert job.returncode == 0 and not kill
    seconds, peak = time.perf_counter() - start, int(Path(f"{output}.peak").read_text()) / 1e3
    memory = f"{peak:.0f} MB | {worker / 1e6:.0f} MB"
    print(f"| {Path(tiles).name} | {seconds:.0f} s | {memory} | {most_tasks:,} |", flush=True)


def largest_difference(first, second):
    with rasterio.open(first) as one, rasterio.open(second) as other:
        windows = (window for _, window in one.block_windows(1))
        return max(abs(one.read(window=w) - other.read(window=w)).max() for w in windows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tiles")
    parser.add_argument("--kill", metavar="RASTER", help="kill a worker, and compare with this")
    args = parser.parse_args()
    print("| run | time | client | largest worker | most tasks at once |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        run(args.tiles, output := Path(folder, "dem.tif"), kill=bool(args.kill))
        if args.kill:
            print(f"\nThe rasters differ by at most {largest_difference(args.kill, output):.1e}.")
