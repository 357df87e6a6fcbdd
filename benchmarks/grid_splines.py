"""Time the quasi-interpolants against SciPy's RectBivariateSpline on a 2049 x 2049 grid.

python benchmarks/grid_splines.py [--n-jobs N] [--cpu-time]
"""

import argparse
import time

import numpy as np
import xarray as xr
from scipy.interpolate import RectBivariateSpline

from skspline import PowellSabinQI, SibsonThomsonQI


def truth(x, y):
    return np.sin(40 * x) * np.cos(30 * y) + x * y


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--n-jobs", type=int, default=-1, help="threads; SciPy uses one")
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    clock = time.process_time if options.cpu_time else time.perf_counter

    def best(task):
        """The shortest time, after one run to warm up, and the result."""
        result, times = task(), []
        for _ in range(options.repeats):
            del result
            start = clock()
            result = task()
            times.append(clock() - start)
        return min(times), result

    axis, fine = np.linspace(0, 1, 2049), np.linspace(0, 1, 4096)
    # Rasters come as (y, x). SciPy is spared the transposition.
    values = truth(axis[:, None], axis)
    grid = xr.DataArray(values.T.copy(), coords={"y": axis, "x": axis})
    X = np.random.default_rng(0).random((1_000_000, 2))
    x, y = X.T.copy()

    def measure(fit, at_points, on_grid):
        fit_time, model = best(fit)
        point_time, predicted = best(lambda: at_points(model))
        times = np.array([fit_time, point_time, best(lambda: on_grid(model))[0]])
        return times, abs(predicted - truth(x, y)).max()

    peer, error = measure(
        lambda: RectBivariateSpline(axis, axis, values),
        lambda spline: spline.ev(x, y),
        lambda spline: spline(fine, fine),
    )
    print("| | fit | 10⁶ scattered points | 4096² grid | largest error |\n|---|---|---|---|---|")
    print("| `RectBivariateSpline` |", *(f"{1e3 * t:.0f} ms |" for t in peer), f"{error:.1e} |")
    for estimator in (PowellSabinQI, SibsonThomsonQI):
        times, error = measure(
            lambda estimator=estimator: estimator(n_jobs=options.n_jobs).fit_grid(grid),
            lambda model: model.predict(X),
            lambda model: model.spline_.on_grid([fine, fine], n_jobs=options.n_jobs),
        )
        cells = (f"{1e3 * t:.0f} ms ({p / t:.1f}×) |" for t, p in zip(times, peer, strict=True))
        print(f"| `{estimator.__name__}` |", *cells, f"{error:.1e} |")


if __name__ == "__main__":
    main()
