"""Speed and memory with fixed parameters, beside the peers.

Usage: python benchmarks/speed.py [gmt] [predict] [peers] [scaling] [automatic] [start] [vectors]
"""

import os
import re
import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from common import best_time, franke, in_turns, rmse, row, table
from scipy import interpolate, ndimage

from skspline import TwoStageEBSplineRegressor

NOISE = 0.05
QUERY = np.random.default_rng(1).uniform(0.01, 0.99, (20_000, 3))


def truth(X):
    return franke(*X.T[:2]) * (np.cos(2 * X[:, 2]) if X.shape[1] == 3 else 1)


def cloud(n_points, ndim=2):
    rng = np.random.default_rng(0)
    X = rng.random((n_points, ndim))
    return X, truth(X) + rng.normal(0, NOISE, n_points)


def fit(X, y, cells, smoothing=10.0):
    model = TwoStageEBSplineRegressor(1 / cells, smoothing=smoothing, tension=0, anisotropy=False)
    return model.fit(X, y)


def error(predict, ndim=2):
    query = QUERY[:, :ndim]
    return f"{rmse(predict(query), truth(query)):.2g}"


def peak_bytes(task):
    """The most memory that NumPy held at once; the kernels add only small scratch arrays."""
    tracemalloc.start()
    task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def gmt():
    X, y = cloud(10**7)
    floor = best_time(lambda: (X.sum(), y.sum()))[0]
    table(
        f"10⁷ points. Reading them once takes {floor:.3f} s.",
        *("cells", "GMT", "its RMSE", "skspline", "its RMSE", "speed-up", "extra memory / input"),
    )
    with tempfile.TemporaryDirectory() as folder:
        np.c_[X, y].tofile(Path(folder, "points.bin"))
        for cells in (256, 1024):
            grid = f"-R0/1/0/1 -I{1 / cells} -bi3d"
            command = f"gmt blockmean points.bin {grid} -bo3d | gmt surface {grid} -T0.25 -Gout.nc"
            run = partial(subprocess.run, command, shell=True, check=True, cwd=folder)
            times = in_turns([run, partial(fit, X, y, cells)], 11)
            (peer, ours), ratios = np.median(times, axis=1), times[0] / times[1]
            nodes = xr.load_dataarray(Path(folder, "out.nc"))
            model = fit(X, y, cells)
            x, north = np.meshgrid(nodes.x, nodes.y)
            errors = (
                rmse(z, franke(x, north))
                for z in (nodes, model.spline_.on_grid([nodes.x, nodes.y]).T)
            )
            memory = peak_bytes(partial(fit, X, y, cells)) / (X.nbytes + y.nbytes)
            row(
                f"{cells}²",
                f"{peer:.2f} s",
                f"{next(errors):.2g}",
                f"{ours:.2f} s",
                f"{next(errors):.2g}",
                f"{peer / ours:.1f}× ({ratios.min():.1f} to {ratios.max():.1f})",
                f"{memory:.2f}",
            )


def errors():
    X, y = cloud(10**7)
    fixed = {"spacing": 1 / 1024, "smoothing": 10.0, "tension": 0, "anisotropy": False}
    tasks = [
        partial(TwoStageEBSplineRegressor(**fixed, uncertainty=wanted).fit, X, y)
        for wanted in (False, True)
    ]
    table("10⁷ points to 1024² cells.", "`uncertainty`", "time", "extra memory")
    for wanted, task, times in zip((False, True), tasks, in_turns(tasks, 3), strict=True):
        row(wanted, f"{np.median(times):.2f} s", f"{peak_bytes(task) / 1e6:.0f} MB")


def predict():
    X, y = cloud(4 * 10**6)
    table(
        "Nanoseconds a point, on 4 × 10⁶ scattered points.",
        "cells",
        "`map_coordinates`",
        "`predict`",
        "speed-up",
    )
    for cells in (256, 1024):
        model, indices = fit(X, y, cells), (X.T * cells).copy()
        values = np.random.default_rng(0).random((cells + 3, cells + 3))
        peer = best_time(partial(ndimage.map_coordinates, values, indices, prefilter=False))[0]
        ours = best_time(partial(model.predict, X))[0]
        row(f"{cells}²", *(f"{t / len(X) * 1e9:.0f}" for t in (peer, ours)), f"{peer / ours:.1f}×")


