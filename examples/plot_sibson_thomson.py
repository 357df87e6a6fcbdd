"""
Smooth contours from a C¹ quadratic surface
===========================================

:class:`~skspline.SibsonThomsonQI` is quadratic on each of its triangles, so its contours are
chains of conic sections. They are traced from the pieces themselves, to any tolerance.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from skspline import SibsonThomsonQI, SibsonThomsonSpline


def hills(x, y):
    return np.exp(-((x - 1) ** 2) - y**2) + 0.8 * np.exp(-((x + 1) ** 2) - 2 * (y - 0.5) ** 2)


# %%
# The same 13 x 9 samples, contoured by linear interpolation and by the spline.

x, y = np.linspace(-3, 3, 13), np.linspace(-2, 2, 9)
grid = xr.DataArray(hills(x, y[:, None]), coords={"y": y, "x": x})
model = SibsonThomsonQI().fit_grid(grid)
levels = np.arange(0.1, 1, 0.15)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
left.contour(x, y, grid, levels, colors="C0")
for lines in model.contours(levels, tolerance=1e-3):
    for line in lines:
        right.plot(*line.T, "C0")
for ax, title in ((left, "linear"), (right, "Sibson-Thomson")):
    ax.plot(*np.meshgrid(x, y), "k.", markersize=2)
    ax.set(aspect="equal", title=title, xlim=(-3, 3), ylim=(-2, 2))

# %%
# Each vertex carries three non-negative B-splines, and all of them sum to 1.

coefficients = np.zeros((3, 3, 3, 3))
coefficients[1, 1] = np.eye(3)
basis = SibsonThomsonSpline.from_bsplines(coefficients, origin=-1)
axis = np.linspace(-1, 1, 101)
values = basis.on_grid([axis, axis])
triangles = basis.bezier()[0].reshape(-1, 3, 2)
control = basis.control_triangles()[1, 1, :, :2]

figure, axes = plt.subplots(1, 3, figsize=(10, 3.6), sharey=True, layout="constrained")
for k, ax in enumerate(axes):
    ax.contourf(
        axis, axis, values[..., k].T, np.linspace(0.02, 0.52, 11), extend="max", cmap="Blues"
    )
    ax.plot(*triangles[:, [0, 1, 2, 0]].T, color="0.6", linewidth=0.3)
    ax.plot(*control[[0, 1, 2, 0]].T, "C3")
    ax.plot(*control[k], "C3o")
    ax.set(aspect="equal", title=f"B-spline {k + 1} and its corner")

# %%
# Subdivision halves the cells and leaves the surface as it is.

points = np.random.default_rng(0).uniform((-3, -2), (3, 2), (1000, 2))
refined = model.spline_.refine(2)
change = abs(refined(points) - model.predict(points)).max()
print(f"{refined} differs by {change:.0e}")
plt.show()
