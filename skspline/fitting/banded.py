"""The banded Cholesky solve of a stencil on the free coefficients of a box."""

import ctypes
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address
from scipy import sparse

from skspline._arrays import Array, frozen, mesh
from skspline._compile import kernel


@cache
def _lapack(name: str, arguments: int) -> Any:
    """SciPy's LAPACK through ctypes, which releases the GIL where SciPy's wrappers do not."""
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


def _call(name: str, *arguments: Any, flags: tuple[bytes, ...] = (b"L",)) -> int:
    info = ctypes.c_int()
    pointers = [
        ctypes.byref(ctypes.c_int(a)) if isinstance(a, int) else a.ctypes.data for a in arguments
    ]
    _lapack(name, len(flags) + len(pointers) + 1)(*flags, *pointers, ctypes.byref(info))
    return info.value


@cache
def _offsets(degree: int, ndim: int) -> Array:
    return mesh([np.arange(-degree, degree + 1)] * ndim)


def _flat_offsets(shape: tuple[int, ...], degree: int) -> Array:
    return _offsets(degree, len(shape)) @ np.cumprod([1, *shape[:0:-1]])[::-1]


# An offset that leaves the box wraps round, but its stencil entry is 0.
@kernel
def _subtract_product(stencil: Array, offsets: Array, values: Array, out: Array) -> None:
    last = len(stencil) - 1
    for output in range(values.shape[1]):
        for i in range(len(stencil)):
            total = 0.0
            for o in range(len(offsets)):
                total += stencil[i, o] * values[np.uint64(min(max(i + offsets[o], 0), last)), output]
            out[i, output] -= total


@kernel
def _fill_band(stencil: Array, offsets: Array, ahead: Array, number: Array, band: Array) -> None:
    for i in range(len(stencil)):
        if number[i] >= 0:
            for o in ahead:
                if stencil[i, o] != 0:
                    other = number[np.uint64(i + offsets[o])]
                    if other >= 0:
                        band[np.uint64(number[i]), np.uint64(other - number[i])] = stencil[i, o]


def residual(stencil: Array, degree: int, load: Array, values: Array) -> Array:
    """``load - stencil @ values``, for arrays of shape (*coefficients, n_outputs)."""
    out = load.copy()
    _subtract_product(
        stencil.reshape(-1, stencil.shape[-1]),
        _flat_offsets(stencil.shape[:-1], degree),
        frozen(values).reshape(-1, values.shape[-1]),
        out.reshape(-1, values.shape[-1]),
    )
    return out


@dataclass(frozen=True)
class Factor:
    """A factorised system; ``unknowns`` are its coefficients, as flat indices into the box."""

    band: Array  # LAPACK's lower band storage, transposed
    unknowns: Array
    ties: sparse.csr_array | None  # (coefficients, unknowns), if some follow others
    shifted: bool  # whether the diagonal had to be raised

    def _reduced(self, flat: Array) -> Array:
        return np.asfortranarray(flat[self.unknowns] if self.ties is None else self.ties.T @ flat)

    def half_solve(self, loads: Array) -> Array:
        """Z such that Z'Z is ``loads' A⁻¹ loads``, for loads of shape (coefficients, n)."""
        right, (size, width) = self._reduced(loads), self.band.shape
        arguments = size, width - 1, right.shape[1], self.band, width, right, size
        _call("dtbtrs", *arguments, flags=(b"L", b"N", b"N"))
        return right

    def solve(self, load: Array) -> Array:
        """The change of all coefficients that answers ``load`` (*coefficients, n_outputs)."""
        flat = load.reshape(-1, load.shape[-1])
        right, (size, width) = self._reduced(flat), self.band.shape
        _call("dpbtrs", size, width - 1, right.shape[1], self.band, width, right, size)
        if self.ties is not None:
            return (self.ties @ right).reshape(load.shape)
        change = np.zeros_like(flat)
        change[self.unknowns] = right
        return change.reshape(load.shape)


def factorise(stencil: Array, degree: int, free: Array, ties: sparse.csr_array | None) -> Factor:
    """Factorise on the ``free`` coefficients; ``ties`` is the map of ``Extension.matrix``."""
    shape = free.shape
    rows, offsets = stencil.reshape(free.size, -1), _flat_offsets(shape, degree)
    # Numbering along the shortest axis first gives the narrowest band.
    axes = sorted(range(free.ndim), key=lambda axis: -shape[axis])
    ordered = free.transpose(axes).ravel()
    unknowns = np.arange(free.size).reshape(shape).transpose(axes).ravel()[ordered]
    if ties is None:
        steps = _offsets(degree, free.ndim)[:, axes] @ np.cumprod([1, *np.take(shape, axes[:0:-1])])[::-1]
        passed = np.cumsum(ordered)
        reach = np.minimum(np.flatnonzero(ordered) + steps[-1], free.size - 1)
        width = int((passed[reach] - passed[ordered]).max()) + 1
        number = np.full(free.size, -1)
        number[unknowns] = np.arange(len(unknowns))
    else:
        ties = ties[:, unknowns]
        used = rows != 0
        columns = np.add.outer(np.arange(free.size), offsets)[used]
        matrix = sparse.csr_array(
            (rows[used], columns, np.append(0, np.cumsum(used.sum(axis=1)))), (free.size,) * 2
        )
        upper = sparse.triu(ties.T.tocsr() @ matrix @ ties, format="coo")
        width = int((upper.col - upper.row).max()) + 1
    for shift in (0.0, 1e-13, 1e-10):
        band = np.zeros((len(unknowns), width))
        if ties is None:
            _fill_band(rows, offsets, np.flatnonzero(steps >= 0), number, band)
        else:
            band[upper.row, upper.col - upper.row] = upper.data
        band[:, 0] *= 1 + shift
        if _call("dpbtrf", len(band), width - 1, band, width) == 0:
            return Factor(band, unknowns, ties, shift > 0)
    raise np.linalg.LinAlgError(
        "A local system is singular in floating point: the weights and the smoothing differ by "
        "too many orders of magnitude. Bring the smoothing closer to the typical weight."
    )
