"""Taking many windows from one large Dask array."""

import uuid
from itertools import product

import dask.array as da
import numpy as np
from dask.optimization import cull


class Cutter:
    """Gives a window with only the tasks that it needs, in a time that grows with those alone.

    A window from Dask's own indexing keeps the whole graph, which is searched again whenever one
    is computed. For the 10,000 chunks of 10¹⁰ nodes that comes to an hour.
    """

    def __init__(self, array: da.Array) -> None:
        self._array = array
        self._graph = dict(array.__dask_graph__())
        self._edges = [np.cumsum([0, *sizes]) for sizes in array.chunks]

    def __getitem__(self, window: tuple[slice, ...]) -> da.Array:
        """Each slice has a start and a stop, and is not empty."""
        touched, chunks, within = [], [], []
        for span, edges, sizes in zip(window, self._edges, self._array.chunks, strict=True):
            first = int(np.searchsorted(edges, span.start, side="right")) - 1
            end = int(np.searchsorted(edges, span.stop))
            touched.append(range(first, end))
            chunks.append(sizes[first:end])
            within.append(slice(span.start - edges[first], span.stop - edges[first]))

        name = f"window-{uuid.uuid4().hex}"
        keys = [(self._array.name, *index) for index in product(*touched)]
        aliases = [(name, *index) for index in np.ndindex(*map(len, touched))]
        graph = cull(self._graph, keys)[0] | dict(zip(aliases, keys, strict=True))
        part: da.Array = da.Array(graph, name, chunks, dtype=self._array.dtype)[tuple(within)]
        return part
