"""
A fault and a breakline
=======================

Spot heights blur a step, and miss the bottom of a ditch. Given the fault's trace and the ditch's
surveyed line, the surface jumps at the first and follows the second with a crease.
"""

import matplotlib.pyplot as plt
import numpy as np
import shapely
from sklearn.metrics import root_mean_squared_error

from skspline import TwoStageEBSplineRegressor
from skspline.plotting import SurfaceDisplay

# %%
# A hillside with a ditch along it. The fault's throw dies out before it reaches the ditch.


def ground(X):
    x, y = X.T
    ditch = -3 * np.exp(-abs(y - 15 - 0.15 * x) / 12)
    throw = 4 * np.sign(x - 30 - 0.4 * y) * np.clip((y - 40) / 60, 0, None) ** 2
    return 50 + 0.05 * y + np.sin(x / 20) + ditch + throw


fault = shapely.LineString([(46, 40), (70, 100)])
bottom = np.linspace((0, 15), (100, 30), 21)
ditch = shapely.LineString(np.column_stack([bottom, ground(bottom)]))

rng = np.random.default_rng(0)
X, held_out = rng.uniform(0, 100, (400, 2)), rng.uniform(2, 98, (5000, 2))
y = ground(X) + rng.normal(0, 0.03, len(X))

# %%
# The default fit, without and with the lines.

figure, axes = plt.subplots(1, 2, figsize=(10, 4.4), layout="compressed")
lines = {"points alone": {}, "with lines": {"faults": fault, "breaklines": ditch}}
errors = {}
for ax, (name, given) in zip(axes, lines.items(), strict=True):
    model = TwoStageEBSplineRegressor(**given).fit(X, y)
    errors[name] = root_mean_squared_error(ground(held_out), model.predict(held_out))
    SurfaceDisplay.from_estimator(model, ax=ax, vmin=46, vmax=58, exaggeration=4)
    ax.scatter(*X.T, s=2, color="k")
    ax.set_title(f"{name}: RMSE {errors[name]:.2f}")
plt.show()
