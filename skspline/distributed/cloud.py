"""Rows whose partitions are read, reduced and solved by Dask's active scheduler."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from operator import itemgetter
from typing import Any, TypeVar

import dask
import numpy as np
import pandas as pd
from dask.delayed import Delayed
from dask.sizeof import sizeof

from skspline.distributed import shuffle
from skspline.distributed.chunks import Chunking, evidence_bytes
from skspline.distributed.graphs import compute, local_progress, task, tree
from skspline.distributed.pairing import Misaligned
from skspline.distributed.partitions import Rows
from skspline.distributed.shipping import Opaque, active_client, on_worker, release, ship
from skspline.distributed.summed import DaskSummed
from skspline.fitting.clouds.batches import Batches, Table
from skspline.fitting.clouds.cloud import Holder, Reduction, Steps
from skspline.fitting.points.groups import group_codes
from skspline.fitting.points.summary import Summary
from skspline.fitting.problem import Problem
from skspline.fitting.sectors.summed import Summed
from skspline.fitting.sums.cell_sums import Evidence
from skspline.fitting.sums.merging import merge
from skspline.support.arrays import Array
from skspline.support.stores import FolderStore

T = TypeVar("T")

# A client may be a small machine. Solved sectors of more than this go to its disk.
HELD_BYTES = 2**27


def can_spread() -> bool:
    """Whether workers are waiting. Within one of their tasks, the cluster is busy already."""
    client = active_client()
    return client is not None and not on_worker() and bool(client.nthreads())


def lazy_group_codes(labels: Any) -> Any:
    """``group_codes`` of a Dask collection."""
    if labels.ndim != 1:
        return group_codes(labels)
    if hasattr(labels, "map_partitions"):
        return labels.map_partitions(_series_of_codes, meta=(None, np.int64))
    return getattr(labels, "data", labels).map_blocks(group_codes, meta=np.empty(0, np.int64))


def _series_of_codes(labels: pd.Series) -> pd.Series:
    return pd.Series(group_codes(labels), labels.index)


class _Work(Opaque):
    """What all tasks of a pass share: a function of a partition's batches, and its arguments."""

    def __sizeof__(self) -> int:
        return sum(map(sizeof, self.item))


def _run(
    names: list[str], n_covariates: int, work: _Work, partition: int, *blocks: Array
) -> object:
    own, (function, *arguments) = dict(zip(names, blocks, strict=True)), work.open()
    table = Table(own["X"], own["y"], own.get("sample_weight"), own.get("groups"), n_covariates)
    return function(Batches.of_table(table, place=f" of partition {partition}"), *arguments)


def _sum_cells(
    batches: Batches, steps: Steps, chunking: Chunking, groups: int, *beside: Reduction[Array]
) -> tuple[object, ...]:
    message = shuffle.pack(chunking, groups, batches.evidence(steps, chunking.problem))
    return message, *(batches.reduce(steps, reduction) for reduction in beside)


def _add_sums(
    combines: Sequence[Callable[[Sequence[Array]], Array]],
    own: tuple[Evidence, *tuple[Array, ...]],
    before: tuple[Evidence, *tuple[Array, ...]],
) -> tuple[object, ...]:
    """Add up two results of ``_sum_cells``."""
    others = zip(combines, own[1:], before[1:], strict=True)
    return merge([own[0], before[0]], reuse=True), *(add([a, b]) for add, a, b in others)


class DaskHolder(Holder):
    """The client sees only summaries, samples and coefficients."""

    def __init__(
        self, table: Table[Any], n_jobs: int | None, verbose: int, store: FolderStore | None = None
    ) -> None:
        self.table, self.n_jobs, self.verbose, self.store = table, n_jobs, verbose, store
        self.rows = Rows(*table[:3], groups=table.groups)

    def close(self) -> None:
        release(self.rows.shipped)

    @contextmanager
    def _shipped(self, *objects: object) -> Iterator[list[Delayed]]:
        """Graph nodes for the objects. They, and nodes added to the list, are released after."""
        nodes = ship(objects, "settings")
        try:
            yield nodes
        finally:
            release(nodes)

    @property
    def _task(self) -> Callable[..., object]:
        return partial(_run, self.rows.names, self.table.n_covariates)

    def _pass(self, name: str, combine: Callable[[Sequence[T]], T], *work: object) -> T:
        with self._shipped(_Work(work)) as (shared,):
            parts = self.rows.map_objects(name, self._task, shared)
            result: T = compute(name, self.verbose, tree(f"{name} combine", combine, parts))[0]
        return result

    def summarise(self, steps: Steps, sample: bool) -> Summary:
        combine = partial(Summary.combined, sample=sample)
        try:
            return self._pass("read points", combine, Batches.summarise, steps, sample)
        except Misaligned:
            self.rows = Rows(*self.table[:3], measure=True, groups=self.table.groups)
            return self._pass("read points", combine, Batches.summarise, steps, sample)

    def reduce(self, steps: Steps, reduction: Reduction[T]) -> T:
        return self._pass(reduction.name, reduction.combine, Batches.reduce, steps, reduction)

    @contextmanager
    def summed(
        self, steps: Steps, problem: Problem, size: int, beside: Sequence[Reduction[Array]]
    ) -> Iterator[Summed]:
        for level in range(problem.tiling.top + 1):
            problem.splits(level)  # here and once, not on every worker
        chunking = Chunking.of(problem, size)
        count = shuffle.count_groups(chunking, evidence_bytes(problem, size))
        with self._shipped(chunking, _Work((_sum_cells, steps, chunking, count, *beside))) as held:
            shipped, work = held
            add = None if count else partial(_add_sums, [own.combine for own in beside])
            parts = self.rows.map_objects("sum cells", self._task, work, add)
            messages, *others = (
                [task("unpack", itemgetter(number), part) for part in parts]
                for number in range(1 + len(beside))
            )
            pairs = zip(beside, others, strict=True)
            extra = [tree(f"{own.name} combine", own.combine, nodes) for own, nodes in pairs]
            groups = shuffle.gather(shipped, count, messages)
            # The evidence stays on the workers while the client plans which tiles to solve.
            with local_progress("sum cells", self.verbose):
                persisted = list(dask.persist(*groups, *extra))
            held += persisted
            groups, extra = persisted[: len(groups)], persisted[len(groups) :]
            results = list(compute("sum cells", self.verbose, *extra))
            settings = self.n_jobs, self.verbose, HELD_BYTES, self.store
            yield DaskSummed(problem, results, *settings, chunking, shipped, groups)
