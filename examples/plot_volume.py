"""
A volume with its error bar
===========================

How much is in a stockpile that was measured at 250 points? Each surface from ``sample_y`` fits the
points and has a volume of its own. Their spread is the error of the volume.
"""

import matplotlib.pyplot as plt
import numpy as np

from skspline import TwoStageEBSplineRegressor


def pile(X):
    heaps = [(22, 25, 8, 11), (40, 18, 5, 8)]
    return sum(top * np.exp(-((X - (x, y)) ** 2).sum(axis=1) / r**2) for x, y, top, r in heaps)


rng = np.random.default_rng(0)
X = rng.uniform(0, (60, 45), (250, 2))
# Simulations vary only what the cells can show, so these are finer than the mean would need.
model = TwoStageEBSplineRegressor(spacing=3).fit(X, pile(X) + 0.3 * rng.standard_normal(250))

# %%
# The nodes are the centres of squares of 1 m², so the volume is the sum of the heights.

x, y = np.meshgrid(np.arange(60) + 0.5, np.arange(45) + 0.5)
nodes = np.column_stack([x.ravel(), y.ravel()])
surfaces = model.sample_y(nodes, n_samples=100)
volume, error = model.predict(nodes).sum(), surfaces.sum(axis=0).std()
true_volume = pile(nodes).sum()

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
section = nodes[:, 1] == 22.5
left.plot(nodes[section, 0], surfaces[section, :30], color="tab:blue", alpha=0.3, linewidth=0.7)
left.plot(nodes[section, 0], pile(nodes[section]), "k--", label="true")
left.set(xlabel="x (m)", ylabel="height (m)", title="a section through 30 surfaces")
left.legend()
right.hist(surfaces.sum(axis=0), bins=15)
right.axvline(true_volume, color="k", linestyle="--")
right.set(xlabel="volume (m³)", title=f"{volume:.0f} ± {error:.0f} m³; truly {true_volume:.0f}")
plt.show()
