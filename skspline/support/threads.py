"""A short-lived thread pool, and one BLAS thread while it runs."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

import joblib
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_cpu_count = cache(joblib.cpu_count)


def thread_count(n_jobs: int | None) -> int:
    """Threads for scikit-learn's ``n_jobs``: -1 is all cores, and -2 all but one.

    None is 1, unless ``joblib.parallel_config`` says otherwise.
    """
    if n_jobs is None:
        n_jobs = get_active_backend()[1] or 1
    return n_jobs if n_jobs > 0 else max(1, _cpu_count() + 1 + n_jobs)


def thread_map(
    function: Callable[[Item], Result], items: Iterable[Item], n_jobs: int | None
) -> list[Result]:
    """``function`` of every item, in order. An error or Ctrl-C drops the items not yet begun.

    No thread outlives the call, which keeps a later fork safe.
    """
    work = list(items)
    count = min(thread_count(n_jobs), len(work))
    if count <= 1:
        return [function(item) for item in work]
    results: dict[int, Result] = {}
    errors: list[BaseException] = []
    queue = iter(range(len(work)))

    def drain() -> None:
        try:
            for number in queue:
                if errors:
                    return
                results[number] = function(work[number])
        except BaseException as error:
            errors.append(error)

    helpers = [threading.Thread(target=drain, daemon=True) for _ in range(count - 1)]
    try:
        for helper in helpers:
            helper.start()
        drain()
        for helper in helpers:
            helper.join()
    except BaseException as error:  # Ctrl-C while starting or awaiting a thread
        errors.append(error)
        for helper in filter(threading.Thread.is_alive, helpers):
            helper.join()
    if errors:
        raise errors[0]
    return [results[number] for number in range(len(work))]


def slices(length: int, size: int) -> list[slice]:
    """``range(length)`` in consecutive pieces of at most ``size``."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


class SharedSetting:
    """A process-wide setting as a context. It counts its users, since fits may overlap.

    ``apply`` makes the setting, and returns the function that undoes it.
    """

    def __init__(self, apply: Callable[[], Callable[[], object]]) -> None:
        self.apply = apply
        self._reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self.lock, self.users = threading.Lock(), 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self.lock:
            if not self.users:
                self.undo = self.apply()
            self.users += 1
        try:
            yield
        finally:
            with self.lock:
                self.users -= 1
                if not self.users:
                    self.undo()


_controller = cache(ThreadpoolController)
single_blas_thread = SharedSetting(
    lambda: _controller().limit(limits=1, user_api="blas").restore_original_limits
)
