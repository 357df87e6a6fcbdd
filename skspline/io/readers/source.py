"""What the readers of all point formats have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from skspline._arrays import Array
from skspline._names import fold


class Source(ABC):
    """One file whose header has been read. It is small, and travels to Dask workers."""

    path: Path
    names: list[str]
    numeric: list[int]  # the columns read when none are named
    named = True  # False where the names are our own x, y, z, ...
    crs: str | None = None
    n_rows = 0  # as far as the header tells

    @abstractmethod
    def parts(self, size: int) -> list[Any]:
        """One or more pieces of about ``size`` bytes that can be read independently."""

    @abstractmethod
    def read(self, part: Any, columns: list[int]) -> Iterator[Array]:
        """Float64 batches of shape (len(columns), n_rows), NaN where a value is missing."""

    def find(self, column: str | int) -> int:
        """The position of a column given by name, in any case, or by number."""
        if isinstance(column, str):
            exact = [i for i, name in enumerate(self.names) if name == column]
            matches = exact or [i for i, n in enumerate(self.names) if fold(n) == fold(column)]
            if len(matches) == 1:
                return matches[0]
            if matches:
                raise ValueError(
                    f"{self.path.name} has {len(matches)} columns called {column!r}. "
                    f"Choose by number: {' or '.join(map(str, matches))}."
                )
            if column.isdecimal():
                return self.find(int(column))
        elif 0 <= column < len(self.names):
            return int(column)
        raise ValueError(f"{self.path.name} has no column {column!r}. {self.describe()}")

    def describe(self) -> str:
        """The columns, for an error message."""
        return f"Its columns, numbered from 0, are {listing(self.names)}."

    def doubts(self, columns: list[int]) -> str | None:
        """A warning if the names of these columns may have been misread."""
        return None


def listing(names: Sequence[str], most: int = 24) -> str:
    """Quoted names on one line."""
    return ", ".join(repr(name[:60]) for name in names[:most]) + ", ..." * (len(names) > most)
