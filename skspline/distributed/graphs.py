"""Small graph-building steps: named tasks, tree reductions, and computing with progress."""

import uuid
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import dask
from dask.delayed import Delayed

from skspline.distributed.shipping import active_client, on_worker, release
from skspline.support.allocator import reusing_memory
from skspline.support.threads import Result, single_blas_thread, slices


def run_task(function: Callable[..., Result], *arguments: object) -> Result:
    with single_blas_thread(), reusing_memory():
        return function(*arguments)


def task(name: str, function: Callable[..., object], *arguments: object) -> Delayed:
    """One task, under a name that the dashboard groups by."""
    key = f"{name.replace(' ', '-')}-{uuid.uuid4().hex}"
    return dask.delayed(run_task, name="run", traverse=False)(
        function, *arguments, dask_key_name=key
    )


def tree(
    name: str, combine: Callable[..., object], nodes: Sequence[Delayed], fan_in: int = 8
) -> Delayed:
    """Combine the nodes' results, a few at a time."""
    while len(nodes) > 1:
        nodes = [task(name, combine, list(nodes[part])) for part in slices(len(nodes), fan_in)]
    return nodes[0]


def local_progress(name: str, verbose: int) -> AbstractContextManager[object]:
    """A context in which Dask's local schedulers show a progress bar."""
    if not verbose or active_client() is not None:
        return nullcontext()
    from tqdm import tqdm
    from tqdm.dask import TqdmCallback

    return TqdmCallback(desc=name, tqdm_class=tqdm, unit=" tasks")


def compute(name: str, verbose: int, *nodes: object) -> tuple[Any, ...]:
    """``dask.compute`` on the active scheduler."""
    if not verbose or active_client() is None or on_worker():
        with local_progress(name, verbose):
            return dask.compute(*nodes)
    from distributed import progress

    running = dask.persist(*nodes)
    try:
        print(name, flush=True)
        progress(running, notebook=False)
        print(flush=True)
        return dask.compute(*running)
    finally:
        release(running)
