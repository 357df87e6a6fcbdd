"""The rows that were read, in pieces: in memory while there is room, and then in a scratch file."""

import mmap
import threading
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from skspline.support.arrays import Array
from skspline.support.scratch import Pages, Scratch
from skspline.support.threads import thread_map

SMALL_PIECE_BYTES = 2**18  # too many maps of this size would pass the system's limit


class Piece(NamedTuple):
    """Consecutive rows. Their values have shape (n_columns, n_rows)."""

    place: Array | Pages  # the values, or where the scratch file has them
    size: int
    ranges: Array  # (2, n_columns): the least and the greatest value that is not NaN
    complete: bool  # whether all values are finite

    @classmethod
    def of(cls, values: Array, place: Array | Pages) -> Self:
        ranges = np.array([values.min(1, initial=np.inf), values.max(1, initial=-np.inf)])
        complete = not values.size or bool(np.isfinite(ranges).all())
        if not complete:
            ranges = np.array([np.fmin.reduce(values, 1), np.fmax.reduce(values, 1)])
        return cls(place, values.shape[1], ranges, complete)


class Pile:
    """A table of float64, of which ``room`` bytes may stay in memory."""

    def __init__(self, width: int, room: float = np.inf, folder: Path | None = None) -> None:
        self.width, self.room, self._stored, self._folder = width, room, 0, folder
        self.pieces: list[Piece] = []
        self.is_kept = False  # whether the rows are read again after a fit has given them up
        self.scratch: Scratch | None = None
        self._given_up: Counter[int] = Counter()  # rows, by piece
        # By piece: for each time that rows were dropped from it, a bit for each row that stayed.
        self._stayed: defaultdict[int, list[tuple[int, Array]]] = defaultdict(list)
        self._lock = threading.Lock()

    def append(self, values: Array) -> None:
        """Add rows that stay in memory as they are."""
        self.pieces.append(Piece.of(values, values))

    def store(self, values: Array) -> Piece:
        """Keep some rows, from any thread. The caller adds the piece to ``pieces`` in its turn."""
        with self._lock:
            self._stored += values.nbytes
            if self._stored > self.room and self.scratch is None:
                self.scratch = Scratch(self._folder)
        return self._kept(values)

    def _kept(self, values: Array) -> Piece:
        return Piece.of(values, self.scratch.write(values) if self.scratch else _releasable(values))

    def close(self) -> None:
        if self.scratch is not None:
            self.scratch.close()

    def __len__(self) -> int:
        return sum(piece.size for piece in self.pieces)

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
        if self.scratch and isinstance(piece.place, tuple):
            self.scratch.read_into(piece.place, column * piece.size + first, out)
        else:
            out[:] = np.asarray(piece.place)[column, first : first + len(out)]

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

    def _overlaps(self, rows: slice) -> Iterator[tuple[int, int, int]]:
        """Each piece that has some of these rows: its number, the first of them, and how many."""
        starts = np.cumsum([0, *(piece.size for piece in self.pieces)]).tolist()
        low, high, _ = rows.indices(starts[-1])
        for number in range(bisect_right(starts, low) - 1, bisect_left(starts, high)):
            first, last = max(low, starts[number]), min(high, starts[number + 1])
            if first < last:
                yield number, first - starts[number], last - first

    def rows(self, rows: slice, columns: Sequence[int]) -> Array:
        """Consecutive rows of some columns, shape (n_columns, n_rows)."""
        overlaps, done = list(self._overlaps(rows)), 0
        values = np.empty((len(columns), sum(count for _, _, count in overlaps)))
        for number, first, count in overlaps:
            assert self._given_up[number] < self.pieces[number].size, "the rows were given up"
            for column, out in zip(columns, values[:, done : done + count], strict=True):
                self._copy(self.pieces[number], column, first, out)
            done += count
        return values

    def give_up(self, rows: slice) -> None:
        """Let others use the room in the file of rows that will not be read again."""
        with self._lock:
            for number, _, count in () if self.is_kept else self._overlaps(rows):
                self._given_up[number] += count
                if self._given_up[number] == self.pieces[number].size:
                    self._free(self.pieces[number])

    def _free(self, piece: Piece) -> None:
        if self.scratch and isinstance(piece.place, tuple):
            self.scratch.free(piece.place)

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
                self._free(piece)
                self.pieces[number] = self._kept(values)

    def select(self, keep: Callable[[Array], Array], concerns: Callable[[Piece], bool]) -> None:
        """Drop rows, and remember which. ``keep`` marks those that stay, and may alter values."""
        for number, piece in enumerate(self.pieces):
            if concerns(piece):
                stays = keep(values := self.values(piece))
                self._stayed[number].append((piece.size, np.packbits(stays)))
                self._free(piece)
                self.pieces[number] = self._kept(values.compress(stays, axis=1))

    def find(
        self, test: Callable[[Array], Array], concerns: Callable[[Piece], bool]
    ) -> tuple[Array, Array]:
        """The rows that pass a test: their numbers before any `select`, and their values."""
        start, numbers, found = 0, [np.empty(0, int)], [np.empty((self.width, 0))]
        for number, piece in enumerate(self.pieces):
            history = self._stayed.get(number, [])
            if concerns(piece):
                rows = np.flatnonzero(test(values := self.values(piece)))
                found.append(values[:, rows])
                for _, bits in reversed(history):
                    rows = np.flatnonzero(np.unpackbits(bits))[rows]
                numbers.append(start + rows)
            start += history[0][0] if history else piece.size
        return np.concatenate(numbers), np.hstack(found)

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