def peers():
    import verde

    def least_squares(X, y):
        knots = np.linspace(0, 1, 33)[1:-1]
        spline = interpolate.LSQBivariateSpline(*X.T, y, knots, knots)
        return lambda query: spline.ev(*query.T)

    def green(X, y):
        spline = verde.Spline(damping=1e-4).fit(tuple(X.T), y)
        return lambda query: spline.predict(tuple(query.T))

    def local_rbf(X, y):
        return interpolate.RBFInterpolator(X, y, neighbors=60, smoothing=0.1)

    cases = [
        ("`LSQBivariateSpline`, 32² cells", least_squares, 10**6, 2, 32),
        ("`LinearNDInterpolator`", interpolate.LinearNDInterpolator, 10**6, 2, 32),
        ("`RBFInterpolator`, 60 neighbours", local_rbf, 10**6, 2, 32),
        ("Verde `Spline`", green, 8000, 2, 16),
        ("`LinearNDInterpolator`, 3-D", interpolate.LinearNDInterpolator, 10**5, 3, 10),
        ("`RBFInterpolator`, 60 neighbours, 3-D", local_rbf, 10**6, 3, 12),
    ]
    table(
        "Fit, then predict 20,000 points.",
        "peer",
        "points",
        "time",
        "RMSE",
        "skspline's cells",
        "time",
        "RMSE",
        "speed-up",
    )
    for name, make, n_points, ndim, cells in cases:
        X, y = cloud(n_points, ndim)
        with warnings.catch_warnings(action="ignore"):
            peer, its = best_time(lambda: error(lambda q: np.nan_to_num(make(X, y)(q)), ndim), 1)  # noqa: B023
        ours, own = best_time(lambda: error(fit(X, y, cells, 0.3).predict, ndim))  # noqa: B023
        row(
            name,
            f"{n_points:,}",
            f"{peer:.1f} s",
            its,
            f"{cells}{'²³'[ndim - 2]}",
            f"{ours:.3f} s",
            own,
            f"{peer / ours:.0f}×",
        )


def scaling():
    table(
        "Ten times the points, then ten times the cells.", "points", "cells", "time", "extra memory"
    )
    for n_points, cells in ((10**6, 324), (10**7, 324), (10**8, 324), (10**7, 1024), (10**7, 3238)):
        task = partial(fit, *cloud(n_points), cells)
        row(
            f"{n_points:.0e}",
            f"{cells}²",
            f"{best_time(task, 2)[0]:.2f} s",
            f"{peak_bytes(task) / 1e6:.0f} MB",
        )
        del task


def automatic():
    table("The default fit.", "data", "time", "with its choice fixed", "ratio", "cells", "RMSE")
    for label, n_points, noise in [("noise 0.05", n, 1) for n in (100, 300, 500, 10**6, 10**7)] + [
        ("exact", 10**k, 0) for k in range(3, 8)
    ]:
        X, y = cloud(n_points)
        y = y if noise else truth(X)
        seconds, model = best_time(partial(TwoStageEBSplineRegressor().fit, X, y))
        chosen = {
            key: getattr(model, f"{key}_")
            for key in ("spacing", "smoothing", "tension", "anisotropy")
        }
        fixed = best_time(partial(TwoStageEBSplineRegressor(**chosen).fit, X, y))[0]
        cells = " × ".join(f"{1 / size:.0f}" for size in model.spacing_)
        row(
            f"{n_points:,}, {label}",
            f"{seconds:.2f} s",
            f"{fixed:.3f} s",
            f"{seconds / fixed:.1f}",
            cells,
            error(model.predict),
        )


SMALL_FIT = """
import numpy as np, skspline
X = np.random.default_rng(0).random((100, 2))
skspline.TwoStageEBSplineRegressor().fit(X, np.sin(3 * X).sum(axis=1)).predict(X)
"""


def in_new_process(code, cache, **environment):
    environment = os.environ | {"NUMBA_CACHE_DIR": cache} | environment
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, env=environment, check=True, capture_output=True, text=True
    ).stdout


HELP = "from skspline.cli import main; main(['--help'])"


def start():
    table("A new process, in five turns.", "work", "best", "worst")
    times = []
    for _ in range(5):
        with tempfile.TemporaryDirectory() as cache:
            codes = SMALL_FIT, SMALL_FIT, "import sklearn", HELP
            times.append(in_turns([partial(in_new_process, code, cache) for code in codes], 1))
    labels = (
        "import, compile, and a default fit of 100 points",
        "the same, compiled before",
        "`import sklearn`",
        "`skspline --help`",
    )
    for label, own in zip(labels, np.hstack(times), strict=True):
        row(label, f"{own.min():.2f} s", f"{own.max():.2f} s")


LISTING = """
from skspline.fitting.solver import banded
from skspline.fitting.sums import moments
from skspline.fitting.points import rows as points
from skspline.fitting.solver import stencils
from skspline.splines.tensor_product import spline as tensor
for kernel in (
    points._column_ranges, moments.add_moments, stencils._contract, stencils._residual,
    banded._cholesky, banded._substitute, tensor._evaluate,
):
    print("KERNEL", kernel.__name__, *kernel.inspect_asm().values())
"""


def vectors():
    table("Floating-point instructions in the hot kernels (x86-64).", "kernel", "vector", "scalar")
    with tempfile.TemporaryDirectory() as cache:
        for listing in in_new_process(SMALL_FIT + LISTING, cache).split("KERNEL ")[1:]:
            counts = (
                len(re.findall(rf"\bv(?:fn?madd\d+|mul|add|min|max){kind}d\b", listing))
                for kind in "ps"
            )
            row(f"`{listing.split()[0]}`", *counts)


if __name__ == "__main__":
    fit(*cloud(1000), 8).predict(QUERY[:, :2])
    parts = {
        part.__name__: part
        for part in (gmt, errors, predict, peers, scaling, automatic, start, vectors)
    }
    for name in sys.argv[1:] or parts:
        parts[name]()
