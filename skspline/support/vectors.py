"""A short vector of doubles as a numba type, and the few operations that kernels need of it.

numba turns loops of four or seven terms into scalar code; these emit vector instructions.

- A *vector* supports ``+``, ``-`` and ``*`` with another or with a number.
- A *block* is a tuple of vectors: a small matrix that stays in registers.
- A ``like`` is a tuple that stands for its length, which numba knows when it compiles.
- ``at`` and ``stride`` count doubles in a contiguous array, whatever its shape.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numba.extending
import numpy as np
from llvmlite import ir
from llvmlite.ir import Value
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.codegen import get_host_cpu_features
from numba.core.datamodel import DataModelManager
from numba.core.types import Type, UniTuple
from numba.core.typing import Signature
from numba.extending import lower_builtin, models, register_model, type_callable

from skspline.support.arrays import Array
from skspline.support.compile import kernel

# An array while code is emitted: its numba type, and its LLVM value.
Buffer: TypeAlias = tuple[types.Array, Value]
Emitter: TypeAlias = Callable[[BaseContext, ir.IRBuilder, Signature, tuple[Value, ...]], Value]
# From the types of its arguments, an intrinsic gives its signature and what emits its code.
Typed: TypeAlias = tuple[Signature, Emitter]

# Callers pass values in place of those types, which a type checker cannot follow.
intrinsic: Callable[[Callable[..., Typed]], Any] = numba.extending.intrinsic

# Doubles in a cache line, and in a vector register.
LINE = 8
_CHOSEN_FEATURES = vars(numba.config)["CPU_FEATURES"]
_FEATURES = get_host_cpu_features() if _CHOSEN_FEATURES is None else _CHOSEN_FEATURES
LANES = 8 if "+avx512f" in _FEATURES else 4
N_REGISTERS = 32 if LANES == 8 else 16


def like(length: int) -> tuple[int, ...]:
    return (0,) * length


def padded(length: int) -> int:
    """The power of two that holds so many numbers."""
    return 1 << (length - 1).bit_length()


def most_rows(columns: int) -> int:
    """Of a block that stays in registers, beside the vector and the number of `add_outer`."""
    each = -(-padded(columns) // LANES)
    return (N_REGISTERS - each - 1) // each


REGISTER = like(LANES)
_DOUBLE, _WORD, _INDEX = ir.DoubleType(), ir.IntType(32), types.intp
_FUSED = ("contract",)


def aligned_empty(size: int) -> Array:
    """An uninitialised array that starts on a cache line."""
    array = np.empty(size + LINE)
    start = -np.int64(array.ctypes.data >> 3) % LINE
    return array[start : start + size]


scratch = kernel(aligned_empty)


class Vector(Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"Vector({lanes})")


def _held(lanes: int) -> ir.VectorType:
    """LLVM's type of a vector. At other lengths it keeps the numbers apart between loop turns."""
    return ir.VectorType(_DOUBLE, padded(lanes))


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: Vector) -> None:
        super().__init__(manager, kind, _held(kind.lanes))


class _Code:
    """Emits LLVM instructions."""

    def __init__(self, context: BaseContext, builder: ir.IRBuilder) -> None:
        self.context, self.builder = context, builder

    def pointer(
        self, array: Buffer, at: Value, lanes: int | None = None, *, check: bool = True
    ) -> Value:
        """To one double, or to a vector of them; checked when numba checks bounds."""
        builder = self.builder
        structure = self.context.make_array(array[0])(self.context, builder, array[1])
        if check and self.context.enable_boundscheck:
            for index in (at, builder.add(at, at.type((lanes or 1) - 1))):
                cgutils.do_boundscheck(self.context, builder, index, structure.nitems)
        pointer = builder.gep(structure.data, [at], inbounds=check)
        if lanes is None:
            return pointer
        return builder.bitcast(pointer, ir.VectorType(_DOUBLE, lanes).as_pointer())

    def load(self, array: Buffer, at: Value, lanes: int | None = None) -> Value:
        """One double, or a vector of them, padded with zeros."""
        value = self.builder.load(self.pointer(array, at, lanes), align=8)
        if lanes is None or lanes == padded(lanes):
            return value
        return self.pick(value, value.type(None), [min(k, lanes) for k in range(padded(lanes))])

    def store(self, array: Buffer, at: Value, vector: Value, lanes: int) -> None:
        if lanes < vector.type.count:
            vector = self.pick(vector, vector, list(range(lanes)))
        self.builder.store(vector, self.pointer(array, at, lanes), align=8)

    def steps(self, at: Value, stride: Value, count: int) -> list[Value]:
        return [self.builder.add(at, self.builder.mul(stride, at.type(k))) for k in range(count)]

    def pick(self, first: Value, second: Value, lanes: list[int]) -> Value:
        return self.builder.shuffle_vector(first, second, ir.VectorType(_WORD, len(lanes))(lanes))

    def repeat(self, number: Value, lanes: int) -> Value:
        one = self.builder.insert_element(ir.VectorType(_DOUBLE, 1)(None), number, _WORD(0))
        return self.pick(one, one, [0] * padded(lanes))

    def times(self, a: Value, b: Value) -> Value:
        return self.builder.fmul(a, b, flags=_FUSED)

    def plus(self, a: Value, b: Value) -> Value:
        return self.builder.fadd(a, b, flags=_FUSED)

    def choose(self, comparison: str, a: Value, b: Value) -> Value:
        return self.builder.select(self.builder.fcmp_ordered(comparison, a, b), a, b)

    def rows(self, block: Value) -> list[Value]:
        return cgutils.unpack_tuple(self.builder, block)

    def block(self, rows: list[Value]) -> Value:
        return cgutils.pack_array(self.builder, rows)


