"""Evidence that stays in a scratch file, so that memory does not grow with the points."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, pairwise
from math import prod
from typing import NamedTuple, Self

import numpy as np

from skspline.fitting.sums.blocks import Layout
from skspline.fitting.sums.cell_sums import BLOCKS_PER_PIECE, FEW_ROWS, Evidence, RowRuns
from skspline.fitting.sums.merging import merge
from skspline.splines.tensor_product.grid import Index, box_shape
from skspline.support.arrays import Array, find_keys, frozen, ranges, rows_by_label
from skspline.support.scratch import Pages, Scratch


class _Blocks(NamedTuple):
    """An array in a file, and which of its rows each block has."""

    keys: Array  # sorted
    starts: Array
    scratch: Scratch
    pages: Pages
    row_shape: tuple[int, ...]

    def read(self, wanted: Array) -> tuple[Array, Array, Array]:
        """The keys, starts and rows of those of the wanted blocks that it has."""
        if not len(self.keys):
            return self.keys, self.starts, np.empty((0, *self.row_shape))
        places, present = find_keys(self.keys, wanted)
        places = places[present]
        starts = np.append(0, np.cumsum(self.starts[places + 1] - self.starts[places]))
        rows = np.empty((starts[-1], *self.row_shape))
        self.read_into(places, starts[:-1], rows)
        return self.keys[places], starts, rows

    def read_into(self, places: Array, targets: Array, out: Array) -> None:
        """Put the rows of the block ``keys[places[k]]`` at ``out[targets[k]:]``."""
        firsts, lasts = self.starts[places], self.starts[places + 1]
        ends, width = targets + lasts - firsts, prod(self.row_shape)
        # Blocks that follow one another, in the file and in ``out``, are read at once.
        breaks = np.flatnonzero((firsts[1:] != lasts[:-1]) | (targets[1:] != ends[:-1])) + 1
        for i, j in pairwise([0, *breaks.tolist(), len(places)] if len(places) else []):
            self.scratch.read_into(
                self.pages, width * int(firsts[i]), out[targets[i] : ends[j - 1]]
            )


class Round(NamedTuple):
    """The evidence of some of the points, in a file."""

    rows: _Blocks
    sums: _Blocks

    @classmethod
    def written(cls, scratch: Scratch, evidence: Evidence) -> Self:
        rows, sums, one_each = evidence.rows, evidence.sums, np.arange(len(evidence.sums) + 1)
        return cls(
            _Blocks(evidence.keys, evidence.starts, scratch, scratch.write(rows), rows.shape[1:]),
            _Blocks(evidence.sum_keys, one_each, scratch, scratch.write(sums), sums.shape[1:]),
        )


class FiledEvidence:
    """The sum of rounds, which are read a few blocks at a time."""

    def __init__(self, layout: Layout, rounds: Sequence[Round]) -> None:
        self.layout, self._rounds = layout, rounds
        keys = [np.append(own.rows.keys, own.sums.keys) for own in rounds]
        order = np.argsort(np.concatenate(keys), kind="stable")
        # A key for each round that has a block, and that round.
        self._keys = np.concatenate(keys)[order]
        self._holders = np.arange(len(rounds)).repeat(list(map(len, keys)))[order]
        # How many rows that round has of the block; as sums, they are many.
        counts = [(np.diff(own.rows.starts), np.full(len(own.sums.keys), np.inf)) for own in rounds]
        self._counts = np.concatenate([*chain(*counts)], dtype=np.float32)[order]

    def close(self) -> None:
        """Give back the room in the file."""
        for own in self._rounds:
            for blocks in own:
                blocks.scratch.free(blocks.pages)

    def _entries(self, wanted: Array) -> Array:
        firsts, lasts = self._keys.searchsorted(wanted), self._keys.searchsorted(wanted, "right")
        return ranges(firsts, lasts - firsts)

    def _shares(self, wanted: Array) -> Iterator[Evidence]:
        """What the rounds have of some blocks."""
        for number in np.unique(self._holders[self._entries(wanted)]):
            keys, starts, rows = self._rounds[number].rows.read(wanted)
            sum_keys, _, sums = self._rounds[number].sums.read(wanted)
            yield Evidence(self.layout, keys, starts, rows, sum_keys, sums)

    def _load(self, wanted: Array) -> Evidence:
        entries = self._entries(wanted := np.unique(wanted))
        counts, firsts = self._counts[entries], self._keys[entries].searchsorted(wanted)
        width = self._rounds[0].rows.row_shape[0]
        if self.layout.is_smaller_as_sums(np.add.reduceat(counts, firsts), width).any():
            return self._merged(wanted)
        # Rows that stay rows are read straight into their places.
        ends, holders = np.cumsum(counts, dtype=np.int64), self._holders[entries]
        starts, rows = np.append(0, ends), np.empty((ends[-1], width))
        for number, own in rows_by_label(holders).items():
            blocks = self._rounds[number].rows
            blocks.read_into(blocks.keys.searchsorted(self._keys[entries[own]]), starts[own], rows)
        starts = np.append(starts[firsts], len(rows))
        return replace(Evidence.empty(self.layout), keys=wanted, starts=starts, rows=rows)

    def _merged(self, wanted: Array) -> Evidence:
        held: list[Evidence] = []
        for share in self._shares(wanted):
            held.append(share)
            # Blocks become sums once those are smaller, which bounds what is held.
            if sum(own.__sizeof__() for own in held[1:]) > held[0].__sizeof__():
                held = [merge(held, reuse=True)]
        return held[0] if len(held) == 1 else merge(held, reuse=True)

    def of_blocks(self, keys: Array) -> Evidence:
        wanted = self._keys[self.layout.find(self._keys, keys)]
        return self._load(wanted) if len(wanted) else Evidence.empty(self.layout)

    def pieces(self) -> list[Callable[[], Evidence]]:
        """Functions that load a few blocks each."""
        keys = np.unique(self._keys)
        groups = np.array_split(keys, -(-len(keys) // BLOCKS_PER_PIECE))
        return [partial(self._load, wanted) for wanted in groups]

    def near(self, low: Index, high: Index) -> Evidence:
        return self.of_blocks(self.layout.cover(low, box_shape(low, high))[0])

    def few_rows(self, low: Index, high: Index) -> list[RowRuns] | None:
        wanted = self.layout.cover(low, box_shape(low, high))[0]
        most = FEW_ROWS * len(wanted) * prod(self.layout.block_shape)
        if self._counts[self._entries(wanted)].sum() > most:
            return None
        shares = self._shares(wanted)
        return [RowRuns(frozen(own.rows), own.starts[:-1], own.starts[1:]) for own in shares]

    def window(self, low: Index, high: Index, sheet: int = 0, softness: float = 0.0) -> Array:
        """As ``Evidence.window``."""
        shape = box_shape(low, high)
        sums = np.zeros((*shape, self.layout.n_sums))
        for share in self._shares(self.layout.cover(low, shape, sheet)[0]):
            share.add_window(low, sums, sheet, softness)
        return sums
