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
from skspline.splines.vectors import add_cell, prefetch

# A point on a knot line belongs to the upper cell, whatever rounding did to it.
EDGE = 2.0**-20
# Rows of a block that are sorted by cell at once; they fit the L2 cache.
RUN = 2**14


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
    flat, ndim = X.ravel(), len(cells)
    for i in range(len(keys)):
        key = 0
        for a in range(ndim):
            cell = _cell(
                _index(flat[np.uint64(i * ndim + a)], origin[a], scale[a], cells[a]), cells[a]
            )
            key = key * (((cells[a] - 1) >> bits) + 1) + (cell >> bits)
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
    ndim, ahead = len(cells), 16
    for i in range(len(X)):
        if i + ahead < len(X):
            prefetch(rows, (cursors[np.uint64(buckets[i + ahead])] + 2) * rows.shape[1])
        bucket = np.uint64(buckets[i])
        at = np.uint64(cursors[bucket])
        cursors[bucket] += 1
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
    bits: int,
    n_outputs: int,
    softness: float,
    wide: Any,
    narrow: Any,
    sums: Array,
) -> None:
    """Add a block's ``rows[first[k]:last[k]]`` to ``sums[targets[k]]``, a box at ``corners[k]``.

    Rows outside the box are passed over. A weight w counts as 1 / (1 / w + softness).
    """
    ndim = len(cells)
    weighted, mask = rows.shape[1] > ndim + n_outputs, (1 << bits) - 1
    # Sorted by cell, a run of rows is summed in registers and written once.
    own, order = np.empty(RUN, dtype=np.uint16), np.empty(RUN, dtype=np.uint16)
    ends = np.empty((1 << bits * ndim) + 1, dtype=np.uint16)
    weights, corner = np.empty(RUN), np.empty(ndim)
    for k in range(len(first)):
        for start in range(first[k], last[k], RUN):
            run = rows[start : min(start + RUN, last[k])]
            for cell in range(len(ends)):
                ends[cell] = 0
            for j in range(len(run)):
                cell = 0
                for a in range(ndim):
                    cell = (cell << bits) + (_cell(run[j, a], cells[a]) & mask)
                own[j] = cell
            for j in range(len(run)):
                ends[own[j] + np.uint16(1)] += 1
            for cell in range(1, len(ends)):
                ends[cell] += ends[cell - 1]
            for j in range(len(run)):
                order[ends[own[j]]] = j
                ends[own[j]] += 1

            end = np.uint64(0)
            while end < len(run):
                j = order[end]
                begin, end = end, np.uint64(ends[own[j]])
                place, inside = targets[k], True
                for a in range(ndim):
                    corner[a] = _cell(run[j, a], cells[a])
                    local = _cell(run[j, a], cells[a]) - corners[k, a]
                    inside &= (local >= 0) & (local < shape[a])
                    place = place * shape[a] + local
                if not inside:
                    continue
                at, members = place * sums.shape[2], order[begin:end]
                for n in range(len(members)):
                    weight = run[members[n], ndim + n_outputs] if weighted else 1.0
                    weights[n] = weight / (1 + weight * softness) if softness else weight
                at = add_cell(sums, at, run, members, weights, None, corner, wide, cells)
                for column in range(ndim, ndim + n_outputs):
                    at = add_cell(sums, at, run, members, weights, column, corner, narrow, cells)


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
