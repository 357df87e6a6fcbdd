"""What the readers of all point formats have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from skspline.coordinates.gate import Admitted
from skspline.support.arrays import Array
from skspline.support.deferred import xr
from skspline.support.names import fold

# The size of a pixel, and (xmin, xmax, ymin, ymax).
Pixels = tuple[list[float], list[float]]


@dataclass
class Batch:
    """Consecutive rows of a file."""

    # Float64, of shape (n_columns, n_rows). NaN is missing; dates are microseconds since 1970.
    values: Array
    # Further columns as the file has them, each an Arrow array or one of float64.
    others: Sequence[Any] = ()
    # How many points each remark holds for. It completes "12 points of a.las ...".
    remarks: Mapping[str, int] = field(default_factory=dict)


class Source(ABC):
    """One file whose header has been read. It is small, and travels to Dask workers."""

    path: Path
    names: list[str]
    numeric: list[int]  # the columns read when none are named
    dates: Sequence[int] = ()  # the columns that hold dates
    incidental: Sequence[int] = ()  # columns of numbers that are not gridded unless named
    position: tuple[int, int] | None = None  # the x and the y column, if the format fixes them
    named = True  # False where the names are our own x, y, z, ...
    crs: str | None = None
    n_rows = 0  # as far as the header tells
    stated_rows: int | None = None  # a count that can only be checked once all parts are read
    packed_bytes = 0  # the size once decoded, if each part has a cost of starting
    notes: Sequence[str] = ()  # warnings about the file as a whole

    @abstractmethod
    def parts(self, size: int) -> list[Any]:
        """One or more pieces of about ``size`` bytes that can be read independently."""

    @abstractmethod
    def read(self, part: Any, columns: list[int], others: Sequence[int] = ()) -> Iterator[Batch]:
        """A part's ``columns`` as numbers, and its ``others`` as they are."""

    def own_columns(self) -> dict[int, Any]:
        """The columns that a copy of the table would have, each with its Arrow type."""
        import pyarrow

        return dict.fromkeys(self.numeric, pyarrow.float64())

    def default_columns(self) -> Sequence[str | int]:
        """The columns to read if none are named."""
        return self.numeric

    def main_values(self) -> list[int] | None:
        """The column of a gridded variable with all its dates or levels."""
        return None

    def attributes(self, column: int) -> dict[str, str]:
        """A column's units, its longer names and its date, where the file states them."""
        return {}

    def check_columns(self, columns: Sequence[int]) -> None:
        """Refuse columns that make no table together."""
        return None

    def columns_for(self, asked: Sequence[str | int]) -> Sequence[str | int]:
        """The columns that were asked for, with a name that stands for several spelt out."""
        return asked

    def find(self, column: str | int) -> int:
        """The position of a column given by name, in any case, or by number."""
        if isinstance(column, str):
            matches = self._matches(column)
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

    def find_label(self, column: str | int) -> int:
        """As `find`, for a column that need not hold numbers."""
        return self.find(column)

    def has_numbers(self, column: int) -> bool:
        return column in self.numeric

    def dimensions_of_steps(self, columns: Sequence[int]) -> list[int]:
        """The columns along which these have a series of values at each station, if they do."""
        return []

    def _matches(self, column: str) -> list[int]:
        exact = [i for i, name in enumerate(self.names) if name == column]
        return exact or [i for i, name in enumerate(self.names) if fold(name) == fold(column)]

    def describe(self) -> str:
        """The columns, for an error message."""
        return f"Its columns, numbered from 0, are {listing(self.names)}."

    def doubts(self, columns: Sequence[int]) -> str | None:
        """A warning if the names of these columns may have been misread."""
        return None

    def doubt_of_order(self) -> str | None:
        """Why the first columns may not be x, y and a value, and how to say what they are."""
        return None


class Gridded(Source):
    """A file whose points may be the nodes of a grid."""

    registration = "cell"  # or "node", if it says that its values are those of points

    def is_even(self) -> bool:
        """Whether the nodes are the centres of its `pixels`."""
        return self.pixels() is not None

    @abstractmethod
    def pixels(self) -> Pixels | None:
        """None unless the nodes lie along x and y."""

    @abstractmethod
    def as_grid(self) -> "xr.DataArray":
        """Its one grid, with its CRS and with NaN for no value."""


def pixels_of(admitted: Admitted) -> Pixels | None:
    """Equal pixels over a rectilinear grid, as many as it has nodes."""
    if admitted.plane is None or admitted.is_curvilinear:
        return None
    axes = [admitted.grid[name].values.astype(float) for name in admitted.plane]
    steps = [float(np.ptp(axis)) / (len(axis) - 1) for axis in axes]
    ends = zip(axes, steps, strict=True)
    return steps, [
        end for own, step in ends for end in (own.min() - step / 2, own.max() + step / 2)
    ]


def listing(names: Sequence[str], most: int = 24) -> str:
    """Quoted names on one line."""
    return ", ".join(repr(name[:60]) for name in names[:most]) + ", ..." * (len(names) > most)


def choose_layer(
    path: Path, names: Sequence[str], suitable: Sequence[str], wanted: str | None, content: str
) -> str:
    """The layer, sheet or variable that was asked for, or else the only ``suitable`` one."""
    if wanted is not None:
        matches = [name for name in names if fold(name) == fold(wanted)]
        if wanted in names or len(matches) == 1:
            return wanted if wanted in names else matches[0]
        raise ValueError(f"{path.name} has no layer {wanted!r}. It has {listing(names)}.")
    if len(suitable) > 1:
        raise ValueError(
            f"{path.name} has {content} in {listing(suitable)}. Say which layer to read."
        )
    if not suitable and len(names) != 1:
        raise ValueError(f"{path.name} has no {content}. Its layers are {listing(names)}.")
    return (suitable or names)[0]
