"""Arrays that lie in a file, and take memory only while they are read."""

import mmap
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from math import prod
from pathlib import Path

import numpy as np

from skspline.support.arrays import Array
from skspline.support.scratch import explained, require_room
from skspline.support.threads import slices

# Of a mapped array, so much is read before its pages are let go.
RUN_BYTES = 2**23


class _FileMap(mmap.mmap):
    """Unlike a map of plain memory, it loses nothing when its pages are dropped."""


def mapped(runs: Iterable[Array], row_shape: tuple[int, ...], folder: Path | None = None) -> Array:
    """Runs of rows of float64 as one array, in a file without a name that lasts as long as it."""
    with explained(folder), tempfile.TemporaryFile(dir=folder) as file:
        for run in runs:
            file.write(np.ascontiguousarray(run, dtype=float).data)
        file.flush()
        return np.frombuffer(_FileMap(file.fileno(), 0)).reshape(-1, *row_shape)


def mapped_zeros(count: int, dtype: type[np.generic]) -> Array:
    """Zeros that can be written to, in such a file."""
    require_room(count * np.dtype(dtype).itemsize, "The counts", None)
    with explained(None), tempfile.TemporaryFile() as file:
        file.truncate(count * np.dtype(dtype).itemsize)
        return np.frombuffer(_FileMap(file.fileno(), 0), dtype)


def _file_map(array: Array) -> _FileMap | None:
    owner: object = array
    while isinstance(owner, np.ndarray | memoryview):
        owner = owner.base if isinstance(owner, np.ndarray) else owner.obj
    return owner if isinstance(owner, _FileMap) else None


def is_mapped(array: Array) -> bool:
    return _file_map(array) is not None


def let_go(array: Array) -> None:
    """Drop the pages of a mapped array from this process. The system's cache may keep them."""
    if (pages := _file_map(array)) is not None:
        with suppress(AttributeError):  # Windows trims them by itself
            pages.madvise(mmap.MADV_DONTNEED)


def runs_of(array: Array) -> Iterator[Array]:
    """The rows of an array, a few at a time."""
    for rows in slices(len(array), RUN_BYTES // (array.itemsize * prod(array.shape[1:])) + 1):
        yield array[rows]
        let_go(array)
