"""A cloud of points, seen only through passes over its batches."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from copy import copy
from dataclasses import replace
from typing import Any, Self

from skspline.fitting.points.groups import group_codes
from skspline.fitting.points.passes import Batches, Reduction, Reweight
from skspline.fitting.points.rows import BadRow, Points, Summary
from skspline.fitting.problem import Problem
from skspline.fitting.solver.levels import Pyramid
from skspline.fitting.solver.solution import Solution
from skspline.fitting.solver.workers import KEPT_BYTES, Threads
from skspline.fitting.sums.cell_sums import Sums
from skspline.support.arrays import Array
from skspline.support.progress import progress


class Cloud(ABC):
    """Checked points. Rows of weight zero are left out of every pass."""

    summary: Summary
    value_shape: tuple[int, ...]
    n_jobs: int | None
    verbose: int
    # Applied to every batch: robust fits change the weights with it.
    reweight: Reweight = staticmethod(Points.weighted)

    @property
    def points(self) -> Points | None:
        """All the rows, if this process holds them."""
        few = self.summary.points
        return None if few is None else self.reweight(few)

    def reweighted(self, reweight: Reweight) -> Self:
        other = copy(self)
        other.reweight = reweight
        return other

    def with_ranges(self, **ranges: Any) -> Self:
        """The same cloud, with another ``x_range`` or ``y_range`` in its summary."""
        other = copy(self)
        other.summary = replace(self.summary, **ranges)
        return other

    def for_last_solve(self) -> Self:
        """The cloud for a solve after which it is not used, and which may so use it up."""
        return self

    def close(self) -> None:  # noqa: B027
        """Give back what the cloud holds outside this process."""

    @abstractmethod
    def reduce(self, reduction: Reduction) -> Any:
        """Make one pass."""

    @abstractmethod
    def solve(
        self, problem: Problem, anisotropic: bool, beside: Reduction | None = None
    ) -> tuple[Solution, Any]:
        """Solve in one pass, which also yields the result of ``beside``."""


class LocalCloud(Cloud):
    """A cloud that threads of this process work on."""

    kept_bytes = KEPT_BYTES

    def __init__(self, batches: Batches, value_shape: tuple[int, ...], sample: bool) -> None:
        self.batches, self.value_shape = batches, value_shape
        self.n_jobs, self.verbose = batches.n_jobs, batches.verbose
        try:
            self.summary = batches.summarise(sample)
        except BadRow as error:
            raise error.located() from None

    def reduce(self, reduction: Reduction) -> Any:
        return self.batches.reduce(reduction, self.reweight)

    def solve(
        self, problem: Problem, anisotropic: bool, beside: Reduction | None = None
    ) -> tuple[Solution, Any]:
        result = beside and self.reduce(beside)
        with self._evidence(problem) as evidence:
            pyramid = Pyramid.of(problem, evidence, self.n_jobs)
            with progress(self.verbose, "solve tiles", None) as tick:
                workers = Threads(
                    problem, pyramid.plan.aids, pyramid.evidence, self.n_jobs, tick, self.kept_bytes
                )
                solution = pyramid.plan.fit(problem, workers, anisotropic, self.n_jobs)
        return solution, result

    def _evidence(self, problem: Problem) -> AbstractContextManager[Sums]:
        return nullcontext(self.batches.evidence(problem, self.reweight))


class ArrayCloud(LocalCloud):
    """A cloud in memory. ``groups`` are labels of any kind, one a row."""

    def __init__(
        self,
        X: Array,
        y: Array,
        weight: Array | None,
        *,
        groups: Any = None,
        sample: bool = False,
        n_jobs: int | None = 1,
        verbose: int = 0,
    ) -> None:
        codes = None if groups is None else group_codes(groups)
        if codes is not None and len(codes) != len(X):
            raise ValueError(f"groups has {len(codes)} labels, but X has {len(X)} rows.")
        self.arrays = X, y, weight, codes
        batches = Batches.of_arrays(X, y, weight, n_jobs, verbose, groups=codes)
        super().__init__(batches, y.shape[1:], sample)

    @property
    def points(self) -> Points:
        return self.reweight(Points.of(*self.arrays))
