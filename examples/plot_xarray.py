"""
Georeferenced grids, slope and aspect
=====================================

``to_xarray`` gives a Dataset that carries the columns' names and a coordinate reference system,
so its netCDF file opens in the right place in QGIS and GMT. Slope and aspect come from the
spline's own derivatives, not from differences between nodes.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib import cbook

from skspline import TwoStageEBSplineRegressor
from skspline.plotting import ResidualDisplay, SurfaceDisplay

# %%
# Scattered heights from matplotlib's sample elevation model of Tennessee, with a round gap.

dem = cbook.get_sample_data("jacksboro_fault_dem.npz")
row, column = np.random.default_rng(0).permutation(np.indices((120, 150)).reshape(2, -1), axis=1)
table = pd.DataFrame(
    {
        "longitude": dem["xmin"] + column * dem["dx"],
        "latitude": max(dem["ymin"], dem["ymax"]) - row * dem["dy"],
        "height": dem["elevation"][row, column],
    }
)[np.hypot(row - 40, column - 105) > 18]
train, test = table[:8000], table[8000:]
coordinates = ["longitude", "latitude"]
model = TwoStageEBSplineRegressor().fit(train[coordinates], train["height"])

# %%
# A grid of one arc second, blank more than ten arc seconds from the data. As the CRS is
# geographic, the slope is worked out over metres on the ellipsoid.

grid = model.to_xarray(
    1 / 3600, crs="EPSG:4326", derivatives=["slope", "aspect"], max_distance=10 / 3600
)
print(grid)

figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="compressed")
SurfaceDisplay(grid.height).plot(axes[0, 0], cmap="gist_earth")
residuals = ResidualDisplay.from_estimator(model, test[coordinates], test["height"], ax=axes[0, 1])
SurfaceDisplay(grid.slope).plot(axes[1, 0], hillshade=False, contours=None, cmap="magma")
SurfaceDisplay(grid.aspect).plot(
    axes[1, 1], hillshade=False, contours=None, cmap="twilight", interpolation="nearest"
)
plt.show()

# %%
# ``like`` puts the surface on the nodes of another grid, ready for arithmetic with it.

coarse = grid.height[::10, ::10]
print(float(abs(model.to_xarray(like=coarse).height - coarse).max()))
