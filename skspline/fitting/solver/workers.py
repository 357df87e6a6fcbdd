"""Running one task for each of some strips of tiles, wherever their sums are held."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from skspline.fitting.problem import Problem
from skspline.fitting.solver.census import LooseParts
from skspline.fitting.solver.frames import Strip
from skspline.fitting.sums.cell_sums import Evidence, Sums
from skspline.splines.tensor_product.grid import Index
from skspline.support.arrays import Array
from skspline.support.limits import memory_limit
from skspline.support.threads import Result, thread_map

# Equations and factors that one process keeps between cycles; the others are made anew each time.
KEPT_BYTES = 2**30


class Aids(NamedTuple):
    """What is added to the data on any tile, or changes their weight."""

    typical_weight: float  # of an occupied finest cell
    lines: list[Evidence]  # of the breaklines, by level
    loose: LooseParts | None
    border: frozenset[Index]  # the finest tiles that are not solved, beside those that are


class LocalPenalty(NamedTuple):
    """How the penalty of each cell of a frame departs from the problem's, if it does."""

    metric: Array | None = None  # (*cells, ndim, ndim)
    stiffness: Array | None = None  # times the smoothing
    tension: Array | None = None  # added, in the level's cell units

    @property
    def nbytes(self) -> int:
        return sum(own.nbytes for own in self if own is not None)

    def at(self, cells: tuple[Array | slice, ...]) -> "LocalPenalty":
        return LocalPenalty(*(None if own is None else own[cells] for own in self))


class Job(NamedTuple):
    """A strip, and arrays on the unknowns or the cells of its frame. Each task reads some."""

    strip: Strip
    values: Array
    penalty: LocalPenalty | None = None
    free: Array | None = None
    load: Array | None = None
    pins: Array | None = None  # added to the diagonal
    counted: Array | None = None  # the cells that take part
    detached: bool = False  # whether the data on the rim fade out
    margins: Index | None = None  # along each axis, if narrower than the problem's
    again: bool = False  # whether the same equations will be asked for again


@dataclass
class Shelf:
    """Things kept for the next cycle, for as long as there is room."""

    room: float = 0.0
    things: dict[Hashable, object] = field(default_factory=dict)

    def keep(self, key: Hashable, thing: object, nbytes: int) -> None:
        if key in self.things or nbytes <= self.room:
            self.room -= nbytes * (key not in self.things)
            self.things[key] = thing


class Stage(NamedTuple):
    """What all tasks of one round share."""

    problem: Problem
    aids: Aids
    level: int
    evidence: Sums
    shelf: Shelf


Task: TypeAlias = Callable[[Stage, Job], Result]
JobMaker: TypeAlias = Callable[[Strip], Job]  # called late, so that few jobs are held at once


class Workers(ABC):
    """They hold the sums of one problem. The coefficients stay with the caller."""

    @abstractmethod
    def map(
        self, function: Task[Result], level: int, strips: Sequence[Strip], job: JobMaker
    ) -> list[Result]:
        """``function(stage, job(strip))`` for each strip, all independent."""

    def forget(self) -> None:  # noqa: B027
        """Drop what was kept of the equations, since these are about to change."""


@dataclass(eq=False)
class Threads(Workers):
    """The threads of this process, which keep up to ``room`` bytes between cycles."""

    problem: Problem
    aids: Aids
    evidence: Sequence[Sums]
    n_jobs: int | None = 1
    tick: Callable[[], object] = lambda: None
    room: float = KEPT_BYTES

    def __post_init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self.shelf = Shelf(0 if self.problem.trial else min(self.room, memory_limit() / 16))

    def map(
        self, function: Task[Result], level: int, strips: Sequence[Strip], job: JobMaker
    ) -> list[Result]:
        stage = Stage(self.problem, self.aids, level, self.evidence[level], self.shelf)

        def run(strip: Strip) -> Result:
            result = function(stage, job(strip))
            self.tick()
            return result

        return thread_map(run, strips, self.n_jobs)
