"""The quasi-interpolants of Lamnii, Lamnii and Mraoui (2015) for the Sibson-Thomson split.

Every scheme is a case of their Theorem 4: a B-spline's coefficient is the blossom of a local
polynomial. So a scheme is no more than the data that each of the three polynomials is fitted to.
"""

from functools import partial
from math import perm
from numbers import Real

import numpy as np

from skspline.quasi.operators import Operator, Read, everywhere
from skspline.splines.sibson_thomson.spline import (
    MONOMIALS,
    TRIANGLE,
    SibsonThomsonSpline,
    blossoms,
)
from skspline.splines.triangulated.pieces import barycentric
from skspline.support.arrays import Array

NAMES = (
    "hermite",
    "hermite_wide",
    "schoenberg",
    "taylor",
    "three_point",
    "two_point",
    "five_point",
)
# The paper's choice for each scheme, and the values at which it is singular.
ZETA = {"three_point": (1 / 2, (0, 1)), "two_point": (1 / 4, (0, 1 / 2, 1))}
# Cells between a vertex and the furthest site that it may read, which bounds every halo.
MAX_REACH = 16
# Linear interpolation keeps the Schoenberg operator's weights non-negative on a grid.
GRID_WIDTHS = {"hermite_wide": 5, "schoenberg": 2}


def operator(scheme: object, zeta: float | None = None) -> Operator:
    """The operator that the estimator's parameters describe."""
    if zeta is not None and (not isinstance(zeta, Real) or not np.isfinite(float(zeta))):
        raise ValueError(f"zeta must be None or a finite number; got {zeta!r}.")
    name = scheme if isinstance(scheme, str) else ""
    if name in NAMES:
        label = f"scheme={name!r}"
        data = [_named(name, x, y, _zeta(name, zeta)) for x, y in TRIANGLE]
    else:
        label, data = "this scheme", _given(scheme)
    if (reach := max(abs(rows[:, :2]).max() for rows in data)) > MAX_REACH:
        cause = f"zeta={zeta!r} makes {label} read" if name else "The scheme reads"
        raise ValueError(f"{cause} {reach:.3g} cells from a vertex; the limit is {MAX_REACH}.")
    return Operator(
        label,
        SibsonThomsonSpline,
        partial(everywhere, _reads(data), 0),
        width=GRID_WIDTHS.get(name, 3),
        stride=2 if name == "five_point" else 1,
        differences=name.startswith("hermite"),
    )


def _zeta(name: str, zeta: float | None) -> float:
    default, singular = ZETA.get(name, (0.0, ()))
    value = default if zeta is None else float(zeta)
    if any(abs(value - pole) < 1e-3 for pole in singular):
        raise ValueError(
            f"scheme={name!r} is singular at zeta = {', '.join(map(str, singular))}: keep zeta at "
            f"least 0.001 from these; got {zeta!r}."
        )
    return value


def _named(name: str, x: float, y: float, zeta: float) -> Array:
    """Rows of site and derivative order, for the triangle's corner (x, y)."""
    if name.startswith("hermite"):
        rows = [(0.0, 0.0, *order) for order in MONOMIALS[:3]]
    elif name == "taylor":
        rows = [(x, y, *order) for order in MONOMIALS]
    elif name == "five_point":
        rows = [(p / 2, q / 2, 0, 0) for p, q in ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1))]
    elif name == "two_point":
        rows = [(x / share, y / share, 0, 0) for share in (zeta, 1 - zeta)]
    else:
        factors = (1,) if name == "schoenberg" else (0, 2 * (1 - zeta), 2)
        rows = [(factor * x, factor * y, 0, 0) for factor in factors]
    return np.array(rows, dtype=float)


def _given(scheme: object) -> list[Array]:
    try:
        rows = np.array(scheme, dtype=float)
    except (TypeError, ValueError):
        rows = np.empty(0)
    if rows.size and rows.ndim >= 2 and rows.shape[:-2] in ((), (3,)) and rows.shape[-1] in (2, 4):
        padded = np.zeros((3, rows.shape[-2], 4))
        padded[..., : rows.shape[-1]] = rows
        orders = padded[..., 2:]
        if np.isfinite(rows).all() and np.isin(orders, range(3)).all() and orders.sum(2).max() < 3:
            return list(padded)
    raise ValueError(
        f"scheme must be one of {', '.join(map(repr, NAMES))}, or rows of (dx, dy) or of (dx, dy, "
        f"x order, y order) up to second derivatives, as one list or three; got {scheme!r}."
    )


def _blossom_weights(rows: Array, blossom: Array) -> Array:
    """Weights that give the blossom of the least-squares polynomial through the data.

    Its degree is the highest whose blossom the data determine.
    """
    design = np.empty((len(rows), len(MONOMIALS)))
    for row, (x, y), (i, j) in zip(design, rows[:, :2], rows[:, 2:].astype(int), strict=True):
        for column, (a, b) in enumerate(MONOMIALS):
            row[column] = perm(a, i) * perm(b, j) * x ** max(a - i, 0) * y ** max(b - j, 0)
    for size in (6, 3, 1):
        weights = np.linalg.lstsq(design.T[:size], blossom[:size], rcond=1e-12)[0]
        if np.allclose(design.T[:size] @ weights, blossom[:size], rtol=0, atol=1e-9):
            return weights
    raise ValueError("scheme must read at least one value, not derivatives alone.")


def _reads(data: list[Array]) -> list[Read]:
    """The functionals of the value and the two slopes at a vertex, which the spline stores."""
    totals: dict[tuple[float, ...], Array] = {}
    for rows, blossom, share in zip(data, blossoms(), barycentric(np.array(TRIANGLE)), strict=True):
        for row, weight in zip(map(tuple, rows), _blossom_weights(rows, blossom), strict=True):
            totals[row] = totals.get(row, 0) + weight * share
    reads = []
    for (x, y, i, j), weights in totals.items():
        # Whole weights are made exact, so that a scheme that interpolates does so to the last bit.
        exact = np.where(abs(weights - weights.round()) < 1e-13, weights.round(), weights)
        reads += [Read(c, (x, y), (int(i), int(j)), w) for c, w in enumerate(exact) if w]
    return reads
