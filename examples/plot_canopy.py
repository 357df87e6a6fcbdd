"""
A canopy model
==============

Laser pulses pass into a crown before they return, so a surface through the middle of the returns
lies far below the tree tops. A high quantile follows the crowns, and ``quantile=1`` is a surface
that no return rises above.
"""

import matplotlib.pyplot as plt
import numpy as np

from skspline import TwoStageEBSplineRegressor
from skspline.plotting import SurfaceDisplay

rng = np.random.default_rng(0)
trees, heights = rng.uniform(0, 20, (6, 2)), rng.uniform(12, 22, 6)


def canopy(X):
    crowns = heights - 0.5 * ((X[:, None] - trees) ** 2).sum(axis=2)
    return np.maximum(crowns.max(axis=1), 0)


X = rng.uniform(0, 20, (1200, 2))
depth = np.where(rng.random(len(X)) < 0.5, 0, rng.exponential(5, len(X)))
z = np.maximum(canopy(X) - depth, 0) + rng.normal(0, 0.05, len(X))

# %%

models = {
    "least squares": TwoStageEBSplineRegressor(),
    "quantile 0.9": TwoStageEBSplineRegressor(loss="quantile", quantile=0.9),
    "upper envelope": TwoStageEBSplineRegressor(loss="quantile", quantile=1),
}
figure, axes = plt.subplot_mosaic(
    [list(models), ["profile"] * 3], figsize=(11, 6.5), height_ratios=(3, 2), layout="compressed"
)
line = np.column_stack([np.linspace(0.5, 19.5, 200), np.full(200, 10)])
above, errors = {}, {}
for name, model in models.items():
    fitted = model.fit(X, z).predict(X)
    above[name], errors[name] = np.mean(z > fitted), abs(fitted - canopy(X)).mean()
    style = {"cmap": "YlGn", "vmin": 0, "vmax": 22, "contours": None, "colorbar": False}
    SurfaceDisplay.from_estimator(model, ax=axes[name], **style)
    axes[name].set_title(f"{name}: {above[name]:.0%} above")
    axes["profile"].plot(line[:, 0], model.predict(line), label=name)
is_near = abs(X[:, 1] - 10) < 0.3
axes["profile"].scatter(X[is_near, 0], z[is_near], s=6, color="k", label="returns near y = 10")
axes["profile"].legend()
plt.show()
