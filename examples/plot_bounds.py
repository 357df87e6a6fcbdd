"""
Rain that is never negative
===========================

A smooth surface through wet and dry gauges dips below zero beside the rain. With ``bounds`` the
spline itself cannot, and it stays smooth.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.metrics import root_mean_squared_error

from skspline import TwoStageEBSplineRegressor
from skspline.plotting import SurfaceDisplay


def rain(X):
    showers = [(30, 65, 40), (70, 35, 25)]
    return sum(np.maximum(mm - 0.08 * ((X - (x, y)) ** 2).sum(axis=1), 0) for x, y, mm in showers)


rng = np.random.default_rng(0)
X, held_out = rng.uniform(0, 100, (250, 2)), rng.uniform(2, 98, (10_000, 2))

# %%
# Negative values are red.

figure, axes = plt.subplots(1, 2, figsize=(10, 4.4), layout="compressed")
colours = plt.get_cmap("Blues").with_extremes(under="lightcoral")
least, errors = {}, {}
for ax, (name, bounds) in zip(axes, {"free": None, "bounded": (0, None)}.items(), strict=True):
    model = TwoStageEBSplineRegressor(bounds=bounds).fit(X, rain(X))
    values = model.predict(held_out)
    least[name], errors[name] = values.min(), root_mean_squared_error(rain(held_out), values)
    SurfaceDisplay.from_estimator(model, ax=ax, cmap=colours, vmin=0, contours=[1, 10, 20, 30])
    ax.scatter(*X.T, s=2, color="k")
    ax.set_title(f"{name}: least {least[name]:.2f} mm, RMSE {errors[name]:.2f} mm")
plt.show()
