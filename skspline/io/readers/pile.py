"""The rows that were read, in pieces: in memory while there is room, and then in a scratch file."""

import mmap
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from skspline._arrays import Array
from skspline._scratch import Scratch
from skspline._threads import thread_map

SMALL_PIECE_BYTES = 2**18  # too many maps of this size would pass the system's limit


class Piece(NamedTuple):
    """Consecutive rows. Their values have shape (n_columns, n_rows)."""

    place: Array | int  # the values, or their offset in the scratch file
    size: int
    ranges: Array  # (2, n_columns): the least and the greatest value that is not NaN
    complete: bool  # whether all values are finite

    @classmethod
    def of(cls, values: Array, place: Array | int) -> Self:
        ranges = np.array([values.min(1, initial=np.inf), values.max(1, initial=-np.inf)])
        complete = not values.size or bool(np.isfinite(ranges).all())
        if not complete:
            ranges = np.array([np.fmin.reduce(values, 1), np.fmax.reduce(values, 1)])
        return cls(place, values.shape[1], ranges, complete)


class Pile:
    """A table of float64, of which ``room`` bytes may stay in memory."""

    def __init__(self, width: int, room: float = np.inf) -> None:
        self.width, self.room, self._stored = width, room, 0
        self.pieces: list[Piece] = []
        self._scratch: Scratch | None = None
        self._lock = threading.Lock()

    def append(self, values: Array) -> None:
        """Add rows that stay in memory as they are."""
        self.pieces.append(Piece.of(values, values))

    def store(self, values: Array) -> Piece:
        """Keep some rows, from any thread. The caller adds the piece to ``pieces`` in its turn."""
        with self._lock:
            self._stored += values.nbytes
            if self._stored > self.room and self._scratch is None:
                self._scratch = Scratch()
            scratch = self._scratch
        return Piece.of(values, scratch.write(values) if scratch else _releasable(values))

    def close(self) -> None:
        if self._scratch is not None:
            self._scratch.close()

    def __len__(self) -> int:
        return sum(piece.size for piece in self.pieces)

    @property
    def is_on_disk(self) -> bool:
        return self._scratch is not None

    @property
    def complete(self) -> bool:
        return all(piece.complete for piece in self.pieces)

    def span(self, column: int) -> tuple[float, float]:
        """The least and the greatest value of a column; NaN if it has none."""
        ends = np.array([piece.ranges[:, column] for piece in self.pieces if piece.size])
        return np.fmin.reduce(ends, None, initial=np.nan), np.fmax.reduce(
            ends, None, initial=np.nan
        )

    def _copy(self, piece: Piece, column: int, first: int, out: Array) -> None:
        """Fill ``out`` with a column of a piece, from its row ``first`` on."""
        if isinstance(piece.place, int):
            assert self._scratch is not None
            self._scratch.read_into(piece.place + 8 * (column * piece.size + first), out)
        else:
            out[:] = piece.place[column, first : first + len(out)]

    def values(self, piece: Piece) -> Array:
        """A copy of a piece's values."""
        values = np.empty((self.width, piece.size))
        for column, out in enumerate(values):
            self._copy(piece, column, 0, out)
        return values

    def column(self, column: int) -> Iterator[Array]:
        """A column, piece by piece."""
        for piece in self.pieces:
            values = np.empty(piece.size)
            self._copy(piece, column, 0, values)
            yield values

    def rows(self, rows: slice, columns: Sequence[int]) -> Array:
        """Consecutive rows of some columns, shape (n_columns, n_rows)."""
        starts = np.cumsum([0, *(piece.size for piece in self.pieces)])
        low, high, _ = rows.indices(starts[-1])
        values = np.empty((len(columns), high - low))
        for number in range(starts.searchsorted(low, "right") - 1, starts.searchsorted(high)):
            first, last = max(low, starts[number]), min(high, starts[number + 1])
            for column, out in zip(columns, values[:, first - low : last - low], strict=True):
                self._copy(self.pieces[number], column, first - starts[number], out)
        return values

    def thinned(self, most: int) -> Array:
        """Evenly spaced rows, shape (n_columns, n_rows)."""
        step, start, parts = len(self) // most + 1, 0, [np.empty((self.width, 0))]
        for piece in self.pieces:
            parts.append(self.values(piece)[:, -start % step :: step].copy())
            start += piece.size
        return np.hstack(parts)

    def rewrite(
        self, change: Callable[[Array], Array], concerns: Callable[[Piece], bool] = lambda _: True
    ) -> None:
        """Replace the values of pieces. ``change`` may overwrite them, and may drop rows."""
        for number, piece in enumerate(self.pieces):
            if concerns(piece):
                values = change(self.values(piece))
                if isinstance(piece.place, int):
                    assert self._scratch is not None
                    place: Array | int = self._scratch.write(values, piece.place)
                else:
                    place = _releasable(values)
                self.pieces[number] = Piece.of(values, place)

    def joined(self, n_jobs: int | None = 1) -> Array:
        """All values in one array, shape (n_columns, n_rows). The pile is used up."""
        starts = np.cumsum([0, *(piece.size for piece in self.pieces)])
        values, waiting = np.empty((self.width, starts[-1])), dict(enumerate(self.pieces))
        self.pieces = []

        def move(number: int) -> None:
            piece = waiting.pop(number)
            for column, out in enumerate(values[:, starts[number] : starts[number + 1]]):
                self._copy(piece, column, 0, out)

        thread_map(move, range(len(waiting)), n_jobs)
        return values


@dataclass(frozen=True)
class Selection:
    """One column of a pile or a list of them, which can be sliced by rows as an array can."""

    pile: Pile
    columns: int | list[int]

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.pile), *np.shape(self.columns)

    def __len__(self) -> int:
        return len(self.pile)

    def __getitem__(self, rows: slice) -> Array:
        if isinstance(self.columns, int):
            return self.pile.rows(rows, [self.columns])[0]
        return self.pile.rows(rows, self.columns).T


def _releasable(values: Array) -> Array:
    """A copy whose memory goes back to the system as soon as it is dropped.

    malloc would keep that of the pieces while they are joined, which doubles the peak.
    """
    if values.nbytes < SMALL_PIECE_BYTES:
        return values
    pages = mmap.mmap(-1, values.nbytes, access=mmap.ACCESS_COPY)
    copy = np.frombuffer(pages).reshape(values.shape)
    copy[:] = values
    return copy
