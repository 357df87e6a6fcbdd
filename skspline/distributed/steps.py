"""Many small, separate fits as tasks of a cluster."""

from collections.abc import Callable, Sequence
from functools import partial

from skspline.distributed.graphs import compute, task
from skspline.distributed.shipping import Opaque, active_client, release, ship
from skspline.support.threads import Item, Result, slices

# Enough for the threads to end at about the same time.
TASKS_PER_THREAD = 4


def map_on_workers(
    name: str, function: Callable[[Item], Result], items: Sequence[Item], verbose: int
) -> list[Result]:
    """``function`` of every item, in order. The function is sent to each worker once."""
    client = active_client()
    assert client is not None
    count = TASKS_PER_THREAD * sum(client.nthreads().values())
    (shared,) = nodes = ship([Opaque(function)], name)
    batches = [list(items[part]) for part in slices(len(items), len(items) // count + 1)]
    try:
        results = compute(name, verbose, *(task(name, partial(_each, b), shared) for b in batches))
    finally:
        release(nodes)
    return [result for batch in results for result in batch]


def _each(items: list[Item], function: Opaque[Callable[[Item], Result]]) -> list[Result]:
    return [function.open()(item) for item in items]
