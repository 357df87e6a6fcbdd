"""Results that a worker keeps on its disk, whatever its limit of memory.

Dask spills only what exceeds that limit. A worker would fill all that it is allowed, and a small
one would be paused or killed by the next solve.
"""

import os
import sys
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

from skspline.distributed.shipping import on_worker
from skspline.fitting.sums.cell_sums import Evidence
from skspline.splines.tensor_product.grid import Index
from skspline.support.parked import Parked
from skspline.support.scratch import Scratch
from skspline.support.threads import Item

# By process and folder. A file lasts as long as anything is in it.
_files: weakref.WeakValueDictionary[tuple[int, Path | None], Scratch]
_files = weakref.WeakValueDictionary()


class _Worker:
    """Only a task's thread can ask for its worker's folder, and deposits also arrive in others."""

    folder: Path | None = None


def folder() -> Path | None:
    """This worker's local directory; None for the place of temporary files."""
    if on_worker():
        _Worker.folder = Path(sys.modules["distributed"].get_worker().local_directory)
    return _Worker.folder if _Worker.folder and _Worker.folder.is_dir() else None


class Deposit(Parked[Item]):
    """It can be sent to another process, which keeps it on its own disk."""

    def __init__(self, item: Item) -> None:
        place = os.getpid(), folder()
        super().__init__(item, _files.get(place) or _files.setdefault(place, Scratch(place[1])))

    def __reduce__(self) -> tuple[object, ...]:
        return Deposit, (self(),)

    def __sizeof__(self) -> int:
        """By this, Dask takes tasks to their data, and limits what travels at once."""
        return self.nbytes


class DepositedGroup(Mapping[Index, Evidence]):
    """The evidence of some chunks, of which each is read when it is asked for."""

    def __init__(self, deposits: Iterable[tuple[Index, Deposit[Evidence]]]) -> None:
        self.deposits = dict(deposits)

    @classmethod
    def of(cls, chunks: Iterable[Index], make: Callable[[Index], Evidence]) -> "DepositedGroup":
        """No more than one chunk is in memory at a time."""
        return cls((chunk, Deposit(make(chunk))) for chunk in chunks)

    def __getitem__(self, chunk: Index) -> Evidence:
        return self.deposits[chunk]()

    def __contains__(self, chunk: object) -> bool:
        return chunk in self.deposits

    def __iter__(self) -> Iterator[Index]:
        return iter(self.deposits)

    def __len__(self) -> int:
        return len(self.deposits)

    def __sizeof__(self) -> int:
        return sum(deposit.nbytes for deposit in self.deposits.values())
