"""A project of many LiDAR tiles to one raster at 1 m, with defaults, beside PDAL.

Usage: python benchmarks/county.py DATA_FOLDER WORK_FOLDER [KILOMETRES ...] [--seed N] [--alone]

The data folder holds county.py, which makes the tiles and times both sides. The tiles stay in the
work folder. `skspline`, `pdal`, GDAL's programs and GNU `time` must be on the PATH.
"""

import argparse
import runpy
from pathlib import Path

from common import row, table


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("sides", nargs="*", type=int, default=[2, 4])
    parser.add_argument("--seed", type=int, default=0, help="of the ground")
    parser.add_argument("--alone", action="store_true", help="without PDAL")
    args = parser.parse_args()
    race = runpy.run_path(str(args.data / "county.py"))["race"]
    table(
        "The memory is that of the largest process.",
        *("area", "skspline", "its memory", "its RMSE", "PDAL", "its memory", "its RMSE"),
        *("speed-up", "RMSE ratio"),
    )
    for side in args.sides:
        runs = list(race(args.work, side, args.seed, () if args.alone else ("pdal",)).values())
        cells = [f"{side**2} km²"]
        for run in runs:
            cells += [f"{run.seconds:.1f} s", f"{run.megabytes:,.0f} MB", f"{run.rmse:.4f}"]
        for peer in runs[1:]:
            cells += [f"{peer.seconds / runs[0].seconds:.2f}×", f"{runs[0].rmse / peer.rmse:.2f}"]
        row(*cells)


if __name__ == "__main__":
    main()
