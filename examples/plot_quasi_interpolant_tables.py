"""
The tables of the quasi-interpolants' papers
============================================

Recompute Tables 1 to 5 of Remogna (2012) and Table 1 of Lamnii, Lamnii and Mraoui (2015), and
print each entry beside the published one, which is in brackets. A star marks a disagreement.
"""

from fractions import Fraction

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from skspline import PowellSabinQI, SibsonThomsonQI

# %%
# Powell-Sabin, Tables 1 and 2: the norms of the functionals
# ----------------------------------------------------------
# With one output for each unit sample, the coefficients are the functionals' weights.

# Generator and node, for 6 x 6 cells, with the printed norms for Q1 and Q2.
PRINTED_NORMS = {
    (1, 0, 0): ("83/27", "56/9"),
    (1, 3, 0): ("13/6", "17/3"),
    (1, 6, 0): ("29/9", "113/12"),
    (1, 3, 3): ("7/6", "7/6"),
    (2, -1, -1): ("65/8", "733/48"),
    (2, 0, -1): ("311/36", "53/3"),
    (2, 3, -1): ("103/12", "40/3"),
    (2, 6, -1): ("53/6", "185/9"),
    (2, 0, 0): ("31/12", "11/2"),
    (2, 3, 0): ("47/18", "103/18"),
    (2, 6, 0): ("25/12", "53/8"),
    (2, 3, 3): ("5/2", "5/2"),
}
units = xr.DataArray(np.eye(49).reshape(7, 7, 49), dims=("x", "y", "sample"))
norms = [
    abs(PowellSabinQI(operator=name).fit_grid(units).spline_.coefficients).sum(axis=2)
    for name in ("near_best", "superconvergent")
]
print(f"{'functional':16}{'Q1':20}Q2")
for (generator, i, j), printed in PRINTED_NORMS.items():
    found = [str(Fraction(n[i + 1, j + 1, generator - 1]).limit_denominator(1000)) for n in norms]
    cells = [f"{a} ({b}){'*' * (a != b)}" for a, b in zip(found, printed, strict=True)]
    print(f"{f'φ{generator} at {i}, {j}':16}{cells[0]:20}{cells[1]}")

# %%
# Powell-Sabin, Tables 3 to 5: errors of values and gradients
# -----------------------------------------------------------
# Tables 3 and 4 are the largest errors of the value and of the gradient on 300 x 300 points.
# Table 5 is the gradient's at the vertices, edge midpoints and cell centres. Sixteen printed
# entries for Q1-bar repeat those of Q1. Entries below 1e-11 are rounding noise around zero.


def franke(x, y):
    x, y = 9 * x, 9 * y
    return (
        0.75 * np.exp(-((x - 2) ** 2 + (y - 2) ** 2) / 4)
        + 0.75 * np.exp(-((x + 1) ** 2) / 49 - (y + 1) / 10)
        + 0.5 * np.exp(-((x - 7) ** 2 + (y - 3) ** 2) / 4)
        - 0.2 * np.exp(-((x - 4) ** 2) - (y - 7) ** 2)
    )


def slopes(f, x, y):
    """Both first derivatives, exact to rounding, by a complex step."""
    return {(1, 0): f(x + 1e-30j, y).imag * 1e30, (0, 1): f(x, y + 1e-30j).imag * 1e30}


