"""From sums on cells to normal equations on coefficients, one axis at a time.

A stencil has shape (*coefficients, *offsets): entry [i, degree + o] couples i with i + o.
"""

from collections.abc import Sequence
from functools import cache, lru_cache, reduce
from itertools import combinations_with_replacement, product
from math import prod

import numpy as np

from skspline._arrays import Array, frozen
from skspline._compile import kernel
from skspline._vectors import add_outer, like, load, load_block, store_block, zero_block
from skspline.fitting.evidence import Layout
from skspline.splines.basis import along_axes, bernstein_pieces, multiply, power_pieces
from skspline.splines.grid import Grid, Index

_NOTHING = frozen([])


def _by_offset(table: Array) -> Array:
    """From [cell, a, term, b] for B-splines a and b, to [cell, a, term, degree + b - a]."""
    splines = table.shape[1]
    shifted = np.zeros((*table.shape[:3], 2 * splines - 1))
    for a in range(splines):
        shifted[:, a, :, splines - 1 - a : 2 * splines - 1 - a] = table[:, a]
    return shifted


def _product_table(local_knots: Array) -> Array:
    pieces = bernstein_pieces(local_knots)
    return _by_offset(multiply(pieces[:, :, None], pieces[:, None]).transpose(0, 1, 3, 2))


def _value_table(local_knots: Array) -> Array:
    return bernstein_pieces(local_knots)[..., None]


def _penalty_table(local_knots: Array, mixed: bool) -> Array:
    """Integrals over a cell of products of derivatives: orders (a, b) at 3a + b, or (a, a) at a."""
    degree = local_knots.shape[1] // 2 - 1
    derivatives = [power_pieces(local_knots, order) for order in range(3)]
    hilbert = 1 / (1 + np.add.outer(np.arange(degree + 1), np.arange(degree + 1)))
    pairs = product(range(3), repeat=2) if mixed else [(a, a) for a in range(3)]
    table = np.stack([derivatives[a] @ hilbert @ derivatives[b].mT for a, b in pairs], axis=2)
    return _by_offset(table * np.diff(local_knots)[:, degree, None, None, None])


@kernel
def _contract(
    source: Array, table: Array, rows: Index, width: Index, base: Array, out: Array
) -> None:
    """Turn one axis of cells into coefficients, and the leading moments into trailing offsets.

    ``out`` becomes the result plus ``base``, unless that is empty.
    """
    before, cells, after, stride = source.shape
    splines, terms, rest = table.shape[1], table.shape[2], out.shape[3]
    per_cell = splines if len(table) > 1 else 0
    at = 0
    for outer in range(before):
        for i in range(out.shape[1]):
            for inner in range(after):
                for r in range(0, rest, len(rows)):
                    block = zero_block(rows, width)
                    if len(base):
                        block = load_block(base, at, len(width), rows, width)
                    for cell in range(max(i - splines + 1, 0), min(i + 1, cells)):
                        start = ((outer * cells + cell) * after + inner) * stride + r
                        corner = (cell * per_cell + i - cell) * terms * table.shape[3]
                        for k in range(terms):
                            line = load(table, corner + k * table.shape[3], width)
                            block = add_outer(block, source, start + k * rest, 1, line)
                    store_block(out, at, len(width), block, None)
                    at += len(rows) * len(width)


def _assemble(
    sums: Array, cells: Index, tables: Sequence[Array], base: Array | None = None
) -> Array:
    """Contract all axes of ``sums`` (*cells, [outputs,] moments), and add ``base`` if given."""
    sizes, inner = [*cells, prod(sums.shape[len(cells) : -1])], prod(t.shape[2] for t in tables)
    for axis, table in enumerate(tables):
        _, splines, terms, width = table.shape
        before, after = prod(sizes[:axis]), prod(sizes[axis + 1 :])
        source = frozen(sums).reshape(before, sizes[axis], after, -1)
        sizes[axis] += splines - 1
        rest = inner // terms
        sums, inner = np.empty((before, sizes[axis], after, rest, width)), rest * width
        added = _NOTHING if base is None or axis < len(cells) - 1 else frozen(base).reshape(-1)
        _contract(source, table, _block_rows(rest), like(width), added, sums)
    return sums.reshape(*sizes[:-1], -1)


