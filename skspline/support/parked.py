"""An object that waits in a scratch file, and takes memory only while it is used."""

import pickle
import weakref
from typing import Generic

import numpy as np

from skspline.support.scratch import PAGE_BYTES, Pages, Scratch
from skspline.support.threads import Item


class Parked(Generic[Item]):
    """Each call gives a fresh copy of the object. Its pages are freed when this is dropped."""

    def __init__(self, item: Item, scratch: Scratch) -> None:
        arrays: list[memoryview] = []

        def is_small(buffer: pickle.PickleBuffer) -> bool:
            """Large arrays are written from where they lie. Small ones would waste their page."""
            if buffer.raw().nbytes < PAGE_BYTES:
                return True
            arrays.append(buffer.raw())
            return False

        rest = memoryview(pickle.dumps(item, protocol=5, buffer_callback=is_small))
        self._scratch = scratch
        self._runs: list[tuple[Pages, int]] = []
        for data in (rest, *arrays):
            self._runs.append((pages := scratch.write_bytes(data), len(data)))
            weakref.finalize(self, scratch.free, pages)

    @property
    def nbytes(self) -> int:
        return sum(size for _, size in self._runs)

    def __call__(self) -> Item:
        rest, *arrays = runs = [np.empty(size, np.uint8) for _, size in self._runs]
        for (pages, _), out in zip(self._runs, runs, strict=True):
            self._scratch.read_into(pages, 0, out)
        item: Item = pickle.loads(rest.data, buffers=arrays)
        return item
