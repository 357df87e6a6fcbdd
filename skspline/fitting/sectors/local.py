"""Sums that this process holds, in memory or in a file, and solves with its threads."""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from skspline.fitting.problem import Problem
from skspline.fitting.sectors.cutting import Stock, blocks_seen
from skspline.fitting.sectors.summed import Method, SectorSolver, Summed
from skspline.fitting.solver.levels import Pyramid
from skspline.fitting.solver.solution import Solution
from skspline.fitting.solver.workers import Threads
from skspline.fitting.sums.cell_sums import Evidence, Sums
from skspline.splines.tensor_product.sector import Sector
from skspline.support.allocator import give_back_memory
from skspline.support.arrays import State
from skspline.support.caching import cached_unlocked
from skspline.support.progress import progress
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

    def solve_sectors(
        self, solver: SectorSolver, sectors: Sequence[Sector], done: Callable[[int, State], None]
    ) -> None:
        waiting, lock = deque(range(len(sectors))), threading.Lock()

        def solve(_: int) -> None:
            # Half of the threads start from the cheapest, so that few lakes are held at once.
            with lock:
                is_odd = threads.setdefault(threading.get_ident(), len(threads)) % 2
                number = waiting.pop() if is_odd else waiting.popleft()
            evidence = self.sums.of_blocks(blocks_seen(self.sums.layout, sectors[number]))
            done(number, solver(self.problem, sectors[number], evidence))

        threads: dict[int, int] = {}
        give_back_memory()
        thread_map(solve, range(len(sectors)), self.n_jobs)
        give_back_memory()
