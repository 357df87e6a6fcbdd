"""Counts, presence, amounts and quantiles: scores, time beside mgcv, and cost on many points.

Usage: python benchmarks/families.py DATA_FOLDER [scores] [mgcv] [large]   (default: all three)

The folder holds families/NAME.LOSS.csv.gz, with the columns x, y, value and weight, and
families_peers.csv, with the columns set, peer and score. "mgcv" needs Rscript with mgcv.
"""

import resource
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from common import best_time, franke, rmse, row, table
from scipy.special import expit, ndtri
from sklearn import metrics
from sklearn.model_selection import KFold

from skspline import TwoStageEBSplineClassifier, TwoStageEBSplineRegressor

POWERS = {"poisson": 1, "tweedie": 1.5, "gamma": 2}
MGCV_FAMILIES = {
    "poisson": "nb",
    "gamma": "Gamma(link=log)",
    "tweedie": "Tweedie(1.5, power(0))",
    "binary": "binomial",
}
LARGE = 10**7


def estimator(loss):
    if loss == "binary":
        return TwoStageEBSplineClassifier()
    if loss.startswith("q"):
        return TwoStageEBSplineRegressor(loss="quantile", quantile=int(loss[1:]) / 100)
    return TwoStageEBSplineRegressor(loss=loss)


def predicted(model, X):
    return model.predict_proba(X)[:, 1] if hasattr(model, "classes_") else model.predict(X)


def sets(folder):
    for path in sorted((folder / "families").glob("*.csv.gz")):
        name, rows = path.name.removesuffix(".csv.gz"), pd.read_csv(path)
        columns = rows[["x", "y"]].to_numpy(float), rows.value.to_numpy(), rows.weight.to_numpy()
        yield name, name.split(".")[1], *columns


def score(loss, y, weight, mean):
    """The mean deviance, log loss or pinball loss."""
    if loss == "binary":
        return metrics.log_loss(y, np.clip(mean, 1e-6, 1 - 1e-6))
    if loss in POWERS:
        mean = np.maximum(mean, 1e-9)
        return metrics.mean_tweedie_deviance(y, mean, sample_weight=weight, power=POWERS[loss])
    return metrics.mean_pinball_loss(y, mean, alpha=int(loss[1:]) / 100)


def scores(folder):
    peers, ratios = pd.read_csv(folder / "families_peers.csv").sort_values("score"), []
    table("Five random folds, with defaults", "set", "score", "best peer", "its score", "ratio")
    for name, loss, X, y, weight in sets(folder):
        mean = np.empty(len(y))
        for train, test in KFold(5, shuffle=True, random_state=0).split(X):
            mean[test] = predicted(estimator(loss).fit(X[train], y[train], weight[train]), X[test])
        ours, best = score(loss, y, weight, mean), peers[peers.set == name].iloc[0]
        ratios.append(ours / best.score)
        row(name, f"{ours:.5g}", best.peer, f"{best.score:.5g}", f"{ratios[-1]:.3f}")
    print(f"\nGeometric mean {np.exp(np.mean(np.log(ratios))):.3f}; worst {max(ratios):.3f}")


def bam_seconds(loss, X, y, weight):
    """Of the fit alone: a thin-plate spline by fast REML, with up to 300 basis functions."""
    size = min(300, len(np.unique(X, axis=0)) // 3)
    response, offset = "value", ""
    if loss == "poisson":
        response, offset = "round(value * weight)", "+ offset(log(weight))"
    fit = (
        f"bam(r ~ s(x, y, k={size}) {offset}, family={MGCV_FAMILIES[loss]}, data=d, discrete=TRUE)"
    )
    script = (
        f'suppressMessages(library(mgcv)); d = read.csv("d.csv"); d$r = with(d, {response});'
        f'cat(system.time({fit})[["elapsed"]])'
    )
    with tempfile.TemporaryDirectory() as place:
        rows = pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "value": y, "weight": weight})
        rows.to_csv(f"{place}/d.csv")
        run = subprocess.run(["Rscript", "-e", script], cwd=place, check=True, capture_output=True)
    return float(run.stdout)


def mgcv(folder):
    table("One fit of all rows", "set", "rows", "skspline", "mgcv's bam", "ratio")
    for name, loss, *data in sets(folder):
        if loss in MGCV_FAMILIES:
            ours = best_time(lambda: estimator(loss).fit(*data), 2)[0]  # noqa: B023
            theirs = bam_seconds(loss, *data)
            row(name, len(data[1]), f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours / theirs:.2f}")


def measurements(loss, level, rng):
    """Values about a smooth level, and what the fit should give."""
    mean = np.exp(level)
    if loss == "poisson":
        return rng.poisson(mean), mean
    if loss == "gamma":
        return rng.gamma(2, mean / 2), mean
    if loss == "tweedie":
        return rng.gamma(rng.poisson(np.sqrt(mean)), np.sqrt(mean)), mean
    if loss == "binary":
        return rng.random(len(level)) < expit(level), expit(level)
    above = 0.3 * ndtri(int(loss[1:]) / 100) if loss.startswith("q") else 0
    return rng.normal(level, 0.3), level + above


def large_fit(loss):
    """Seconds, the peak memory of this process in MB, and the RMSE against the truth."""
    rng = np.random.default_rng(0)
    X, y = rng.random((LARGE, 2)), np.empty(LARGE)
    for start in range(0, LARGE, 10**5):  # in parts, so that the peak is the fit's
        part = slice(start, start + 10**5)
        y[part], truth = measurements(loss, 3 * franke(*X[part].T) - 1, rng)
    estimator(loss).fit(X[:300], y[:300])  # which loads the kernels
    seconds, model = best_time(lambda: estimator(loss).fit(X, y), 1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return seconds, peak, rmse(predicted(model, X[part]), truth)


def large(_):
    columns = "loss", "time", "over least squares", "memory", "over least squares", "RMSE"
    table(f"{LARGE:,} points, with defaults, each in a process of its own", *columns)
    found = {}
    for loss in ("squared", *POWERS, "binary", "q90"):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            seconds, peak, error = found[loss] = pool.submit(large_fit, loss).result()
        slower, larger = seconds / found["squared"][0], peak / found["squared"][1]
        row(
            loss,
            f"{seconds:.1f} s",
            f"{slower:.1f}",
            f"{peak:.0f} MB",
            f"{larger:.2f}",
            f"{error:.4f}",
        )


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    parts = {part.__name__: part for part in (scores, mgcv, large)}
    for name in sys.argv[2:] or parts:
        parts[name](Path(sys.argv[1]))
