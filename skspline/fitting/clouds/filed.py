"""Rows that stay in a scratch file, as their sums do."""

from contextlib import AbstractContextManager, closing
from dataclasses import dataclass, replace
from math import prod
from typing import ClassVar, Self

from skspline.fitting.clouds.batches import BATCH_ROWS, Batches, Table
from skspline.fitting.clouds.cloud import Steps
from skspline.fitting.problem import Problem
from skspline.fitting.sums.cell_sums import Sums
from skspline.fitting.sums.filed import FiledEvidence, Round
from skspline.fitting.sums.merging import merge
from skspline.support.pile import Pile, Selection
from skspline.support.progress import progress
from skspline.support.threads import slices, thread_count, thread_map

# Sums that are small beside the libraries' own memory are not worth a file.
HELD_SUMS_BYTES = 2**26
# Batches that one thread sorts and writes at a time. More would spare little reading.
ROUND_BATCHES = 2
# Each thread holds a round, and a few keep a disk busy.
MOST_WRITERS = 4


@dataclass(frozen=True, kw_only=True)
class FiledBatches(Batches):
    """Columns of one pile. If that is on disk, memory does not grow with the number of points."""

    pile: Pile
    is_last_pass: bool = False
    # Dense surveys need two or three cycles, which do not repay the memory for more.
    kept_bytes: ClassVar[int] = 2**27

    @classmethod
    def of_pile(cls, table: Table[Selection], n_jobs: int | None, verbose: int) -> Self:
        return cls(Batches.of_table(table).loaders, n_jobs, verbose, pile=table.X.pile)

    @property
    def held_bytes(self) -> float:
        return super().held_bytes if self.pile.scratch is None else 0

    def for_last_pass(self) -> Self:
        return replace(self, is_last_pass=True)

    def _sums(self, steps: Steps, problem: Problem) -> AbstractContextManager[Sums]:
        layout, scratch = problem.layout(0), self.pile.scratch
        is_small = 8 * prod(layout.cells) * layout.n_sums <= HELD_SUMS_BYTES
        # Thinning compares all the points of a cell, so its rounds do not add up.
        if scratch is None or is_small or layout.thinned:
            return super()._sums(steps, problem)

        def write(batches: slice) -> Round:
            fresh = problem.evidence([steps(load()) for load in self.loaders[batches]])
            if self.is_last_pass:  # the sorted rows then take the place of the points
                self.pile.give_up(slice(batches.start * BATCH_ROWS, batches.stop * BATCH_ROWS))
            tick()
            return Round.written(scratch, merge([fresh]))

        groups = slices(len(self.loaders), ROUND_BATCHES)
        with progress(self.verbose, "sum cells", len(groups)) as tick:
            rounds = thread_map(write, groups, min(thread_count(self.n_jobs), MOST_WRITERS))
        return closing(FiledEvidence(layout, rounds))
