"""From sums on cells to normal equations on coefficients, one axis at a time.

A stencil has shape (*coefficients, *offsets): entry [i, degree + o] couples i with i + o.
"""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from itertools import combinations_with_replacement, product
from math import prod

import numpy as np
from scipy import sparse

from skspline.fitting.sums.blocks import Layout
from skspline.splines.tensor_product.basis import bernstein_pieces, multiply, power_pieces
from skspline.splines.tensor_product.grid import Grid, Index, flat_strides
from skspline.support.arrays import Array, frozen, mesh
from skspline.support.compile import kernel
from skspline.support.vectors import (
    add_outer,
    lane,
    like,
    load,
    load_block,
    load_padded,
    most_rows,
    padded,
    store_block,
    zero_block,
)

# The rows that a block may have: few kinds, as each is compiled.
BLOCK_ROWS = (11, 7, 9, 5, 4, 3, 2, 1)
_NOTHING = frozen([])


@cache
def stencil_offsets(degree: int, ndim: int) -> Array:
    return mesh([np.arange(-degree, degree + 1)] * ndim)


@lru_cache(64)
def flat_offsets(shape: Index, degree: int) -> Array:
    """The offsets in a flattened box. One that leaves it wraps round, but its entry is 0."""
    return stencil_offsets(degree, len(shape)) @ flat_strides(shape)


def _by_offset(table: Array) -> Array:
    """From [cell, a, term, b] for B-splines a and b, to [cell, a, term, degree + b - a], padded."""
    splines = table.shape[1]
    shifted = np.zeros((*table.shape[:3], padded(2 * splines - 1)))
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
    source: Array,
    used: Array,
    skip: int,
    table: Array,
    rows: Index,
    width: Index,
    base: Array,
    out: Array,
    reached: Array,
) -> None:
    """Turn one axis of cells into coefficients, and the leading moments into trailing offsets.

    A cell's moments start ``skip`` into its entries, and are zero unless it is ``used``.
    ``out`` becomes the result plus ``base``, if that is not empty, and ``reached`` its ``used``.
    """
    before, cells, after, stride = source.shape
    splines, terms, rest = table.shape[1], table.shape[2], out.shape[3]
    per_cell = splines if len(table) > 1 else 0
    for outer in range(before):
        for i in range(out.shape[1]):
            for inner in range(after):
                place = (outer * out.shape[1] + i) * after + inner
                for first in range(0, rest, len(rows)):
                    r = min(first, rest - len(rows))  # the last block may overlap the one before
                    at = (place * rest + r) * len(width)
                    block, is_reached = zero_block(rows, width), False
                    if len(base):
                        block = load_block(base, at, len(width), rows, width)
                    for cell in range(max(i - splines + 1, 0), min(i + 1, cells)):
                        number = (outer * cells + cell) * after + inner
                        if not used[np.uint64(number)]:
                            continue
                        is_reached, start = True, number * stride + skip + r
                        corner = (cell * per_cell + i - cell) * terms * table.shape[3]
                        for k in range(terms):
                            line = load_padded(table, corner + k * table.shape[3], width)
                            block = add_outer(block, source, start + k * rest, 1, line)
                    store_block(out, at, len(width), block, None)
                    reached[np.uint64(place)] = is_reached


