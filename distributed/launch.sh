#!/usr/bin/env bash
# A scheduler and two workers on loopback, and one fit on them.
# Usage: distributed/launch.sh [PORT]
# On a real cluster, run the same commands on separate machines; see docs/dask.md.
set -euo pipefail
port=${1:-8786}
address=tcp://127.0.0.1:$port
trap 'kill $(jobs -p) 2>/dev/null; wait' EXIT

dask scheduler --host 127.0.0.1 --port "$port" --dashboard-address 127.0.0.1:0 &
dask worker "$address" --host 127.0.0.1 --nworkers 2 --nthreads 1 --memory-limit 3GB &

python - "$address" <<'PYTHON'
import sys

import dask.array as da
from distributed import Client

from skspline import TwoStageEBSplineRegressor

with Client(sys.argv[1]) as client:
    client.wait_for_workers(2, timeout=60)
    rng = da.random.default_rng(0)
    X = rng.random((20_000_000, 2), chunks=(2_000_000, 2))
    y = da.sin(6 * X[:, 0]) * X[:, 1] + rng.normal(0, 0.1, len(X), chunks=2_000_000)
    model = TwoStageEBSplineRegressor(verbose=1).fit(X, y)
    print(f"spacing {model.spacing_}, held-out error {model.cv_error_:.4f}, R² {model.score(X, y):.4f}")
PYTHON
