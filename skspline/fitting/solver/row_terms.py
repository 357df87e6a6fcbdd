"""The normal equations of a box of cells in the plane, straight from a few rows in each cell.

By way of sums, each cell costs as much as twenty rows do here, however few it has.
"""

from typing import Any

import numpy as np

from skspline.fitting.sums.blocks import Layout
from skspline.fitting.sums.cell_sums import RowRuns
from skspline.fitting.sums.moments import RUN, place_cells, sort_by_cell
from skspline.fitting.sums.sorting import cell_of
from skspline.splines.tensor_product.basis import power_pieces
from skspline.splines.tensor_product.grid import Grid, Index
from skspline.support.arrays import Array, frozen
from skspline.support.compile import kernel, subkernel
from skspline.support.vectors import (
    add_outer,
    lane,
    like,
    load,
    load_block,
    load_padded,
    padded,
    scratch,
    store,
    store_block,
    zero_block,
)

# Rows of one cell whose B-splines are held at once.
BATCH = 32


def add_weights(runs: RowRuns, layout: Layout, low: Index, softness: float, out: Array) -> None:
    """Add each row's weight to its cell of the box ``out``, which starts at ``low``."""
    _add_weights(*runs, layout.cells, layout.n_outputs, low, softness, out)


def add_terms(
    runs: RowRuns,
    grid: Grid,
    layout: Layout,
    low: Index,
    softness: float,
    scales: Array,
    terms: tuple[Array, Array],
) -> None:
    """Add to a box's stencil and right-hand sides. Its cells' weights are times ``scales``."""
    size, tables = grid.degree + 1, []
    for axis, count in enumerate(scales.shape):
        pieces = grid.table(power_pieces, axis, range(low[axis], low[axis] + count), 0)
        tables.append(frozen(pieces.transpose(0, 2, 1)))
    _add_terms(
        *runs,
        layout.cells,
        layout.bits,
        softness,
        np.array([low]),
        scales.shape,
        frozen(scales).ravel(),
        tables[0],
        tables[1],
        like(size),
        like(padded(size)),
        like(size * (size + 1) // 2),
        *terms,
    )


@subkernel
def _weight(rows: Array, i: int, n_outputs: int, softness: float) -> float:
    """See ``add_moments`` for the softness."""
    weight: float = rows[i, 2 + n_outputs] if rows.shape[1] > 2 + n_outputs else 1.0
    return weight / (1 + weight * softness) if softness else weight


@subkernel
def _spline_values(table: Array, at: int, t: float, splines: Index) -> Any:
    """The vector of a cell's B-splines, by Horner's rule. Its type exists only in numba."""
    values = load(table, at + (len(splines) - 1) * len(splines), splines)
    for power in range(len(splines) - 2, -1, -1):
        values = values * t + load(table, at + power * len(splines), splines)
    return values


@kernel
def _add_weights(
    rows: Array,
    first: Array,
    last: Array,
    cells: Index,
    n_outputs: int,
    low: Index,
    softness: float,
    out: Array,
) -> None:
    for k in range(len(first)):
        for row in range(first[k], last[k]):
            i = cell_of(rows[row, 0], cells[0]) - low[0]
            j = cell_of(rows[row, 1], cells[1]) - low[1]
            if 0 <= i < out.shape[0] and 0 <= j < out.shape[1]:
                out[i, j] += _weight(rows, row, n_outputs, softness)


@kernel
def _add_terms(
    rows: Array,
    first: Array,
    last: Array,
    cells: Index,
    bits: int,
    softness: float,
    corner: Array,
    shape: Index,
    scales: Array,
    along: Array,
    across: Array,
    splines: Index,
    room: Index,
    pairs: Index,
    stencil: Array,
    sides: Array,
) -> None:
    """``along`` and ``across`` are the tables of each axis, and ``sides`` has an output to a row.

    The coefficient (a, b) of a cell couples with its (c, d) by the sum over the cell's rows of
    w X_a X_c times Y_b Y_d: for each b, an outer product of the ``pairs`` a >= c with a vector.
    """
    size, step, n_outputs = len(splines), len(room), len(sides)
    reach, width = 2 * size - 1, shape[1] + size - 1
    order, places = np.empty(2 * RUN, dtype=np.uint16), np.empty(1 << 2 * bits, np.int64)
    used, cuts = np.empty(len(places), np.int64), np.empty(len(places) + 1, np.int64)
    # A row's record has the products of its B-splines, and in its last vector the B-splines alone.
    record = (size + 1) * step
    xs, ys = scratch(BATCH * record), scratch(BATCH * record)
    for n in range(len(xs)):
        xs[n] = ys[n] = 0.0
    for k in range(len(first)):
        if first[k] == last[k]:
            continue
        place_cells(rows, first[k], cells, bits, corner, 0, shape, 0, 1, places)
        for start in range(first[k], last[k], RUN):
            run = rows[start : min(start + RUN, last[k])]
            for s in range(sort_by_cell(run, cells, bits, places, order, cuts, used)):
                scale = scales[np.uint64(used[s])]
                if scale == 0:
                    continue
                head = order[np.uint64(cuts[s])]
                x0, y0 = cell_of(run[head, 0], cells[0]), cell_of(run[head, 1], cells[1])
                i, j = x0 - corner[0, 0], y0 - corner[0, 1]
                at_x, at_y = i * size**2 * (len(along) > 1), j * size**2 * (len(across) > 1)
                for begin in range(cuts[s], cuts[s + 1], BATCH):
                    count = min(BATCH, cuts[s + 1] - begin)
                    for n in range(count):
                        row = order[np.uint64(begin + n)]
                        weight = scale * _weight(run, row, n_outputs, softness)
                        x = _spline_values(along, at_x, run[row, 0] - x0, splines)
                        y = _spline_values(across, at_y, run[row, 1] - y0, splines)
                        for a in range(size):  # in xs, each overwrites those with c > a of the last
                            store(xs, n * record + a * (a + 1) // 2, x * (weight * lane(x, a)))
                            store(ys, n * record + a * step, y * lane(y, a))
                        store(xs, n * record + size * step, x * weight)
                        store(ys, n * record + size * step, y)
                    for b in range(size):
                        sums = zero_block(pairs, splines)
                        for n in range(count):
                            line = load_padded(ys, n * record + b * step, splines)
                            sums = add_outer(sums, xs, n * record, 1, line)
                        for a in range(size):
                            for c in range(size):
                                at = ((i + a) * width + j + b) * reach**2
                                at += (size - 1 - a + c) * reach + size - 1 - b
                                pair = max(a, c) * (max(a, c) + 1) // 2 + min(a, c)
                                store(stencil, at, load(stencil, at, splines) + sums[pair])
                    for output in range(n_outputs):
                        at = output * sides.shape[1] + i * width + j
                        block = load_block(sides, at, width, splines, splines)
                        for n in range(count):
                            value = run[order[np.uint64(begin + n)], 2 + output]
                            line = load_padded(ys, n * record + size * step, splines) * value
                            block = add_outer(block, xs, n * record + size * step, 1, line)
                        store_block(sides, at, width, block, None)
