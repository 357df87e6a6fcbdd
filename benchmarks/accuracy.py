"""Held-out error and calibration of the default fit on real surveys, beside eleven peers.

Usage: python benchmarks/accuracy.py DATA_FOLDER [PART ...] [--pictures FOLDER]

The parts are peers, seams, outliers and cost. The folder holds the sets as NAME.csv.gz; peers.py
and strong_peers.py, which define the splits, the peers and the scores; and the peers' results as
peers.csv and strong_peers.csv.
"""

import argparse
import importlib
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import best_time, in_turns, rmse, row, table
from scipy.interpolate import RBFInterpolator

from skspline import TwoStageEBSplineRegressor
from skspline.plotting import SurfaceDisplay

GAPPY = ("lidar_topography", "lidar_autzen", "baja_bathymetry")
TIMED = (
    "argo_temperature",
    "lidar_autzen",
    "baja_bathymetry",
    "heaton_satellite",
    "ozone_spacetime",
    "babbitt_copper_3d",
)
# Fewer test points say little of the coverage.
LEAST_TESTED = 200


def splits(data, name):
    found = importlib.import_module("peers").splits(data / f"{name}.csv.gz")
    return {split: case for split, *case in found}


def whole(data, name):
    X, y, query, truth = next(iter(splits(data, name).values()))
    return np.vstack([X, query]), np.append(y, truth)


def geometric_mean(values):
    return f"{np.exp(np.log(values).mean()):.3f}"


def error_of(X, y, query, truth, **params):
    return rmse(TwoStageEBSplineRegressor(**params).fit(X, y).predict(query), truth)


def peers(data, pictures):
    scores = importlib.import_module("strong_peers")
    recorded = pd.concat([pd.read_csv(data / f"{name}.csv") for name in ("peers", "strong_peers")])
    table(
        "The default fit against the best peer of each case.",
        *("set", "split", "best peer", "its RMSE", "RMSE ratio", "CRPS ratio", "95% covers"),
        *("fit", "errors"),
    )
    results = []
    for (name, split), own in recorded.dropna(subset="rmse").groupby(["set", "split"]):
        X, y, query, truth = splits(data, name)[split]
        fitting, model = best_time(partial(TwoStageEBSplineRegressor().fit, X, y), 1)
        asking, (mean, std) = best_time(partial(model.predict, query, return_std=True), 1)
        best = own.iloc[own["rmse"].argmin()]
        ratios = rmse(mean, truth) / best["rmse"], scores.crps(mean, std, truth) / own["crps"].min()
        covered = scores.coverage(mean, std, truth) if len(truth) >= LEAST_TESTED else np.nan
        results.append((X.shape[1], *ratios, covered))
        row(
            *(name, split, best["peer"], f"{best['rmse']:.4g}"),
            *(f"{ratio:.3f}" for ratio in ratios),
            "" if np.isnan(covered) else f"{covered:.3f}",
            *(f"{seconds:.1f} s" for seconds in (fitting, asking)),
        )
        if pictures and X.shape[1] == 2:
            figure = SurfaceDisplay.from_estimator(model).figure_
            figure.savefig(pictures / f"{name}_{split}.png", dpi=110)

    table("In all.", "cases", "RMSE ratio", "its worst", "CRPS ratio", "95% covers")
    for ndim, own in pd.DataFrame(results, columns=["d", "rmse", "crps", "covered"]).groupby("d"):
        row(
            f"{len(own)} in {ndim}-D",
            *(geometric_mean(own["rmse"]), f"{own['rmse'].max():.3f}", geometric_mean(own["crps"])),
            f"{own['covered'].min():.3f} to {own['covered'].max():.3f}",
        )


def seams(data, _):
    table(
        "The largest distance between the tiled fit and the single solve over the bounding box, on "
        "250 cells along the longer side, as a share of the default fit's `cv_error_`.",
        *("set", "isotropic", "anisotropic"),
    )
    for name in GAPPY:
        X, y = whole(data, name)
        error, axes = (
            TwoStageEBSplineRegressor().fit(X, y).cv_error_,
            np.linspace(X.min(0), X.max(0), 400).T,
        )
        fixed = {"spacing": np.ptp(X, axis=0).max() / 250, "smoothing": 0.05, "tension": 0}
        distances = []
        for anisotropy in (False, True):
            tiled, single = (
                TwoStageEBSplineRegressor(**fixed, anisotropy=anisotropy, tile_size=size).fit(X, y)
                for size in ("auto", 1000)
            )
            distances.append(abs(tiled.spline_.on_grid(axes) - single.spline_.on_grid(axes)).max())
        row(name, *(f"{distance / error:.2g}" for distance in distances))


def outliers(data, _):
    losses = "squared", "huber", "tukey"
    table(
        "RMSE over the clean fit's, with 5% of the values off by 1 to 5 deviations of all values.",
        *("set", *losses),
    )
    for name in GAPPY[:2]:
        (X, y, *test), rng = splits(data, name)["random"], np.random.default_rng(0)
        size = rng.choice([-1, 1], len(y)) * rng.uniform(1, 5, len(y)) * y.std()
        spoilt, clean = y + size * (rng.random(len(y)) < 0.05), error_of(X, y, *test)
        row(name, *(f"{error_of(X, spoilt, *test, loss=loss) / clean:.2f}" for loss in losses))


def cost(data, _):
    table(
        "A default fit and 20,000 predictions, against `RBFInterpolator` with 60 neighbours.",
        *("set", "points", "RBF", "skspline", "ratio"),
    )
    for name in TIMED:
        cases = splits(data, name)
        X, y, *_ = cases.get("random") or cases["official"]
        rng = np.random.default_rng(0)
        X = (X - X.mean(axis=0)) / (np.ptp(X, axis=0).prod() / len(y)) ** (1 / X.shape[1])
        query = X[rng.integers(len(X), size=20_000)] + rng.normal(0, 0.5, (20_000, X.shape[1]))

        def peer(X=X, y=y, query=query):
            return RBFInterpolator(X, y, neighbors=60, kernel="linear", smoothing=1)(query)

        def ours(X=X, y=y, query=query):
            return TwoStageEBSplineRegressor().fit(X, y).predict(query)

        times = in_turns([peer, ours], 2).min(axis=1)
        row(name, f"{len(y):,}", *(f"{t:.1f} s" for t in times), f"{times[1] / times[0]:.1f}")


def main():
    parts = {part.__name__: part for part in (peers, seams, outliers, cost)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--pictures", type=Path, help="a folder for hill-shaded pictures")
    args = parser.parse_args()
    sys.path.append(str(args.data))
    for ndim in (2, 3):  # compile first
        X = np.random.default_rng(0).random((700, ndim))
        TwoStageEBSplineRegressor().fit(X, X.sum(axis=1)).predict(X, return_std=True)
    for name in args.parts:
        parts[name](args.data, args.pictures)


if __name__ == "__main__":
    main()
