"""Short-vector operations for the tensor-product kernels.

numba unrolls loops of four or seven terms into scalar code; these emit vector instructions.
A ``like`` argument is a tuple whose length, known when compiling, sets the vector's length.
numba's cache does not notice edits here: clear ``__pycache__`` after making one.
"""

from typing import Any

import numba.extending
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features

# It hides the first parameter from callers, which a type checker cannot follow.
intrinsic: Any = numba.extending.intrinsic

_DOUBLE = ir.DoubleType()
_CONTRACT = ("contract",)

# Doubles in a vector register, and a block of a matrix that fits in the registers.
LANES = 8 if "+avx512f" in (vars(numba.config)["CPU_FEATURES"] or get_host_cpu_features()) else 4
PANEL_ROWS, PANEL_COLUMNS = 2 * LANES, 4


def padded_likes(length: int, ndim: int) -> tuple[tuple[int, ...], ...]:
    """``like`` tuples for four nested loops, of which the leading spare ones run once."""
    return ((0,),) * (4 - ndim) + ((0,) * length,) * ndim


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any, count: int) -> Any:
    """Pointer to ``count`` doubles at a flat offset; checked when numba checks bounds."""
    structure = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        for index in (offset, builder.add(offset, offset.type(count - 1))):
            cgutils.do_boundscheck(context, builder, index, structure.nitems)
    pointer = builder.gep(structure.data, [offset])
    return builder.bitcast(pointer, ir.VectorType(_DOUBLE, count).as_pointer())


def _vector(builder: Any, values: list[Any]) -> Any:
    vector = ir.Constant(ir.VectorType(_DOUBLE, len(values)), ir.Undefined)
    for number, value in enumerate(values):
        vector = builder.insert_element(vector, value, ir.IntType(32)(number))
    return vector


def _multiply_add(builder: Any, scalar: Any, vector: Any, total: Any) -> Any:
    product = builder.fmul(_vector(builder, [scalar] * vector.type.count), vector, flags=_CONTRACT)
    return builder.fadd(product, total, flags=_CONTRACT)


def _lanes(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), len(lanes))(lanes))


def _bernstein(builder: Any, t: Any, count: int) -> Any:
    """A vector whose lane k < count holds t^k (1 - t)^(count - 1 - k)."""
    lanes = 1 << (count - 1).bit_length()
    kind = ir.VectorType(_DOUBLE, lanes)
    factors = [
        _multiply_add(
            builder,
            t,
            kind([1.0 if j < k else -1.0 for k in range(lanes)]),
            kind([0.0 if j < k else 1.0 for k in range(lanes)]),
        )
        for j in range(count - 1)
    ] or [kind([1.0])]
    while len(factors) > 1:  # in pairs, to keep the chain of dependent steps short
        factors = [*factors[2:], builder.fmul(*factors[:2])]
    return factors[0]


def _unpacked(context: Any, builder: Any, kind: Any, vector: Any) -> Any:
    terms = [builder.extract_element(vector, ir.IntType(32)(k)) for k in range(len(kind))]
    return context.make_tuple(builder, kind, terms)


@intrinsic
def polynomials(_: Any, table: Any, offset: Any, t: Any, like: Any) -> Any:
    """The tuple of sum_m table[offset + m n + a] t^m for a < n, where n is ``len(like)``."""
    count = len(like)
    result = types.UniTuple(types.float64, count)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if count == 1:
            return context.make_tuple(builder, result, [_DOUBLE(1)])
        total = None
        for power in reversed(range(count)):
            start = builder.add(args[1], args[1].type(power * count))
            row = builder.load(_address(context, builder, table, args[0], start, count), align=8)
            total = row if total is None else _multiply_add(builder, args[2], total, row)
        return _unpacked(context, builder, result, total)

    return result(table, types.intp, types.float64, like), generate


