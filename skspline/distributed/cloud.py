"""A cloud whose partitions are read, reduced and solved by Dask's active scheduler."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from operator import itemgetter
from typing import Any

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
from skspline.distributed.solve import DaskWorkers, census
from skspline.fitting.points.cloud import Cloud
from skspline.fitting.points.groups import group_codes
from skspline.fitting.points.passes import Batches, Reduction
from skspline.fitting.points.rows import BadRow, Summary
from skspline.fitting.problem import Problem
from skspline.fitting.solver.census import Census
from skspline.fitting.solver.levels import Plan
from skspline.fitting.solver.solution import Solution
from skspline.fitting.sums.merging import merge
from skspline.support.arrays import Array, is_dask
from skspline.support.progress import progress


def can_spread() -> bool:
    """Whether workers are waiting. Within one of their tasks, the cluster is busy already."""
    client = active_client()
    return client is not None and not on_worker() and bool(client.nthreads())


class _Payload(Opaque):
    """What all tasks of a pass share."""

    def __sizeof__(self) -> int:
        return sum(sizeof(getattr(part, "of", part)) for part in self.item)


def lazy_group_codes(labels: Any) -> Any:
    """``group_codes``, lazily if the labels are lazy."""
    if not is_dask(labels) or labels.ndim != 1:
        return group_codes(labels)
    if hasattr(labels, "map_partitions"):
        return labels.map_partitions(_series_of_codes, meta=(None, np.int64))
    return getattr(labels, "data", labels).map_blocks(group_codes, meta=np.empty(0, np.int64))


def _series_of_codes(labels: pd.Series) -> pd.Series:
    return pd.Series(group_codes(labels), labels.index)


def _batches(names: list[str], blocks: tuple[Array, ...]) -> Batches:
    own = dict(zip(names, blocks, strict=True))
    return Batches.of_arrays(own["X"], own["y"], own.get("sample_weight"), groups=own.get("groups"))


def _summarise(names: list[str], payload: _Payload, partition: int, *blocks: Array) -> Summary:
    try:
        return _batches(names, blocks).summarise(*payload.open())
    except BadRow as error:
        raise error.located(f" of partition {partition}") from None


def _reduce(names: list[str], payload: _Payload, _: int, *blocks: Array) -> Any:
    return _batches(names, blocks).reduce(*payload.open())


def _sum_cells(names: list[str], payload: _Payload, _: int, *blocks: Array) -> Any:
    chunking, groups, reweight, beside = payload.open()
    batches = _batches(names, blocks)
    message = shuffle.pack(chunking, groups, batches.evidence(chunking.problem, reweight))
    return (message, batches.reduce(beside, reweight)) if beside else message


def _add_sums(combine: Callable[..., Any] | None, own: Any, before: Any) -> Any:
    """Add up two results of ``_sum_cells``; ``combine`` is that of the pass beside it."""
    if combine is None:
        return merge([own, before], reuse=True)
    return merge([own[0], before[0]], reuse=True), combine([own[1], before[1]])


class DaskCloud(Cloud):
    """The client sees only summaries, samples and coefficients."""

    def __init__(
        self,
        X: Any,
        y: Any,
        weight: Any,
        *,
        groups: Any = None,
        sample: bool,
        n_jobs: int | None,
        verbose: int,
    ) -> None:
        self.n_jobs, self.verbose = n_jobs, verbose
        codes = None if groups is None else lazy_group_codes(groups)
        self.rows = Rows(X, y, weight, groups=codes)
        self.value_shape = self.rows.arrays[1].shape[1:]
        summarise = partial(
            self._pass, "read points", _summarise, partial(Summary.combined, sample=sample), sample
        )
        try:
            try:
                self.summary = summarise()
            except Misaligned:
                self.rows = Rows(X, y, weight, measure=True, groups=codes)
                self.summary = summarise()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        release(self.rows.shipped)

    @contextmanager
    def _shipped(self, *objects: Any) -> Iterator[list[Delayed]]:
        """Graph nodes for the objects. They, and nodes added to the list, are released after."""
        nodes = ship(objects, "settings")
        try:
            yield nodes
        finally:
            release(nodes)

    def _pass(self, name: str, function: Any, combine: Callable[..., Any], *shared: Any) -> Any:
        with self._shipped(_Payload(shared)) as (payload,):
            parts = self.rows.map_objects(name, partial(function, self.rows.names), payload)
            return compute(name, self.verbose, tree(f"{name} combine", combine, parts))[0]

    def reduce(self, reduction: Reduction) -> Any:
        return self._pass(reduction.name, _reduce, reduction.combine, reduction, self.reweight)

    def solve(
        self, problem: Problem, anisotropic: bool, beside: Reduction | None = None
    ) -> tuple[Solution, Any]:
        for level in range(problem.tiling.top + 1):
            problem.splits(level)  # here and once, not on every worker
        chunking = Chunking.of(problem, self.summary.size)
        count = shuffle.count_groups(chunking, evidence_bytes(problem, self.summary.size))
        with self._shipped(chunking, _Payload((chunking, count, self.reweight, beside))) as held:
            shipped, payload = held
            add = None if count else partial(_add_sums, beside and beside.combine)
            sum_cells = partial(_sum_cells, self.rows.names)
            messages = self.rows.map_objects("sum cells", sum_cells, payload, add)
            extra: list[Delayed] = []
            if beside:
                others = [task("unpack", itemgetter(1), pair) for pair in messages]
                messages = [task("unpack", itemgetter(0), pair) for pair in messages]
                extra = [tree(f"{beside.name} combine", beside.combine, others)]
            groups = shuffle.gather(shipped, count, messages)
            # The evidence stays on the workers while the client plans which tiles to solve.
            with local_progress("sum cells", self.verbose):
                persisted = list(dask.persist(*groups, *extra))
            held += persisted
            groups, extra = persisted[: len(groups)], persisted[len(groups) :]
            counting = [task("count cells", census, shipped, group) for group in groups]
            counted, results = compute("count cells", self.verbose, counting, extra)

            plan = Plan(problem, Census.combined([c for own in counted for c in own.values()]))
            finest = {
                chunk: node for own, node in zip(counted, groups, strict=True) for chunk in own
            }
            (aids,) = ship([plan.aids], "settings")
            held.append(aids)
            with (
                progress(self.verbose, "solve tiles", None) as tick,
                closing(DaskWorkers(chunking, (shipped, aids), finest, tick)) as workers,
            ):
                solution = plan.fit(problem, workers, anisotropic, self.n_jobs)
        return solution, results[0] if beside else None
