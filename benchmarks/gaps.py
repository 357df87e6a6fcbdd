"""The map where there are no points: in lakes, and in wide holes cut into real surveys.

Usage: python benchmarks/gaps.py DATA_FOLDER [--pictures FOLDER]

The data folder holds raw/Topography.laz, the sets, and holes.py, which cuts the holes and scores
the peers in them. `gmt` must be on the PATH.
"""

import argparse
import importlib
import sys
from pathlib import Path

import laspy
import numpy as np
from common import rmse, row, table

from skspline import TwoStageEBSplineRegressor
from skspline.plotting import SurfaceDisplay

HOLED = ("lidar_topography", "lidar_autzen", "america_rainfall", "argo_temperature")
GROUND, WATER = 2, 9


def lakes(data, pictures):
    tile = laspy.read(data / "raw" / "Topography.laz")
    ground, water = (tile.xyz[tile.classification == number] for number in (GROUND, WATER))
    table(
        "A fit to the ground returns, at the returns from the water.",
        *("`adaptive`", "deepest under the water", "RMSE", "95% covers"),
    )
    for adaptive in ("auto", False):
        model = TwoStageEBSplineRegressor(adaptive=adaptive).fit(ground[:, :2], ground[:, 2])
        height, std = model.predict(water[:, :2], return_std=True)
        miss = height - water[:, 2]
        covered = np.mean(abs(miss) < 1.96 * std)
        row(adaptive, f"{-miss.min():.2f} m", f"{rmse(miss, 0):.2f} m", f"{covered:.2f}")
        if pictures:
            SurfaceDisplay.from_estimator(model).figure_.savefig(pictures / f"lakes_{adaptive}.png")


def holes(data):
    score, ratios = importlib.import_module("holes").score, []
    table("In holes of 300 points.", "set", "RMSE over the best peer's", "95% covers")
    for name in HOLED:
        found = score(data / f"{name}.csv.gz")
        ratios.append(found.rmse / found.best_peer)
        row(name, f"{ratios[-1]:.3f}", f"{found.coverage:.2f}")
    row("geometric mean", f"{np.exp(np.log(ratios).mean()):.3f}", "")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--pictures", type=Path, help="a folder for hill-shaded pictures")
    args = parser.parse_args()
    sys.path.append(str(args.data))
    lakes(args.data, args.pictures)
    holes(args.data)


if __name__ == "__main__":
    main()
