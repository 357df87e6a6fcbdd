"""Kernels that reduce a block's rows (see ``sorting``) to sums or means on its cells.

A cell's sums are the (2 degree + 1)^ndim moments of the weight, then for each output the
(degree + 1)^ndim moments of weight times value, all in the basis t^k (1 - t)^(n - k). Products of
B-splines have no negative coefficient in that basis, so assembling the normal equations cancels
no digits.
"""

from functools import cache
from typing import TypeAlias

import numpy as np

from skspline.fitting.sums.sorting import EDGE, cell_of
from skspline.splines.tensor_product.grid import Index
from skspline.support.arrays import Array
from skspline.support.compile import kernel, subkernel
from skspline.support.vectors import (
    LANES,
    LINE,
    REGISTER,
    add_outer,
    bernstein,
    like,
    load,
    load_block,
    load_padded,
    padded,
    prefetch,
    prefetch_far,
    scratch,
    store,
    store_block,
    store_transposed,
)

# Rows that are sorted by cell at once, to fit the L2 cache, and then summed at once, to fit L1.
RUN = 2**14
CHUNK = 128

Sizes: TypeAlias = tuple[Index, Index, Index]


@cache
def basis_sizes(ndim: int, degree: int) -> Sizes:
    """For ``add_moments``: the terms of a basis, as many padded, and those of one leading axis."""
    terms = degree + 1
    return like(terms), like(padded(terms)), like(terms if ndim > 1 else 1)


@subkernel
def place_cells(
    rows: Array,
    row: int,
    cells: Index,
    bits: int,
    corners: Array,
    box: int,
    shape: Index,
    target: int,
    stride: int,
    places: Array,
) -> None:
    """For the cells of a row's block, ``stride`` times their places in the ``target``-th of some
    boxes, which starts at ``corners[box]``; -1 for those outside it.
    """
    ndim, mask = len(cells), (1 << bits) - 1
    for cell in range(len(places)):
        place, inside = target, True
        for a in range(ndim):
            local = cell_of(rows[row, a], cells[a]) & ~mask
            local += (cell >> bits * (ndim - 1 - a) & mask) - corners[box, a]
            inside &= (local >= 0) & (local < shape[a])
            place = place * shape[a] + local
        places[cell] = place * stride if inside else -1


@subkernel
def sort_by_cell(
    run: Array, cells: Index, bits: int, places: Array, order: Array, cuts: Array, used: Array
) -> int:
    """List the rows of the cells that have a place, and return the number of those cells.

    The s-th of them has the place ``used[s]`` and the rows ``order[cuts[s]:cuts[s + 1]]``.
    """
    own, cursors = np.empty(len(run), dtype=np.uint16), np.empty(len(places), dtype=np.uint16)
    for cell in range(len(places)):
        cursors[cell] = 0
    for j in range(len(run)):
        cell = 0
        for a in range(len(cells)):
            cell = (cell << bits) + (cell_of(run[j, a], cells[a]) & ((1 << bits) - 1))
        own[j] = cell
    for number in own:
        cursors[number] += 1
    count = total = cuts[0] = 0
    for cell in range(len(places)):
        size = cursors[cell] * (places[cell] >= 0)
        cursors[cell] = total if size else RUN  # the other rows go to the spare half of the list
        total += size
        used[np.uint64(count)], cuts[np.uint64(count + 1)] = places[cell], total
        count += size > 0
    for j in range(len(run)):
        order[cursors[own[j]]] = j
        cursors[own[j]] += 1
    return count


@subkernel
def _gather(
    run: Array, members: Array, cells: Index, n_outputs: int, softness: float, columns: Array
) -> None:
    """Columns of the members' positions in their cells, weights, and weights times values."""
    ndim, weighted = len(cells), run.shape[1] > len(cells) + n_outputs
    for n in range(len(members)):
        for a in range(ndim + 1):
            columns[np.uint64((a + (a == ndim)) * CHUNK + n)] = run[members[n], a]
    for a in range(ndim + 1, run.shape[1]):
        column = a + 1 if a < ndim + n_outputs else ndim
        for n in range(len(members)):
            columns[np.uint64(column * CHUNK + n)] = run[members[n], a]
    for a in range(ndim):
        last = cells[a] - 1.0
        for n in range(a * CHUNK, (a + 1) * CHUNK):
            cell = np.floor(columns[np.uint64(n)] + EDGE)
            columns[np.uint64(n)] -= cell if cell < last else last
    if weighted or softness:
        for n in range(ndim * CHUNK, ndim * CHUNK + len(members)):
            weight = columns[np.uint64(n)] if weighted else 1.0
            columns[np.uint64(n)] = weight / (1 + weight * softness)
        for n in range(0, n_outputs * CHUNK, LANES):
            at, weights = (ndim + 1) * CHUNK + n, load(columns, ndim * CHUNK + n % CHUNK, REGISTER)
            store(columns, at, load(columns, at, REGISTER) * weights)


