"""Sums that lie on Dask's workers, by chunks, and are solved there."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from weakref import WeakSet

import dask
from dask.delayed import Delayed

from skspline.distributed.chunks import Chunking, Group
from skspline.distributed.deposits import Deposit
from skspline.distributed.graphs import compute, in_waves, shared_node, task
from skspline.distributed.sectors import DaskPieces
from skspline.distributed.shipping import Opaque, active_client, release, ship
from skspline.distributed.solve import DaskWorkers
from skspline.fitting.problem import Problem
from skspline.fitting.sectors.cutting import Stock, blocks_seen
from skspline.fitting.sectors.mosaic import Pieces, Tally
from skspline.fitting.sectors.summed import (
    SPLINE_SHARE,
    Method,
    SectorSolver,
    SectorWork,
    Summed,
    tally_if_whole,
)
from skspline.fitting.solver.active_tiles import SEEN_RINGS
from skspline.fitting.solver.census import Census
from skspline.fitting.solver.levels import Plan
from skspline.fitting.solver.solution import Solution
from skspline.fitting.sums.cell_sums import Evidence
from skspline.fitting.sums.merging import merge
from skspline.splines.tensor_product.grid import Index
from skspline.splines.tensor_product.sector import Sector
from skspline.support.arrays import distinct
from skspline.support.caching import cached_unlocked
from skspline.support.progress import progress
from skspline.support.stores import Fetch, FolderStore


def _census(chunking: Chunking, group: Group) -> dict[Index, Census]:
    """All that the client learns of each chunk before it plans a whole solve."""
    problem = chunking.problem
    return {chunk: Census.of(problem, own, problem.means(0, own)) for chunk, own in group.items()}


def _stock(
    chunking: Chunking, of_evidence: Opaque[Callable[[Problem, Evidence], Stock]], group: Group
) -> dict[Index, Stock]:
    return {chunk: of_evidence.open()(chunking.problem, own) for chunk, own in group.items()}


@dataclass(frozen=True)
class _Solving:
    """What the solves of all sectors share."""

    solver: SectorSolver
    store: FolderStore | None


def _solve(
    chunking: Chunking,
    solving: _Solving,
    work: Opaque[tuple[Sector, str, list[Index]]],
    groups: list[Group],
) -> Fetch:
    (sector, name, chunks), problem = work.open(), chunking.problem
    keys = blocks_seen(problem.layout(0), sector)
    parts = [own[chunk].of_blocks(keys) for own in groups for chunk in chunks if chunk in own]
    evidence = merge(parts or [Evidence.empty(problem.layout(0))], summing=False)
    del parts
    state = solving.solver(problem, sector, evidence)
    return solving.store.keep(name, state) if solving.store else Deposit(state)


def _tally(fetch: Fetch) -> Tally:
    return Tally.of(fetch())


@dataclass
class DaskSummed(Summed):
    """Each of the ``groups`` holds some chunks. The first of the ``settings`` is the chunking.

    With ``stays``, the spline of a fit's result is left on the workers.
    """

    chunking: Chunking
    settings: list[Delayed]
    groups: list[Delayed]
    stays: bool
    group_of: dict[Index, int] = field(default_factory=dict)  # by chunk, once it is known
    solved: WeakSet[DaskPieces] = field(default_factory=WeakSet)

    @property
    def shipped(self) -> Delayed:
        return self.settings[0]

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

    def tallies(self, fetches: Sequence[Fetch]) -> Iterator[Tally | None]:
        def check(wave: slice) -> list[Delayed]:
            return [task("check sector", tally_if_whole, fetch) for fetch in fetches[wave]]

        return in_waves(active_client(), len(fetches), check)

    def _node(self, solving: Delayed, sector: Sector, name: str) -> Delayed:
        tiles = sector.widened(SEEN_RINGS).positions()
        near = distinct(tiles * self.problem.tiling.size // self.chunking.side)[0]
        chunks = [chunk for chunk in map(tuple, near.tolist()) if chunk in self.group_of]
        groups = [self.groups[n] for n in sorted({self.group_of[chunk] for chunk in chunks})]
        work = Opaque((sector, name, chunks))
        return task("solve sector", _solve, self.shipped, solving, work, groups)

    def solve_sectors(self, work: SectorWork, problem: Problem) -> tuple[Pieces, list[Tally]]:
        store = self._store_for(0 if self.stays else SPLINE_SHARE)
        missing, tallies = work.missing, []
        solves: dict[int, Delayed] = {}

        def solve(wave: slice) -> list[Delayed]:
            nodes = [self._node(solving, work.sectors[n], work.names[n]) for n in missing[wave]]
            solves.update(zip(missing[wave], started := dask.persist(*nodes), strict=True))
            return [task("tally sector", _tally, node) for node in started]

        fetches: dict[int, Delayed | Fetch] = dict(work.found)
        try:
            with shared_node(_Solving(work.solver, self.store)) as solving:
                done = in_waves(active_client(), len(missing), solve)
                for number, tally in zip(missing, done, strict=True):
                    tallies.append(tally)
                    # A file outlives its worker, so Dask may forget how that was made.
                    filed = self.store and self.store.find(work.names[number])
                    fetches[number] = filed or solves[number]
                    if filed:
                        release([solves.pop(number)])
                    work.tick()
        except BaseException:
            release(list(solves.values()))
            raise
        in_order = [fetches[number] for number in range(len(work.sectors))]
        pieces = DaskPieces(problem, work.sectors, in_order, store, self.stays, self.settings)
        self.solved.add(pieces)
        return pieces, tallies
