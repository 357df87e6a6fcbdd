"""Passes over the batches of points that one process can load."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any, NamedTuple, Self

from skspline.fitting.points.rows import SAMPLE_SITES, BadRow, Points, Summary
from skspline.fitting.problem import Problem
from skspline.fitting.sums.cell_sums import Evidence
from skspline.fitting.sums.merging import merge
from skspline.support.arrays import Array
from skspline.support.pile import Selection
from skspline.support.progress import progress
from skspline.support.threads import slices, thread_map

BATCH_ROWS = 2**18
# Rows sorted before they are summed: enough to make each block's sums worth loading.
ROUND_ROWS = 2**22

Column = Array | Selection
Reweight = Callable[[Points], Points]


class Reduction(NamedTuple):
    """One pass: a result for each batch, and how any number of results become one."""

    name: str
    of: Callable[[Points], Any]
    combine: Callable[[Sequence[Any]], Any]


def _load(columns: Sequence[Column | None], rows: slice) -> Points:
    return Points.of(*(None if column is None else column[rows] for column in columns))


@dataclass(frozen=True)
class Batches:
    """Batches that threads load when they need them."""

    loaders: Sequence[Callable[[], Points]]
    n_jobs: int | None = 1
    verbose: int = 0

    @classmethod
    def of_arrays(
        cls,
        X: Column,
        y: Column,
        weight: Column | None,
        *settings: Any,
        groups: Array | None = None,
    ) -> Self:
        """Arrays of any real type and layout, converted one batch at a time."""
        rows = slices(len(X), BATCH_ROWS) or [slice(0)]
        return cls([partial(_load, (X, y, weight, groups), part) for part in rows], *settings)

    def summarise(self, sample: bool) -> Summary:
        """Check every row; a ``BadRow`` counts rows from the first batch."""

        def summarise(share: float, number: int) -> Summary:
            try:
                return Summary.of(self.loaders[number](), share)
            except BadRow as error:
                raise BadRow(error.problem, number * BATCH_ROWS + error.row) from None

        # Most sites can be passed over at once, unless it turns out that they repeat.
        share = sample * 1.5 * SAMPLE_SITES / (BATCH_ROWS * max(len(self.loaders) - 1, 0.5))
        while True:
            parts = thread_map(partial(summarise, share), range(len(self.loaders)), self.n_jobs)
            summary = Summary.combined(parts, sample)
            if summary.sample is None or share >= 1 or summary.sample_share < share:
                return summary
            share *= 16

    def _map(self, function: Any, reweight: Reweight, batches: slice, tick: Any) -> list[Any]:
        def apply(load: Callable[[], Points]) -> Any:
            result = function(reweight(load()))
            tick()
            return result

        return thread_map(apply, self.loaders[batches], self.n_jobs)

    def reduce(self, reduction: Reduction, reweight: Reweight) -> Any:
        results: list[Any] = []
        with progress(self.verbose, reduction.name, len(self.loaders)) as tick:
            for group in slices(len(self.loaders), 64):
                results += self._map(reduction.of, reweight, group, tick)
                results = results if len(results) == 1 else [reduction.combine(results)]
        return results[0]

    def evidence(self, problem: Problem, reweight: Reweight) -> Evidence:
        layout, count = problem.layout(0), len(self.loaders)
        # Where few blocks will be summed, merging by rounds would only copy the rows again.
        width = layout.ndim + layout.n_outputs
        at_once = count * BATCH_ROWS * width < prod(layout.cells) * layout.n_sums
        held: list[Evidence] = []
        done, spare = 0, None
        with progress(self.verbose, "sum cells", count) as tick:
            while done < count:
                rows = max(ROUND_ROWS, len(held[0].rows) if held else 0)
                group = slice(done, count if at_once else done + rows // BATCH_ROWS)
                points = self._map(lambda batch: batch, reweight, group, tick)
                fresh = problem.evidence(points, self.n_jobs, spare)
                del points
                held, done = [merge([*held, fresh], self.n_jobs, reuse=True)], group.stop
                spare = None if held[0] is fresh else fresh.rows
        return held[0]
