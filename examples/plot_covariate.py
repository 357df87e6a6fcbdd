"""
Temperature on elevation
========================

Weather stations are too few to show every mountain, but a terrain model does. With elevation as a
covariate the spline is left with the regional climate, and the map has the terrain's detail.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

from skspline import TwoStageEBSplineRegressor
from skspline.plotting import SurfaceDisplay


def elevation(x, y):
    ridges = np.sin(x / 7 + 2 * np.sin(y / 13)) * np.cos(y / 9 + np.sin(x / 17))
    return 1500 + 900 * ridges * np.exp(-(((x - 90) / 70) ** 2))


def temperature(x, y):
    return 24 - y / 50 + np.sin(x / 45) - 0.0065 * elevation(x, y)


rng = np.random.default_rng(0)
x, y = rng.uniform(0, 200, (2, 150))
stations = pd.DataFrame({"x": x, "y": y, "elevation": elevation(x, y)})
measured = pd.Series(temperature(x, y) + 0.3 * rng.standard_normal(150), name="temperature")
axis = np.arange(5.0, 196)
nodes = xr.Dataset(coords={"y": axis, "x": axis})
terrain = nodes.assign(elevation=elevation(nodes.x, nodes.y))

plain = TwoStageEBSplineRegressor().fit(stations[["x", "y"]], measured)
model = TwoStageEBSplineRegressor(covariates=["elevation"]).fit(stations, measured)
print(f"{1000 * model.coef_[0]:.2f} °C for each km of height")

maps = {
    "stations alone": plain.to_xarray(like=terrain).temperature,
    "with elevation": model.to_xarray(covariates=terrain).temperature,
}
figure, axes = plt.subplots(1, 2, figsize=(10, 4.2), layout="compressed")
errors = {}
for ax, (name, grid) in zip(axes, maps.items(), strict=True):
    errors[name] = float(np.sqrt(((grid - temperature(nodes.x, nodes.y)) ** 2).mean()))
    SurfaceDisplay(grid).plot(ax, hillshade=False, contours=None, cmap="coolwarm", vmin=5, vmax=20)
    ax.scatter(x, y, s=4, color="k")
    ax.set_title(f"{name}: RMSE {errors[name]:.2f} °C")
plt.show()
