"""Error and time of the three estimators, with their defaults, on each kind of input.

python benchmarks/choose_estimator.py [--n-jobs N] [--cpu-time]
"""

import argparse
import time

import common
import numpy as np
import xarray as xr
from matplotlib import cbook

from skspline import PowellSabinQI, SibsonThomsonQI, TwoStageEBSplineRegressor

ESTIMATORS = (TwoStageEBSplineRegressor, PowellSabinQI, SibsonThomsonQI)


def franke(X):
    return common.franke(*X.T)


def nodes(x, y):
    return np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)


def scattered(X, y):
    return lambda model: model.fit(X, y)


def gridded(x, y, values):
    grid = xr.DataArray(values.reshape(len(y), len(x)), coords={"y": y, "x": x})
    as_points = scattered(nodes(x, y), values.ravel())
    return lambda model: model.fit_grid(grid) if hasattr(model, "fit_grid") else as_points(model)


def cases():
    """A name, how to fit, and points with their true values."""
    rng = np.random.default_rng(0)
    X, probes = rng.random((2, 100_000, 2))
    truth = probes, franke(probes)
    yield "Franke, 10⁴ points", scattered(X[:10_000], franke(X[:10_000])), *truth
    noisy = franke(X) + rng.normal(0, 0.05, len(X))
    yield "Franke, 10⁵ points, noise 0.05", scattered(X, noisy), *truth
    axis = np.linspace(0, 1, 257)
    yield "Franke, 257² grid", gridded(axis, axis, franke(nodes(axis, axis))), *truth
    noisy = franke(nodes(axis, axis)) + rng.normal(0, 0.05, 257**2)
    yield "Franke, 257² grid, noise 0.05", gridded(axis, axis, noisy), *truth
    yield "Franke, as a function", lambda model: model.fit_function(franke, (0, 1, 0, 1)), *truth

    heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"][:343].astype(float)
    y, x = (np.arange(count, dtype=float) for count in heights.shape)
    X, values = nodes(x, y), heights.ravel()
    kept = rng.random(len(X)) < 0.15
    yield "Terrain, 15% of its nodes", scattered(X[kept], values[kept]), X[~kept], values[~kept]
    held = (X % 2).any(axis=1)
    fit = gridded(x[::2], y[::2], heights[::2, ::2])
    yield "Terrain, every second row and column", fit, X[held], values[held]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine")
    options = parser.parse_args()
    clock = time.process_time if options.cpu_time else time.perf_counter

    def timed(task, *arguments):
        start = clock()
        task(*arguments)
        return clock() - start

    print("| RMSE, and time to fit |", *(f"`{e.__name__}` |" for e in ESTIMATORS))
    print("|---" * 4 + "|")
    for number, (name, fit, X, y) in enumerate(cases()):
        models = [estimator(n_jobs=options.n_jobs) for estimator in ESTIMATORS]
        cells = []
        for model in models:
            seconds = timed(fit, model)
            # A first run may include loading or compiling, and a short one is easily disturbed.
            for _ in range(3 if seconds < 1 else not number):
                seconds = min(seconds, timed(fit, model))
            error = np.sqrt(np.mean((model.predict(X) - y) ** 2))
            cells.append(f"{error:.2f}" if error > 1 else f"{error:.1e}")
            cells[-1] += f", {seconds:.1f} s |" if seconds > 1 else f", {1e3 * seconds:.0f} ms |"
        print(f"| {name} |", *cells, flush=True)
    points = np.random.default_rng(1).uniform(X.min(axis=0), X.max(axis=0), (1_000_000, 2))
    times = (min(timed(model.predict, points) for _ in range(3)) for model in models)
    print("| Predicting 10⁶ points from the last fit |", *(f"{1e3 * t:.0f} ms |" for t in times))


if __name__ == "__main__":
    main()
