"""Sums that lie on Dask's workers, by chunks, and are solved there."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np
from dask.delayed import Delayed

from skspline.distributed.chunks import Chunking
from skspline.distributed.graphs import compute, task
from skspline.distributed.shipping import Opaque, active_client, release, ship
from skspline.distributed.solve import DaskWorkers, Group
from skspline.fitting.problem import Problem
from skspline.fitting.sectors.cutting import Stock, blocks_seen
from skspline.fitting.sectors.summed import Method, SectorSolver, Summed
from skspline.fitting.solver.active_tiles import SEEN_RINGS
from skspline.fitting.solver.census import Census
from skspline.fitting.solver.levels import Plan
from skspline.fitting.solver.solution import Solution
from skspline.fitting.sums.cell_sums import Evidence
from skspline.fitting.sums.merging import merge
from skspline.splines.tensor_product.grid import Index
from skspline.splines.tensor_product.sector import Sector
from skspline.support.allocator import give_back_memory
from skspline.support.arrays import State
from skspline.support.caching import cached_unlocked
from skspline.support.progress import progress
from skspline.support.threads import slices, thread_count

# Sectors in the graph at one time, for each thread. So its size does not grow with the area.
WAITING_SECTORS = 4


def _census(chunking: Chunking, group: Group) -> dict[Index, Census]:
    """All that the client learns of each chunk before it plans a whole solve."""
    problem = chunking.problem
    return {chunk: Census.of(problem, own, problem.means(0, own)) for chunk, own in group.items()}


def _stock(
    chunking: Chunking, of_evidence: Opaque[Callable[[Problem, Evidence], Stock]], group: Group
) -> dict[Index, Stock]:
    return {chunk: of_evidence.open()(chunking.problem, own) for chunk, own in group.items()}


def _cut_out(wanted: Opaque[tuple[Sector, list[Index]]], group: Group) -> list[Evidence]:
    sector, chunks = wanted.open()
    keys = blocks_seen(group[chunks[0]].layout, sector)
    return [group[chunk].of_blocks(keys) for chunk in chunks]


def _solve(
    chunking: Chunking, work: Opaque[tuple[SectorSolver, Sector]], parts: list[list[Evidence]]
) -> State:
    (solver, sector), problem = work.open(), chunking.problem
    evidence = [own for part in parts for own in part] or [Evidence.empty(problem.layout(0))]
    state = solver(problem, sector, merge(evidence, summing=False))
    give_back_memory()  # or Dask would take it for a leak, and pause the worker
    return state


@dataclass
class DaskSummed(Summed):
    """``shipped`` is the node of the chunking, and each of the ``groups`` holds some chunks."""

    chunking: Chunking
    shipped: Delayed
    groups: list[Delayed]
    group_of: dict[Index, int] = field(default_factory=dict)  # by chunk, once it is known

    def take_stock(self, of_evidence: Callable[[Problem, Evidence], Stock]) -> list[Stock]:
        work = self.shipped, Opaque(of_evidence)
        nodes = [task("count cells", _stock, *work, group) for group in self.groups]
        counted = compute("count cells", self.verbose, *nodes)
        self.group_of = {chunk: number for number, own in enumerate(counted) for chunk in own}
        return [stock for own in counted for stock in own.values()]

    @cached_unlocked
    def _plan(self) -> Plan:
        nodes = [task("count cells", _census, self.shipped, group) for group in self.groups]
        counted = compute("count cells", self.verbose, *nodes)
        self.group_of = {chunk: number for number, own in enumerate(counted) for chunk in own}
        return Plan(self.problem, Census.combined([c for own in counted for c in own.values()]))

    def solve_whole(self, method: Method) -> Solution:
        """The client holds the coefficients, and sends the workers rounds of tiles."""
        (aids,) = ship([self._plan.aids], "settings")
        finest = {chunk: self.groups[number] for chunk, number in self.group_of.items()}
        try:
            with (
                progress(self.verbose, "solve tiles", None) as tick,
                closing(DaskWorkers(self.chunking, (self.shipped, aids), finest, tick)) as workers,
            ):
                return method(self._plan, workers, self.n_jobs)
        finally:
            release([aids])

    def _node(self, solver: SectorSolver, sector: Sector) -> Delayed:
        tiles = sector.widened(SEEN_RINGS).positions()
        chunks = np.unique(tiles * self.problem.tiling.size // self.chunking.side, axis=0)
        by_group = defaultdict(list)
        for chunk in map(tuple, chunks.tolist()):
            if chunk in self.group_of:
                by_group[self.group_of[chunk]].append(chunk)
        parts = [
            task("cut sector", _cut_out, Opaque((sector, own)), self.groups[number])
            for number, own in by_group.items()
        ]
        return task("solve sector", _solve, self.shipped, Opaque((solver, sector)), parts)

    def solve_sectors(
        self, solver: SectorSolver, sectors: Sequence[Sector], done: Callable[[int, State], None]
    ) -> None:
        client = active_client()
        threads = sum(client.nthreads().values()) if client else thread_count(-1)
        waves = slices(len(sectors), WAITING_SECTORS * max(threads, 1))

        def started(wave: slice) -> list[Delayed]:
            nodes = [self._node(solver, sector) for sector in sectors[wave]]
            return client.persist(nodes) if client and nodes else nodes

        # A cluster works on the next wave while the results of one are fetched.
        running = [started(wave) for wave in waves[:1]]
        try:
            for wave, following in zip(waves, [*waves[1:], slice(0)], strict=False):
                running.append(started(following))
                for place, state in enumerate(compute("solve sectors", 0, *running[0]), wave.start):
                    done(place, state)
                release(running.pop(0))
        finally:
            release([node for nodes in running for node in nodes])
