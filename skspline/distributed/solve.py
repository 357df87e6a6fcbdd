"""The solver's rounds as Dask tasks: the sums stay on the workers, by chunks of tiles."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import dask
from dask.delayed import Delayed

from skspline.distributed.chunks import Chunking, Group
from skspline.distributed.graphs import compute, task
from skspline.distributed.shipping import Opaque, active_client, release
from skspline.fitting.solver.frames import Strip
from skspline.fitting.solver.workers import Aids, Job, JobMaker, Shelf, Stage, Task, Workers
from skspline.fitting.sums.cell_sums import Evidence
from skspline.fitting.sums.merging import merge
from skspline.splines.tensor_product.grid import Index
from skspline.support.threads import Result

Work = Opaque[tuple[Task[Result], int, Index, list[Job]]]  # with its level and chunk

# Coefficients travel within a task's graph, so that a lost worker's task can be run again, and
# Dask warns of graphs above 10 MB.
JOB_BYTES = 2**22


def _coarsen(chunking: Chunking, level: int, chunk: Index, group: Group) -> Evidence:
    problem = chunking.problem
    return problem.coarser_evidence(level, [problem.means(level, group[chunk])])


def _join(chunk: Index, parts: Sequence[Evidence]) -> Group:
    """Coarse levels need their rows kept as rows."""
    return {chunk: merge(parts, summing=False)}


def _halo(chunking: Chunking, level: int, chunk: Index, other: Index, group: Group) -> Evidence:
    """What a chunk needs of a neighbour's evidence."""
    split, (low, high) = chunking.problem.subcells_of(level), chunking.reach(level, chunk)
    return group[other].within(tuple(i * split for i in low), tuple(j * split for j in high))


def _run(
    chunking: Chunking, aids: Aids, work: Work[Result], group: Group | None, halos: list[Evidence]
) -> list[Result]:
    problem, (function, level, chunk, jobs) = chunking.problem, work.open()
    parts = [group[chunk], *halos] if group else halos
    parts = parts or [Evidence.empty(problem.layout(level))]
    stage = Stage(problem, aids, level, merge(parts, summing=False), Shelf())
    return [function(stage, job) for job in jobs]


def _batches(jobs: Iterator[Job]) -> Iterator[list[Job]]:
    batch, size = [], 0
    for job in jobs:
        batch.append(job)
        size += sum(getattr(field, "nbytes", 0) for field in job)
        if size >= JOB_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


class DaskWorkers(Workers):
    """``shared`` are the nodes of the chunking and the aids; ``finest`` has each chunk's group."""

    def __init__(
        self,
        chunking: Chunking,
        shared: tuple[Delayed, Delayed],
        finest: dict[Index, Delayed],
        tick: Callable[[], object],
    ) -> None:
        self.chunking, self.shared, self.tick = chunking, shared, tick
        coarser: list[dict[Index, Delayed]] = []
        for level in range(chunking.problem.tiling.top):
            children = defaultdict(list)
            for chunk, group in (coarser[-1] if level else finest).items():
                piece = task("average cells", _coarsen, shared[0], level, chunk, group)
                children[chunking.parent(level, chunk)].append(piece)
            coarser.append({c: task("join cells", _join, c, p) for c, p in children.items()})
        self.persisted = list(dask.persist(*(node for own in coarser for node in own.values())))
        nodes = iter(self.persisted)
        self.groups = [finest, *({chunk: next(nodes) for chunk in own} for own in coarser)]

    def close(self) -> None:
        release(self.persisted)

    def _halos(self, level: int, chunk: Index) -> list[Delayed]:
        groups = self.groups[level]
        others = [other for other in self.chunking.neighbours(level, chunk) if other in groups]
        return [task("cut halo", _halo, self.shared[0], level, chunk, o, groups[o]) for o in others]

    def map(
        self, function: Task[Result], level: int, strips: Sequence[Strip], job: JobMaker
    ) -> list[Result]:
        by_chunk = defaultdict(list)
        for strip in strips:
            by_chunk[self.chunking.of_tile(strip[0])].append(strip)
        nodes: list[Delayed] = []
        try:
            for chunk, own in by_chunk.items():
                evidence = self.groups[level].get(chunk), self._halos(level, chunk)
                for jobs in _batches(map(job, own)):
                    work = Opaque((function, level, chunk, jobs))
                    node = task("solve tiles", _run, *self.shared, work, *evidence)
                    nodes.append(node if active_client() is None else node.persist())
            results = (result for batch in compute("solve tiles", 0, *nodes) for result in batch)
        finally:
            release(nodes)
        in_order_of_chunks = [strip for own in by_chunk.values() for strip in own]
        found = dict(zip(in_order_of_chunks, results, strict=True))
        for _ in strips:
            self.tick()
        return [found[strip] for strip in strips]
