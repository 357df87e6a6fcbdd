"""The solution of a whole problem, as those of its sectors. A small one has a single sector."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Self, TypeAlias, TypeVar

import numpy as np

from skspline.domains.footprint import Footprint
from skspline.fitting.problem import Problem
from skspline.fitting.solver.occupancy import Occupancy
from skspline.fitting.solver.solution import Solution
from skspline.splines.nesting import part_of
from skspline.splines.tensor_product.grid import Grid
from skspline.splines.tensor_product.sector import Sector
from skspline.splines.tensor_product.spline import MARGIN, TensorSpline
from skspline.support.arrays import Array, State
from skspline.support.caching import cached_unlocked
from skspline.support.stores import Fetch, Store

T = TypeVar("T")
Change: TypeAlias = Callable[[Solution], Solution]


class Tally(NamedTuple):
    """What a `Solution` says of its solve."""

    n_fallbacks: int
    shortfall: float
    n_empty_parts: int
    pressed: bool
    products: Array

    @classmethod
    def of(cls, state: State) -> Self:
        n_fallbacks, shortfall, n_empty_parts, pressed = state["numbers"].tolist()
        return cls(
            int(n_fallbacks), shortfall, int(n_empty_parts), bool(pressed), state["products"]
        )

    @classmethod
    def combined(cls, parts: Sequence[Self]) -> Self:
        fallbacks, shortfalls, empty, pressed, products = zip(*parts, strict=True)
        return cls(sum(fallbacks), max(shortfalls), max(empty), any(pressed), np.sum(products, 0))


class Piece(NamedTuple):
    """A sector's solution, and which of its cells hold data. Each is made when it is called for."""

    solution: Callable[[], Solution]
    occupancy: Callable[[], Occupancy]

    @classmethod
    def stored(cls, fetch: Fetch, problem: Problem, sector: Sector | None) -> Self:
        return cls(
            lambda: Solution.from_state(fetch(), problem, sector),
            lambda: Occupancy.from_state(part_of("occupancy", fetch())).within(sector),
        )


class Pieces(ABC):
    """The pieces of a solution, wherever they are. A spline of several is laid out in ``store``."""

    sectors: Sequence[Sector]  # if there are several
    store: Store

    @abstractmethod
    def each(self, read: Callable[[Piece], T]) -> Iterator[T]:
        """Read each in its turn. The function may be sent to a worker."""

    def spline(
        self, make: Callable[[Piece], TensorSpline], value_shape: tuple[int, ...], is_result: bool
    ) -> TensorSpline:
        parts = self.each(make)
        return TensorSpline.joined(parts, self.store) if self.sectors else next(parts)


@dataclass
class LocalPieces(Pieces):
    pieces: Sequence[Piece]
    sectors: Sequence[Sector] = ()
    store: Store = field(default_factory=Store)

    def each(self, read: Callable[[Piece], T]) -> Iterator[T]:
        return map(read, self.pieces)


@dataclass(frozen=True)
class Mosaic:
    """No more than one sector is in memory at a time, unless the store is."""

    problem: Problem
    pieces: Pieces
    tally: Tally
    changes: tuple[Change, ...] = ()
    is_result: bool = False  # whether its spline is the model's, and no step on the way there

    @classmethod
    def of(cls, solution: Solution) -> Self:
        numbers = solution.n_fallbacks, solution.shortfall, solution.n_empty_parts, solution.pressed
        piece = Piece(lambda: solution, lambda: solution.occupancy)
        return cls(solution.problem, LocalPieces([piece]), Tally(*numbers, solution.products))

    @property
    def sectors(self) -> Sequence[Sector]:
        return self.pieces.sectors

    def map(self, change: Change, problem: Problem | None = None) -> Self:
        """With a change that is made to each sector when that is read."""
        return replace(self, changes=(*self.changes, change), problem=problem or self.problem)

    def recombined(self, matrix: Array, problem: Problem) -> Self:
        return self.map(partial(Solution.recombined, matrix=matrix, problem=problem), problem)

    def of_outputs(self, outputs: Sequence[int]) -> Self:
        change = partial(Solution.of_outputs, outputs=outputs)
        return self.map(change, self.problem.of_outputs(outputs))

    def spline(
        self, value_shape: tuple[int, ...], n_jobs: int | None = 1, margin: float = MARGIN
    ) -> TensorSpline:
        make = partial(_spline, self.changes, value_shape, 1 if self.sectors else n_jobs, margin)
        return self.pieces.spline(make, value_shape, self.is_result)

    @cached_unlocked
    def occupancy(self) -> Occupancy:
        return Occupancy.combined(list(self.pieces.each(_occupancy)))

    def footprint(self) -> Footprint:
        parts = list(self.pieces.each(partial(_footprint, self.problem.grid)))
        corners, bits = np.vstack([p.corners for p in parts]), np.vstack([p.bits for p in parts])
        return replace(parts[0], corners=corners, bits=bits)


def _spline(
    changes: Sequence[Change],
    value_shape: tuple[int, ...],
    n_jobs: int | None,
    margin: float,
    piece: Piece,
) -> TensorSpline:
    solution = piece.solution()
    for change in changes:
        solution = change(solution)
    return solution.spline(value_shape, n_jobs, margin)


def _occupancy(piece: Piece) -> Occupancy:
    return piece.occupancy()


def _footprint(grid: Grid, piece: Piece) -> Footprint:
    return piece.occupancy().footprint(grid)
