"""The solution of a whole problem, as those of its sectors. A small one has a single sector."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import NamedTuple, Self

import numpy as np

from skspline.domains.footprint import Footprint
from skspline.fitting.problem import Problem
from skspline.fitting.solver.occupancy import Occupancy
from skspline.fitting.solver.solution import Solution
from skspline.splines.nesting import part_of
from skspline.splines.tensor_product.sector import Sector
from skspline.splines.tensor_product.spline import MARGIN, TensorSpline
from skspline.support.arrays import Array, State
from skspline.support.stores import Fetch, Store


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


@dataclass(frozen=True)
class Mosaic:
    """No more than one sector is in memory at a time, unless the store is."""

    problem: Problem
    pieces: Sequence[Piece]
    tally: Tally
    sectors: Sequence[Sector] = ()  # if there are several
    store: Store = field(default_factory=Store)
    changes: tuple[Callable[[Solution], Solution], ...] = ()

    @classmethod
    def of(cls, solution: Solution) -> Self:
        numbers = solution.n_fallbacks, solution.shortfall, solution.n_empty_parts, solution.pressed
        piece = Piece(lambda: solution, lambda: solution.occupancy)
        return cls(solution.problem, [piece], Tally(*numbers, solution.products))

    def map(self, change: Callable[[Solution], Solution], problem: Problem | None = None) -> Self:
        """With a change that is made to each sector when that is read."""
        return replace(self, changes=(*self.changes, change), problem=problem or self.problem)

    def recombined(self, matrix: Array, problem: Problem) -> Self:
        return self.map(partial(Solution.recombined, matrix=matrix, problem=problem), problem)

    def of_outputs(self, outputs: Sequence[int]) -> Self:
        change = partial(Solution.of_outputs, outputs=outputs)
        return self.map(change, self.problem.of_outputs(outputs))

    def _solutions(self) -> Iterator[Solution]:
        for piece in self.pieces:
            yield reduce(lambda own, change: change(own), self.changes, piece.solution())

    def spline(
        self, value_shape: tuple[int, ...], n_jobs: int | None = 1, margin: float = MARGIN
    ) -> TensorSpline:
        splines = (own.spline(value_shape, n_jobs, margin) for own in self._solutions())
        if not self.sectors:
            return next(splines)
        return TensorSpline.joined(splines, self.sectors, self.store)

    @cached_property
    def occupancy(self) -> Occupancy:
        return Occupancy.combined([piece.occupancy() for piece in self.pieces])

    def footprint(self) -> Footprint:
        parts = [piece.occupancy().footprint(self.problem.grid) for piece in self.pieces]
        corners, bits = np.vstack([p.corners for p in parts]), np.vstack([p.bits for p in parts])
        return replace(parts[0], corners=corners, bits=bits)