@subkernel
def _add_chunk(
    columns: Array,
    first: int,
    count: int,
    cuts: Array,
    places: Array,
    cells: Index,
    sizes: Sizes,
    work: Array,
    sums: Array,
    offset: int,
) -> None:
    """Add the moments of ``count`` columns from ``first`` on, at ``offset`` in each cell's sums.

    A cell's moments are a matrix product over its points: of the column times the leading axes'
    bases, and the last axis's basis. Both factors are made for a register of points at a time.
    """
    (terms, wider, leading), last = sizes, len(cells) - 1
    begin, left = cuts[0] // CHUNK * CHUNK, len(wider) * CHUNK
    for n in range(0, cuts[-1] - begin, LANES):
        for r in range(count):
            store(work, left + r * CHUNK + n, load(columns, (first + r) * CHUNK + n, REGISTER))
        rows = count
        for a in range(last):
            basis = bernstein(load(columns, a * CHUNK + n, REGISTER), terms)
            for r in range(rows - 1, -1, -1):
                scale = load(work, left + r * CHUNK + n, REGISTER)
                store_block(work, left + r * len(terms) * CHUNK + n, CHUNK, basis, scale)
            rows *= len(terms)
        basis = bernstein(load(columns, last * CHUNK + n, REGISTER), terms)
        store_transposed(work, n * len(wider), basis)
    for r in range(0, count * len(terms) ** last, len(leading)):
        for s in range(len(places)):
            at = places[s] + offset + r * len(terms)
            block = load_block(sums, at, len(terms), leading, terms)
            for n in range(cuts[s] - begin, cuts[s + 1] - begin):
                right = load_padded(work, n * len(wider), terms)
                block = add_outer(block, work, left + r * CHUNK + n, CHUNK, right)
            store_block(sums, at, len(terms), block, None)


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
    wide: Sizes,
    narrow: Sizes,
    sums: Array,
) -> None:
    """Add a block's ``rows[first[k]:last[k]]`` to ``sums[targets[k]]``, a box at ``corners[k]``.

    Rows outside the box are passed over. A weight w counts as 1 / (1 / w + softness). ``wide``
    and ``narrow`` are the ``basis_sizes`` of the weights' and the values' moments.
    """
    ndim, size = len(cells), 1 << bits * len(cells)
    n_sums, n_wide = sums.shape[2], len(wide[0]) ** ndim
    order = np.empty(2 * RUN, dtype=np.uint16)
    places, used = np.empty(size, np.int64), np.empty(size, np.int64)
    cuts = np.empty(size + 1, np.int64)
    columns = scratch((ndim + 1 + n_outputs) * CHUNK)
    for n in range(len(columns)):
        columns[n] = 1.0
    work = scratch((len(wide[1]) + max(n_wide // len(wide[0]), n_sums - n_wide)) * CHUNK)
    for k in range(len(first)):
        if first[k] == last[k]:
            continue
        place_cells(rows, first[k], cells, bits, corners, k, shape, targets[k], n_sums, places)
        for start in range(first[k], last[k], RUN):
            run = rows[start : min(start + RUN, last[k])]
            count = sort_by_cell(run, cells, bits, places, order, cuts, used)
            low = high = 0
            for begin in range(0, cuts[count], CHUNK):
                end = min(begin + CHUNK, cuts[count])
                while cuts[high] < end:
                    high += 1
                # Reading what comes next from memory overlaps with the arithmetic.
                for n in range(begin * rows.shape[1], end * rows.shape[1], LINE):
                    prefetch_far(run, run.size + n)
                for s in range(high, min(2 * high - low, count)):
                    for n in range(0, n_sums, LINE):
                        prefetch(sums, used[s] + n)
                _gather(run, order[begin:end], cells, n_outputs, softness, columns)
                whole, cuts[low], cuts[high] = cuts[high], begin, end
                own, at = cuts[low : high + 1], used[low:high]
                _add_chunk(columns, ndim, 1, own, at, cells, wide, work, sums, 0)
                _add_chunk(columns, ndim + 1, n_outputs, own, at, cells, narrow, work, sums, n_wide)
                low, cuts[high] = high - (whole > end), whole


@kernel
def mean_rows(
    rows: Array, starts: Array, cells: Index, bits: int, totals: Array, means: Array
) -> int:
    """One row for each occupied cell: its centroid, mean values and weight. Returns the count.

    ``totals`` is zeroed scratch space with a row for each cell of a block.
    """
    ndim, last = len(cells), means.shape[1] - 1
    count = 0
    for block in range(len(starts) - 1):
        for i in range(np.uint64(starts[block]), np.uint64(starts[block + 1])):
            prefetch(rows, np.int64(i) * rows.shape[1] + 32 * LINE)
            cell = 0
            for a in range(ndim):
                cell = (cell << bits) + (cell_of(rows[i, a], cells[a]) & ((1 << bits) - 1))
            weight = rows[i, last] if rows.shape[1] > last else 1.0
            # The first loop has a fixed length, and the second runs only for further outputs.
            for column in range(ndim + 1):
                totals[np.uint64(cell), column] += weight * rows[i, column]
            for column in range(ndim + 1, last):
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
