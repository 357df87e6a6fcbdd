"""Rows whose partitions are read, reduced and solved by Dask's active scheduler."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import chain
from operator import itemgetter
from typing import Any, TypeVar
from weakref import WeakSet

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
from skspline.distributed.sectors import DaskPieces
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
from skspline.support.stores import MARKER, FolderStore

T = TypeVar("T")

# A client may be a small machine. A spline of more than this goes to its disk.
HELD_BYTES = 2**27


def can_spread() -> bool:
    """Whether workers are waiting. Within one of their tasks, the cluster is busy already."""
    client = active_client()
    return client is not None and not on_worker() and bool(client.nthreads())


def _require_shared(store: FolderStore) -> None:
    if (client := active_client()) is None:
        return
    for worker, is_seen in client.run(os.path.exists, str(store.folder / MARKER)).items():
        if not is_seen:
            raise ValueError(
                f"The worker {worker} does not see the store {store.folder}. Name a folder that "
                "all machines share under the same path."
            )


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


def _summarise(batches: Batches, steps: Steps, sample: bool) -> tuple[Summary, list[Array]]:
    """With the range of each partition that has rows."""
    summary = batches.summarise(steps, sample)
    return summary, [summary.x_range] if summary.size else []


def _combine_summaries(
    sample: bool, parts: Sequence[tuple[Summary, list[Array]]]
) -> tuple[Summary, list[Array]]:
    summaries, boxes = zip(*parts, strict=True)
    return Summary.combined(summaries, sample), list(chain(*boxes))


def _sum_cells(
    batches: Batches, steps: Steps, route: shuffle.Route, *beside: Reduction[Array]
) -> tuple[object, ...]:
    message = route.pack(batches.evidence(steps, route.chunking.problem))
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
    """The client sees summaries and samples. With ``stays`` it need not fetch the spline."""

    def __init__(
        self,
        table: Table[Any],
        n_jobs: int | None,
        verbose: int,
        store: FolderStore | None = None,
        stays: bool = False,
    ) -> None:
        if store is not None:
            _require_shared(store)
        self.table, self.n_jobs, self.verbose, self.store = table, n_jobs, verbose, store
        self.stays, self.rows = stays, Rows(*table[:3], groups=table.groups)
        self.boxes = np.empty((0, 2, 0))  # the range of each partition
        self._solved = WeakSet[DaskPieces]()

    def close(self) -> None:
        release(self.rows.shipped)
        for pieces in self._solved:
            pieces.close()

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
        work = partial(_combine_summaries, sample), _summarise, steps, sample
        try:
            summary, boxes = self._pass("read points", *work)
        except Misaligned:
            self.rows = Rows(*self.table[:3], measure=True, groups=self.table.groups)
            summary, boxes = self._pass("read points", *work)
        self.boxes = np.array(boxes)
        return summary

    def reduce(self, steps: Steps, reduction: Reduction[T]) -> T:
        return self._pass(reduction.name, reduction.combine, Batches.reduce, steps, reduction)

    @contextmanager
    def summed(
        self, steps: Steps, problem: Problem, size: int, beside: Sequence[Reduction[Array]]
    ) -> Iterator[Summed]:
        for level in range(problem.tiling.top + 1):
            problem.splits(level)  # here and once, not on every worker
        chunking = Chunking.of(problem, size)
        route = shuffle.choose_route(chunking, evidence_bytes(problem, size), self.boxes)
        settings = ship([chunking, _Work((_sum_cells, steps, route, *beside))], "settings")
        held: list[Delayed] = []
        summed = None
        try:
            groups, results = self._sum(route, settings, beside, held)
            common = self.n_jobs, self.verbose, HELD_BYTES, self.store
            summed = DaskSummed(problem, results, *common, chunking, settings, groups, self.stays)
            yield summed
        finally:
            solved = list(summed.solved) if summed else []
            self._solved.update(solved)
            release(held if solved else held + settings)

    def _sum(
        self,
        route: shuffle.Route,
        settings: list[Delayed],
        beside: Sequence[Reduction[Array]],
        held: list[Delayed],
    ) -> tuple[list[Delayed], list[Array]]:
        """The groups, which stay on the workers and join ``held``, and the results beside them."""

        def persisted(nodes: list[Delayed]) -> list[Delayed]:
            with local_progress("sum cells", self.verbose):
                held.extend(started := dask.persist(*nodes))
            return list(started)

        (chunking, work), is_tree = settings, isinstance(route, shuffle.Tree)
        add = partial(_add_sums, [own.combine for own in beside]) if is_tree else None
        parts = self.rows.map_objects("sum cells", self._task, work, add)
        messages, *others = (
            [task("unpack", itemgetter(number), part) for part in parts]
            for number in range(1 + len(beside))
        )
        pairs = zip(beside, others, strict=True)
        extra = [tree(f"{own.name} combine", own.combine, nodes) for own, nodes in pairs]
        if isinstance(route, shuffle.Direct):
            started = persisted([*messages, *extra])
            messages, extra = started[: len(messages)], started[len(messages) :]
            groups = persisted(route.gather(chunking, messages, self.verbose))
            release(messages)  # each goes once its groups are made
        else:
            started = persisted([*route.gather(chunking, messages, self.verbose), *extra])
            groups, extra = (
                started[: len(started) - len(extra)],
                started[len(started) - len(extra) :],
            )
        return groups, list(compute("sum cells", self.verbose, *extra))
