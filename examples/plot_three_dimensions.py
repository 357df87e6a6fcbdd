"""
A volume from boreholes
=======================

A third column in ``X`` makes the fit a volume. Boreholes are dense downwards and sparse across,
and layered ground varies the same way, so the cells are given a size for each axis.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skspline import TwoStageEBSplineRegressor
from skspline.plotting import SurfaceDisplay

# %%
# 150 holes, sampled every 2 m, through a dipping plume.


def concentration(x, y, z):
    centre = -15 - x / 35 + 4 * np.sin(y / 120)
    return 10 * np.exp(-(((x - 500) / 350) ** 2) - ((y - 400) / 220) ** 2 - ((z - centre) / 9) ** 2)


rng = np.random.default_rng(0)
collars = rng.uniform(0, (1000, 800), (150, 2))
X = pd.DataFrame([(x, y, z) for x, y in collars for z in range(-60, 1, 2)], columns=["x", "y", "z"])
values = (concentration(X.x, X.y, X.z) + rng.normal(0, 0.2, len(X))).rename("nitrate")

model = TwoStageEBSplineRegressor((100, 100, 5), smoothing=0.01, tension=0, anisotropy=False)
volume = model.fit(X, values).to_xarray((10, 10, 1)).nitrate
error = float(np.sqrt(((volume - concentration(volume.x, volume.y, volume.z)) ** 2).mean()))
print(f"{dict(volume.sizes)}; RMSE against the true plume {error:.2f}")

# %%
# The volume has the dimensions (z, y, x), and xarray cuts it.

figure, (plan, section) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
style = {"hillshade": False, "vmin": 0, "vmax": 10, "contours": [1, 3, 5, 7, 9]}
SurfaceDisplay(volume.sel(z=-30)).plot(plan, colorbar=False, **style)
plan.scatter(*collars.T, s=4, color="w")
plan.set_title("plan at z = -30, with the holes")
SurfaceDisplay(volume.sel(y=400)).plot(section, **style)
section.set_title("section at y = 400")
plt.show()
