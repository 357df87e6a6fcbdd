"""
Where the map can be trusted
============================

This survey has a gap, and is noisier in the east. The standard error follows both. Among the points
its intervals hold on either side, where those from one number for the whole map do not. In the gap
they widen. Were it wide enough to hide a whole hill, they would not widen enough.
"""

import matplotlib.pyplot as plt
import numpy as np

from skspline import TwoStageEBSplineRegressor
from skspline.plotting import SurfaceDisplay

rng = np.random.default_rng(0)


def survey(count):
    X = rng.uniform(0, 1000, (count, 2))
    ground = 50 + 6 * np.sin(X[:, 0] / 70 + np.cos(X[:, 1] / 90)) * np.cos(X[:, 1] / 110)
    return X, ground + (0.2 + (X[:, 0] / 1000) ** 2) * rng.standard_normal(count)


def in_gap(X):
    return np.hypot(*(X - (330, 600)).T) < 120


X, y = survey(3000)
seen = ~in_gap(X)
model = TwoStageEBSplineRegressor().fit(X[seen], y[seen])

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="compressed")
SurfaceDisplay.from_estimator(model, ax=left)
SurfaceDisplay.from_estimator(model, std=True, ax=right, vmin=0)
left.scatter(*X[seen].T, s=1, color="k")
left.set_title("surface and points")
right.set_title("standard error")
plt.show()

# %%
# The share of new measurements within the 95% interval:

X_new, y_new = survey(10_000)
mean, std = model.predict(X_new, return_std=True)
coverage = {}
gap = in_gap(X_new)
for side, rows in {
    "west": (X_new[:, 0] < 250) & ~gap,
    "east": X_new[:, 0] > 750,
    "gap": gap,
}.items():
    for name, error in {"std": std[rows], "cv_error_": model.cv_error_}.items():
        coverage[side, name] = np.mean(abs(y_new - mean)[rows] < 1.96 * error)
        print(f"{side}, from {name}: {coverage[side, name]:.0%}")
