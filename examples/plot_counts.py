"""
Counts of seabirds
==================

A ship counts birds along transects, with more effort in some stretches than in others. With
``loss="poisson"`` the density is never negative, keeps the total of the counts, and comes with the
chance that a new count passes a threshold.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm

from skspline import TwoStageEBSplineRegressor


def density(X):
    """Birds in a square kilometre: two feeding grounds, and a front between them."""
    grounds = sum(np.exp(-((X - at) ** 2).sum(axis=1) / 250) for at in ((30, 60), (75, 30)))
    return 0.2 + 12 * grounds + 3 * np.exp(-((X[:, 0] - X[:, 1] - 5) ** 2) / 80)


def survey(rng):
    X = np.column_stack([rng.integers(0, 21, 1200) * 5.0, rng.uniform(0, 100, 1200)])
    area = rng.uniform(0.5, 2, len(X))
    # Birds come in flocks, so the counts scatter more than Poisson's.
    return X, rng.poisson(area * density(X) * rng.gamma(2, 0.5, len(X))), area


rng = np.random.default_rng(0)
X, birds, area = survey(rng)
model = TwoStageEBSplineRegressor(loss="poisson").fit(X, birds / area, sample_weight=area)
grid = model.to_xarray(1, exceedance=[10])

# %%
# The usual way round is to fit a logarithm and transform back. That loses much of the mean.

logged = TwoStageEBSplineRegressor().fit(X, np.log1p(birds / area))
totals = {
    "counted": birds.sum(),
    "poisson": model.predict(X) @ area,
    "logarithm": np.expm1(logged.predict(X)) @ area,
}
print({name: round(float(total)) for name, total in totals.items()})

# %%

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="compressed")
grid.value.plot(ax=left, norm=LogNorm(0.1, 20), cbar_kwargs={"label": "birds in a km²"})
left.scatter(*X.T, s=birds / area, color="w", linewidths=0, alpha=0.6)
grid.value_exceedance.sel(threshold=10).plot(ax=right, cmap="magma", cbar_kwargs={"label": ""})
left.set(title="Mean density, and the counts", aspect="equal")
right.set(title="Chance of more than 10 birds in a km²", aspect="equal")
plt.show()
