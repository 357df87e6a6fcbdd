"""The one way kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba

# Wrappers that nothing calls would take a good part of the time to compile.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile serially and without the GIL: threads or Dask supply the parallelism.

    numba's own thread pools abort when called from several threads or after a fork.
    """
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no writable cache folder
        return numba.njit(**_OPTIONS)(function)


def subkernel(function: Callable[..., Any]) -> Any:
    """Compile a part of kernels. Python must not call it."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    return numba.njit(**options)(function)