FUNCTIONS = {
    "f1": (lambda x, y: (y - x**2) ** 2 + (1 - x) ** 2, -2, 2),
    "f2": (lambda x, y: np.log(1 + x**2 + y**2), -1, 1),
    "f3": (franke, 0, 1),
}
OPERATORS = {
    "Q1": "near_best",
    "Q1bar": "minimal",
    "Q2": "superconvergent",
    "Q*": "plane",
    "Q**": "plane_wide",
}
CELLS = (32, 64, 128, 256)
PRINTED = {
    (3, "f1", "Q1"): (5.1e-4, 3.2e-5, 2.0e-6, 6.7e-8),
    (3, "f1", "Q1bar"): (2.4e-4, 1.5e-5, 9.4e-7, 3.9e-8),
    (3, "f1", "Q2"): (1.6e-4, 9.9e-6, 6.2e-7, 3.9e-8),
    (3, "f1", "Q*"): (1.6e-4, 9.9e-6, 6.2e-7, 3.9e-8),
    (3, "f1", "Q**"): (3.2e-5, 2.0e-6, 1.2e-7, 7.7e-9),
    (3, "f2", "Q1"): (1.2e-5, 7.7e-7, 4.8e-8, 3.0e-9),
    (3, "f2", "Q1bar"): (1.2e-5, 7.7e-7, 4.8e-8, 3.0e-9),
    (3, "f2", "Q2"): (1.2e-5, 7.7e-7, 4.8e-8, 3.0e-9),
    (3, "f2", "Q*"): (1.2e-5, 7.7e-7, 4.8e-8, 3.0e-9),
    (3, "f2", "Q**"): (3.0e-6, 1.8e-7, 1.1e-8, 6.7e-10),
    (3, "f3", "Q1"): (8.8e-4, 6.0e-5, 3.9e-6, 2.4e-7),
    (3, "f3", "Q1bar"): (8.8e-4, 6.0e-5, 3.9e-6, 2.4e-7),
    (3, "f3", "Q2"): (8.8e-4, 6.0e-5, 3.9e-6, 2.4e-7),
    (3, "f3", "Q*"): (8.8e-4, 6.0e-5, 3.9e-6, 2.4e-7),
    (3, "f3", "Q**"): (3.7e-4, 1.7e-5, 9.2e-7, 5.5e-8),
    (4, "f1", "Q1"): (4.2e-2, 5.2e-3, 6.6e-4, 8.3e-5),
    (4, "f1", "Q1bar"): (1.2e-2, 1.5e-3, 1.8e-4, 2.3e-5),
    (4, "f1", "Q2"): (1.7e-3, 2.1e-4, 2.6e-5, 3.3e-6),
    (4, "f1", "Q*"): (1.7e-3, 2.1e-4, 2.6e-5, 3.3e-6),
    (4, "f1", "Q**"): (1.0e-3, 1.3e-4, 1.6e-5, 2.0e-6),
    (4, "f2", "Q1"): (5.9e-4, 6.2e-5, 7.6e-6, 9.6e-7),
    (4, "f2", "Q1bar"): (5.9e-4, 6.2e-5, 7.6e-6, 9.6e-7),
    (4, "f2", "Q2"): (2.8e-4, 3.5e-5, 4.0e-6, 5.4e-7),
    (4, "f2", "Q*"): (2.8e-4, 3.5e-5, 4.0e-6, 5.4e-7),
    (4, "f2", "Q**"): (2.0e-4, 2.5e-5, 2.9e-6, 3.8e-7),
    (4, "f3", "Q1"): (8.9e-2, 8.9e-3, 9.0e-4, 9.8e-5),
    (4, "f3", "Q1bar"): (8.9e-2, 8.9e-3, 9.0e-4, 9.8e-5),
    (4, "f3", "Q2"): (4.5e-2, 5.4e-3, 6.8e-4, 8.6e-5),
    (4, "f3", "Q*"): (4.5e-2, 5.4e-3, 6.8e-4, 8.6e-5),
    (4, "f3", "Q**"): (3.5e-2, 4.0e-3, 4.9e-4, 6.1e-5),
    (5, "f1", "Q1"): (4.2e-2, 5.3e-3, 6.6e-4, 8.3e-5),
    (5, "f1", "Q1bar"): (1.2e-2, 1.5e-3, 1.8e-4, 2.3e-5),
    (5, "f1", "Q2"): (2.8e-13, 5.7e-13, 1.3e-12, 2.3e-12),
    (5, "f1", "Q*"): (2.3e-13, 4.5e-13, 9.7e-13, 1.9e-12),
    (5, "f1", "Q**"): (2.3e-13, 4.7e-13, 9.9e-13, 1.9e-12),
    (5, "f2", "Q1"): (5.9e-4, 6.2e-5, 7.6e-6, 9.6e-7),
    (5, "f2", "Q1bar"): (5.9e-4, 6.2e-5, 7.6e-6, 9.6e-7),
    (5, "f2", "Q2"): (8.9e-5, 4.7e-6, 2.7e-7, 1.6e-8),
    (5, "f2", "Q*"): (6.4e-5, 4.0e-6, 2.5e-7, 1.6e-8),
    (5, "f2", "Q**"): (2.2e-5, 1.3e-6, 7.9e-8, 4.9e-9),
    (5, "f3", "Q1"): (8.9e-2, 8.9e-3, 9.0e-4, 9.8e-5),
    (5, "f3", "Q1bar"): (8.9e-2, 8.9e-3, 9.0e-4, 9.8e-5),
    (5, "f3", "Q2"): (3.4e-2, 2.4e-3, 1.6e-4, 9.8e-6),
    (5, "f3", "Q*"): (3.4e-2, 2.4e-3, 1.6e-4, 9.8e-6),
    (5, "f3", "Q**"): (1.7e-2, 8.9e-4, 5.1e-5, 3.1e-6),
}


