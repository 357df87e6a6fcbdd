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


if __name__ == "__main__":
    main(Path(sys.argv[1]))
