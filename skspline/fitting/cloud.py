"""A cloud of points, seen only through passes over its batches."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from math import prod
from typing import Any, NamedTuple, Self

from skspline._arrays import Array
from skspline._progress import progress
from skspline._threads import slices, thread_map
from skspline.fitting.evidence import Evidence, merge
from skspline.fitting.levels import Pyramid, Solution
from skspline.fitting.points import SAMPLE_SITES, BadRow, Points, Summary
from skspline.fitting.problem import Problem

BATCH_ROWS = 2**18
# Rows sorted before they are summed: enough to make each block's sums worth loading.
ROUND_ROWS = 2**21


class Reduction(NamedTuple):
    """One pass: a result for each batch, and how any number of results become one."""

    name: str
    of: Callable[[Points], Any]
    combine: Callable[[Sequence[Any]], Any]


class Cloud(ABC):
    """Checked points. Rows of weight zero are left out of every pass."""

    summary: Summary
    value_shape: tuple[int, ...]
    n_jobs: int | None
    verbose: int
    # Applied to every batch: robust fits change the weights with it.
    reweight: Callable[[Points], Points] = staticmethod(Points.weighted)

    @property
    def points(self) -> Points | None:
        """All the rows, if this process holds them."""
        few = self.summary.points
        return None if few is None else self.reweight(few)

    def reweighted(self, reweight: Callable[[Points], Points]) -> Self:
        other = copy(self)
        other.reweight = reweight
        return other

    @abstractmethod
    def reduce(self, reduction: Reduction) -> Any:
        """Make one pass."""

    @abstractmethod
    def solve(
        self, problem: Problem, anisotropic: bool, beside: Reduction | None = None
    ) -> tuple[Solution, Any]:
        """Solve in one pass, which also yields the result of ``beside``."""


class LocalCloud(Cloud):
    """Batches that threads of this process load when they need them."""

    def __init__(
        self,
        batches: Sequence[Callable[[], Points]],
        value_shape: tuple[int, ...],
        *,
        sample_share: float = 0.0,
        n_jobs: int | None = 1,
        verbose: int = 0,
    ) -> None:
        self.batches, self.value_shape = batches, value_shape
        self.n_jobs, self.verbose = n_jobs, verbose
        self.summary = self._summarise(sample_share)

    def _summarise(self, sample_share: float) -> Summary:
        def summarise(number: int) -> Summary:
            try:
                return Summary.of(self.batches[number](), sample_share)
            except BadRow as error:
                row = number * BATCH_ROWS + error.row
                raise ValueError(f"{error.problem}, in row {row}.") from None

        parts = thread_map(summarise, range(len(self.batches)), self.n_jobs)
        return Summary.combined(parts, sample_share > 0)

    def _map(self, function: Callable[[Points], Any], batches: Any, tick: Any) -> list[Any]:
        def apply(load: Callable[[], Points]) -> Any:
            result = function(self.reweight(load()))
            tick()
            return result

        return thread_map(apply, batches, self.n_jobs)

    def reduce(self, reduction: Reduction) -> Any:
        results: list[Any] = []
        with progress(self.verbose, reduction.name, len(self.batches)) as tick:
            for group in slices(len(self.batches), 64):
                results += self._map(reduction.of, self.batches[group], tick)
                results = [reduction.combine(results)]
        return results[0]

    def _evidence(self, problem: Problem) -> Evidence:
        layout = problem.layout(0)
        width = layout.ndim + layout.n_outputs
        # Where few blocks will be summed, merging by rounds would only copy the rows again.
        sparse = self.summary.size * width < prod(layout.cells) * layout.n_sums
        held: list[Evidence] = []
        done = 0
        with progress(self.verbose, "sum cells", len(self.batches)) as tick:
            while done < len(self.batches):
                rows = max(ROUND_ROWS, *(len(part.rows) for part in held), 0)
                batches = self.batches[done : None if sparse else done + rows // BATCH_ROWS]
                parts = self._map(problem.evidence, batches, tick)
                held = [merge(held + parts, self.n_jobs, reuse=True)]
                done += len(batches)
                del parts
        return held[0]

    def solve(
        self, problem: Problem, anisotropic: bool, beside: Reduction | None = None
    ) -> tuple[Solution, Any]:
        pyramid = Pyramid.of(problem, self._evidence(problem))
        total = pyramid.count_solves(problem) * (1 + anisotropic)
        with progress(self.verbose, "solve tiles", total) as tick:
            solution = pyramid.solve(problem, None, self.n_jobs, tick)
            if anisotropic:
                solution = pyramid.solve(problem, solution.hierarchy, self.n_jobs, tick)
        return solution, beside and self.reduce(beside)


class ArrayCloud(LocalCloud):
    """Arrays of any real type and layout, converted one batch at a time."""

    def __init__(
        self, X: Array, y: Array, weight: Array | None, *, sample: bool = False, **options: Any
    ) -> None:
        self.arrays = X, y, weight
        batches = [partial(self._rows, *self.arrays, rows) for rows in slices(len(X), BATCH_ROWS)]
        share = 1.5 * SAMPLE_SITES / len(X) if sample else 0.0
        super().__init__(batches, y.shape[1:], sample_share=share, **options)
        drawn = self.summary.sample
        if drawn is not None and (drawn.size < SAMPLE_SITES or self.summary.n_sites * share < 1.1 * SAMPLE_SITES):
            self.summary = self._summarise(1.0)  # many repeats, or many rows without weight

    @staticmethod
    def _rows(X: Array, y: Array, weight: Array | None, rows: slice) -> Points:
        return Points.of(X[rows], y[rows], None if weight is None else weight[rows])

    @property
    def points(self) -> Points:
        return self.reweight(Points.of(*self.arrays))
