"""
The method in pictures
======================

Four ideas make :class:`~skspline.TwoStageEBSplineRegressor`: B-splines, their extension at a
boundary, local fits on tiles, and a penalty that carries the surface across gaps. :doc:`/method`
has the details.
"""

import matplotlib.pyplot as plt
import numpy as np
import shapely
from matplotlib.colors import ListedColormap
from scipy.interpolate import BSpline

from skspline import TwoStageEBSplineRegressor
from skspline.plotting import SurfaceDisplay

rng = np.random.default_rng(1)

# %%
# A sum of B-splines
# ------------------
# The surface is a weighted sum of bumps, each four cells wide. A point touches only the four
# bumps above it (sixteen in the plane), which is why the work grows linearly with the points.

x = np.linspace(0, 8, 400)
bumps = BSpline.design_matrix(x, np.arange(-3.0, 12), 3).toarray()
sites = np.sort(rng.uniform(0, 8, 80))
values = 2 + np.sin(sites) + rng.normal(0, 0.12, 80)
model = TwoStageEBSplineRegressor(1.0, origin=[0], smoothing=0, weighting="uniform")
curve = model.fit(sites[:, None], values).predict(x[:, None])

figure, ax = plt.subplots(figsize=(8, 3), layout="constrained")
ax.plot(x, bumps * np.linalg.lstsq(bumps, curve)[0], linewidth=1)
ax.plot(x, curve, "k", label="their sum")
ax.plot(sites, values, ".", color="0.4", label="data")
ax.legend(loc="upper center")

# %%
# Extension at the boundary
# -------------------------
# A boundary cuts through cells. An *outer* B-spline has no whole cell of the domain under it, so
# the data hardly constrain it and its weight can be wild. Each is therefore tied to the *inner*
# B-splines of a nearby whole cell, by continuing that cell's polynomial. Below, each dot is the
# centre of a B-spline; one outer B-spline is joined to the sixteen that fix it.

island = shapely.Point(6, 5).buffer(4.3).union(shapely.Point(10.5, 6).buffer(3.1))
i, j = np.meshgrid(np.arange(-2, 17), np.arange(-2, 13))
cells = shapely.box(i, j, i + 1, j + 1)
whole, touched = shapely.covers(island, cells), shapely.intersects(island, cells)
supports = shapely.box(i - 2, j - 2, i + 2, j + 2)
inner = shapely.area(shapely.intersection(supports, shapely.union_all(cells[whole]))) > 0
outer = shapely.intersects(supports, island) & ~inner

figure, ax = plt.subplots(figsize=(7, 5.2), layout="constrained")
colours = ListedColormap(["white", "bisque", "lightsteelblue"])
ax.pcolormesh(i + 0.5, j + 0.5, 1 * touched + whole, cmap=colours, edgecolors="0.85", linewidth=0.3)
ax.plot(*island.exterior.xy, "k")
ax.plot(i[inner], j[inner], "o", color="tab:blue", markersize=4, label="inner")
ax.plot(i[outer], j[outer], "o", color="tab:red", markersize=4, label="outer")
one = np.array([i[outer][0], j[outer][0]])
corners = np.column_stack([i[whole], j[whole]])
nearest = corners[np.linalg.norm(corners + 0.5 - one, axis=1).argmin()]
for step in np.ndindex(4, 4):
    ax.plot(*np.transpose([one, nearest - 1 + step]), color="tab:red", linewidth=0.4)
ax.set(aspect="equal")
ax.legend()

# %%
# Two stages, tile by tile
# ------------------------
# First each tile solves a small problem of its own, over its cells and a halo around them. Then
# the surface takes from each tile only the weights of that tile's B-splines. The result is one
# spline, so it has no seams, and the tiles can be solved on different cores or machines. It
# differs from the global fit by far less than the noise, which here is 0.05.


def hills(X):
    return np.sin(X[:, 0] / 9) * np.cos(X[:, 1] / 7) + X[:, 0] / 60


X = rng.uniform(0, 64, (12_000, 2))
y = hills(X) + rng.normal(0, 0.05, len(X))
fixed = {"spacing": 1.0, "origin": (0, 0), "smoothing": 1.0, "tension": 0, "anisotropy": False}
tiled = TwoStageEBSplineRegressor(**fixed, tile_size=16, halo=4).fit(X, y).to_xarray(0.25).value
single = TwoStageEBSplineRegressor(**fixed, tile_size=128).fit(X, y).to_xarray(0.25).value
difference = (tiled - single).assign_attrs(long_name="tiled minus global")
limit = float(abs(difference).max())

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="compressed")
SurfaceDisplay(tiled).plot(left, contours=None)
left.set(xticks=range(16, 64, 16), yticks=range(16, 64, 16), title="tiles, and the halo of one")
left.grid(color="w")
left.add_patch(plt.Rectangle((12, 12), 24, 24, fill=False, color="w", linestyle="--"))
SurfaceDisplay(difference).plot(
    right, hillshade=False, contours=None, cmap="RdBu", vmin=-limit, vmax=limit
)

# %%
# Across gaps
# -----------
# Where there are no data, a penalty on bending decides the surface. It is solved from coarse
# cells to fine ones, so that it reaches across gaps wider than any halo. ``smoothing`` is the
# weight of the penalty, and ``tension`` pulls the surface flat instead of letting it swing on.

sites = np.concatenate([rng.uniform(0, 3.5, 60), rng.uniform(7, 10, 60)])
values = np.sin(sites * 2.1) + rng.normal(0, 0.1, len(sites))
x = np.linspace(sites.min(), sites.max(), 400)

figure, ax = plt.subplots(figsize=(8, 3.2), layout="constrained")
ax.plot(sites, values, ".", color="0.4")
for smoothing, tension in [(10, 0), (10, 0.1), (10_000, 0)]:
    model = TwoStageEBSplineRegressor(0.1, smoothing=smoothing, tension=tension, anisotropy=False)
    curve = model.fit(sites[:, None], values).predict(x[:, None])
    ax.plot(x, curve, label=f"smoothing {smoothing}, tension {tension}")
ax.legend(loc="upper right", fontsize="small")
plt.show()
