"""The banded Cholesky solve of a stencil on the free coefficients of a box."""

import ctypes
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numba.extending import get_cython_function_address
from scipy import sparse

from skspline._arrays import Array, mesh
from skspline._compile import kernel
from skspline._vectors import (
    LANES,
    LINE,
    REGISTER,
    add_outer,
    lane,
    like,
    load,
    prefetch,
    scratch,
    store,
    zero_block,
)

# Up to this width our kernel is up to three times as fast as LAPACK's, which wins beyond it.
NARROW_BAND = 600
# The rows of a panel that fit the registers; it has one register of columns.
PANEL = like(2 * LANES)


@cache
def _lapack(name: str, arguments: int) -> Any:
    """SciPy's LAPACK through ctypes, which releases the GIL where SciPy's wrappers do not."""
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


def _call(name: str, *arguments: Any, flags: tuple[bytes, ...] = ()) -> int:
    info = ctypes.c_int()
    pointers = [
        ctypes.byref(ctypes.c_int(a)) if isinstance(a, int) else a.ctypes.data for a in arguments
    ]
    _lapack(name, len(flags) + len(pointers) + 2)(b"L", *flags, *pointers, ctypes.byref(info))
    return info.value


@cache
def _offsets(degree: int, ndim: int) -> Array:
    return mesh([np.arange(-degree, degree + 1)] * ndim)


@lru_cache(64)
def _flat_offsets(shape: tuple[int, ...], degree: int) -> Array:
    return _offsets(degree, len(shape)) @ np.cumprod([1, *shape[:0:-1]])[::-1]


# An offset that leaves the box wraps round, but its stencil entry is 0.
@kernel
def _subtract_product(stencil: Array, starts: Array, like: Any, values: Array, out: Array) -> None:
    """``values`` is one output's, padded; ``starts`` holds where each line of offsets begins."""
    for i in range(len(stencil)):
        totals = 0.0
        for line in range(len(starts)):
            total = 0.0
            for o in range(len(like)):
                total += stencil[i, line * len(like) + o] * values[np.uint64(i + starts[line] + o)]
            totals += total
        out[i] -= totals


@kernel
def _fill_columns(
    stencil: Array, offsets: Array, numbering: Any, first: int, last: int, band: Array
) -> None:
    """Write some columns of the band from the stencil."""
    unknowns, number, ahead = numbering
    for column in range(first, min(last, len(unknowns))):
        i = np.uint64(unknowns[column])
        for o in ahead:
            if stencil[i, o] != 0:
                other = number[np.uint64(np.int64(i) + offsets[o])]
                if other >= 0:
                    band[np.uint64(column), np.uint64(other - column)] = stencil[i, o]


@kernel
def _cholesky(stencil: Array, offsets: Array, numbering: Any, width: int, band: Array) -> bool:
    """Factorise in place, a panel of columns at a time, each from the columns before it.

    Entry (i, j) is at ``i + j * step``. Unless the stencil is empty, a panel is filled from it
    only when its turn comes, and so is still in the cache.
    """
    size, step = len(numbering[0]), band.shape[1] - 1
    zero, inverses = zero_block(REGISTER, REGISTER)[0], np.empty(LANES)
    for j in range(0, size, LANES):
        if len(stencil):
            for at in range(j * band.shape[1], (j + LANES) * band.shape[1], LANES):
                store(band, at, zero)
            _fill_columns(stencil, offsets, numbering, j, j + LANES, band)
        for column in range(size, j + LANES):
            band[column, 0] = 1.0
        for row in range(j, min(j + LANES - 1 + width, size), len(PANEL)):
            for c in range(j + LANES, j + 2 * LANES):
                prefetch(band, row + LANES + c * step)
                prefetch(band, row + LANES + LINE + c * step)
            products = zero_block(REGISTER, PANEL)
            for k in range(max(row - width + 1, 0), j):
                line = load(band, row + k * step, PANEL)
                products = add_outer(products, band, j + k * step, 1, line)
            for c in range(LANES):
                start = (j + c) * step
                line = load(band, row + start, PANEL) - products[c]
                if row == j:
                    if not lane(line, c) > 0:
                        return False
                    inverses[c] = 1 / np.sqrt(lane(line, c))
                line = line * inverses[c]
                store(band, row + start, line)
                products = add_outer(products, band, j + start, 1, line)
    return True


