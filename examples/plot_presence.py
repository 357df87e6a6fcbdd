"""
Presence and absence
====================

Each plot of a survey says only whether a species was found. The classifier turns that into a map of
chances. A soil map with three classes is made the same way.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import expit

from skspline import TwoStageEBSplineClassifier


def wetness(X):
    return np.sin(X[:, 0] / 14) * np.cos(X[:, 1] / 19) + (X[:, 1] - 50) / 120


rng = np.random.default_rng(0)
X, held_out = rng.uniform(0, 100, (1500, 2)), rng.uniform(0, 100, (5000, 2))
is_found = rng.random(len(X)) < expit(4 * wetness(X) - 1)
species = TwoStageEBSplineClassifier().fit(X, is_found)
error = abs(species.predict_proba(held_out)[:, 1] - expit(4 * wetness(held_out) - 1)).mean()

# %%
# Soils change gradually, so near a border either may be found.

soils = np.array(["sand", "loam", "peat"])
found = soils[np.digitize(wetness(X[:300]) + rng.normal(0, 0.15, 300), [-0.3, 0.4])]
chances = TwoStageEBSplineClassifier().fit(X[:300], found).to_xarray(0.5).probability

# %%
# On the right, the chances of the three soils mix their colours.

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.4), layout="compressed")
presence = species.to_xarray(0.5).probability.sel({"class": True})
presence.plot(ax=left, cmap="YlGn", vmin=0, vmax=1, cbar_kwargs={"label": "chance of presence"})
left.scatter(*X.T, s=np.where(is_found, 5, 1), color=np.where(is_found, "k", "grey"))
left.set(title=f"Mean error of the chance: {error:.3f}", aspect="equal")
colours = np.array([(0.95, 0.85, 0.5), (0.7, 0.45, 0.25), (0.15, 0.25, 0.3)])
mixed = chances.sel({"class": soils}).transpose("y", "x", "class").values @ colours
right.imshow(mixed, origin="lower", extent=(0, 100, 0, 100))
for soil, colour in zip(soils, colours, strict=True):
    right.scatter(*X[:300][found == soil].T, s=12, color=colour, edgecolors="w", label=soil)
right.legend(loc="upper left", bbox_to_anchor=(1, 1))
right.set(title="Three classes")
plt.show()
