"""
Near-best functionals by linear programming
===========================================

Along the boundary, a Powell-Sabin coefficient must equal ``f ± Δ*f / 6`` for every cubic ``f``,
where ``Δ* = ∂xx + ∂xy + ∂yy``, using only samples inside the rectangle. Given more samples than
conditions, Remogna (2012) takes the weights of least l1 norm, which bounds the gain on noise.
This example solves those linear programmes, and compares their norms with the paper's.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy.optimize import linprog

from skspline import PowellSabinQI


def near_best(generator, node, sites):
    """The weights of least l1 norm at ``sites`` for the coefficient of φ1 or φ2 at ``node``."""
    x, y = np.subtract(sites, node).T
    powers = [(a, b) for a in range(4) for b in range(4 - a)]
    sign = 1 if generator == 1 else -1
    targets = {(0, 0): 1, (2, 0): sign / 3, (1, 1): sign / 6, (0, 2): sign / 3}
    moments = np.array([x**a * y**b for a, b in powers])
    # A weight is the difference of two non-negative numbers, whose sum is its size.
    result = linprog(
        np.ones(2 * len(x)),
        A_eq=np.hstack([moments, -moments]),
        b_eq=[targets.get(power, 0) for power in powers],
    )
    return np.subtract(*np.split(result.x, 2))


# %%
# The paper's search at the corner
# --------------------------------
# It starts from nine sites, and tries one more site or symmetric pair at a time. Sites along the
# diagonal lower the norm most.

START = [(0, 0), (1, 0), (0, 1), (2, 0), (0, 2), (1, 1), (3, 0), (0, 3), (2, 2)]
NEAR, EDGES = [(2, 1), (1, 2)], [(4, 0), (0, 4)]
CASES = {
    "start, φ1": (1, (0, 0), [], 6.42),
    "(11)": (1, (0, 0), NEAR, 5.92),
    "(12)": (1, (0, 0), EDGES, 4.33),
    "(13)": (1, (0, 0), [(3, 3)], 3.07),
    "start, φ2": (2, (-1, -1), [], 30.92),
    "(14)": (2, (-1, -1), NEAR, 27.92),
    "(15)": (2, (-1, -1), EDGES, 22),
    "(16)": (2, (-1, -1), [(3, 3)], 12.56),
    "(17)": (2, (-1, -1), [(3, 3), *NEAR], 12.56),
    "(18)": (2, (-1, -1), [(3, 3), *EDGES], 12.5),
    "(19)": (2, (-1, -1), [(3, 3), (4, 4)], 8.125),
}
searched = {}
print("case        norm    printed")
for name, (generator, node, added, printed) in CASES.items():
    searched[name] = abs(near_best(generator, node, START + added)).sum()
    print(f"{name:10}{searched[name]:7.3f}{printed:9.3f}")

# %%
# The functionals of Q1
# ---------------------
# On the sites that each one reads, the programme finds the norm of the paper's Table 1, which the
# estimator's own weights have. A free choice among the 7 x 7 nearest samples would do better, at
# the price of reading further.

units = xr.DataArray(np.eye(49).reshape(7, 7, 49), dims=("x", "y", "sample"))
weights = PowellSabinQI(operator="near_best").fit_grid(units).spline_.coefficients
samples = np.array(list(np.ndindex(7, 7)))
FUNCTIONALS = [(g, (i, 0)) for g in (1, 2) for i in (0, 3, 6)]
FUNCTIONALS += [(2, (i, -1)) for i in (-1, 0, 3, 6)]

figure, axes = plt.subplots(2, 5, figsize=(11, 5), sharex=True, sharey=True, layout="constrained")
print("functional       Q1   same sites   all sites")
for (generator, node), ax in zip(FUNCTIONALS, axes.flat, strict=True):
    own = weights[node[0] + 1, node[1] + 1, :, generator - 1]
    same, free = (abs(near_best(generator, node, s)).sum() for s in (samples[own != 0], samples))
    title = f"φ{generator} at {node}"
    print(f"{title:15}{abs(own).sum():5.3f}{same:11.3f}{free:12.3f}")
    ax.scatter(*samples.T, s=2, c="0.7")
    ax.scatter(*samples.T, s=150 * abs(own), c=np.where(own > 0, "C0", "C3"))
    ax.plot(*node, "k+")
    ax.set(title=title, aspect="equal")
figure.suptitle("Positive (blue) and negative (red) weights of Q1")
plt.show()
