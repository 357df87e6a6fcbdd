"""The banded Cholesky solve of a stencil on the free coefficients of a box."""

import ctypes
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numba.extending import get_cython_function_address
from scipy import sparse

from skspline.fitting.solver.stencils import flat_offsets, stencil_offsets
from skspline.splines.tensor_product.grid import flat_strides
from skspline.support.arrays import Array
from skspline.support.compile import kernel
from skspline.support.vectors import (
    LANES,
    LINE,
    REGISTER,
    add_outer,
    aligned_empty,
    lane,
    like,
    load,
    prefetch,
    scratch,
    store,
    zero_block,
)

# Up to this width our kernel is faster than LAPACK's: over twice as fast on 2-D tiles.
NARROW_BAND = 600
# The rows of a panel that fit the registers; it has one register of columns.
PANEL = like(2 * LANES)


def _lapack_cholesky(size: int, width: int, band: Array) -> bool:
    """SciPy's dpbtrf through ctypes, which releases the GIL where SciPy's wrapper does not."""
    address = get_cython_function_address("scipy.linalg.cython_lapack", "dpbtrf")
    numbers = [ctypes.c_int(n) for n in (size, width - 1, band.shape[1], 0)]
    order, diagonals, stride, info = map(ctypes.byref, numbers)
    dpbtrf = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 6)(address)
    dpbtrf(b"L", order, diagonals, band.ctypes.data, stride, info)
    band[size:, 0] = 1.0
    return numbers[-1].value == 0


