"""A temporary file for arrays that need not stay in memory."""

import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, TypeAlias

import numpy as np

from skspline.support.arrays import Array

# Large enough that a call to the system for each costs nothing, and small beside a batch of points.
PAGE_BYTES = 2**18

# The numbers of the pages that hold one array, in order.
Pages: TypeAlias = tuple[int, ...]


def scratch_room(folder: Path | None = None) -> int:
    """The free bytes in a folder, or where temporary files go; 0 if there is no such place."""
    try:
        return shutil.disk_usage(folder or tempfile.gettempdir()).free
    except OSError:
        return 0


def require_room(nbytes: float, what: str, folder: Path | None) -> None:
    if nbytes > (free := scratch_room(folder)):
        raise ValueError(
            f"{what} would need {nbytes / 1e9:,.2f} GB of disk in {folder or tempfile.gettempdir()}"
            f", which has {free / 1e9:,.2f} GB free. {_remedy(folder)}"
        )


def _remedy(folder: Path | None) -> str:
    return f"{'Name a store in' if folder else 'Set TMPDIR to'} a folder with more room."


@contextmanager
def explained(folder: Path | None) -> Iterator[None]:
    """Say where a failure of the disk was, and what helps."""
    try:
        yield
    except OSError as error:
        if error.errno is None:  # explained already
            raise
        raise OSError(
            f"Cannot keep the points and their fit in {folder or tempfile.gettempdir()}: "
            f"{error.strerror}. {_remedy(folder)}"
        ) from None


class Scratch:
    """Arrays, on pages that are used again once they are freed. Threads may share it.

    The file has no name, so it is gone when the process ends, however that happens.
    """

    def __init__(self, folder: Path | None = None) -> None:
        with explained(folder):
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self._folder = folder
        weakref.finalize(self, _close, self._file)
        self._lock, self._n_pages = threading.Lock(), 0
        self._free: list[int] = []

    def write(self, values: Array) -> Pages:
        values = np.ascontiguousarray(values, dtype=float)
        return self.write_bytes(values.reshape(-1).view(np.uint8).data)

    def write_bytes(self, data: memoryview) -> Pages:
        pages = []
        with self._lock, explained(self._folder):
            for start in range(0, len(data), PAGE_BYTES):
                pages.append(self._take_page())
                self._file.seek(pages[-1] * PAGE_BYTES)
                self._file.write(data[start : start + PAGE_BYTES])
            self._file.flush()
        return tuple(pages)

    def _take_page(self) -> int:
        if self._free:
            return self._free.pop()
        self._n_pages += 1
        return self._n_pages - 1

    def read_into(self, pages: Pages, first: int, out: Array) -> None:
        """Fill a contiguous array with the numbers of a flattened one, from ``first`` on."""
        rest, position = out.reshape(-1).view(np.uint8).data, out.itemsize * first
        while len(rest):
            number, inset = divmod(position, PAGE_BYTES)
            count = self._read_at(pages[number] * PAGE_BYTES + inset, rest[: PAGE_BYTES - inset])
            if not count:
                raise OSError(f"A temporary file in {tempfile.gettempdir()} was cut short.")
            rest, position = rest[count:], position + count

    def _read_at(self, offset: int, out: memoryview) -> int:
        """Threads read side by side, where the system can do so without seeking."""
        if hasattr(os, "preadv"):
            return os.preadv(self._file.fileno(), [out], offset)
        with self._lock:
            self._file.seek(offset)
            return self._file.readinto(out)

    def free(self, pages: Pages) -> None:
        # Without the lock, since the collector may call this in a thread that holds it.
        self._free.extend(pages)

    def close(self) -> None:
        _close(self._file)


def _close(file: IO[bytes]) -> None:
    with suppress(OSError):  # what a full disk did not take is no longer needed
        file.close()
