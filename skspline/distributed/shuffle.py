"""Bringing each chunk's evidence together from all partitions.

The result is a list of groups, each a mapping from chunks to their evidence. How it gets there is a
`Route`, which is chosen by the size of the evidence and by how far the partitions overlap.
"""

import pickle
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed
from numpy.typing import ArrayLike

from skspline.distributed.chunks import CHUNK_BYTES, Chunking, Group
from skspline.distributed.deposits import DepositedGroup
from skspline.distributed.graphs import compute, task, tree
from skspline.distributed.shipping import Opaque, active_client
from skspline.fitting.sectors.cutting import may_be_cut
from skspline.fitting.sums.cell_sums import Evidence
from skspline.fitting.sums.merging import merge
from skspline.splines.tensor_product.grid import Index
from skspline.support.allocator import give_back_memory
from skspline.support.arrays import Array

# Evidence up to this size is merged in a tree.
TREE_BYTES = 2**27
# Each group is a task, and the scheduler must keep track of them all.
MOST_GROUPS = 2**16
# Meetings of a partition with a chunk, for each partition and each chunk. Tiles have about two;
# with many more, an edge in the graph for each costs more than Dask's shuffle.
MOST_MEETINGS = 6
# A partition of up to this size travels whole, which spares a task for each group that it meets.
WHOLE_BYTES = 2**24


def choose_route(chunking: Chunking, size: float, boxes: Array) -> "Route":
    """For evidence of at most ``size`` bytes, from partitions with these ranges (n, 2, ndim)."""
    if size <= TREE_BYTES:
        return Tree(chunking)
    # A sector reads a few chunks, and each one's whole group must travel to it.
    least = CHUNK_BYTES / 8 if may_be_cut(chunking.problem) else CHUNK_BYTES / 2
    counts, least = chunking.counts(0), max(least, size / MOST_GROUPS)
    if len(boxes) and boxes.shape[2] == len(counts):
        extent = np.maximum(np.ptp(boxes, axis=(0, 1)), np.finfo(float).tiny)
        spanned = np.minimum(np.ptp(boxes, axis=1) / extent * counts + 1, counts)
        if spanned.prod(axis=1).sum() <= MOST_MEETINGS * (len(boxes) + prod(counts)):
            return Direct(chunking, least)
    return Shuffle(chunking, int(min(prod(counts), np.ceil(size / least))))


@dataclass(frozen=True)
class Route(ABC):
    chunking: Chunking

    def __sizeof__(self) -> int:
        return self.chunking.__sizeof__()

    @abstractmethod
    def pack(self, evidence: Evidence) -> object:
        """One partition's message."""

    @abstractmethod
    def gather(self, chunking: Delayed, messages: list[Delayed], verbose: int) -> list[Delayed]:
        """The groups, from the node of the chunking and those of the messages."""


class Tree(Route):
    """All in one group."""

    def pack(self, evidence: Evidence) -> Evidence:
        return evidence

    def gather(self, chunking: Delayed, messages: list[Delayed], verbose: int) -> list[Delayed]:
        total = tree("add cells", merge, messages, 4)
        return [task("split cells", Chunking.split, chunking, total)]


@dataclass(frozen=True)
class Direct(Route):
    """Each group depends on the few partitions that it meets, so a lost one is soon made anew."""

    group_bytes: float

    def pack(self, evidence: Evidence) -> DepositedGroup:
        pieces = self.chunking.split(evidence)
        return DepositedGroup.of(list(pieces), pieces.pop)

    def gather(self, chunking: Delayed, messages: list[Delayed], verbose: int) -> list[Delayed]:
        """The messages must be persisted, since the client first asks what they hold."""
        contents = compute("sum cells", verbose, *(task("list cells", _sizes, m) for m in messages))
        holders, totals = defaultdict(list), Counter[Index]()
        for number, sizes in enumerate(contents):
            totals.update(sizes)
            for chunk in sizes:
                holders[chunk].append(number)

        def share(number: int, chunks: Opaque[list[Index]]) -> Delayed:
            if sum(contents[number].values()) <= WHOLE_BYTES:
                return messages[number]
            return task("cut cells", _share, messages[number], chunks)

        groups = []
        for run in _runs(totals, self.group_bytes):
            numbers, chunks = sorted({n for chunk in run for n in holders[chunk]}), Opaque(run)
            shares = [share(number, chunks) for number in numbers]
            groups.append(task("add cells", _add_shares, chunking, chunks, shares))
        return groups