@intrinsic
def add_cell(
    _: Any,
    out: Any,
    at: Any,
    rows: Any,
    members: Any,
    weights: Any,
    column: Any,
    corner: Any,
    like: Any,
    axes: Any,
) -> Any:
    """Add the Bernstein moments of one cell's rows at a flat offset, and return their end.

    Row ``members[n]`` counts ``weights[n]`` times, and unless ``column`` is None, times its value
    there. Its first ``len(axes)`` columns less ``corner`` are its position in the cell.
    """
    count, ndim = len(like), len(axes)
    # The last two axes form a slab of vectors; further axes repeat it.
    slab = count ** min(ndim, 2)
    pieces = [range(start, min(start + LANES, slab)) for start in range(0, slab, LANES)]
    slabs = count**ndim // slab

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        index = args[1].type

        def load(kind: Any, array: Any, offset: Any) -> Any:
            pointer = _address(context, builder, kind, array, offset, 1)
            return builder.load(builder.bitcast(pointer, _DOUBLE.as_pointer()))

        kinds = [ir.VectorType(_DOUBLE, len(piece)) for piece in pieces]
        totals = [cgutils.alloca_once(builder, kind, size=slabs) for kind in kinds]
        with cgutils.for_range(builder, index(slabs)) as loop:
            for total, kind in zip(totals, kinds, strict=True):
                builder.store(kind([0.0] * kind.count), builder.gep(total, [loop.index]))
        origin = [load(corner, args[6], index(a)) for a in range(ndim)]
        width = builder.extract_value(context.make_array(rows)(context, builder, args[2]).shape, 1)
        listed = context.make_array(members)(context, builder, args[3])

        with cgutils.for_range(builder, listed.nitems) as loop:
            row = builder.zext(builder.load(builder.gep(listed.data, [loop.index])), index)
            row = builder.mul(row, width)
            weight = load(weights, args[4], loop.index)
            if column is not types.none:
                weight = builder.fmul(weight, load(rows, args[2], builder.add(row, args[5])))
            places = [load(rows, args[2], builder.add(row, index(a))) for a in range(ndim)]
            bases = [
                _bernstein(builder, builder.fsub(*pair), count)
                for pair in zip(places, origin, strict=True)
            ]
            left = bases[-2] if ndim > 1 else _vector(builder, [_DOUBLE(1)])
            if slabs == 1:
                left = builder.fmul(left, _vector(builder, [weight] * left.type.count))
            factors = [
                (
                    _lanes(builder, left, [k // count for k in piece]),
                    _lanes(builder, bases[-1], [k % count for k in piece]),
                )
                for piece in pieces
            ]
            products = [builder.fmul(*pair, flags=_CONTRACT) for pair in factors]
            with cgutils.for_range(builder, index(slabs)) as outer:
                scale, rest = weight, outer.index
                for basis in bases[-3::-1]:
                    lane, rest = builder.urem(rest, index(count)), builder.udiv(rest, index(count))
                    scale = builder.fmul(scale, builder.extract_element(basis, lane))
                for total, product in zip(totals, products, strict=True):
                    target = builder.gep(total, [outer.index])
                    if slabs == 1:
                        builder.store(
                            builder.fadd(product, builder.load(target), flags=_CONTRACT), target
                        )
                    else:
                        builder.store(
                            _multiply_add(builder, scale, product, builder.load(target)), target
                        )

        with cgutils.for_range(builder, index(slabs)) as loop:
            base = builder.add(args[1], builder.mul(loop.index, index(slab)))
            for total, piece in zip(totals, pieces, strict=True):
                target = _address(
                    context, builder, out, args[0], builder.add(base, index(piece[0])), len(piece)
                )
                summed = builder.load(builder.gep(total, [loop.index]))
                builder.store(builder.fadd(summed, builder.load(target, align=8)), target, align=8)
        return builder.add(args[1], index(count**ndim))

    return types.intp(out, types.intp, rows, members, weights, column, corner, like, axes), generate


@intrinsic
def subtract_panel(
    _: Any, band: Any, first: Any, count: Any, row: Any, column: Any, step: Any
) -> Any:
    """In a matrix with entry (i, j) at ``i + j * step``: from the block of ``PANEL_ROWS`` by
    ``PANEL_COLUMNS`` at (row, column), subtract its products over ``count`` columns from ``first``.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        array, first, count, row, column, step = args

        def at(i: Any, di: int, j: Any, length: int) -> Any:
            offset = builder.add(builder.add(i, i.type(di)), builder.mul(j, step))
            return _address(context, builder, band, array, offset, length)

        blocks = [(r, c) for r in range(0, PANEL_ROWS, LANES) for c in range(PANEL_COLUMNS)]
        zero = ir.VectorType(_DOUBLE, LANES)([0.0] * LANES)
        totals = [cgutils.alloca_once(builder, zero.type) for _ in blocks]
        for total in totals:
            builder.store(zero, total)
        with cgutils.for_range(builder, count) as loop:
            k = builder.add(first, loop.index)
            for (r, c), total in zip(blocks, totals, strict=True):
                scalar = builder.load(builder.bitcast(at(column, c, k, 1), _DOUBLE.as_pointer()))
                line = builder.load(at(row, r, k, LANES), align=8)
                builder.store(_multiply_add(builder, scalar, line, builder.load(total)), total)
        for (r, c), total in zip(blocks, totals, strict=True):
            target = at(row, r, builder.add(column, column.type(c)), LANES)
            builder.store(
                builder.fsub(builder.load(target, align=8), builder.load(total)), target, align=8
            )

    return types.void(band, *[types.intp] * 5), generate


@intrinsic
def combine(_: Any, array: Any, at: Any, own: Any, other: Any, scale: Any) -> Any:
    """``array[at] = own * array[at] + scale * array[other]``, for ``LANES`` flat entries."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target, source = (
            _address(context, builder, array, args[0], args[k], LANES) for k in (1, 3)
        )
        total = builder.fmul(builder.load(target, align=8), _vector(builder, [args[2]] * LANES))
        builder.store(
            _multiply_add(builder, args[4], builder.load(source, align=8), total), target, align=8
        )

    return types.void(array, types.intp, types.float64, types.intp, types.float64), generate


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start loading a flat offset that will be written soon. It may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(array)(context, builder, args[0]).data
        pointer, word = (
            builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t),
            ir.IntType(32),
        )
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, word(1), word(3), word(1)])

    return types.void(array, types.intp), generate


@intrinsic
def add_product(
    _: Any,
    out: Any,
    at: Any,
    source: Any,
    start: Any,
    stride: Any,
    matrix: Any,
    corner: Any,
    rows: Any,
    columns: Any,
) -> Any:
    """Add a strided vector of ``source`` times a small ``matrix`` to ``out``, at flat offsets."""
    width = len(columns)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target = _address(context, builder, out, args[0], args[1], width)
        total = ir.Constant(ir.VectorType(_DOUBLE, width), [-0.0] * width)
        for row in range(len(rows)):
            index = builder.add(args[3], builder.mul(args[4], args[4].type(row)))
            pointer = _address(context, builder, source, args[2], index, 1)
            scalar = builder.load(builder.bitcast(pointer, _DOUBLE.as_pointer()))
            index = builder.add(args[6], args[6].type(row * width))
            line = builder.load(_address(context, builder, matrix, args[5], index, width), align=8)
            total = _multiply_add(builder, scalar, line, total)
        builder.store(builder.fadd(total, builder.load(target, align=8)), target, align=8)

    index = types.intp
    return types.void(out, index, source, index, index, matrix, index, rows, columns), generate