def _emitter(emit: Callable[..., Value | None]) -> Emitter:
    """numba's form of ``emit(code, *arguments)``."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: tuple[Value, ...]
    ) -> Value:
        pairs = zip(signature.args, values, strict=True)
        arguments = [pair if isinstance(pair[0], types.Array) else pair[1] for pair in pairs]
        return emit(_Code(context, builder), *arguments)

    return generate


def _define_arithmetic(operation: Callable[..., object], instruction: str) -> None:
    def typer(a: Type, b: Type) -> Vector | None:
        vector = b if a == types.float64 else a
        return vector if isinstance(vector, Vector) and b in (vector, types.float64) else None

    def emit(code: _Code, *operands: Value) -> Value:
        lanes = max(getattr(value.type, "count", 1) for value in operands)
        vectors = [code.repeat(v, lanes) if v.type == _DOUBLE else v for v in operands]
        return getattr(code.builder, instruction)(*vectors, flags=_FUSED)

    type_callable(operation)(lambda _: typer)
    for kinds in ((Vector, Vector), (Vector, types.Float), (types.Float, Vector)):
        lower_builtin(operation, *kinds)(_emitter(emit))


_define_arithmetic(operator.add, "fadd")
_define_arithmetic(operator.sub, "fsub")
_define_arithmetic(operator.mul, "fmul")


def _block_type(rows: UniTuple, columns: UniTuple) -> UniTuple:
    return UniTuple(Vector(len(columns)), len(rows))


@intrinsic
def lane(_: object, vector: Vector, number: Type) -> Typed:
    """One of a vector's numbers."""
    emit = _emitter(lambda code, vector, number: code.builder.extract_element(vector, number))
    return types.float64(vector, _INDEX), emit


@intrinsic
def least(_: object, a: Vector, b: Vector) -> Typed:
    return a(a, a), _emitter(lambda code, a, b: code.choose("<", a, b))


@intrinsic
def greatest(_: object, a: Vector, b: Vector) -> Typed:
    return a(a, a), _emitter(lambda code, a, b: code.choose(">", a, b))


@intrinsic
def load(_: object, array: Type, at: Type, columns: UniTuple) -> Typed:
    """The vector of ``len(columns)`` numbers from ``at`` on."""
    emit = _emitter(lambda code, array, at, _: code.load(array, at, len(columns)))
    return Vector(len(columns))(array, _INDEX, columns), emit


@intrinsic
def load_padded(_: object, array: Type, at: Type, columns: UniTuple) -> Typed:
    """As `load`, in one instruction: the array must go on to a power of two numbers."""
    emit = _emitter(lambda code, array, at, _: code.load(array, at, padded(len(columns))))
    return Vector(len(columns))(array, _INDEX, columns), emit


@intrinsic
def store(_: object, array: Type, at: Type, vector: Vector) -> Typed:
    emit = _emitter(lambda code, array, at, values: code.store(array, at, values, vector.lanes))
    return types.void(array, _INDEX, vector), emit


@intrinsic
def zero_block(_: object, rows: UniTuple, columns: UniTuple) -> Typed:
    zero = _held(len(columns))(None)
    emit = _emitter(lambda code, *_: code.block([zero] * len(rows)))
    return _block_type(rows, columns)(rows, columns), emit


@intrinsic
def load_block(
    _: object, array: Type, at: Type, stride: Type, rows: UniTuple, columns: UniTuple
) -> Typed:
    """The block whose rows start ``stride`` apart."""

    def emit(code: _Code, array: Buffer, at: Value, stride: Value, *_: Value) -> Value:
        starts = code.steps(at, stride, len(rows))
        return code.block([code.load(array, start, len(columns)) for start in starts])

    return _block_type(rows, columns)(array, _INDEX, _INDEX, rows, columns), _emitter(emit)


