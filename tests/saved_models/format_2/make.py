"""Write the files of format 2 that test_persistence.py loads, and what they predict.

They stand for files that users already have. If they stop loading, mend the loader.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

import skspline
from skspline import PowellSabinQI, SibsonThomsonQI, TwoStageEBSplineRegressor

folder = Path(__file__).parent
rng = np.random.default_rng(0)
u, v, height, noise = rng.random((4, 88))
z = np.sin(3 * u) * v + 0.1 * noise
fixed = {"smoothing": 0.05, "tension": 0.1, "anisotropy": False}
plane = pd.DataFrame({"east": u, "north": v})
day = pd.Timestamp("2020-01-01") + pd.to_timedelta((100 * u).round(), "D")
fault = shapely.LineString([(0.4, -1), (0.6, 2)])
cases = {
    "fault_and_bounds": (
        TwoStageEBSplineRegressor(0.25, faults=fault, bounds=(0.1, None), **fixed),
        plane,
        z + (u > 0.5),
    ),
    "lattice_with_bounds": (SibsonThomsonQI(0.25, bounds=(0.1, 0.8), **fixed), plane, z),
    "covariate": (
        PowellSabinQI(0.25, covariates=["height"], **fixed),
        plane.assign(height=height)[["east", "height", "north"]],
        z - 2 * height,
    ),
    "dates_and_outputs_apart": (
        TwoStageEBSplineRegressor("20D", **fixed),
        pd.DataFrame({"day": day}),
        np.column_stack([z, np.where(v < 0.8, u + 0.1 * noise, np.nan)]),
    ),
    "globe": (
        TwoStageEBSplineRegressor(60, crs="EPSG:4326", **fixed),
        pd.DataFrame({"lon": 360 * u - 180, "lat": 176 * v - 88}),
        z,
    ),
}
expected = {}
for name, (model, X, y) in cases.items():
    skspline.save(model.fit(X[:80], y[:80]), folder / f"{name}.skspline")
    mean, std = model.predict(X[80:], return_std=True)
    points = X[80:].to_dict("list")
    expected[name] = {"points": points, "mean": mean.tolist(), "std": std.tolist()}
(folder / "expected.json").write_text(json.dumps(expected, default=str) + "\n")
