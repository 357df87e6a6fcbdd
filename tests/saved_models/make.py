"""Write the model files that test_persistence.py loads, and what they predict.

They stand for files that users already have. If they stop loading, mend the loader; run this only
to add the files of a new format version, in a folder of their own.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

import skspline

folder = Path(__file__).parent
rng = np.random.default_rng(0)
X = pd.DataFrame(rng.random((120, 2)), columns=["east", "north"])
y = (2 + np.sin(3 * X.east) * X.north).rename("height")
points = pd.DataFrame(rng.uniform(-0.1, 1.1, (12, 2)).round(2), columns=X.columns)
expected = {"points": points.to_numpy().tolist()}
for kind, domain in [
    (skspline.TwoStageEBSplineRegressor, shapely.Point(0.5, 0.5).buffer(0.8, 3)),
    (skspline.PowellSabinQI, "hull"),
    (skspline.SibsonThomsonQI, None),
]:
    model = kind(0.125, domain=domain, smoothing=0.01, tension=0.1, anisotropy=False).fit(X, y)
    skspline.save(model, folder / f"{kind.__name__}.skspline")
    expected[kind.__name__] = model.predict(points).tolist()
(folder / "expected.json").write_text(json.dumps(expected) + "\n")