@intrinsic
def store_block(
    _: object, array: Type, at: Type, stride: Type, block: UniTuple, scale: Type
) -> Typed:
    """Store the rows ``stride`` apart, each times the vector ``scale`` unless that is None."""

    def emit(
        code: _Code, array: Buffer, at: Value, stride: Value, rows: Value, factor: Value
    ) -> None:
        for start, row in zip(code.steps(at, stride, len(block)), code.rows(rows), strict=True):
            scaled = row if scale is types.none else code.times(row, factor)
            code.store(array, start, scaled, block.dtype.lanes)

    return types.void(array, _INDEX, _INDEX, block, scale), _emitter(emit)


@intrinsic
def store_transposed(_: object, array: Type, at: Type, block: UniTuple) -> Typed:
    """Store the columns one after another, each padded with zeros to a power of two."""
    lanes, count = block.dtype.lanes, padded(len(block))
    woven = [k // 2 + k % 2 * lanes for k in range(2 * lanes)]

    def emit(code: _Code, array: Buffer, at: Value, block: Value) -> None:
        rows = code.rows(block)
        rows += [rows[0].type(None)] * (count - len(rows))
        for _ in range(count.bit_length() - 1):
            pairs = zip(rows, rows[count // 2 :], strict=False)
            rows = [code.pick(*p, half) for p in pairs for half in (woven[:lanes], woven[lanes:])]
        for start, row in zip(code.steps(at, at.type(lanes), count), rows, strict=True):
            code.store(array, start, row, lanes)

    return types.void(array, _INDEX, block), _emitter(emit)


@intrinsic
def add_outer(
    _: object, block: UniTuple, array: Type, at: Type, stride: Type, vector: Vector
) -> Typed:
    """The block with ``array[at + k * stride] * vector`` added to each row k."""

    def emit(
        code: _Code, rows: Value, array: Buffer, at: Value, stride: Value, values: Value
    ) -> Value:
        numbers = [code.load(array, start) for start in code.steps(at, stride, len(block))]
        terms = [code.times(code.repeat(number, vector.lanes), values) for number in numbers]
        return code.block(list(map(code.plus, terms, code.rows(rows))))

    return block(block, array, _INDEX, _INDEX, vector), _emitter(emit)


@intrinsic
def bernstein(_: object, t: Vector, rows: UniTuple) -> Typed:
    """The block with t^k (1 - t)^(n - k) in row k, for k up to n = ``len(rows) - 1``."""

    def emit(code: _Code, t: Value, _: Value) -> Value:
        one = t.type([1.0] * t.type.count)
        rising, falling = [one, t], [one, code.builder.fsub(one, t)]
        for powers in (rising, falling):
            for k in range(2, len(rows)):
                powers.append(code.times(powers[k // 2], powers[k - k // 2]))
        return code.block(list(map(code.times, rising, falling[len(rows) - 1 :: -1])))

    return UniTuple(t, len(rows))(t, rows), _emitter(emit)


@intrinsic
def polynomials(_: object, table: Type, at: Type, t: Type, columns: UniTuple) -> Typed:
    """The tuple of sum_m table[at + m n + a] t^m for a < n = ``len(columns)``; (1,) if n is 1."""
    count = len(columns)

    def emit(code: _Code, table: Buffer, at: Value, t: Value, _: Value) -> Value:
        if count == 1:
            return code.block([_DOUBLE(1)])
        *lower, total = (code.load(table, k, count) for k in code.steps(at, at.type(count), count))
        for row in reversed(lower):
            total = code.plus(code.times(code.repeat(t, count), total), row)
        return code.block([code.builder.extract_element(total, _WORD(k)) for k in range(count)])

    result = UniTuple(types.float64, count)
    return result(table, _INDEX, types.float64, columns), _emitter(emit)


def _prefetcher(locality: int) -> Emitter:
    def emit(code: _Code, array: Buffer, at: Value) -> None:
        builder = code.builder
        pointer = builder.bitcast(code.pointer(array, at, check=False), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, _WORD, _WORD, _WORD])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, _WORD(0), _WORD(locality), _WORD(1)])

    return _emitter(emit)


@intrinsic
def prefetch(_: object, array: Type, at: Type) -> Typed:
    """Start loading a place that will be used soon. It may lie outside the array."""
    return types.void(array, _INDEX), _prefetcher(3)


@intrinsic
def prefetch_far(_: object, array: Type, at: Type) -> Typed:
    """The same into the L2 cache, for a place that will be used later."""
    return types.void(array, _INDEX), _prefetcher(2)
