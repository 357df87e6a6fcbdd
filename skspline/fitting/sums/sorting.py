"""Kernels that find each point's cell, and sort points into blocks of cells.

A row is (index coordinates, values[, weight]).
"""

import numpy as np

from skspline.splines.tensor_product.grid import Index
from skspline.support.arrays import Array
from skspline.support.compile import kernel, subkernel
from skspline.support.vectors import LINE, prefetch

# A point on a knot line belongs to the upper cell, whatever rounding did to it.
EDGE = 2.0**-20


def cell_indices(indices: Array, cells: Index) -> Array:
    """The cell of each point given in index coordinates."""
    return np.minimum((indices + EDGE).astype(np.int64), np.subtract(cells, 1))


@subkernel
def cell_of(index: float, cells: int) -> int:
    return min(int(index + EDGE), cells - 1)


@subkernel
def _index(x: float, origin: float, scale: float, cells: int) -> float:
    # Each of these is one instruction, which numba's min and max of floats are not.
    index = (x - origin) * scale
    index = index if index > 0 else 0.0
    return index if index < cells else float(cells)


@kernel
def block_keys(X: Array, origin: Array, scale: Array, cells: Index, bits: int, keys: Array) -> None:
    """The row-major number of each point's block of 2^bits cells a side."""
    flat, ndim = X.ravel(), len(cells)
    for i in range(len(keys)):
        key = 0
        for a in range(ndim):
            index = _index(flat[np.uint64(i * ndim + a)], origin[a], scale[a], cells[a])
            key = key * (((cells[a] - 1) >> bits) + 1) + (cell_of(index, cells[a]) >> bits)
        keys[i] = key


@kernel
def count_buckets(buckets: Array, counts: Array) -> None:
    for bucket in buckets:
        counts[np.uint64(bucket)] += 1


@kernel
def sort_rows(
    X: Array,
    origin: Array,
    scale: Array,
    cells: Index,
    y: Array,
    offset: Array,
    weight: Array,
    buckets: Array,
    cursors: Array,
    rows: Array,
) -> None:
    """Write each point to the row that its bucket's cursor names, and advance the cursor."""
    ndim = len(cells)
    for i in range(len(X)):
        bucket = np.uint64(buckets[i])
        at = np.uint64(cursors[bucket])
        cursors[bucket] += 1
        prefetch(rows, np.int64(at) * rows.shape[1] + LINE)
        for a in range(ndim):
            rows[at, a] = _index(X[i, a], origin[a], scale[a], cells[a])
        rows[at, ndim] = y[i, 0] - offset[0]
        for output in range(1, len(offset)):
            rows[at, ndim + output] = y[i, output] - offset[output]
        if len(weight):
            rows[at, ndim + len(offset)] = weight[i]


@kernel
def copy_runs(
    source: Array, width: int, first: Array, last: Array, targets: Array, add: bool, out: Array
) -> None:
    """Copy or add rows ``first[k]:last[k]`` to those from ``targets[k]`` on, in flat arrays."""
    for k in range(len(first)):
        for i in range((last[k] - first[k]) * width):
            at, value = np.uint64(targets[k] * width + i), source[np.uint64(first[k] * width + i)]
            out[at] = out[at] + value if add else value
