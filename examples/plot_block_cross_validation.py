"""
A pipeline, and cross-validation by blocks
==========================================

On survey tracks, a randomly held-out point always has a neighbour in the training set. The score
then says little about the ground between the tracks, and favours the wrong parameters.
:class:`~skspline.model_selection.BlockKFold` holds out whole blocks instead.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import cbook
from scipy.ndimage import map_coordinates
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skspline import TwoStageEBSplineRegressor
from skspline.model_selection import BlockKFold

# %%
# Fly 30 straight lines over matplotlib's sample elevation model. Positions are in its pixels.

heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)
rng = np.random.default_rng(0)
start, end = rng.uniform(0, 200, (2, 30))
along = np.linspace(0, 200, 250)
lines = [np.column_stack([along, np.linspace(a, b, 250)]) for a, b in zip(start, end, strict=True)]
X = np.vstack([*lines[:15], *(line[:, ::-1] for line in lines[15:])])
y = map_coordinates(heights, X.T[::-1], order=1)

# %%
# The pipeline turns pixels into metres and then fits. Search for the tension with each kind of
# fold, and compare with the true error, which here is known.

pipeline = make_pipeline(
    FunctionTransformer(lambda pixels: pixels * (74, 93)),
    TwoStageEBSplineRegressor(250, smoothing=0.01, anisotropy=False),
)
tensions = {"twostageebsplineregressor__tension": [0, 0.1, 1, 10]}
splitters = {"random": KFold(4, shuffle=True, random_state=0), "blocks": BlockKFold(4, spacing=12)}
anywhere = rng.uniform(0, 200, (5000, 2))
truth = map_coordinates(heights, anywhere.T[::-1], order=1)

estimated, actual = {}, {}
for name, cv in splitters.items():
    search = GridSearchCV(pipeline, tensions, cv=cv, scoring="neg_root_mean_squared_error").fit(
        X, y
    )
    estimated[name] = -search.best_score_
    actual[name] = root_mean_squared_error(truth, search.predict(anywhere))
    tension = search.best_estimator_[-1].tension_
    print(f"{name}: tension {tension}, RMSE {estimated[name]:.0f} m, truly {actual[name]:.0f} m")

# %%
# The first fold of each kind, with its test points in red.

figure, axes = plt.subplots(1, 2, figsize=(9, 4.5), layout="constrained")
for ax, (name, cv) in zip(axes, splitters.items(), strict=True):
    train, test = next(cv.split(X))
    ax.scatter(*X[train].T, s=1, color="0.7")
    ax.scatter(*X[test].T, s=2, color="tab:red")
    ax.set(title=f"{name}: estimated RMSE {estimated[name]:.0f} m", aspect="equal")
plt.show()
