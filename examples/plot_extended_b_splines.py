"""
Why extended B-splines, and why subcells
========================================

Three experiments of Davydov, Prasiswa and Reif, "Two-stage approximation methods with extended
B-splines": plain B-splines fail at a trimmed boundary, plain least squares fails on uneven data,
and with both cured the error falls at the full order.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse
from scipy.interpolate import NdBSpline
from scipy.sparse.linalg import splu

from skspline import TwoStageEBSplineRegressor


def lattice(x, y):
    return np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)


def standard_fit(X, y, knots, degree):
    """Least squares on every B-spline that holds a point, with no extension."""
    basis = NdBSpline.design_matrix(X, (knots, knots), degree).tocsc()
    norms = np.sqrt(basis.multiply(basis).sum(axis=0))
    used = np.flatnonzero(norms)
    scaled = basis[:, used] @ sparse.diags_array(1 / norms[used])
    gram = (scaled.T @ scaled + 1e-15 * sparse.eye_array(len(used))).tocsc()
    solver = splu(gram, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    coefficients = np.zeros((len(knots) - degree - 1,) * 2)
    coefficients.flat[used] = solver.solve(scaled.T @ y) / norms[used]
    return NdBSpline((knots, knots), coefficients, degree)


# %%
# The boundary (Figure 1)
# -----------------------
# On a disk, some B-splines barely touch the domain. The few points under them cannot settle their
# coefficients, and the error peaks there. Extension ties those coefficients to inner ones.


def in_disk(X):
    return np.hypot(*X.T) <= 2.5


def ridge(X):
    return np.sin(X[:, 0]) + X[:, 1] ** 2


rng = np.random.default_rng(0)
X = lattice(*[np.arange(-2.5, 2.6, 1 / 3)] * 2)
X += rng.uniform(-0.1, 0.1, X.shape)
X = X[in_disk(X)]
extended = TwoStageEBSplineRegressor(1, degree=2, origin=(0, 0), domain=in_disk, smoothing=0)
fits = {
    "standard": standard_fit(X, ridge(X), np.arange(-5.0, 6), 2),
    "extended": extended.fit(X, ridge(X)).predict,
}

axis = np.linspace(-2.5, 2.5, 301)
probes = lattice(axis, axis)
figure, axes = plt.subplots(1, 2, figsize=(9, 4), layout="compressed")
boundary_errors = {}
for ax, (name, fit) in zip(axes, fits.items(), strict=True):
    error = np.where(in_disk(probes), abs(fit(probes) - ridge(probes)), np.nan)
    boundary_errors[name] = np.nanmax(error)
    image = ax.pcolormesh(axis, axis, error.reshape(301, 301), norm="log", vmin=1e-3, vmax=1)
    ax.set(title=f"{name}: largest error {boundary_errors[name]:.2g}", aspect=1)
figure.colorbar(image, label="error")

# %%
# Uneven data (Example 5.3)
# -------------------------
# Many points lie on an arc where a steep plane cuts a paraboloid. They pull a bilinear fit onto
# that plane, so its error exceeds k h² / 24 for any steepness k. Weighing subcells alike, or
# thinning, brings it back to the order of h².


def paraboloid(X):
    return 1 - (X**2).sum(axis=1)


h, k = 0.25, 16
along = np.linspace(-h / 2, h / 2, 400_001)
arc = np.c_[np.sqrt((k**2 + 1) * h**2 / 4 - along**2) - k * h / 2, along]
X = np.vstack([lattice(*[np.arange(-6, 7) * h / 4] * 2), arc])
cell = lattice(*[np.linspace(-h / 2, h / 2, 41)] * 2)

print(f"Largest error in the middle cell, over h²; k / 24 is {k / 24:.2f}")
uneven_errors = {}
for weighting in ("uniform", "subcell", "thinned"):
    model = TwoStageEBSplineRegressor(h, degree=1, smoothing=0, weighting=weighting, subcells=4)
    error = abs(model.fit(X, paraboloid(X)).predict(cell) - paraboloid(cell))
    uneven_errors[weighting] = error.max() / h**2
    print(f"  {weighting:8} {uneven_errors[weighting]:.2f}")

# %%
# Convergence (Table 1)
# ---------------------
# Bicubics on a sector, with four random points a cell and one more in each empty subcell. The
# extended fit is one tile over everything; the two-stage fit uses the default tiles. The global
# fits stop at h = 1/32 here, to keep the example quick. How badly the standard fit fails depends
# on chance slivers at the boundary, so its digits differ from the printed ones.

PRINTED = {
    "standard": [9.01e-2, 8.13e-3, 5.22e-6, 1.16e-7, 7.16e-7, 7.28e9, 3.62e11],
    "extended": [9.56e-4, 3.95e-5, 1.81e-6, 1.07e-7, 6.47e-9, 4.00e-10, 2.46e-11],
    "two-stage": [9.66e-4, 3.95e-5, 1.83e-6, 1.08e-7, 6.49e-9, 4.01e-10, 2.50e-11],
}


def in_sector(X):
    return (np.hypot(*X.T) <= 4) & (np.arctan2(X[:, 1], X[:, 0]) % (2 * np.pi) <= 4 * np.pi / 3)


def waves(X):
    return np.sin(X[:, 0]) * np.sin(X[:, 1])


def sites_for(h):
    edges = np.arange(-4 - h / 2, 4 + h, h / 2)
    X = rng.uniform(-4, 4, (int(4 * 64 / h**2), 2))
    X = X[in_sector(X)]
    empty = lattice(edges[:-1], edges[:-1])[np.histogram2d(*X.T, edges)[0].T.ravel() == 0]
    filling = empty + rng.random(empty.shape) * h / 2
    return np.vstack([X, filling[in_sector(filling)]])


probes = lattice(*[np.linspace(-4, 4, 800)] * 2)
probes = probes[in_sector(probes)]
mean_errors, max_errors = {name: [] for name in PRINTED}, {name: [] for name in PRINTED}
print("\nMean error (printed)")
print(f"{'h':6}", *(f"{name:21}" for name in PRINTED), "largest, two-stage")
for row, h in enumerate(2.0 ** -np.arange(7)):
    X = sites_for(h)
    paper = {"origin": (h / 2, h / 2), "domain": in_sector, "smoothing": 0}
    fits = {"two-stage": TwoStageEBSplineRegressor(h, **paper).fit(X, waves(X)).predict}
    if h >= 1 / 32:
        one_tile = TwoStageEBSplineRegressor(h, tile_size=1000, **paper)
        fits["extended"] = one_tile.fit(X, waves(X)).predict
        fits["standard"] = standard_fit(X, waves(X), np.arange(-4 - 3.5 * h, 4 + 4 * h, h), 3)
    for name in PRINTED:
        error = abs(fits[name](probes) - waves(probes)) if name in fits else np.array(np.nan)
        mean_errors[name].append(error.mean())
        max_errors[name].append(error.max())
    columns = (f"{mean_errors[name][-1]:8.2e} ({PRINTED[name][row]:.2e})  " for name in PRINTED)
    print(f"1/{1 / h:<4.0f}", *columns, f"{max_errors['two-stage'][-1]:.2e}")

order = -np.polyfit(np.arange(2, 7), np.log2(max_errors["two-stage"][2:]), 1)[0]
print(f"Order of the largest error from h = 1/4: {order:.2f}")

figure, ax = plt.subplots(figsize=(5.5, 4), layout="compressed")
for name, errors in max_errors.items():
    ax.loglog(2.0 ** -np.arange(7), errors, "o-", label=name)
ax.set(xlabel="cell size h", ylabel="largest error")
ax.legend()
plt.show()
