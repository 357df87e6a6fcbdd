"""The kernels that touch points: sorting them into blocks of cells and summing their moments.

A row is (index coordinates, values[, weight]). A cell's sums are the (2 degree + 1)^ndim moments
of the weight, then for each output the (degree + 1)^ndim moments of weight times value, all in
the basis t^k (1 - t)^(n - k). Products of B-splines have no negative coefficient in that basis,
so assembling the normal equations cancels no digits.
"""

from typing import Any

import numpy as np

from skspline._arrays import Array
from skspline._compile import kernel
from skspline.splines.grid import Index
from skspline.splines.vectors import add_scaled, bernstein

# A point on a knot line belongs to the upper cell, whatever rounding did to it.
EDGE = 2.0**-20


def cell_indices(indices: Array, cells: Index) -> Array:
    """The cell of each point given in index coordinates."""
    return np.minimum((indices + EDGE).astype(np.int64), np.subtract(cells, 1))


@kernel
def _cell(index: float, cells: int) -> int:
    return min(int(index + EDGE), cells - 1)


@kernel
def _index(x: float, origin: float, scale: float, cells: int) -> float:
    return min(max((x - origin) * scale, 0.0), float(cells))


@kernel
def block_keys(X: Array, origin: Array, scale: Array, cells: Index, bits: int, keys: Array) -> None:
    """The row-major number of each point's block of 2^bits cells a side."""
    for i in range(len(X)):
        key = 0
        for a in range(len(cells)):
            cell = _cell(_index(X[i, a], origin[a], scale[a], cells[a]), cells[a])
            key = key * (((cells[a] - 1) >> bits) + 1) + (cell >> bits)
        keys[i] = key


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
    starts: Array,
    rows: Array,
) -> None:
    """Counting sort into ``rows``. ``starts``, zeros two longer than the buckets, gets the ends."""
    ndim = len(cells)
    for bucket in buckets:
        starts[np.uint64(bucket + 2)] += 1
    for bucket in range(2, len(starts)):
        starts[bucket] += starts[bucket - 1]
    for i in range(len(X)):
        bucket = np.uint64(buckets[i] + 1)
        at = np.uint64(starts[bucket])
        starts[bucket] += 1
        for a in range(ndim):
            rows[at, a] = _index(X[i, a], origin[a], scale[a], cells[a])
        rows[at, ndim] = y[i, 0] - offset[0]
        for output in range(1, len(offset)):
            rows[at, ndim + output] = y[i, output] - offset[output]
        if len(weight):
            rows[at, ndim + len(offset)] = weight[i]


@kernel
def copy_runs(source: Array, first: Array, last: Array, targets: Array, out: Array) -> None:
    """Copy ``source[first[k]:last[k]]`` to ``out[targets[k]:]``, all flat."""
    for k in range(len(first)):
        for i in range(last[k] - first[k]):
            out[np.uint64(targets[k] + i)] = source[np.uint64(first[k] + i)]


@kernel
def add_moments(
    rows: Array,
    first: Array,
    last: Array,
    corners: Array,
    targets: Array,
    shape: Index,
    cells: Index,
    n_outputs: int,
    softness: float,
    wide: Any,
    narrow: Any,
    sums: Array,
) -> None:
    """Add ``rows[first[k]:last[k]]`` to ``sums[targets[k]]``, a box of cells at ``corners[k]``.

    Rows outside the box are passed over. A weight w counts as 1 / (1 / w + softness).
    """
    ndim = len(cells)
    a0, a1, a2, a3 = 0, max(ndim - 3, 0), max(ndim - 2, 0), ndim - 1
    weighted = rows.shape[1] > ndim + n_outputs
    for k in range(len(first)):
        for i in range(np.uint64(first[k]), np.uint64(last[k])):
            cell, inside = targets[k], True
            for a in range(ndim):
                local = _cell(rows[i, a], cells[a]) - corners[k, a]
                inside &= np.uint64(local) < np.uint64(shape[a])
                cell = cell * shape[a] + local
            if not inside:
                continue
            weight = rows[i, ndim + n_outputs] if weighted else 1.0
            if softness:
                weight /= 1 + weight * softness
            t0 = rows[i, a0] - _cell(rows[i, a0], cells[a0])
            t1 = rows[i, a1] - _cell(rows[i, a1], cells[a1])
            t2 = rows[i, a2] - _cell(rows[i, a2], cells[a2])
            t3 = rows[i, a3] - _cell(rows[i, a3], cells[a3])
            at = _add_outer(sums, cell * sums.shape[2], weight, t0, t1, t2, t3, wide)
            for output in range(n_outputs):
                at = _add_outer(sums, at, weight * rows[i, ndim + output], t0, t1, t2, t3, narrow)


@kernel
def _add_outer(
    sums: Array, at: int, scale: float, t0: float, t1: float, t2: float, t3: float, likes: Any
) -> int:
    b0, b1 = bernstein(t0, likes[0]), bernstein(t1, likes[1])
    b2, b3 = bernstein(t2, likes[2]), bernstein(t3, likes[3])
    for j0 in range(len(b0)):
        for j1 in range(len(b1)):
            for j2 in range(len(b2)):
                add_scaled(sums, at, scale * b0[j0] * b1[j1] * b2[j2], b3)
                at += len(b3)
    return at


@kernel
def mean_rows(
    rows: Array, starts: Array, cells: Index, bits: int, totals: Array, means: Array
) -> int:
    """One row for each occupied cell: its centroid, mean values and weight. Returns the count.

    ``totals`` is zeroed scratch space with a row for each cell of a block.
    """
    last = means.shape[1] - 1
    count = 0
    for block in range(len(starts) - 1):
        for i in range(np.uint64(starts[block]), np.uint64(starts[block + 1])):
            cell = 0
            for a in range(len(cells)):
                cell = (cell << bits) + (_cell(rows[i, a], cells[a]) & ((1 << bits) - 1))
            weight = rows[i, last] if rows.shape[1] > last else 1.0
            for column in range(last):
                totals[np.uint64(cell), column] += weight * rows[i, column]
            totals[np.uint64(cell), last] += weight
        for cell in range(len(totals)):
            weight = totals[cell, last]
            if weight > 0 and count < len(means):
                for column in range(last + 1):
                    means[count, column] = totals[cell, column] / weight
                    totals[cell, column] = 0.0
                means[count, last] = weight
                count += 1
    return count
