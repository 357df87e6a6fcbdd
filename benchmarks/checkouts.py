"""Three dear fits in this checkout and in another, such as a git worktree of an earlier commit.

Usage: python benchmarks/checkouts.py OTHER_CHECKOUT
"""

import os
import subprocess
import sys
from pathlib import Path

from common import row, table

HERE = Path(__file__).resolve().parents[1]
SETUP = """
import time
import numpy as np
from common import franke, rmse
from skspline import TwoStageEBSplineRegressor

rng = np.random.default_rng(0)
query = rng.uniform(0.01, 0.99, (20_000, 2))

def timed(n_points, noise=0, blunders=0, **parameters):
    X = rng.random((n_points, 2))
    y = franke(*X.T) + rng.normal(0, noise, n_points) + (rng.random(n_points) < blunders)
    TwoStageEBSplineRegressor(**parameters).fit(X[:300_000], y[:300_000])  # compile first
    start = time.perf_counter()
    model = TwoStageEBSplineRegressor(**parameters).fit(X, y)
    seconds = time.perf_counter() - start
    print(f"{seconds:.1f} s|{rmse(model.predict(query), franke(*query.T)):.1e}")
"""
ON_TWO_WORKERS = """
import time
from common import FIXED, cluster, error_of, lazy_cloud
from skspline import TwoStageEBSplineRegressor

with cluster(2):
    for n_points in (10**7, 10**9):  # the first compiles
        start = time.perf_counter()
        model = TwoStageEBSplineRegressor(1 / 256, **FIXED).fit(*lazy_cloud(n_points))
    print(f"{time.perf_counter() - start:.1f} s|{error_of(model):.1e}")
"""
JOBS = {
    "10⁷ exact points, with defaults": ("benchmarks", SETUP + "timed(10**7)"),
    '10⁶ points with 3% blunders, `loss="tukey", domain="hull"`': (
        "benchmarks",
        SETUP + "timed(10**6, 0.05, 0.03, loss='tukey', domain='hull')",
    ),
    "10⁹ points to 256² cells on two workers": ("distributed", ON_TWO_WORKERS),
}


def run(checkout, folder, code):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(checkout), str(HERE / folder)])}
    options = {"cwd": HERE / folder, "env": environment, "text": True}
    return subprocess.check_output([sys.executable, "-c", code], **options).strip().split("|")


if __name__ == "__main__":
    table("One run each.", "fit", "this checkout", "its RMSE", "the other", "its RMSE")
    for name, job in JOBS.items():
        row(name, *run(HERE, *job), *run(Path(sys.argv[1]).resolve(), *job))
