"""The job as users run it: a LAZ tile to a raster with defaults, beside laspy and GMT.

Usage: python benchmarks/default_job.py DATA_FOLDER

The folder holds terrain.py, which makes the tile and times both sides. `skspline`, `gmt` and GNU
`time` must be on the PATH.
"""

import runpy
import sys
import tempfile
from functools import partial
from pathlib import Path

import laspy
import numpy as np
from common import best_time, row, table


def main(data):
    terrain = runpy.run_path(str(data / "terrain.py"))
    with tempfile.TemporaryDirectory() as folder:
        rng, tile = np.random.default_rng(0), Path(folder, "tile.laz")
        terrain["write_tile"](tile, terrain["ground"](rng), rng)
        floor = best_time(partial(laspy.read, tile))[0]
    table(
        f"10⁷ returns on a square kilometre. Decoding alone takes {floor:.1f} s.",
        *("raster", "laspy + GMT", "its memory", "its RMSE"),
        *("skspline", "its memory", "its RMSE", "speed-up"),
    )
    for resolution in (1, 0.5):
        ours, peer = terrain["race"](resolution)
        figures = (
            (f"{r.seconds:.1f} s", f"{r.megabytes:,.0f} MB", f"{r.rmse:.3f}") for r in (peer, ours)
        )
        row(
            f"{resolution} m", *next(figures), *next(figures), f"{peer.seconds / ours.seconds:.2f}×"
        )
    growth(terrain)


def growth(terrain):
    table("The same ground flown once and ten times, to 1 m.", "returns", "time", "memory", "RMSE")
    rng = np.random.default_rng(0)
    surface = terrain["ground"](rng)
    with tempfile.TemporaryDirectory() as folder:
        for flight in range(10):
            terrain["write_tile"](Path(folder, f"{flight}.laz"), surface, rng)
        for count, files in (("10⁷", "0.laz"), ("10⁸", "*.laz")):
            command = f"skspline grid {files} out.nc --resolution 1 --quiet"
            run = terrain["run"](command, Path(folder), surface)
            row(count, f"{run.seconds:.1f} s", f"{run.megabytes:,.0f} MB", f"{run.rmse:.3f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
