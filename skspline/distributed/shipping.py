"""Putting the client's objects into a graph without making the graph large."""

import sys
import threading
import uuid
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Generic

import dask
from dask.base import get_scheduler
from dask.delayed import Delayed
from dask.sizeof import sizeof

from skspline.support.threads import Item, slices

if TYPE_CHECKING:
    from distributed import Client

# Dask warns of graphs above 10 MB.
EMBEDDED_BYTES = 2**21
# What is sent at once is copied at once.
SCATTERED_BYTES = 2**26


def active_client() -> "Client | None":
    """The client that ``dask.compute`` would use now, or None."""
    if "distributed" not in sys.modules:
        return None
    with suppress(ValueError):  # there is no client
        if sys.modules["distributed"].Client.current().asynchronous:
            return None  # which nothing synchronous can wait for
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def on_worker() -> bool:
    """Whether this thread is running a task of a cluster."""
    try:
        sys.modules["distributed"].get_worker()
    except (KeyError, ValueError):
        return False
    return "Dask-" in threading.current_thread().name


def release(nodes: Sequence[Delayed]) -> None:
    """Let the cluster forget shipped or persisted nodes, though a traceback may still hold them."""
    if "distributed" in sys.modules:
        for future in sys.modules["distributed"].futures_of(list(nodes)):
            future.release()


def ship(objects: Sequence[object], name: str) -> list[Delayed]:
    """One graph node for each object; large ones go straight to the cluster's workers."""
    token = uuid.uuid4().hex
    client = active_client()
    if client is not None and (size := sum(map(sizeof, objects))) > EMBEDDED_BYTES:
        keyed = [(f"{name}-{token}-{number}", item) for number, item in enumerate(objects)]
        # Scattering waits for a worker, but only a task makes an adaptive cluster start one.
        summons = [] if client.nthreads() else [client.submit(int, pure=False)]
        client.gather(summons)
        futures: dict[str, object] = {}
        for batch in slices(len(keyed), len(keyed) * SCATTERED_BYTES // size + 1):
            futures |= client.scatter(dict(keyed[batch]))
        return [dask.delayed(futures[key]) for key, _ in keyed]
    return [
        dask.delayed(Opaque(item).open, name=f"{name}-{token}")(
            dask_key_name=(f"{name}-{token}", number)
        )
        for number, item in enumerate(objects)
    ]


class Opaque(Generic[Item]):
    """Keeps Dask from searching a dataclass or a list for nested tasks."""

    def __init__(self, item: Item) -> None:
        self.item = item

    def open(self) -> Item:
        return self.item
