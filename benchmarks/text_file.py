"""From a text file to a netCDF grid: the skspline command against GMT, start-up included.

Usage: python benchmarks/text_file.py [--rows 10000000] [--cells 256] [--repeats 3]
"""

import argparse
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import xarray as xr
from common import franke

NOISE = 0.05


def write_points(path, rows):
    """Noisy samples of Franke's function, separated by spaces, with six decimals."""
    rng = np.random.default_rng(0)
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=" ")
    with path.open("wb") as file:
        for start in range(0, rows, 10**6):
            x, y = rng.random((2, min(10**6, rows - start))).round(6)
            z = (franke(x, y) + rng.normal(0, NOISE, len(x))).round(6)
            pyarrow.csv.write_csv(pa.table({"x": x, "y": y, "z": z}), file, options)


def commands(cells):
    step = 1 / cells
    ours = (
        f"{shlex.quote(sys.executable)} -m skspline grid points.xyz out.nc --quiet "
        f"--region 0/1/0/1 --resolution {step}"
    )
    fixed = f"--spacing {step} --smoothing 100 --tension 0 --no-anisotropy"
    runs = {
        "`skspline grid`, defaults": ours,
        "`skspline grid`, fixed parameters": f"{ours} {fixed}",
    }
    if shutil.which("gmt"):
        grid = f"-R0/1/0/1 -I{step}"
        gmt = f"gmt blockmean points.xyz {grid} | gmt surface {grid} -T0.25 -Gout.nc"
        return {r"`gmt blockmean \| gmt surface -T0.25`": gmt} | runs
    print("GMT is not installed, so it is left out.", file=sys.stderr)
    return runs


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=lambda text: int(float(text)), default=10**7)
    parser.add_argument("--cells", type=int, default=256)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_points(folder / "points.xyz", args.rows)
        size = (folder / "points.xyz").stat().st_size
        print(f"{args.rows:,} rows ({size / 1e6:.0f} MB) to {args.cells}² cells; ", end="")
        print(f"the best of {args.repeats} runs, each a new process.\n")
        print("| command | seconds | RMSE against the true function |\n|---|---|---|")
        for label, command in commands(args.cells).items():
            seconds = []
            for _ in range(args.repeats):
                (folder / "out.nc").unlink(missing_ok=True)
                start = time.perf_counter()
                subprocess.run(command, shell=True, check=True, cwd=folder)
                seconds.append(time.perf_counter() - start)
            grid = xr.load_dataset(folder / "out.nc")
            error = np.sqrt(np.mean((grid.z - franke(grid.x, grid.y)).values ** 2))
            print(f"| {label} | {min(seconds):.1f} | {error:.2g} |", flush=True)


if __name__ == "__main__":
    main()
