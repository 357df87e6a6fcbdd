"""The one way kernels are compiled."""

import gc
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

from skspline.support.kernel_cache import KernelFiles, note_source

# Wrappers that nothing calls would take a good part of the time to compile.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}


class _CollectorPause(event.Listener):
    """Compiling makes so many objects that searching them for garbage takes a tenth of its time.

    numba compiles under a lock, so these events come from one thread at a time.
    """

    paused_for: Any = None

    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        if gc.isenabled() and str(dispatcher.py_func.__module__).startswith("skspline."):
            self.paused_for = dispatcher
            gc.disable()

    def on_end(self, ended: Any) -> None:
        if ended.data["dispatcher"] is self.paused_for:
            self.paused_for = None
            gc.enable()


event.register("numba:compile", _CollectorPause())


def kernel(function: Callable[..., Any]) -> Any:
    """Compile serially and without the GIL: threads or Dask supply the parallelism.

    numba's own thread pools abort when called from several threads or after a fork.
    """
    note_source(function.__module__, function.__code__.co_filename)
    try:
        compiled: Any = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no writable cache folder
        return numba.njit(**_OPTIONS)(function)
    if not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        compiled._cache._cache_file = KernelFiles(compiled._cache.cache_path, function)
    return compiled


def subkernel(function: Callable[..., Any]) -> Any:
    """Compile a part of kernels. Python must not call it."""
    note_source(function.__module__, function.__code__.co_filename)
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    return numba.njit(**options)(function)
