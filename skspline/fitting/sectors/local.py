"""Sums that this process holds, in memory or in a file, and solves with its threads."""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from skspline.fitting.problem import Problem
from skspline.fitting.sectors.cutting import Stock, blocks_seen
from skspline.fitting.sectors.mosaic import LocalPieces, Piece, Pieces, Tally
from skspline.fitting.sectors.summed import Method, SectorWork, Summed, tally_if_whole
from skspline.fitting.solver.levels import Pyramid
from skspline.fitting.solver.solution import Solution
from skspline.fitting.solver.workers import Threads
from skspline.fitting.sums.cell_sums import Evidence, Sums
from skspline.support.allocator import give_back_memory
from skspline.support.caching import cached_unlocked
from skspline.support.progress import progress
from skspline.support.stores import Fetch
from skspline.support.threads import thread_map


@dataclass
class LocalSummed(Summed):
    """A whole solve keeps up to ``kept_bytes`` of factors between its cycles."""

    sums: Sums
    kept_bytes: float

    def take_stock(self, of_evidence: Callable[[Problem, Evidence], Stock]) -> list[Stock]:
        pieces = self.sums.pieces()
        return thread_map(lambda load: of_evidence(self.problem, load()), pieces, self.n_jobs)

    @cached_unlocked
    def _pyramid(self) -> Pyramid:
        return Pyramid.of(self.problem, self.sums, self.n_jobs)

    def solve_whole(self, method: Method) -> Solution:
        plan, evidence = self._pyramid.plan, self._pyramid.evidence
        with progress(self.verbose, "solve tiles", None) as tick:
            workers = Threads(self.problem, plan.aids, evidence, self.n_jobs, tick, self.kept_bytes)
            return method(plan, workers, self.n_jobs)

    def tallies(self, fetches: Sequence[Fetch]) -> list[Tally | None]:
        return thread_map(tally_if_whole, fetches, self.n_jobs)

    def solve_sectors(self, work: SectorWork, problem: Problem) -> tuple[Pieces, list[Tally]]:
        waiting, lock, store = deque(work.missing), threading.Lock(), self._store_for(1)
        fetches, tallies = dict(work.found), {}
        threads: dict[int, int] = {}

        def solve(_: int) -> None:
            # Half of the threads start from the cheapest, so that few lakes are held at once.
            with lock:
                is_odd = threads.setdefault(threading.get_ident(), len(threads)) % 2
                number = waiting.pop() if is_odd else waiting.popleft()
            sector = work.sectors[number]
            evidence = self.sums.of_blocks(blocks_seen(self.sums.layout, sector))
            state = work.solver(self.problem, sector, evidence)
            fetches[number], tallies[number] = (
                store.keep(work.names[number], state),
                Tally.of(state),
            )
            work.tick()

        give_back_memory()
        thread_map(solve, range(len(waiting)), self.n_jobs)
        give_back_memory()
        pieces = [Piece.stored(fetches[n], problem, own) for n, own in enumerate(work.sectors)]
        return LocalPieces(pieces, work.sectors, store), [tallies[n] for n in work.missing]