def _sizes(message: DepositedGroup) -> dict[Index, int]:
    return {chunk: deposit.nbytes for chunk, deposit in message.deposits.items()}


def _runs(sizes: Mapping[Index, int], least: float) -> list[list[Index]]:
    """Chunks that follow one another, and together have about the least size of a group."""
    runs: list[list[Index]] = []
    held = least
    for chunk in sorted(sizes):
        if held >= least:
            runs.append([])
            held = 0
        runs[-1].append(chunk)
        held += sizes[chunk]
    return runs


def _share(message: DepositedGroup, chunks: Opaque[list[Index]]) -> DepositedGroup:
    return DepositedGroup((c, message.deposits[c]) for c in chunks.open() if c in message)


def _add_shares(chunking: Chunking, chunks: Opaque[list[Index]], shares: Sequence[Group]) -> Group:
    def added(chunk: Index) -> Evidence:
        return merge([share[chunk] for share in shares if chunk in share])

    return _group(chunking, chunks.open(), added)


def _group(chunking: Chunking, chunks: Iterable[Index], add: Callable[[Index], Evidence]) -> Group:
    """Sectors read a chunk a few times. A whole solve does so in every round, and so holds it."""
    if may_be_cut(chunking.problem):
        return DepositedGroup.of(chunks, add)
    return {chunk: add(chunk) for chunk in chunks}


@dataclass(frozen=True)
class Shuffle(Route):
    """For rows in no order, of which every partition meets every chunk."""

    n_groups: int

    def pack(self, evidence: Evidence) -> pd.DataFrame:
        """A table with a row for each chunk."""
        _give_back_memory()
        pieces, counts = self.chunking.split(evidence), self.chunking.counts(0)
        numbers = [np.ravel_multi_index(chunk, counts) % self.n_groups for chunk in pieces]
        return _table(numbers, [pickle.dumps(piece, protocol=5) for piece in pieces.items()])

    def gather(self, chunking: Delayed, messages: list[Delayed], verbose: int) -> list[Delayed]:
        import dask.dataframe as dd

        meta, divisions = _table([], []), list(range(self.n_groups + 1))
        table = dd.from_delayed(messages, meta=meta, verify_meta=False, prefix="pack-cells")
        # The default follows any live client, even one that is not the active scheduler.
        method = "tasks" if active_client() is None else "p2p"
        table = table.set_index("group", divisions=divisions, shuffle_method=method)
        return [task("add cells", _unpack, chunking, part) for part in table.to_delayed()]


def _table(groups: ArrayLike, pieces: list[bytes]) -> pd.DataFrame:
    column = pd.arrays.ArrowExtensionArray(pa.array(pieces, pa.large_binary()))
    return pd.DataFrame({"group": np.array(groups, dtype=np.int64), "piece": column})


def _unpack(chunking: Chunking, table: pd.DataFrame) -> Group:
    pieces: dict[Index, list[Evidence]] = {}
    for piece in table["piece"]:
        chunk, evidence = pickle.loads(piece)
        pieces.setdefault(chunk, []).append(evidence)
    group = _group(chunking, list(pieces), lambda chunk: merge(pieces.pop(chunk)))
    _give_back_memory()
    return group


def _give_back_memory() -> None:
    """Dask counts what Arrow and glibc keep of earlier tables, and may pause a worker for good."""
    pa.default_memory_pool().release_unused()
    give_back_memory()
