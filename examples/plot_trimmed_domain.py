"""
An inlet
========

Water on two sides of a spit can differ, however thin the spit. Given the shore as ``domain``, the
surface lives on the water alone, and values do not leak across the land.
"""

import matplotlib.pyplot as plt
import numpy as np
import shapely
from sklearn.metrics import root_mean_squared_error

from skspline import TwoStageEBSplineRegressor
from skspline.plotting import SurfaceDisplay

# %%
# A lagoon, almost cut in two by a spit that is thinner than a cell. The salinity rises all the way
# round the spit.

spit = shapely.LineString([(-1, 0), (1.6, 0)]).buffer(0.01)
lagoon = shapely.LineString([(0.9, 0), (1.6, 0)]).buffer(0.9).difference(spit)


def salinity(X):
    return 20 + 4 * np.arctan2(X[:, 1], X[:, 0] - 1.2) * np.clip(1.9 - X[:, 0], 0.4, None)


rng = np.random.default_rng(0)
sites = rng.uniform((0, -1), (2.5, 1), (6000, 2))
sites = sites[shapely.contains_xy(lagoon, *sites.T)]
X, held_out = sites[:400], sites[400:]
y = salinity(X) + rng.normal(0, 0.3, len(X))

# %%
# The default fit, with and without the shore.

figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="compressed")
errors = {}
for ax, (name, domain) in zip(axes, {"bounding box": None, "lagoon": lagoon}.items(), strict=True):
    model = TwoStageEBSplineRegressor(domain=domain)
    errors[name] = root_mean_squared_error(salinity(held_out), model.fit(X, y).predict(held_out))
    SurfaceDisplay.from_estimator(model, ax=ax, hillshade=False, vmin=0, vmax=40)
    ax.plot(*lagoon.exterior.xy, color="k", linewidth=1)
    ax.scatter(*X.T, s=2, color="k")
    ax.set_title(f"{name}: RMSE {errors[name]:.2f}")
plt.show()