@cache
def _block_rows(count: int) -> Index:
    """The most rows that divide ``count`` and leave a few registers free."""
    return like(max(n for n in range(1, 12) if count % n == 0))


def _tables(grid: Grid, low: Index, cells: Index, *make: object) -> list[Array]:
    function, *args = make
    assert callable(function)
    return [grid.table(function, a, low[a], low[a] + cells[a], *args) for a in range(grid.ndim)]


def data_term(grid: Grid, low: Index, layout: Layout, sums: Array) -> tuple[Array, Array]:
    """The stencil of the least-squares term on a box of cells, and its right-hand sides."""
    cells = sums.shape[:-1]
    values = sums[..., layout.n_weight_sums :].reshape(*cells, layout.n_outputs, -1)
    return (
        _assemble(sums, cells, _tables(grid, low, cells, _product_table)),
        _assemble(values, cells, _tables(grid, low, cells, _value_table)),
    )


def penalty_term(
    grid: Grid,
    low: Index,
    weight: Array,
    tension: float | Array,
    metric: Array | None = None,
    base: Array | None = None,
) -> Array:
    """The stencil of the integral of weight * (tr(G H G H) + ∇s' T ∇s), plus ``base``.

    H is the Hessian. The weight, the metric G and the tension T are constant on each cell. G and
    T have shape (ndim, ndim, *cells); without a metric G is the identity and T a number.
    """
    ndim, cells = grid.ndim, weight.shape
    unit = np.eye(ndim, dtype=int)
    pairs = list(combinations_with_replacement(range(ndim), 2))
    if metric is None:
        terms = np.zeros((3,) * ndim)
        for i, j in pairs:
            terms[tuple(unit[i] + unit[j])] = 1 if i == j else 2
        terms[tuple(unit)] = tension
        field = np.multiply.outer(weight, terms)
    else:
        field, G = np.zeros((*cells, *(9,) * ndim)), metric
        for (i, j), (k, m) in product(pairs, repeat=2):
            share = (G[i, k] * G[j, m] + G[i, m] * G[j, k]) * (2 ** ((i != j) + (k != m)) / 2)
            field[(..., *(3 * (unit[i] + unit[j]) + unit[k] + unit[m]))] = weight * share
        for i, k in product(range(ndim), repeat=2):
            field[(..., *(3 * unit[i] + unit[k]))] = weight * np.asarray(tension)[i, k]
    tables = _tables(grid, low, cells, _penalty_table, metric is not None)
    return _assemble(field.reshape(*cells, -1), cells, tables, base)


@lru_cache(16)
def even_penalty(degree: int, cells: Index, smoothing: float, tension: float) -> Array:
    """``penalty_term`` on whole, uniform cells, which most windows of a level share."""
    ndim = len(cells)
    grid = Grid(np.zeros(ndim), np.ones(ndim), cells, degree)
    return frozen(penalty_term(grid, (0,) * ndim, np.full(cells, smoothing), tension))


def join_subcells(layout: Layout, sums: Array, split: int) -> Array:
    """The sums of cells from those of their subcells, with every occupied subcell weighing alike.

    A cell whose subcells are all occupied gets weight 1.
    """
    ndim = layout.ndim
    weight = layout.power_sums(sums, [0] * ndim)[..., None] * split**ndim
    sums = np.divide(sums, weight, out=np.zeros_like(sums), where=weight > 0)
    cells = [n // split for n in sums.shape[:-1]]
    sums = sums.reshape(*(size for n in cells for size in (n, split)), -1)
    joined = []
    for part, degree in zip(
        np.split(sums, [layout.n_weight_sums], axis=-1),
        (2 * layout.degree, layout.degree),
        strict=True,
    ):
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
