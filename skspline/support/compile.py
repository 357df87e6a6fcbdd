"""The one way kernels are compiled."""

import gc
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import ParamSpec, TypeVar

import numba
from numba.core import event

from skspline.support.kernel_cache import KernelCache, note_source

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Wrappers that nothing calls would take a good part of the time to compile.
_njit = partial(
    numba.njit, nogil=True, error_model="numpy", fastmath={"contract"}, no_cfunc_wrapper=True
)


class _CollectorPause(event.Listener):
    """Compiling makes so many objects that searching them for garbage takes a tenth of its time.

    numba compiles under a lock, so these events come from one thread at a time.
    """

    paused_for: object = None

    def on_start(self, started: event.Event) -> None:
        dispatcher = started.data["dispatcher"]
        if gc.isenabled() and str(dispatcher.py_func.__module__).startswith("skspline."):
            self.paused_for = dispatcher
            gc.disable()

    def on_end(self, ended: event.Event) -> None:
        if ended.data["dispatcher"] is self.paused_for:
            self.paused_for = None
            gc.enable()


event.register("numba:compile", _CollectorPause())


def kernel(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Compile serially and without the GIL: threads or Dask supply the parallelism.

    numba's own thread pools abort when called from several threads or after a fork.
    """
    note_source(function.__module__, function.__code__.co_filename)
    compiled = _njit()(function)
    if hasattr(compiled, "_cache"):  # not under NUMBA_DISABLE_JIT
        with suppress(RuntimeError):  # no writable cache folder
            compiled._cache = KernelCache(function)
    return compiled


def subkernel(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Compile a part of kernels. Python must not call it."""
    note_source(function.__module__, function.__code__.co_filename)
    return _njit(no_cpython_wrapper=True)(function)
