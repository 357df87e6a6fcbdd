"""Small graph-building steps: named tasks, tree reductions, and computing with progress."""

import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TYPE_CHECKING, Any

import dask
import psutil
from dask.delayed import Delayed

from skspline.distributed.shipping import active_client, on_worker, release, ship
from skspline.support.allocator import give_back_memory, reusing_memory
from skspline.support.threads import Result, single_blas_thread, slices, thread_count

if TYPE_CHECKING:
    from distributed import Client

# Tasks in a wave, for each thread: enough that a slow one leaves no other thread idle.
WAVE_TASKS = 4
# Of a worker's limit: from here on, freed memory goes back after each task. At 0.8 Dask pauses the
# worker, and one that holds only freed memory would never resume.
CROWDED_SHARE = 0.5


def run_task(function: Callable[..., Result], *arguments: object) -> Result:
    with single_blas_thread(), reusing_memory():
        result = function(*arguments)
    if on_worker() and _is_worker_crowded():
        give_back_memory()
    return result


def _is_worker_crowded() -> bool:
    limit = sys.modules["distributed"].get_worker().memory_manager.memory_limit
    return bool(limit) and psutil.Process().memory_info().rss > CROWDED_SHARE * limit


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


@contextmanager
def shared_node(item: object) -> Iterator[Delayed]:
    """A node for many rounds of tasks, which is sent only once."""
    (node,) = ship([item], "settings")
    node = node if active_client() is None else node.persist()
    try:
        yield node
    finally:
        release([node])


def in_waves(
    client: "Client | None", count: int, nodes: Callable[[slice], list[Delayed]]
) -> Iterator[Any]:
    """The results of many nodes in order, of which only a few exist at one time."""
    threads = sum(client.nthreads().values()) if client else thread_count(-1)
    waves = slices(count, WAVE_TASKS * max(threads, 1))
    if client is None:
        for wave in waves:
            yield from dask.compute(*nodes(wave))
        return
    running = [client.persist(nodes(wave)) for wave in waves[:1]]
    try:
        for following in [*waves[1:], None][: len(waves)]:
            if following:  # the cluster works on it while the results of the last are fetched
                running.append(client.persist(nodes(following)))
            for node in running[0]:
                yield node.compute(scheduler=client)
            release(running.pop(0))
    finally:
        release([node for wave in running for node in wave])
