"""Bringing each chunk's evidence together from all partitions.

The result is a list of groups, each a mapping from chunks to their evidence.
"""

import pickle
from math import prod

import numpy as np
import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed
from numpy.typing import ArrayLike

from skspline.distributed.chunks import CHUNK_BYTES, Chunking
from skspline.distributed.graphs import task, tree
from skspline.distributed.shipping import active_client
from skspline.fitting.sectors.cutting import may_be_cut
from skspline.fitting.sums.cell_sums import Evidence
from skspline.fitting.sums.merging import merge
from skspline.splines.tensor_product.grid import Index
from skspline.support.allocator import give_back_memory

# Evidence up to this size is merged in a tree; more than that is shuffled.
TREE_BYTES = 2**27
# Each group is a task, and the scheduler must keep track of them all.
MOST_GROUPS = 2**16


def count_groups(chunking: Chunking, size: float) -> int:
    """0 stands for a tree."""
    if size <= TREE_BYTES:
        return 0
    # A sector reads a few chunks, and a worker must load each one's whole group from its disk.
    least = CHUNK_BYTES / 8 if may_be_cut(chunking.problem) else CHUNK_BYTES / 2
    return int(min(prod(chunking.counts(0)), np.ceil(size / least), MOST_GROUPS))


def pack(chunking: Chunking, groups: int, evidence: Evidence) -> Evidence | pd.DataFrame:
    """One partition's message: for a shuffle, a table with a row for each chunk."""
    if not groups:
        return evidence
    _give_back_memory()
    pieces, counts = chunking.split(evidence), chunking.counts(0)
    numbers = [np.ravel_multi_index(chunk, counts) % groups for chunk in pieces]
    return _table(numbers, [pickle.dumps(piece, protocol=5) for piece in pieces.items()])


def _table(groups: ArrayLike, pieces: list[bytes]) -> pd.DataFrame:
    column = pd.arrays.ArrowExtensionArray(pa.array(pieces, pa.large_binary()))
    return pd.DataFrame({"group": np.array(groups, dtype=np.int64), "piece": column})


def _unpack(table: pd.DataFrame) -> dict[Index, Evidence]:
    pieces: dict[Index, list[Evidence]] = {}
    for piece in table["piece"]:
        chunk, evidence = pickle.loads(piece)
        pieces.setdefault(chunk, []).append(evidence)
    merged = {chunk: merge(parts) for chunk, parts in pieces.items()}
    _give_back_memory()
    return merged


def _give_back_memory() -> None:
    """Dask counts what Arrow and glibc keep of earlier tables, and may pause a worker for good."""
    pa.default_memory_pool().release_unused()
    give_back_memory()


def gather(chunking: Delayed, groups: int, messages: list[Delayed]) -> list[Delayed]:
    if not groups:
        total = tree("add cells", merge, messages, 4)
        return [task("split cells", Chunking.split, chunking, total)]
    import dask.dataframe as dd

    table = dd.from_delayed(messages, meta=_table([], []), verify_meta=False, prefix="pack-cells")
    # The default follows any live client, even one that is not the active scheduler.
    method = "tasks" if active_client() is None else "p2p"
    table = table.set_index("group", divisions=list(range(groups + 1)), shuffle_method=method)
    return [task("add cells", _unpack, part) for part in table.to_delayed()]
