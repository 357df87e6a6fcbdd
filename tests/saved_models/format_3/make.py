"""Write the files of format 3 that test_persistence.py loads, and what they predict.

They stand for files that users already have. If they stop loading, mend the loader.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import skspline
from skspline import TwoStageEBSplineClassifier, TwoStageEBSplineRegressor

folder = Path(__file__).parent
rng = np.random.default_rng(0)
X, points = rng.random((150, 2)), rng.random((6, 2))
z = np.sin(3 * X[:, 0]) * X[:, 1] + 0.03 * rng.normal(size=len(X))
line, wreck = np.arange(len(X)) % 2, np.hypot(*(X - 0.5).T) < 0.17
days = pd.DataFrame(z[:, None] + [0, np.nan, 2], columns=pd.date_range("2020-01-01", periods=3))
fixed = {"spacing": 0.25, "smoothing": 0.05, "tension": 0.1, "anisotropy": False}


def regressor(**parameters):
    return TwoStageEBSplineRegressor(**fixed, **parameters)


robust = regressor(loss="tukey", offsets=True, adaptive=True)
models = {
    "counts": regressor(loss="poisson").fit(X, rng.poisson(np.exp(2 * z))),
    "classes": TwoStageEBSplineClassifier(**fixed).fit(X, np.digitize(z, [0.2, 0.5])),
    "directions": regressor(period=360).fit(X, (330 + 60 * z) % 360),
    "series": regressor(bounds=(0, None)).fit(X, days),
    "wreck": robust.fit(X, z + 2 * wreck + 0.1 * line, groups=line),
    "updated": regressor(origin=(0, 0)).partial_fit(X, z),
}
expected = {"points": points.tolist()}
for name, model in models.items():
    skspline.save(model, folder / f"{name}.skspline")
    found = model.predict_proba(points) if name == "classes" else model.predict(points, True)
    expected[name] = np.asarray(found).tolist()
(folder / "expected.json").write_text(json.dumps(expected) + "\n")
