"""Where the rows of a table are held while they are fitted."""

import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any

from skspline.fitting.clouds.batches import Batches, Table
from skspline.fitting.clouds.cloud import Cloud, Holder
from skspline.fitting.clouds.filed import FiledBatches
from skspline.model.settings import Settings
from skspline.support.arrays import is_dask
from skspline.support.pile import Selection
from skspline.support.stores import FolderStore

# With a client active, an in-memory input of this many rows is spread over its workers.
SPREAD_ROWS = 2_000_000


@contextmanager
def open_cloud(table: Table[Any], settings: Settings) -> Iterator[Cloud]:
    """The checked rows of arrays, of Dask collections, or of selections of a pile."""
    y = table.y
    is_lazy_frame = is_dask(y) and y.ndim == 2 and hasattr(y, "columns")  # whose shape is not known
    value_shape = (len(y.columns),) if is_lazy_frame else y.shape[1:]
    store = FolderStore(settings.store) if settings.store else None
    with closing(_holder(table, settings, store)) as holder:
        yield Cloud.of(holder, value_shape, settings.needs_sample)
    if store:
        store.warn_of_unused()


def _holder(table: Table[Any], settings: Settings, store: FolderStore | None) -> Holder:
    n_jobs, verbose = settings.n_jobs, settings.verbose
    if isinstance(table.X, Selection):
        return replace(FiledBatches.of_pile(table, n_jobs, verbose), store=store)
    is_lazy = any(map(is_dask, table))
    if is_lazy or (len(table.X) >= SPREAD_ROWS and "distributed" in sys.modules):
        from skspline.distributed.cloud import DaskHolder, can_spread

        if is_lazy or can_spread():
            return DaskHolder(table, n_jobs, verbose, store, settings.stays_on_workers)
    return replace(Batches.of_table(table, n_jobs, verbose), store=store)
