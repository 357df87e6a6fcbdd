"""A cloud that stays in a scratch file, as its evidence does."""

from contextlib import AbstractContextManager, closing
from copy import copy
from math import prod
from typing import Self

from skspline.fitting.points.cloud import LocalCloud
from skspline.fitting.points.passes import BATCH_ROWS, Batches
from skspline.fitting.problem import Problem
from skspline.fitting.sums.cell_sums import Sums
from skspline.fitting.sums.filed import FiledEvidence, Round
from skspline.fitting.sums.merging import merge
from skspline.support.pile import Selection
from skspline.support.progress import progress
from skspline.support.threads import slices, thread_count, thread_map

# Sums that are small beside the libraries' own memory are not worth a file.
HELD_SUMS_BYTES = 2**26
# Batches that one thread sorts and writes at a time. More would spare little reading.
ROUND_BATCHES = 2
# Each thread holds a round, and a few keep a disk busy.
MOST_WRITERS = 4


class FileCloud(LocalCloud):
    """Columns of one pile that is on disk. Memory does not grow with the number of points."""

    # Dense surveys need two or three cycles, which do not repay the memory for more.
    kept_bytes = 2**27

    def __init__(
        self,
        X: Selection,
        y: Selection,
        weight: Selection | None,
        *,
        sample: bool,
        n_jobs: int | None,
        verbose: int,
    ) -> None:
        self._pile, self._is_last_solve = X.pile, False
        super().__init__(Batches.of_arrays(X, y, weight, n_jobs, verbose), y.shape[1:], sample)

    def for_last_solve(self) -> Self:
        other = copy(self)
        other._is_last_solve = True
        return other

    def _evidence(self, problem: Problem) -> AbstractContextManager[Sums]:
        layout, scratch, loaders = problem.layout(0), self._pile.scratch, self.batches.loaders
        is_small = 8 * prod(layout.cells) * layout.n_sums <= HELD_SUMS_BYTES
        # Thinning compares all the points of a cell, so its rounds do not add up.
        if scratch is None or is_small or layout.thinned:
            return super()._evidence(problem)

        def write(batches: slice) -> Round:
            fresh = problem.evidence([self.reweight(load()) for load in loaders[batches]])
            if self._is_last_solve:  # the sorted rows then take the place of the points
                self._pile.give_up(slice(batches.start * BATCH_ROWS, batches.stop * BATCH_ROWS))
            tick()
            return Round.written(scratch, merge([fresh]))

        groups = slices(len(loaders), ROUND_BATCHES)
        with progress(self.verbose, "sum cells", len(groups)) as tick:
            rounds = thread_map(write, groups, min(thread_count(self.n_jobs), MOST_WRITERS))
        return closing(FiledEvidence(layout, rounds))
