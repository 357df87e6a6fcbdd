"""Held-out error of the default fit on real surveys, beside the peers.

Usage: python benchmarks/accuracy.py DATA_FOLDER [--seed N] [--recorded-peers] [--pictures FOLDER]

The folder holds the sets as NAME.csv.gz, and peers.py, which defines the splits and the peers.
"""

import argparse
import runpy
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import best_time, rmse, row, table

from skspline import TwoStageEBSplineRegressor
from skspline.plotting import SurfaceDisplay

SETS = ("sic97", "lidar_topography", "lidar_autzen", "baja_bathymetry", "heaton_satellite")
SETS_3D = ("babbitt_copper_3d",)


def peer_errors(peers, X, y, query, truth):
    spacing = (np.ptp(X, axis=0).prod() / len(y)) ** (1 / X.shape[1])
    X, query = (X - X.mean(axis=0)) / spacing, (query - X.mean(axis=0)) / spacing
    errors = {}
    for name, peer in peers.items():
        if X.shape[1] == 2 or not name.startswith("GMT"):
            try:
                errors[name] = rmse(peer(X, y, query), truth)
            except np.linalg.LinAlgError:
                errors[name] = np.nan
    return pd.Series(errors)


def error_of(X, y, query, truth, **params):
    return rmse(TwoStageEBSplineRegressor(**params).fit(X, y).predict(query), truth)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--recorded-peers", action="store_true", help="read seed 0 from peers.csv")
    parser.add_argument("--pictures", type=Path, help="a folder for hill-shaded pictures")
    args = parser.parse_args()
    if args.recorded_peers and args.seed:
        parser.error("peers.csv holds seed 0 only")
    reference = runpy.run_path(str(args.data / "peers.py"))
    recorded = pd.read_csv(args.data / "peers.csv", index_col=[0, 1, 2])["rmse"].sort_index()
    TwoStageEBSplineRegressor().fit(np.random.default_rng(0).random((50, 2)), np.arange(50))

    table("The default fit.", "set", "split", "best peer", "its RMSE", "ours", "ratio", "time")
    ratios, cases = [], {}
    for name in SETS + SETS_3D:
        for split, *case in reference["splits"](args.data / f"{name}.csv.gz", args.seed):
            X, y, query, truth = cases[name, split] = case
            seconds, model = best_time(partial(TwoStageEBSplineRegressor().fit, X, y), 1)
            peers = (
                recorded[name, split]
                if args.recorded_peers
                else peer_errors(reference["PEERS"], *case)
            )
            ours, best = rmse(model.predict(query), truth), peers.min()
            row(
                name,
                split,
                peers.idxmin(),
                f"{best:.4g}",
                f"{ours:.4g}",
                f"{ours / best:.3f}",
                f"{seconds:.1f} s",
            )
            ratios += [ours / best] * (name in SETS)
            if args.pictures and name in SETS:
                figure = SurfaceDisplay.from_estimator(model).figure_
                figure.savefig(args.pictures / f"{name}_{split}.png", dpi=110)
    print(f"\nGeometric mean of the 2-D ratios: {np.exp(np.log(ratios).mean()):.3f}")

    table(
        "Tiles against one solve, on 200 cells along the longer side.", "set", "split", "RMSE ratio"
    )
    for (name, split), case in cases.items():
        if name in SETS[1:4]:
            fixed = {"smoothing": 0.03, "tension": 0, "anisotropy": False}
            error = partial(error_of, *case, spacing=np.ptp(case[0], axis=0).max() / 200, **fixed)
            row(name, split, f"{error() / error(tile_size=200):.4f}")

    table(
        "RMSE over the clean fit's, with 5% of the values off by 1 to 5 deviations of all values.",
        "set",
        "squared",
        "huber",
        "tukey",
    )
    for name in SETS[1:3]:
        X, y, *test = cases[name, "random"]
        rng = np.random.default_rng(args.seed)
        size = rng.choice([-1, 1], len(y)) * rng.uniform(1, 5, len(y)) * y.std()
        spoilt, clean = y + size * (rng.random(len(y)) < 0.05), error_of(X, y, *test)
        losses = "squared", "huber", "tukey"
        row(name, *(f"{error_of(X, spoilt, *test, loss=loss) / clean:.2f}" for loss in losses))


if __name__ == "__main__":
    main()
