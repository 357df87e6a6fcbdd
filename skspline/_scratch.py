"""A temporary file for arrays that need not stay in memory."""

import shutil
import tempfile
import threading
from contextlib import suppress

import numpy as np

from skspline._arrays import Array


def scratch_room() -> int:
    """The free bytes where temporary files go; 0 if there is no such place."""
    try:
        return shutil.disk_usage(tempfile.gettempdir()).free
    except OSError:
        return 0


class Scratch:
    """Float64 arrays by their offsets in bytes. Threads may share it.

    The file has no name, so it is gone when the process ends, however that happens.
    """

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._lock, self._end = threading.Lock(), 0

    def write(self, values: Array, offset: int | None = None) -> int:
        """Write at the end, or over an earlier array that was no smaller. Returns the offset."""
        values = np.ascontiguousarray(values, dtype=float).reshape(-1)
        with self._lock:
            if offset is None:
                offset, self._end = self._end, self._end + values.nbytes
            try:
                self._file.seek(offset)
                self._file.write(values.data)
                self._file.flush()
            except OSError as error:
                raise OSError(
                    f"Cannot keep the points in {tempfile.gettempdir()}: {error.strerror}. Set "
                    "TMPDIR to a folder with more room."
                ) from None
        return offset

    def read_into(self, offset: int, out: Array) -> None:
        """Fill a contiguous array."""
        with self._lock:
            self._file.seek(offset)
            if self._file.readinto(out.reshape(-1).data) != out.nbytes:
                raise OSError(f"A temporary file in {tempfile.gettempdir()} was cut short.")

    def close(self) -> None:
        with suppress(OSError):  # what a full disk did not take is no longer needed
            self._file.close()