@kernel
def _fill_columns(
    stencil: Array, offsets: Array, numbering: tuple[Array, ...], first: int, last: int, band: Array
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
def _cholesky(
    stencil: Array, offsets: Array, numbering: tuple[Array, ...], width: int, band: Array
) -> bool:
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


@kernel
def _substitute(
    band: Array, width: int, unknowns: Array, loads: Array, back: bool, out: Array
) -> None:
    """Solve with the factor, and then with its transpose if ``back``, a panel at a time."""
    size, step = len(band), band.shape[1] - 1
    x, zero = scratch(size), zero_block(REGISTER, REGISTER)[0]
    for column in range(loads.shape[1]):
        store(x, size - LANES, zero)
        for i in range(len(unknowns)):
            x[i] = loads[np.uint64(unknowns[i]), column]
        for j in range(0, size, LANES):
            for c in range(j, j + LANES):
                x[np.uint64(c)] *= 1 / band[np.uint64(c), 0]
                for i in range(1, j + LANES - c):
                    x[np.uint64(c + i)] -= band[np.uint64(c), np.uint64(i)] * x[np.uint64(c)]
            for row in range(j + LANES, min(j + LANES - 1 + width, size), LANES):
                line = load(x, row, REGISTER)
                for c in range(LANES):
                    prefetch(band, row + LANES + (j + LANES + c) * step)
                    line = line - load(band, row + (j + c) * step, REGISTER) * x[np.uint64(j + c)]
                store(x, row, line)
        for c in range(size * back - 1, -1, -1):
            end, line = c // LANES * LANES + LANES, zero
            for row in range(end, min(c + width, size), LANES):
                prefetch(band, row + (c - LANES) * step)
                line = line + load(band, row + c * step, REGISTER) * load(x, row, REGISTER)
            total = x[np.uint64(c)]
            for i in range(LANES):
                total -= lane(line, i)
            for i in range(end - c - 1, 0, -1):
                total -= band[np.uint64(c), np.uint64(i)] * x[np.uint64(c + i)]
            x[np.uint64(c)] = total * (1 / band[np.uint64(c), 0])
        for i in range(len(unknowns)):
            out[np.uint64(unknowns[i]), column] = x[i]


def _empty_band(size: int, width: int) -> Array:
    """Room for whole panels that start on cache lines, and for their part above the diagonal."""
    step = -(-(width + len(PANEL) + LANES - 2) // LINE) * LINE
    columns = -(-size // LANES) * LANES
    return aligned_empty(columns * (step + 1)).reshape(columns, step + 1)


@dataclass(frozen=True)
class Factor:
    """A factorised system; ``unknowns`` are its coefficients, as flat indices into the box."""

    band: Array  # LAPACK's lower band storage, transposed and padded
    width: int
    unknowns: Array
    ties: sparse.csr_array | None  # (coefficients, coefficients), if some follow others
    shifted: bool  # whether the diagonal had to be raised

    def _substitute(self, loads: Array, *, back: bool) -> Array:
        loads = np.ascontiguousarray(loads if self.ties is None else self.ties.T @ loads)
        out = np.zeros(loads.shape)
        _substitute(self.band, self.width, self.unknowns, loads, back, out)
        return out

    def half_solve(self, loads: Array) -> Array:
        """Z such that Z'Z is ``loads' A⁻¹ loads``, for loads of shape (coefficients, n)."""
        return self._substitute(loads, back=False)

    def solve(self, load: Array) -> Array:
        """The change of all coefficients that answers ``load`` (coefficients, n_outputs)."""
        change = self._substitute(load, back=True)
        return change if self.ties is None else self.ties @ change


class _Numbering(NamedTuple):
    unknowns: Array  # flat indices into the box, in the order of the band
    number: Array  # of each coefficient among them, or -1
    ahead: Array  # the stencil's entries on and below the diagonal
    width: int


def band_order(shape: tuple[int, ...]) -> list[int]:
    """The axes from the slowest to the fastest in the numbering that gives the narrowest band."""
    return sorted(range(len(shape)), key=lambda axis: -shape[axis])


@lru_cache(64)
def _numbering(mask: bytes, shape: tuple[int, ...], degree: int) -> _Numbering:
    free = np.frombuffer(mask, dtype=bool).reshape(shape)
    axes = band_order(shape)
    ordered = free.transpose(axes).ravel()
    unknowns = np.arange(free.size).reshape(shape).transpose(axes).ravel()[ordered]
    strides = flat_strides(tuple(shape[axis] for axis in axes))
    steps, passed = stencil_offsets(degree, free.ndim)[:, axes] @ strides, np.cumsum(ordered)
    reach = np.minimum(np.flatnonzero(ordered) + steps.max(), free.size - 1)
    number = np.full(free.size, -1)
    number[unknowns] = np.arange(len(unknowns))
    width = int((passed[reach] - passed[ordered]).max()) + 1
    return _Numbering(unknowns, number, np.flatnonzero(steps >= 0).astype(np.uint64), width)


def factorise(stencil: Array, degree: int, free: Array) -> Factor:
    """Factorise a stencil on the ``free`` coefficients of its box."""
    shape = stencil.shape[:-1]
    rows, offsets = stencil.reshape(len(free), -1), flat_offsets(shape, degree)
    numbering = _numbering(free.tobytes(), shape, degree)

    def fill(band: Array) -> None:
        _fill_columns(rows, offsets, numbering[:3], 0, len(numbering.unknowns), band)

    return _factorise(numbering, fill, rows, offsets, None)


def factorise_sparse(
    matrix: sparse.csr_array, unknowns: Array, ties: sparse.csr_array | None
) -> Factor:
    """Factorise on the ``unknowns``, in their order; ``ties`` is from ``Extension.matrix``."""
    if ties is None:
        chosen = matrix[unknowns][:, unknowns]
    else:
        leaders = ties[:, unknowns]
        chosen = leaders.T.tocsr() @ matrix @ leaders
    upper = sparse.triu(chosen, format="coo")
    width = int((upper.col - upper.row).max()) + 1

    def fill(band: Array) -> None:
        band[upper.row, upper.col - upper.row] = upper.data

    numbering = _Numbering(unknowns, unknowns, np.empty(0, np.uint64), width)
    return _factorise(numbering, fill, np.empty((0, 1)), unknowns, ties)


def _factorise(
    numbering: _Numbering,
    fill: Callable[[Array], None],
    rows: Array,
    offsets: Array,
    ties: sparse.csr_array | None,
) -> Factor:
    """``fill`` writes the matrix into a band. A stencil's ``rows``, if any, spare that."""
    unknowns, width = numbering.unknowns, numbering.width
    narrow = width <= NARROW_BAND
    for shift in (0.0, 1e-13, 1e-10):
        band, unfilled = _empty_band(len(unknowns), width), rows
        if shift or not len(rows) or not narrow:
            band[:], unfilled = 0, rows[:0]
            fill(band)
            band[:, 0] *= 1 + shift
        if (
            _cholesky(unfilled, offsets, numbering[:3], width, band)
            if narrow
            else _lapack_cholesky(len(unknowns), width, band)
        ):
            return Factor(band, width, unknowns, ties, shift > 0)
    raise np.linalg.LinAlgError(
        "A local system is singular in floating point: the weights and the smoothing differ by "
        "too many orders of magnitude. Bring the smoothing closer to the typical weight."
    )
