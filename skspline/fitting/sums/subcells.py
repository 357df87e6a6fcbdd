"""The sums of cells from those of their subcells, for weightings that even out the density."""

from functools import reduce

import numpy as np

from skspline.fitting.sums.blocks import Layout
from skspline.splines.tensor_product.basis import along_axes, multiply
from skspline.support.arrays import Array


def join_subcells(layout: Layout, sums: Array, split: int) -> Array:
    """The sums of cells from those of their subcells, with every occupied subcell weighing alike.

    A cell whose subcells are all occupied gets weight 1.
    """
    ndim = layout.ndim
    weight = layout.weights(sums)[..., None] * split**ndim
    sums = np.divide(sums, weight, out=np.zeros_like(sums), where=weight > 0)
    cells = [n // split for n in sums.shape[:-1]]
    sums = sums.reshape(*(size for n in cells for size in (n, split)), -1)
    parts, joined = np.split(sums, [layout.n_weight_sums], axis=-1), []
    for part, degree in zip(parts, (2 * layout.degree, layout.degree), strict=True):
        part = part.reshape(*sums.shape[:-1], -1, *(degree + 1,) * ndim)
        leading = [axis for a in range(ndim) for axis in (2 * a + 1, 2 * ndim + 1 + a)]
        part = part.transpose(*leading, *range(0, 2 * ndim + 1, 2))
        matrix = _subcell_matrix(degree, split)
        part = along_axes([matrix] * ndim, part.reshape(*(matrix.shape[1],) * ndim, -1))
        joined.append(part.reshape((degree + 1) ** ndim, -1).T.reshape(*cells, -1))
    return np.concatenate(joined, axis=-1)


def _subcell_matrix(degree: int, split: int) -> Array:
    """Matrix [k, (subcell, m)] that writes a cell's basis in the bases of its subcells."""
    rising = np.stack([np.arange(split), np.arange(1, split + 1)], axis=1) / split
    rows = [reduce(multiply, [rising] * k + [1 - rising] * (degree - k)) for k in range(degree + 1)]
    return np.reshape(rows, (degree + 1, -1))
