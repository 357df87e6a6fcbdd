"""Curvatures and critical points of any spline in two dimensions."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from skspline.splines.base import Order, Spline
from skspline.splines.search_limits import BLOCK_CELLS, PROBES_PER_CELL, check_output, probe_lattice
from skspline.splines.triangulated.bezier import cell_corners
from skspline.splines.triangulated.lattice import Lattice
from skspline.support.arrays import Array
from skspline.support.threads import thread_map

Sites = TypeVar("Sites")

# By then ``STEP_DECAY`` has cut a step to about ``DISTINCT``.
NEWTON_STEPS = 40
# In probe steps: where Newton's method stops, and how far apart two results are the same point.
CONVERGED = 1e-9
DISTINCT = 1e-3
# Each step may be at most this share of the limit on the one before, which breaks the cycles that a
# jump in the Hessian can cause.
STEP_DECAY = 0.85
# In units of the last place of the largest value: a slope below this may be rounding alone.
NOISE_ULPS = 256


class Curvatures(NamedTuple):
    """Curvatures of the graph of a function; a bowl is curved positively, a dome negatively.

    Attributes
    ----------
    gaussian, mean : ndarray
        The product and the mean of the principal curvatures.
    minimum, maximum : ndarray
        The principal curvatures.
    """

    gaussian: Array
    mean: Array
    minimum: Array
    maximum: Array


class CriticalPoints(NamedTuple):
    """The isolated points where a surface is level, from the highest down.

    Attributes
    ----------
    points : ndarray of shape (n, 2)
    values : ndarray of shape (n,)
    kinds : ndarray of shape (n,)
        "peak", "pit" or "saddle".
    """

    points: Array
    values: Array
    kinds: Array


def selected(found: CriticalPoints, rows: Array) -> CriticalPoints:
    return CriticalPoints(*(field[rows] for field in found))


def curvatures(spline: Callable[[Sites, Order], Array], X: Sites) -> Curvatures:
    """Gaussian, mean and principal curvatures of a surface.

    They have a geometric meaning if x, y and the values are in the same unit.

    Parameters
    ----------
    spline : Spline
        Or any function of ``X`` and a derivative order, such as a model's ``derivative``.
    X : array-like of shape (n_points, 2)

    Returns
    -------
    Curvatures
        Arrays of shape (n_points, *value_shape).
    """
    p, q, r, s, t = (spline(X, order) for order in ((1, 0), (0, 1), (2, 0), (1, 1), (0, 2)))
    metric = 1 + p**2 + q**2
    gaussian = (r * t - s**2) / metric**2
    mean = ((1 + q**2) * r - 2 * p * q * s + (1 + p**2) * t) / (2 * metric**1.5)
    spread = np.sqrt(np.maximum(mean**2 - gaussian, 0))
    return Curvatures(gaussian, mean, mean - spread, mean + spread)


def critical_points(
    spline: Spline, region: ArrayLike | None = None, *, output: int = 0, n_jobs: int | None = 1
) -> CriticalPoints:
    """Peaks, pits and saddles of a spline.

    Newton's method starts wherever both slopes change sign on a lattice of quarter cells, so
    two critical points less than a quarter of a cell apart can be missed. Level ground and
    level ridges have no isolated critical points, and give none.

    Parameters
    ----------
    spline : Spline
    region : (xmin, xmax, ymin, ymax), optional
        Where to search. The default is the spline's bounds.
    output : int, default=0
        Which output to search, if there are several.
    n_jobs : int, default=1
        Threads; -1 uses all cores.

    Returns
    -------
    CriticalPoints
    """
    from scipy.spatial import KDTree

    probes = probe_lattice(spline, region, "The search for critical points")
    check_output(output, spline.n_outputs)
    if getattr(spline, "degree", 2) < 2:
        raise ValueError("Critical points need continuous slopes, and so a degree of 2 or more.")
    found = [np.empty((0, 4))]
    if probes is not None:
        low, high = probes.bounds.T
        found += thread_map(
            lambda block: _search(spline, output, block, low, high),
            probes.blocks(BLOCK_CELLS),
            n_jobs,
        )
    table = np.vstack(found)
    table = table[np.lexsort((table[:, 1], table[:, 0], -table[:, 2]))]
    tree = KDTree((table[:, :2] - spline.bounds[:, 0]) / spline.spacing * PROBES_PER_CELL)
    table = np.delete(table, tree.query_pairs(DISTINCT, output_type="ndarray")[:, 1], axis=0)
    kinds = np.array(["peak", "saddle", "pit"])[table[:, 3].astype(int)]
    return CriticalPoints(table[:, :2], table[:, 2], kinds)


def _search(spline: Spline, output: int, block: Lattice, low: Array, high: Array) -> Array:
    """Rows of x, y, value and the number of directions that curve upwards."""
    step = block.spacing
    near_low = np.maximum(block.position(block.first - 2), low)
    near_high = np.minimum(block.position(block.stop + 2), high)
    piece = spline.restrict(near_low, near_high)

    def at(points: Array, *orders: Order) -> Array:
        """Derivatives in units of probe steps, one column for each order."""
        columns = [piece(points, o).reshape(-1, piece.n_outputs)[:, output] for o in orders]
        return np.column_stack(columns) * (step ** np.array(orders)).prod(axis=1)

    values, *slopes = (
        piece.on_grid(block.axes, order).reshape(*(block.cells + 1), -1)[..., output]
        * (step**order).prod()
        for order in ((0, 0), (1, 0), (0, 1))
    )
    noise = NOISE_ULPS * np.spacing(abs(values[np.isfinite(values)]).max(initial=0))
    seeds = np.ones(block.cells, dtype=bool)
    for slope in slopes:
        below, above, tilted = (
            cell_corners(test).any(axis=(0, 1))
            for test in (slope <= noise, slope >= -noise, abs(slope) > noise)
        )
        seeds &= below & above & tilted
    points = block.position(block.first + np.argwhere(seeds) + 0.5)
    # Far from the origin the coordinates themselves are too coarse for a closer result.
    resolution = max(CONVERGED, (4 * np.spacing(abs(block.bounds).max(axis=1)) / step).max())
    found = [np.empty((0, 4))]
    for number in range(NEWTON_STEPS):
        if not len(points):
            break
        p, q, r, s, t = at(points, (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)).T
        determinant, size = r * t - s**2, abs(r) + abs(s) + abs(t)
        regular = abs(determinant) > size * (16 * noise + 1e-9 * size)
        move = np.column_stack([s * q - t * p, s * p - r * q])[regular] / determinant[regular, None]
        points, length = points[regular], abs(move).max(axis=1)
        level = (length < resolution) | (np.maximum(abs(p), abs(q)) <= noise / 16)[regular]
        upwards = np.where(determinant < 0, 1, 2 * (r > 0))[regular]
        move /= np.maximum(1, length / STEP_DECAY**number)[:, None]
        points = np.clip(points + move * step, near_low, near_high)
        found.append(np.column_stack([points[level], at(points[level], (0, 0)), upwards[level]]))
        points = points[~level]
    return np.vstack(found)
