"""Making one task of a partition's reading and its use, so that its points never travel.

Dask fuses chains only. X and y come by two branches, which it may run on different workers.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import dask
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from dask.typing import Key

from skspline.distributed.shipping import active_client

# More steps than this are a computation of their own, which may gain from running in parallel.
MOST_STEPS = 16
# Partitions that one running total takes in, all of which are read again if its worker is lost.
LONGEST_CHAIN = 16


def _inputs(node: object) -> Collection[Key]:
    return getattr(node, "dependencies", ())


def _is_step(node: object) -> bool:
    """Whether it is a task or another name for one, and not data."""
    return isinstance(node, Task) or type(node).__name__ == "Alias"


def _own_steps(graph: Mapping[Key, object], users: Counter[Key], key: Key) -> list[Key]:
    """A task and those that serve it alone; none if they wait for other work, such as a shuffle."""
    steps, uses = [key], Counter[Key]()
    for step in steps:
        if len(steps) > MOST_STEPS:
            return []
        for source in _inputs(graph[step]):
            uses[source] += 1
            if uses[source] == users[source] and _is_step(graph.get(source)):
                steps.append(source)
    shared = uses.keys() - steps
    return [] if any(_inputs(graph.get(source)) for source in shared) else steps


def _fuse(graph: dict[Key, Any], keys: Sequence[Key]) -> set[Key]:
    """Fuse each key's own steps into it, and return the keys where that was possible."""
    # A task in the older form of a tuple does not say what it uses.
    opaque = any(isinstance(node, tuple | list) for node in graph.values())
    if opaque or dask.config.get("optimization.fuse.active", None) is False:
        return set()
    users, done = Counter(source for node in graph.values() for source in _inputs(node)), set()
    for key in keys:
        if steps := _own_steps(graph, users, key):
            graph[key] = Task.fuse(*map(graph.pop, steps), key=key)
            done.add(key)
    return done


def _chains(count: int) -> Iterator[range]:
    """Runs of partitions. They get shorter, so that the cluster's threads finish together."""
    client = active_client()
    threads = sum(client.nthreads().values()) if client else 0
    start = 0
    while start < count:
        length = min(-(-(count - start) // (2 * threads)), LONGEST_CHAIN) if threads else 1
        yield range(start, start + length)
        start += length


def fused(results: Sequence[Delayed], add: Callable[..., object] | None = None) -> list[Delayed]:
    """Results that share one graph, each with the steps that read its partition.

    With ``add(own, before)``, which may overwrite ``own``, they are totals of runs of partitions.
    A running total draws the next partition to its worker, and so does not travel either.
    """
    graph, keys = dict(results[0].dask), [result.key for result in results]
    name = keys[0][0]
    if len(_fuse(graph, keys)) == len(keys) and add is not None:
        totals = []
        for first, *others in _chains(len(keys)):
            total = keys[first]
            for number in others:
                own, key = graph.pop(keys[number]), (f"also-{name}", number)
                graph[key] = Task.fuse(own, Task(key, add, TaskRef(own.key), TaskRef(total)))
                total = key
            totals.append(total)
        keys = totals
    layers = HighLevelGraph.from_collections(name, graph, dependencies=())
    return [Delayed(key, layers, layer=name) for key in keys]
