"""
Curvature, peaks and passes from a C² surface
=============================================

:class:`~skspline.PowellSabinQI` turns a grid into a surface with continuous second derivatives,
without solving a system. So curvature is a continuous field, and the peaks, pits and saddles can
be located between the grid's nodes.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib import cbook
from scipy import ndimage

from skspline import PowellSabinQI

# %%
# A corner of matplotlib's sample elevation model, whose nodes are about 74 m by 93 m apart. The
# heights are whole metres, so blur them a little: curvature magnifies rounding.

heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)
grid = xr.DataArray(
    ndimage.gaussian_filter(heights, 1.5)[40:100, 40:120],
    coords={"y": 93.0 * np.arange(60)[::-1], "x": 74.0 * np.arange(80)},
    name="height",
)
model = PowellSabinQI().fit_grid(grid)

found = model.critical_points()
print({kind: int((found.kinds == kind).sum()) for kind in ("peak", "saddle", "pit")})
print(f"Highest peak: {found.values[0]:.1f} m at {found.points[0].round(1)}")

# %%
# Ridges have a negative mean curvature, and valleys a positive one.

fine = model.to_xarray(spacing=15)["height"]
x, y = np.meshgrid(fine["x"], fine["y"])
curvature = model.curvatures(np.column_stack([x.ravel(), y.ravel()])).mean.reshape(x.shape)

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.8), sharey=True, layout="constrained")
figure.colorbar(left.contourf(x, y, fine, 20, cmap="gist_earth"), label="height (m)")
for kind, marker in (("peak", "k^"), ("saddle", "rx"), ("pit", "wv")):
    left.plot(*found.points[found.kinds == kind].T, marker, label=kind)
left.legend(loc="lower left")
limit = abs(curvature).max()
image = right.pcolormesh(x, y, curvature, cmap="RdBu", vmin=-limit, vmax=limit)
figure.colorbar(image, label="mean curvature (1/m)")
left.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
right.set(aspect="equal", xlabel="x (m)")
plt.show()
