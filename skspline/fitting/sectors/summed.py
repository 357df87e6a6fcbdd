"""The sums of one problem, and their solve: sector by sector, and with a store none twice."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import TypeAlias

import joblib
import numpy as np

from skspline.domains.land import Land
from skspline.fitting.adaptive.solve import solve_adapted
from skspline.fitting.problem import Problem
from skspline.fitting.sectors.cutting import Stock, cut, may_be_cut
from skspline.fitting.sectors.mosaic import Mosaic, Piece, Tally
from skspline.fitting.solver.breaklines import line_evidence
from skspline.fitting.solver.census import Census, LooseParts
from skspline.fitting.solver.levels import Plan, Pyramid
from skspline.fitting.solver.solution import Solution
from skspline.fitting.solver.workers import Workers
from skspline.fitting.sums.cell_sums import Evidence
from skspline.splines.tensor_product.sector import Sector
from skspline.support.arrays import Array, State
from skspline.support.caching import cached_unlocked
from skspline.support.progress import progress
from skspline.support.scratch import require_room
from skspline.support.stores import STORED_BYTES, Fetch, FolderStore, Store, TemporaryStore
from skspline.support.version import __version__

# Factors that a sector keeps. A lake takes two or three cycles, which do not repay more.
SECTOR_KEPT_BYTES = 2**25

# What is made of a plan, with so many threads. It is sent to workers and named in stores, so it
# is a function of a module, or a partial of one.
Method: TypeAlias = Callable[[Plan, Workers, int | None], Solution]


def least_squares(anisotropic: bool, plan: Plan, workers: Workers, n_jobs: int | None) -> Solution:
    return solve_adapted(plan, plan.problem, workers, anisotropic, n_jobs)


@dataclass(frozen=True)
class SectorSolver:
    """All that the solve of any sector needs, beside its sums."""

    method: Method
    loose: LooseParts | None

    def __call__(self, problem: Problem, sector: Sector, evidence: Evidence) -> State:
        pyramid = Pyramid.of(problem, evidence, 1, sector, self.loose)
        workers = pyramid.workers(problem, room=SECTOR_KEPT_BYTES)
        return self.method(pyramid.plan, workers, 1).state()


@dataclass
class Summed(ABC):
    """``results`` are those of the reductions that were made in the same pass.

    Up to ``held_bytes`` of solved sectors stay in memory. ``store`` is the user's, if any.
    """

    problem: Problem
    results: list[Array]
    n_jobs: int | None
    verbose: int
    held_bytes: float
    store: FolderStore | None

    @abstractmethod
    def take_stock(self, of_evidence: Callable[[Problem, Evidence], Stock]) -> list[Stock]:
        """Of all the sums, a few blocks at a time."""

    @abstractmethod
    def solve_whole(self, method: Method) -> Solution: ...

    @abstractmethod
    def solve_sectors(
        self, solver: SectorSolver, sectors: Sequence[Sector], done: Callable[[int, State], None]
    ) -> None:
        """Call ``done`` with the number and the result of each, in any order."""

    @cached_unlocked
    def _stock(self) -> Stock:
        return Stock.combined(self.take_stock(partial(Stock.of, is_checked=bool(self.store))))

    @cached_unlocked
    def _sectors(self) -> list[Sector]:
        return cut(self.problem, self._stock) if may_be_cut(self.problem) else []

    @cached_unlocked
    def _loose(self) -> LooseParts | None:
        problem, census = self.problem, self._stock.census
        if lines := line_evidence(problem):
            census = Census.combined([census, Census.of_lines(problem, lines[0])])
        return census.loose_parts(problem)

    def solve(self, method: Method, problem: Problem | None = None) -> Mosaic:
        """``problem`` is that of the method's solutions, if it is another."""
        problem = problem or self.problem
        if self._sectors:
            return self._in_sectors(method, problem)
        if self.store is None:
            return Mosaic.of(self.solve_whole(method))
        store, (name,) = self.store, self._names(method, [None])
        if fetch := store.find(name):
            return Mosaic.of(Solution.from_state(fetch(), problem, None))
        self._require_room()
        solution = self.solve_whole(method)
        if solution.problem.grid is problem.grid:  # one on other cells is small, and soon made anew
            store.keep(name, solution.state())
        return Mosaic.of(solution)

    def _in_sectors(self, method: Method, problem: Problem) -> Mosaic:
        sectors, store = self._sectors, self._chosen_store()
        names = self._names(method, sectors) if self.store else [""] * len(sectors)
        kept: dict[int, tuple[Fetch, Tally]] = {}
        for number, name in enumerate(names):
            if fetch := store.find(name):
                kept[number] = fetch, Tally.of(fetch())
        waiting = [number for number in range(len(sectors)) if number not in kept]
        if type(store) is not Store:
            self._require_room(done=len(kept) / len(sectors))

        with progress(self.verbose, "solve sectors", len(waiting)) as tick:

            def done(place: int, state: State) -> None:
                kept[waiting[place]] = store.keep(names[waiting[place]], state), Tally.of(state)
                tick()

            solver = SectorSolver(method, self._loose)
            self.solve_sectors(solver, [sectors[number] for number in waiting], done)
        fetches, tallies = zip(*(kept[number] for number in range(len(sectors))), strict=True)
        pieces = [Piece.stored(f, problem, own) for f, own in zip(fetches, sectors, strict=True)]
        return Mosaic(problem, pieces, Tally.combined(tallies), sectors, store)

    @property
    def _stored_bytes(self) -> float:
        cells = len(self._stock.keys) * np.prod(self.problem.layout(0).block_shape, dtype=float)
        return float(STORED_BYTES * self.problem.n_outputs * cells)

    def _chosen_store(self) -> Store:
        if self.store is not None:
            return self.store
        return Store() if self._stored_bytes <= self.held_bytes else TemporaryStore()

    def _require_room(self, done: float = 0.0) -> None:
        folder = self.store.folder if self.store else None
        # The spline is a third of it, and is always laid out anew.
        require_room(self._stored_bytes * (1 - done * 2 / 3), "The coefficients", folder)

    def _names(self, method: Method, sectors: Sequence[Sector | None]) -> list[str]:
        """Names that change with whatever a solution depends on: the job, and the data near it."""
        problem, loose = self.problem, self._loose
        # The last digits of these follow far data, and change nothing that shows.
        steadied = loose and (loose.tension.astype(np.float16), loose.levels.astype(np.float32))
        job = joblib.hash((__version__, method, _described(problem), steadied))
        checksums = [self._stock.checksum(problem.layout(0), sector) for sector in sectors]
        places = [
            sector and (sector.low, sector.mask.shape, sector.mask.tobytes()) for sector in sectors
        ]
        return [f"{job[:12]}-{joblib.hash(own)}" for own in zip(places, checksums, strict=True)]


def _described(problem: Problem) -> dict[str, object]:
    """As plain values, without what is cached."""
    described = {field.name: getattr(problem, field.name) for field in fields(problem)}
    domain, lines = problem.domain, []
    if isinstance(domain, Land):
        lines = [line.wkb for line in domain.faults]
        domain = domain.domain
    return described | {
        "grid": problem.grid.state(),
        "domain": (domain and domain.state(), lines),
        "breaklines": None if problem.breaklines is None else problem.breaklines.wkb,
        "amplitude": np.round(np.log2(problem.amplitude)),  # which only sets the tolerance
    }
