"""Rows that the threads of this process load in batches."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar

from skspline.fitting.clouds.cloud import Cloud, Holder, Reduction, Steps
from skspline.fitting.points.rows import BadRow, Points
from skspline.fitting.points.summary import SAMPLE_SITES, Summary
from skspline.fitting.problem import Problem
from skspline.fitting.sectors.local import LocalSummed
from skspline.fitting.sectors.summed import Summed
from skspline.fitting.solver.workers import KEPT_BYTES
from skspline.fitting.sums.cell_sums import Evidence, Sums
from skspline.fitting.sums.merging import merge
from skspline.support.arrays import Array
from skspline.support.limits import memory_limit
from skspline.support.pile import Selection
from skspline.support.progress import progress
from skspline.support.stores import FolderStore
from skspline.support.threads import slices, thread_map

BATCH_ROWS = 2**18
# Rows sorted before they are summed: enough to make each block's sums worth loading.
ROUND_ROWS = 2**22
# Results of a reduction that wait to be combined.
WAITING_RESULTS = 64

T = TypeVar("T")


class Table(NamedTuple, Generic[T]):
    """The inputs of a fit, as numbers. X ends with the covariates, and groups are codes."""

    X: T
    y: T
    weight: T | None = None
    groups: T | None = None
    n_covariates: int = 0


LocalTable = Table[Array] | Table[Selection]


def _load(table: LocalTable, rows: slice) -> Points:
    X, y, weight, groups = (None if column is None else column[rows] for column in table[:4])
    assert X is not None and y is not None
    if not (count := table.n_covariates):
        return Points.of(X, y, weight, groups)
    return Points.of(X[:, :-count], y, weight, groups, X[:, -count:])


@dataclass(frozen=True)
class Batches(Holder):
    """Batches that threads load when they need them. ``place`` says where, in a message."""

    loaders: Sequence[Callable[[], Points]]
    n_jobs: int | None = 1
    verbose: int = 0
    place: str = ""
    store: FolderStore | None = None
    kept_bytes: ClassVar[int] = KEPT_BYTES

    @property
    def held_bytes(self) -> float:
        """Coefficients are read fastest in memory, and are mostly small beside rows held there."""
        return memory_limit() / 8

    @classmethod
    def of_table(
        cls, table: LocalTable, n_jobs: int | None = 1, verbose: int = 0, place: str = ""
    ) -> Self:
        """Arrays of any real type and layout, converted one batch at a time."""
        rows = slices(len(table.X), BATCH_ROWS) or [slice(0)]
        return cls([partial(_load, table, part) for part in rows], n_jobs, verbose, place)

    def summarise(self, steps: Steps, sample: bool) -> Summary:
        def summarise(share: float, number: int) -> Summary:
            points = self.loaders[number]()
            try:  # rows of weight zero are checked too, as they come
                return Summary.of(steps(points) if steps.steps else points, share)
            except BadRow as error:
                row = number * BATCH_ROWS + error.row
                raise ValueError(f"{error.problem}, in row {row}{self.place}.") from None

        # Most sites can be passed over at once, unless it turns out that they repeat.
        share = sample * 1.5 * SAMPLE_SITES / (BATCH_ROWS * max(len(self.loaders) - 1, 0.5))
        while True:
            parts = thread_map(partial(summarise, share), range(len(self.loaders)), self.n_jobs)
            summary = Summary.combined(parts, sample)
            if summary.sample is None or share >= 1 or summary.sample_share < share:
                return summary
            share *= 16

    def _map(
        self, function: Callable[[Points], T], batches: slice, tick: Callable[[], object]
    ) -> list[T]:
        def apply(load: Callable[[], Points]) -> T:
            result = function(load())
            tick()
            return result

        return thread_map(apply, self.loaders[batches], self.n_jobs)

    def reduce(self, steps: Steps, reduction: Reduction[T]) -> T:
        results: list[T] = []
        with progress(self.verbose, reduction.name, len(self.loaders)) as tick:
            for group in slices(len(self.loaders), WAITING_RESULTS):
                results += self._map(lambda points: reduction.of(steps(points)), group, tick)
                results = results if len(results) == 1 else [reduction.combine(results)]
        return results[0]

    def evidence(self, steps: Steps, problem: Problem) -> Evidence:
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
                fresh = problem.evidence(self._map(steps, group, tick), self.n_jobs, spare)
                held, done = [merge([*held, fresh], self.n_jobs, reuse=True)], group.stop
                spare = None if held[0] is fresh else fresh.rows
        return held[0]

    def _sums(self, steps: Steps, problem: Problem) -> AbstractContextManager[Sums]:
        return nullcontext(self.evidence(steps, problem))

    @contextmanager
    def summed(
        self, steps: Steps, problem: Problem, size: int, beside: Sequence[Reduction[Array]]
    ) -> Iterator[Summed]:
        results = [self.reduce(steps, reduction) for reduction in beside]
        with self._sums(steps, problem) as sums:
            settings = self.n_jobs, self.verbose, self.held_bytes, self.store
            yield LocalSummed(problem, results, *settings, sums, self.kept_bytes)


def cloud_of(points: Points, n_jobs: int | None) -> Cloud:
    """Rows that are at hand, with a column for each output."""
    return Cloud.of(Batches([lambda: points], n_jobs), points.y.shape[1:])


def in_this_process(cloud: Cloud, n_jobs: int | None) -> Cloud:
    """The cloud on the rows of its summary if those are all, which spares reading it again."""
    points = cloud.summary.points
    if points is None:
        return cloud
    return replace(cloud, holder=Batches([lambda: points], n_jobs), steps=Steps())
