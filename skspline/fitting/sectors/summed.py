"""The sums of one problem, and their solve: sector by sector, and with a store none twice."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import TypeAlias

import joblib
import numpy as np

from skspline.domains.land import Land
from skspline.fitting.adaptive.solve import solve_adapted
from skspline.fitting.problem import Problem
from skspline.fitting.sectors.cutting import Stock, cut, may_be_cut
from skspline.fitting.sectors.mosaic import Mosaic, Pieces, Tally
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
# Of what is stored. The rest is the sectors, with their overlaps and their coarser levels.
SPLINE_SHARE = 1 / 3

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


@dataclass(frozen=True)
class SectorWork:
    """Sectors, of which a store has the ``found`` ones. ``tick`` is called for each other."""

    solver: SectorSolver
    sectors: Sequence[Sector]
    names: Sequence[str]
    found: Mapping[int, Fetch]
    tick: Callable[[], object]

    @property
    def missing(self) -> list[int]:
        return [number for number in range(len(self.sectors)) if number not in self.found]


def tally_if_whole(fetch: Fetch) -> Tally | None:
    try:
        return Tally.of(fetch())
    except ValueError:
        return None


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
    def solve_sectors(self, work: SectorWork, problem: Problem) -> tuple[Pieces, list[Tally]]:
        """All the pieces of a solution of ``problem``, and the tallies of the missing ones."""

    @abstractmethod
    def tallies(self, fetches: Sequence[Fetch]) -> Iterable[Tally | None]:
        """`tally_if_whole` of each."""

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
        if found := self._found(store, [name])[0]:
            return Mosaic.of(Solution.from_state(found[0](), problem, None))
        self._require_room(self._stored_bytes)
        solution = self.solve_whole(method)
        if solution.problem.grid is problem.grid:  # one on other cells is small, and soon made anew
            store.keep(name, solution.state())
        return Mosaic.of(solution)

    def _found(
        self, store: FolderStore, names: Sequence[str]
    ) -> tuple[dict[int, Fetch], list[Tally]]:
        """What the store has whole, by the numbers of the names."""
        fetches = {n: fetch for n, name in enumerate(names) if (fetch := store.find(name))}
        tallies = dict(zip(fetches, self.tallies(list(fetches.values())), strict=True))
        whole = {number: tally for number, tally in tallies.items() if tally is not None}
        if len(whole) < len(tallies):
            store.warn_of_damage()
        return {number: fetches[number] for number in whole}, list(whole.values())

    def _in_sectors(self, method: Method, problem: Problem) -> Mosaic:
        sectors = self._sectors
        names = self._names(method, sectors) if self.store else [""] * len(sectors)
        found, tallies = self._found(self.store, names) if self.store else ({}, [])
        if self.store:
            # The spline is always laid out anew.
            left = 1 - len(found) / len(sectors) * (1 - SPLINE_SHARE)
            self._require_room(left * self._stored_bytes)
        with progress(self.verbose, "solve sectors", len(sectors) - len(found)) as tick:
            work = SectorWork(SectorSolver(method, self._loose), sectors, names, found, tick)
            pieces, fresh = self.solve_sectors(work, problem)
        return Mosaic(problem, pieces, Tally.combined(tallies + fresh))

    @property
    def _stored_bytes(self) -> float:
        cells = len(self._stock.keys) * np.prod(self.problem.layout(0).block_shape, dtype=float)
        return float(STORED_BYTES * self.problem.n_outputs * cells)

    def _store_for(self, share: float) -> Store:
        """Where this process keeps a share of what there is to store."""
        if self.store is not None:
            return self.store
        if share * self._stored_bytes <= self.held_bytes:
            return Store()
        self._require_room(share * self._stored_bytes)
        return TemporaryStore()

    def _require_room(self, nbytes: float) -> None:
        require_room(nbytes, "The coefficients", self.store.folder if self.store else None)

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