def _block_rows(rest: int, width: int) -> int:
    """The height of the blocks that cover ``rest`` rows soonest. Each costs about a row more."""
    fitting = [rows for rows in BLOCK_ROWS if rows <= min(rest, most_rows(width))]
    return min(fitting, key=lambda rows: -(-rest // rows) * (rows + 1))


@lru_cache(256)
def _steps(cells: Index, shapes: tuple[Index, ...]) -> Sequence[tuple[Index, Index, Index, Index]]:
    """For each axis, the shapes of its input and output, and of the blocks it is worked in."""
    sizes, inner, steps = list(cells), prod(shape[2] for shape in shapes), []
    for axis, (_, splines, terms, stored) in enumerate(shapes):
        width = min(stored, 2 * splines - 1)
        before, after, rest = prod(sizes[:axis]), prod(sizes[axis + 1 :]), inner // terms
        sizes[axis], inner = cells[axis] + splines - 1, rest * width
        rows = _block_rows(rest, width)
        result = before, sizes[axis], after, rest, width
        steps.append(((before, cells[axis], after, -1), result, like(rows), like(width)))
    return steps


def _assemble(
    sums: Array,
    occupied: Array | None,
    tables: Sequence[Array],
    skip: int = 0,
    base: Array | None = None,
) -> Array:
    """Contract all axes of ``sums`` (*cells, entries); see ``_contract``."""
    cells = sums.shape[:-1]
    steps = _steps(cells, tuple([table.shape for table in tables]))
    added = [_NOTHING] * (len(cells) - 1) + [_NOTHING if base is None else frozen(base).ravel()]
    reached = np.ones(prod(cells), dtype=bool) if occupied is None else occupied.flatten()
    for table, (shape, result, rows, width), more in zip(tables, steps, added, strict=True):
        source, sums = np.ascontiguousarray(sums).reshape(shape), np.empty(result)
        used, reached = reached, np.empty(prod(result[:3]), dtype=bool)
        _contract(source, used, skip, table, rows, width, more, sums, reached)
        skip = 0
    return sums.reshape(*[result[1] for _, result, _, _ in steps], -1)


def _tables(
    make: Callable[..., Array], grid: Grid, low: Index, cells: Index, *options: bool
) -> list[Array]:
    return [grid.table(make, a, range(i, i + cells[a]), *options) for a, i in enumerate(low)]


def data_term(
    grid: Grid, low: Index, sums: Array, base: Array | None = None, occupied: Array | None = None
) -> Array:
    """The stencil of the least-squares term on a box of cells, plus ``base``.

    If it is known which cells are ``occupied``, the others are passed over.
    """
    return _assemble(sums, occupied, _tables(_product_table, grid, low, sums.shape), 0, base)


def right_sides(
    grid: Grid, low: Index, layout: Layout, sums: Array, occupied: Array | None = None
) -> Array:
    """What goes with ``data_term``, shape (*coefficients, n_outputs)."""
    tables = _tables(_value_table, grid, low, sums.shape)
    starts = range(layout.n_weight_sums, layout.n_sums, (grid.degree + 1) ** grid.ndim)
    sides = [_assemble(sums, occupied, tables, start) for start in starts]
    return sides[0] if len(sides) == 1 else np.concatenate(sides, axis=-1)


def penalty_field(
    ndim: int, weight: Array, tension: float | Array, metric: Array | None = None
) -> Array:
    """For each cell, the factors of the products of derivatives in w (tr(G H G H) + ∇s' T ∇s).

    H is the Hessian. The weight w, the metric G and the tension T are constant on each cell. G and
    T have shape (ndim, ndim, *cells); without a metric G is the identity, and T is scalar.
    """
    cells = weight.shape
    unit = np.eye(ndim, dtype=int)
    pairs = list(combinations_with_replacement(range(ndim), 2))
    if metric is None:
        terms = np.zeros((3,) * ndim)
        for i, j in pairs:
            terms[tuple(unit[i] + unit[j])] = 1 if i == j else 2
        field = np.multiply.outer(weight, terms)
        for order in unit:
            field[(..., *order)] = weight * tension
    else:
        field, G = np.zeros((*cells, *(9,) * ndim)), metric
        for (i, j), (k, m) in product(pairs, repeat=2):
            share = (G[i, k] * G[j, m] + G[i, m] * G[j, k]) * (2 ** ((i != j) + (k != m)) / 2)
            field[(..., *(3 * (unit[i] + unit[j]) + unit[k] + unit[m]))] = weight * share
        for i, k in product(range(ndim), repeat=2):
            field[(..., *(3 * unit[i] + unit[k]))] = weight * np.asarray(tension)[i, k]
    return field.reshape(*cells, (3 if metric is None else 9) ** ndim)


def penalty_term(grid: Grid, low: Index, field: Array) -> Array:
    """The stencil of the integral of a ``penalty_field`` over a box of cells."""
    mixed = field.shape[-1] > 3**grid.ndim
    return _assemble(field, None, _tables(_penalty_table, grid, low, field.shape, mixed))


def piece_terms(
    grid: Grid, cells: Array, layout: Layout, sums: Array, field: Array
) -> tuple[Array, Array]:
    """The matrix (n, B-splines, B-splines) and the right-hand sides of each of n separate cells."""
    count, split, size = len(cells), layout.n_weight_sums, grid.degree + 1
    own, others = np.arange(size)[:, None], np.arange(size)

    def contract(moments: Array, make: Callable[..., Array], *options: bool) -> Array:
        """From (n, entries) to (n, outputs, then own and other B-spline along each axis)."""
        tables = [grid.table(make, a, cells[:, a], *options) for a in range(grid.ndim)]
        result: Array = moments.reshape(count, -1, prod(table.shape[2] for table in tables))
        outputs = result.shape[1]
        for table in tables:
            table = table.transpose(0, 2, 1, 3)
            if table.shape[3] > 1:
                table = table[:, :, own, grid.degree + others - own]
            result = result.reshape(count, outputs, table.shape[1], -1).mT
            result = result @ table.reshape(len(table), 1, table.shape[1], -1)
        return result.reshape(count, outputs, -1)

    mixed = field.shape[-1] > 3**grid.ndim
    matrices = contract(sums[:, :split], _product_table) + contract(field, _penalty_table, mixed)
    order = [0, *range(1, 2 * grid.ndim + 1, 2), *range(2, 2 * grid.ndim + 1, 2)]
    matrices = matrices.reshape(count, *(size,) * 2 * grid.ndim).transpose(order)
    return matrices.reshape(count, size**grid.ndim, -1), contract(sums[:, split:], _value_table).mT


def even_penalty(degree: int, cells: Index, smoothing: float, tension: float) -> Array:
    """``penalty_term`` on whole, uniform cells. All but the outermost coefficients are alike."""
    stencil = _small_penalty(degree, tuple([min(n, degree + 1) for n in cells]), smoothing, tension)
    for axis in reversed(range(len(cells))):
        places = np.arange(cells[axis] + degree)
        spared = len(places) - stencil.shape[axis]
        # Unlike repeat, take lets other threads run.
        stencil = stencil.take(places - np.clip(places - degree, 0, spared), axis, mode="clip")
    return stencil


@lru_cache(32)
def _small_penalty(degree: int, cells: Index, smoothing: float, tension: float) -> Array:
    ndim = len(cells)
    grid = Grid(np.zeros(ndim), np.ones(ndim), cells, degree)
    field = penalty_field(ndim, np.full(cells, smoothing), tension)
    return frozen(penalty_term(grid, (0,) * ndim, field))


def as_sparse(stencil: Array, degree: int, size: int) -> sparse.csr_array:
    """The stencil as the leading part of a matrix of the given size."""
    rows = stencil.reshape(-1, stencil.shape[-1])
    used = rows != 0
    columns = np.add.outer(np.arange(len(rows)), flat_offsets(stencil.shape[:-1], degree))[used]
    starts = np.pad(np.cumsum(used.sum(axis=1)), (0, size - len(rows)), "edge")
    return sparse.csr_array((rows[used], columns, np.append(0, starts)), (size, size))


@kernel
def _residual(
    stencil: Array, offsets: Array, width: Index, sides: Array, values: Array, out: Array
) -> None:
    size, pad = len(stencil), offsets[-1]
    padded = np.empty(size + 2 * pad)
    for i in range(len(padded)):
        padded[i] = 0.0
    for column in range(values.shape[1]):
        for i in range(size):
            padded[np.uint64(pad + i)] = values[i, column]
        for i in range(size):
            products = zero_block(width, width)[0]
            for o in range(0, len(offsets), len(width)):
                near = load(padded, pad + i + offsets[np.uint64(o)], width)
                products = products + load(stencil, i * len(offsets) + o, width) * near
            total = 0.0
            for o in range(len(width)):
                total += lane(products, o)
            out[i, column] = sides[i, column] - total


def residual(stencil: Array, degree: int, sides: Array, values: Array) -> Array:
    """``sides - stencil @ values``, for arrays of shape (coefficients, n_outputs)."""
    out = np.empty(sides.shape)
    rows, *columns = (a.reshape(-1, a.shape[-1]) for a in (stencil, sides, values, out))
    _residual(rows, flat_offsets(stencil.shape[:-1], degree), like(2 * degree + 1), *columns)
    return out
