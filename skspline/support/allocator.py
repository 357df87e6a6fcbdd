"""When glibc's allocator keeps freed work arrays at hand, and when it gives them back.

Dask starts its workers with ``MALLOC_TRIM_THRESHOLD_`` set, after which glibc returns every array
to the system as it is freed. Faulting the pages in again for the next tile takes as long as the
solve itself.
"""

import ctypes
import os
import platform
from collections.abc import Callable

from skspline.support.threads import SharedSetting

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # mallopt's numbers for them


def _keep_memory() -> Callable[[], object]:
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not trim.isdigit() or platform.libc_ver()[0] != "glibc":
        return lambda: None
    libc = ctypes.CDLL(None)
    # The values that glibc reaches by itself when the variable is not set.
    libc.mallopt(_MMAP_THRESHOLD, 2**25)
    libc.mallopt(_TRIM_THRESHOLD, 2**26)

    def restore() -> None:
        libc.mallopt(_MMAP_THRESHOLD, int(os.environ.get("MALLOC_MMAP_THRESHOLD_", 2**17)))
        libc.mallopt(_TRIM_THRESHOLD, int(trim))

    return restore


reusing_memory = SharedSetting(_keep_memory)


def share_one_pool() -> None:
    """For a process of our own. With a pool for each thread, a county takes 70 MB more."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_ARENA_MAX, 1)


def give_back_memory() -> None:
    """Between stages. What one stage has freed lies in pools that the next may never use."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