def powell_sabin_error(table, function, operator, m):
    f, low, high = FUNCTIONS[function]
    model = PowellSabinQI((high - low) / m, operator=OPERATORS[operator])
    spline = model.fit_function(lambda X: f(*X.T), (low, high, low, high)).spline_
    axis = np.linspace(low, high, 2 * m + 1 if table == 5 else 300)
    true = {(0, 0): f(axis[:, None], axis)} if table == 3 else slopes(f, axis[:, None], axis)
    return sum(abs(spline.on_grid([axis, axis], order) - true[order]) for order in true).max()


errors = {key: [powell_sabin_error(*key, m) for m in CELLS] for key in PRINTED}
print(f"{'':19}" + "".join(f"{f'm = {m}':20}" for m in CELLS))
for (table, function, operator), printed in PRINTED.items():
    cells = [
        f"{a:.1e} ({b:.1e}){'*' if b > 1e-11 and f'{a:.1e}' != f'{b:.1e}' else ' '}  "
        for a, b in zip(errors[table, function, operator], printed, strict=True)
    ]
    print(f"Table {table}  {function}  {operator:6}" + "".join(cells))

# %%
# Sibson-Thomson, Table 1
# -----------------------
# The table does not follow from the paper's description. It does from Franke's usual function,
# ζ = 1/3 in Theorem 9, and errors on 11 x 11 or 101 x 101 points, depending on the column.

SCHEMES = {
    ("hermite", None, 11): (1.1089e-2, 1.2872e-3, 7.7198e-5),
    ("three_point", 1 / 2, 101): (5.4427e-2, 1.32746e-2, 1.3437e-3),
    ("two_point", 1 / 3, 101): (1.2617e-1, 3.0541e-2, 3.6389e-3),
    ("five_point", None, 11): (2.0352e-2, 2.5762e-3, 1.3656e-4),
}
derivatives = {o: lambda X, o=o: slopes(franke, *X.T)[o] for o in [(1, 0), (0, 1)]}
print(f"{'':13}" + "".join(f"{f'h = 1/{m}':26}" for m in (8, 16, 32)))
for (scheme, zeta, probes), printed in SCHEMES.items():
    axis, cells = np.linspace(0, 1, probes), []
    for m, published in zip((8, 16, 32), printed, strict=True):
        model = SibsonThomsonQI(1 / m, scheme=scheme, zeta=zeta)
        model.fit_function(lambda X: franke(*X.T), (0, 1, 0, 1), derivatives=derivatives)
        error = abs(model.spline_.on_grid([axis, axis]) - franke(axis[:, None], axis)).max()
        cells.append(
            f"{error:.4e} ({published:.4e}){' *'[int(abs(error / published - 1) > 1e-4)]}  "
        )
    print(f"{scheme:13}" + "".join(cells))

# %%
# Superconvergence
# ----------------
# At the special points the gradient gains an order, if the boundary functionals allow it.

figure, axes = plt.subplots(1, 3, figsize=(11, 3.5), layout="constrained")
titles = ("value", "gradient", "gradient at the special points")
for table, title, ax in zip((3, 4, 5), titles, axes, strict=True):
    for operator in OPERATORS:
        ax.loglog(CELLS, errors[table, "f2", operator], "o-", label=operator)
    ax.set_xticks(CELLS, map(str, CELLS))
    ax.set_xticks([], minor=True)
    ax.set(title=title, xlabel="cells along a side")
axes[0].set_ylabel("largest error for log(1 + x² + y²)")
axes[0].legend()
plt.show()
