"""Size limits, checked before memory is allocated."""

from contextlib import suppress
from pathlib import Path

import psutil

# The kernel that evaluates spells out four axes, and the work on a cell grows as a power of both.
MAX_DIMENSIONS = 4
MAX_DEGREE = 5
# So that a cell's number, with its level or sheet, fits in 64 bits.
MAX_CELLS_PER_AXIS = 2**30
MAX_CELLS = 2**56


def memory_limit() -> int:
    """Bytes this process may use: the machine's, or a lower container or ulimit cap."""
    limits = [psutil.virtual_memory().total]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def require_memory(nbytes: float, what: str, remedy: str) -> None:
    """Refuse a request for more than half of the memory, naming its cause and the remedy."""
    if nbytes > 2**26 and nbytes > (allowed := memory_limit() / 2):
        raise ValueError(
            f"{what} would need {nbytes / 1e9:,.1f} GB of memory, above the limit of "
            f"{allowed / 1e9:,.1f} GB (half of what this process may use). {remedy}"
        )
