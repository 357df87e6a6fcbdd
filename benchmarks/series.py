"""A year of daily maps as one series, beside a fit for each day.

Run as ``python benchmarks/series.py [DATA_FOLDER]``. With the folder it also maps the 89 days of
ozone_spacetime.csv.gz. Both ways fit, and make a 100 x 100 grid with standard errors.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import row, table

from skspline import TwoStageEBSplineRegressor

NODES, STATIONS, HELD, DAYS, MISSING = 100, 70, 200, 365, 0.08


def pollution(seed):
    """Stations by days: a lasting pattern and each day's weather, on a level that skews."""
    rng = np.random.default_rng(seed)
    X = rng.random((STATIONS + HELD, 2)) * 600
    distances = np.linalg.norm(X[:, None] - X, axis=2)

    def fields(reach, count):
        scaled = np.sqrt(3) * distances / reach
        root = np.linalg.cholesky((1 + scaled) * np.exp(-scaled) + 1e-9 * np.eye(len(X)))
        return root @ rng.normal(size=(len(X), count))

    weather = np.hstack([fields(reach, 1) for reach in rng.uniform(120, 400, DAYS)])
    logs = 0.15 * fields(80, 1) + rng.uniform(0.15, 0.45, DAYS) * weather
    values = rng.lognormal(3, 0.4, DAYS) * np.exp(logs + rng.normal(0, 0.12, logs.shape))
    values[:STATIONS][rng.random((STATIONS, DAYS)) < MISSING] = np.nan
    return X, values, np.arange(len(X)) >= STATIONS


def ozone(folder):
    long = pd.read_csv(folder / "ozone_spacetime.csv.gz")
    wide = long.pivot_table("value", ["x", "y"], "z")
    held = np.random.default_rng(0).permutation(len(wide)) >= STATIONS
    return np.array(wide.index.tolist()), wide.to_numpy(), held


def mapped(X, y, held_out):
    """Seconds of the clock and of the processor, and the predictions with their errors."""
    clock, processor = time.perf_counter(), time.process_time()
    model = TwoStageEBSplineRegressor().fit(X, y)
    model.to_xarray(np.ptp(X, axis=0) / (NODES - 1), model.region_.ravel(), std=True)
    seconds = time.perf_counter() - clock, time.process_time() - processor
    return seconds, model.predict(held_out, return_std=True)


def compare(name, X, values, held):
    days = pd.date_range("2024-01-01", periods=values.shape[1])
    sites, known, truth = X[~held], values[~held], values[held]
    each = [mapped(sites[~np.isnan(y)], y[~np.isnan(y)], X[held]) for y in known.T]
    seconds, predictions = zip(*each, strict=True)
    results = {
        "a fit for each day": (np.sum(seconds, axis=0), np.moveaxis(predictions, 0, 2)),
        "one series": mapped(sites, pd.DataFrame(known, columns=days), X[held]),
    }
    for way, ((clock, processor), (mean, std)) in results.items():
        misses = abs(mean - truth)[~np.isnan(truth)]
        covered = np.mean(misses < 1.96 * std[~np.isnan(truth)])
        scores = f"{np.sqrt(np.mean(misses**2)):.3f}", f"{misses.mean():.3f}", f"{covered:.1%}"
        row(name, way, f"{clock:.1f}", f"{processor:.1f}", *scores)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    folder = parser.parse_args().folder
    X, values, held = pollution(0)
    mapped(X[held][:STATIONS], values[held, 0][:STATIONS], X)  # which loads the kernels
    columns = "seconds", "of the processor", "RMSE", "MAE", "within 95%"
    table("Daily maps, judged at held-out stations", "data", "way", *columns)
    if folder:
        compare("ozone, 89 days", *ozone(folder))
    compare(f"simulated, {DAYS} days", X, values, held)


if __name__ == "__main__":
    main()
