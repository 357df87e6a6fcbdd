"""Short-vector operations for the tensor-product kernels.

numba unrolls loops of four or seven terms into scalar code; these emit vector instructions.
A ``like`` argument is a tuple whose length, known when compiling, sets the vector's length.
numba's cache does not notice edits here: clear ``__pycache__`` after making one.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_DOUBLE = ir.DoubleType()
_CONTRACT = ("contract",)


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


@intrinsic
def bernstein(_: Any, t: Any, like: Any) -> Any:
    """The tuple of t^k (1 - t)^(n - k) for k = 0..n, where n + 1 is ``len(like)``."""
    count = len(like)
    result = types.UniTuple(types.float64, count)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rest = builder.fsub(_DOUBLE(1), args[0])
        rising, falling = [_DOUBLE(1)], [_DOUBLE(1)]
        for _ in range(count - 1):
            rising.append(builder.fmul(rising[-1], args[0]))
            falling.append(builder.fmul(falling[-1], rest))
        terms = [builder.fmul(a, b) for a, b in zip(rising, falling[::-1], strict=True)]
        return context.make_tuple(builder, result, terms)

    return result(types.float64, like), generate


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
        terms = [builder.extract_element(total, ir.IntType(32)(a)) for a in range(count)]
        return context.make_tuple(builder, result, terms)

    return result(table, types.intp, types.float64, like), generate


@intrinsic
def add_scaled(_: Any, out: Any, offset: Any, scale: Any, values: Any) -> Any:
    """``out.flat[offset : offset + len(values)] += scale * values``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target = _address(context, builder, out, args[0], args[1], len(values))
        vector = _vector(builder, cgutils.unpack_tuple(builder, args[3]))
        total = _multiply_add(builder, args[2], vector, builder.load(target, align=8))
        builder.store(total, target, align=8)

    return types.void(out, types.intp, types.float64, values), generate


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