def _empty_band(size: int, width: int) -> Array:
    """Room for whole panels that start on cache lines, and for their part above the diagonal."""
    step = -(-(width + len(PANEL) + LANES - 2) // LINE) * LINE
    columns = -(-size // LANES) * LANES
    return scratch(columns * (step + 1)).reshape(columns, step + 1)


def residual(stencil: Array, degree: int, load: Array, values: Array) -> Array:
    """``load - stencil @ values``, for arrays of shape (*coefficients, n_outputs)."""
    rows, offsets = (
        stencil.reshape(-1, stencil.shape[-1]),
        _flat_offsets(stencil.shape[:-1], degree),
    )
    like, pad = (0,) * (2 * degree + 1), int(offsets[-1])
    out, padded = load.reshape(len(rows), -1).T.copy(), np.zeros(len(rows) + 2 * pad)
    for column, target in zip(values.reshape(len(rows), -1).T, out, strict=True):
        padded[pad:-pad] = column
        _subtract_product(rows, offsets[:: len(like)] + pad, like, padded, target)
    return out.T.reshape(load.shape)


@dataclass(frozen=True)
class Factor:
    """A factorised system; ``unknowns`` are its coefficients, as flat indices into the box."""

    band: Array  # LAPACK's lower band storage, transposed and padded
    width: int
    unknowns: Array
    ties: sparse.csr_array | None  # (coefficients, unknowns), if some follow others
    shifted: bool  # whether the diagonal had to be raised

    def _substitute(self, name: str, loads: Array, *flags: bytes) -> Array:
        right = loads[self.unknowns] if self.ties is None else self.ties.T @ loads
        right, size = np.asfortranarray(right), len(self.unknowns)
        matrix = self.band, self.band.shape[1]
        _call(name, size, self.width - 1, right.shape[1], *matrix, right, size, flags=flags)
        return right

    def half_solve(self, loads: Array) -> Array:
        """Z such that Z'Z is ``loads' A⁻¹ loads``, for loads of shape (coefficients, n)."""
        return self._substitute("dtbtrs", loads, b"N", b"N")

    def solve(self, load: Array) -> Array:
        """The change of all coefficients that answers ``load`` (*coefficients, n_outputs)."""
        flat = load.reshape(-1, load.shape[-1])
        right = self._substitute("dpbtrs", flat)
        if self.ties is not None:
            return (self.ties @ right).reshape(load.shape)
        change = np.zeros_like(flat)
        change[self.unknowns] = right
        return change.reshape(load.shape)


class _Numbering(NamedTuple):
    unknowns: Array  # flat indices into the box, in the order of the band
    number: Array  # of each coefficient among them, or -1
    ahead: Array  # the stencil's entries on and below the diagonal
    width: int


@lru_cache(64)
def _numbering(mask: bytes, shape: tuple[int, ...], degree: int) -> _Numbering:
    free = np.frombuffer(mask, dtype=bool).reshape(shape)
    # Numbering along the shortest axis first gives the narrowest band.
    axes = sorted(range(free.ndim), key=lambda axis: -shape[axis])
    ordered = free.transpose(axes).ravel()
    unknowns = np.arange(free.size).reshape(shape).transpose(axes).ravel()[ordered]
    strides = np.cumprod([1, *np.take(shape, axes[:0:-1])])[::-1].astype(int)
    steps, passed = _offsets(degree, free.ndim)[:, axes] @ strides, np.cumsum(ordered)
    reach = np.minimum(np.flatnonzero(ordered) + steps.max(), free.size - 1)
    number = np.full(free.size, -1)
    number[unknowns] = np.arange(len(unknowns))
    width = int((passed[reach] - passed[ordered]).max()) + 1
    return _Numbering(unknowns, number, np.flatnonzero(steps >= 0).astype(np.uint64), width)


def factorise(stencil: Array, degree: int, free: Array, ties: sparse.csr_array | None) -> Factor:
    """Factorise on the ``free`` coefficients; ``ties`` is the map of ``Extension.matrix``."""
    rows, offsets = stencil.reshape(free.size, -1), _flat_offsets(free.shape, degree)
    unknowns, number, ahead, width = _numbering(free.tobytes(), free.shape, degree)
    if ties is not None:
        ties = ties[:, unknowns]
        used = rows != 0
        columns = np.add.outer(np.arange(free.size), offsets)[used]
        matrix = sparse.csr_array(
            (rows[used], columns, np.append(0, np.cumsum(used.sum(axis=1)))), (free.size,) * 2
        )
        upper = sparse.triu(ties.T.tocsr() @ matrix @ ties, format="coo")
        width = int((upper.col - upper.row).max()) + 1
    numbering, narrow = (unknowns, number, ahead), width <= NARROW_BAND
    for shift in (0.0, 1e-13, 1e-10):
        band, unfilled = _empty_band(len(unknowns), width), rows
        if shift or ties is not None or not narrow:
            band[:], unfilled = 0, rows[:0]
            if ties is None:
                _fill_columns(rows, offsets, numbering, 0, len(unknowns), band)
            else:
                band[upper.row, upper.col - upper.row] = upper.data
            band[:, 0] *= 1 + shift
        if (
            _cholesky(unfilled, offsets, numbering, width, band)
            if narrow
            else _call("dpbtrf", len(unknowns), width - 1, band, band.shape[1]) == 0
        ):
            return Factor(band, width, unknowns, ties, shift > 0)
    raise np.linalg.LinAlgError(
        "A local system is singular in floating point: the weights and the smoothing differ by "
        "too many orders of magnitude. Bring the smoothing closer to the typical weight."
    )
