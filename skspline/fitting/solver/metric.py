"""Local anisotropy: a metric for the penalty that follows the features of a pilot fit."""

from itertools import combinations_with_replacement

import numpy as np

from skspline._arrays import Array
from skspline.fitting.problem import Problem
from skspline.splines.tensor_product.basis import along_axes
from skspline.splines.tensor_product.grid import Index, box_slices
from skspline.splines.tensor_product.hierarchy import Hierarchy

# Cells beyond a window that its metric reads.
RADIUS = 8
# Width in cells of the Gaussian that averages the pilot's features, and its least on coarse levels.
BLUR, LEAST_BLUR = 5.0, 1.5
MOST_STRETCH = 8


def pilot_metric(problem: Problem, pilot: Hierarchy, level: int, low: Index, high: Index) -> Array:
    """The metric (ndim, ndim, *cells) on a box of cells: large along features, determinant 1.

    It is the inverse of the local mean of H² + tension ∇s∇s', with H the pilot's Hessian.
    """
    grid = problem.grid.at_level(level)
    ndim, unit = grid.ndim, np.eye(grid.ndim, dtype=int)
    first = tuple(max(i - RADIUS, 0) for i in low)
    last = tuple(min(j + RADIUS, n) for j, n in zip(high, grid.cells, strict=True))
    values = pilot.window(level, first, tuple(j + grid.degree for j in last)) / problem.amplitude

    def at_centres(order: Array) -> Array:
        rows = [grid.sampling(a, first[a], last[a], (0.5,), int(order[a])) for a in range(ndim)]
        return along_axes(rows, values)

    pairs = list(combinations_with_replacement(range(ndim), 2))
    tension = problem.penalty(level)[1]
    second = {pair: at_centres(unit[pair[0]] + unit[pair[1]]) for pair in pairs}
    columns = [[second[min(i, k), max(i, k)] for k in range(ndim)] for i in range(ndim)]
    if tension:
        for i in range(ndim):
            columns[i].append(np.sqrt(tension) * at_centres(unit[i]))
    factors = np.stack([np.concatenate(column, axis=-1) for column in columns])
    energy = np.einsum("i...k,j...k->...ij", factors, factors)
    if problem.domain is not None:
        energy *= problem.coverage(level, first, last)[..., None, None]
    width = max(BLUR / 2**level, LEAST_BLUR)
    blurs = []
    for part, size in zip(box_slices(low, high, first), energy.shape, strict=False):
        distance = np.arange(part.start, part.stop)[:, None] - np.arange(size)
        blurs.append(np.exp(-0.5 * (distance / width) ** 2) * (abs(distance) <= RADIUS))
    energy = along_axes(blurs, energy)
    # The floor bounds the ratio of the axes, and leaves flat ground isotropic.
    trace = np.trace(energy, axis1=-2, axis2=-1)[..., None, None]
    energy = energy / (trace + 1e-18) + np.eye(ndim) / (MOST_STRETCH**2 - 1)
    if ndim == 2:
        a, b, c = energy[..., 0, 0], energy[..., 0, 1], energy[..., 1, 1]
        return np.array([[c, -b], [-b, a]]) / np.sqrt(a * c - b * b)
    inverse = np.linalg.inv(energy) * np.linalg.det(energy)[..., None, None] ** (1 / ndim)
    return np.moveaxis(inverse, (-2, -1), (0, 1))
