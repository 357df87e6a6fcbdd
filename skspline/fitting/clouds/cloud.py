"""A cloud of points, seen only through passes over its batches, wherever these are held."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, Self, TypeVar

import numpy as np

from skspline.fitting.points.rows import Points, Step
from skspline.fitting.points.summary import Summary
from skspline.fitting.problem import Problem
from skspline.fitting.sectors.mosaic import Mosaic
from skspline.fitting.sectors.summed import Summed, least_squares
from skspline.support.arrays import Array
from skspline.support.stores import FolderStore

T = TypeVar("T")


@dataclass(frozen=True)
class Reduction(Generic[T]):
    """One pass: a result for each batch, and how any number of results become one."""

    name: str
    of: Callable[[Points], T]
    combine: Callable[[Sequence[T]], T]

    def __sizeof__(self) -> int:
        return self.of.__sizeof__()


def together(reductions: Sequence[Reduction[Any]]) -> Reduction[list[Any]]:
    """Several reductions in one pass."""
    return Reduction("draw stand-ins", partial(_each_of, reductions), partial(_combine, reductions))


def _each_of(reductions: Sequence[Reduction[T]], points: Points) -> list[T]:
    return [reduction.of(points) for reduction in reductions]


def _combine(reductions: Sequence[Reduction[T]], results: Sequence[list[T]]) -> list[T]:
    each = zip(reductions, zip(*results, strict=True), strict=True)
    return [reduction.combine(own) for reduction, own in each]


@dataclass(frozen=True)
class Steps:
    """Steps in a row. Rows of weight zero reach none of them."""

    steps: tuple[Step, ...] = ()

    def __sizeof__(self) -> int:
        return sum(step.__sizeof__() for step in self.steps)

    def __call__(self, points: Points) -> Points:
        points = points.weighted()
        for step in self.steps:
            points = step(points)
        return points


class Holder(ABC):
    """Where rows are: in memory, in a file or on a cluster. Each method is one pass over them."""

    n_jobs: int | None
    verbose: int
    store: FolderStore | None  # the user's

    @abstractmethod
    def summarise(self, steps: Steps, sample: bool) -> Summary:
        """Check every row."""

    @abstractmethod
    def reduce(self, steps: Steps, reduction: Reduction[T]) -> T: ...

    @abstractmethod
    def summed(
        self, steps: Steps, problem: Problem, size: int, beside: Sequence[Reduction[Array]]
    ) -> AbstractContextManager[Summed]:
        """Sum about ``size`` rows into the problem's cells."""

    def for_last_pass(self) -> Self:
        """A holder that may use the rows up."""
        return self

    def close(self) -> None:  # noqa: B027
        """Give back what is held outside this process."""


@dataclass(frozen=True)
class Cloud:
    """Checked rows, after some steps. Whatever a feature does to the points is such a step."""

    holder: Holder
    summary: Summary
    value_shape: tuple[int, ...]
    steps: Steps = Steps()
    sampled: bool = True  # whether a summary of many rows has a sample of them

    @classmethod
    def of(cls, holder: Holder, value_shape: tuple[int, ...], sampled: bool = True) -> Self:
        summary = holder.summarise(Steps(), sampled)
        steps = Steps((_with_any_value,) if any(summary.gaps) else ())
        return cls(holder, summary, value_shape, steps, sampled)

    @property
    def n_jobs(self) -> int | None:
        return self.holder.n_jobs

    @property
    def n_outputs(self) -> int:
        return self.summary.y_range.shape[1]

    def map(self, step: Step) -> Self:
        """The cloud after a step, which every pass makes anew on each batch.

        The ranges are taken to stay as they were; see `with_ranges` and `surveyed`.
        """
        steps = Steps((*self.steps.steps, step))
        return replace(self, steps=steps, summary=self.summary.mapped(step))

    def with_ranges(self, **ranges: Array) -> Self:
        """The same cloud, with another ``x_range`` or ``y_range`` in its summary."""
        return replace(self, summary=replace(self.summary, **ranges))  # type: ignore[arg-type]

    def surveyed(self) -> Self:
        """The same cloud with a new summary."""
        if (points := self.summary.points) is not None:
            summary = Summary.combined([Summary.of(points, 1.0)], self.sampled)
            return replace(self, summary=summary)
        return replace(self, summary=self.holder.summarise(self.steps, self.sampled))

    def of_outputs(self, outputs: Sequence[int]) -> Self:
        """Some outputs that lack the same rows, if any, on the rows that they have."""
        summary, outputs = self.summary, list(outputs)
        if len(outputs) == self.n_outputs and not any(summary.gaps):
            return self
        has_gaps = bool(summary.gaps[outputs[0]])
        cloud = self.map(partial(_of_outputs, outputs))
        if has_gaps:  # all outputs share one domain, and by default that is their common box
            cloud = cloud.surveyed().with_ranges(x_range=summary.x_range)
        own = replace(
            cloud.summary, y_range=summary.y_range[:, outputs], gaps=(b"",) * len(outputs)
        )
        return replace(cloud, summary=own, value_shape=(len(outputs),) if outputs[1:] else ())

    def reduce(self, reduction: Reduction[T]) -> T:
        """Make one pass."""
        if (points := self.summary.points) is not None:
            return reduction.of(points)
        return self.holder.reduce(self.steps, reduction)

    def summed(
        self, problem: Problem, beside: Sequence[Reduction[Array]] = ()
    ) -> AbstractContextManager[Summed]:
        """One pass, after which the problem can be solved without the points."""
        return self.holder.summed(self.steps, problem, self.summary.size, beside)

    def solve(self, problem: Problem, anisotropic: bool = False) -> Mosaic:
        with self.summed(problem) as summed:
            return summed.solve(partial(least_squares, anisotropic))


def _with_any_value(points: Points) -> Points:
    return points.take(np.flatnonzero(~np.isnan(points.y).all(axis=1)))


def _of_outputs(outputs: list[int], points: Points) -> Points:
    points = points.changed(y=points.y[:, outputs])
    known = ~np.isnan(points.y[:, 0])
    return points if known.all() else points.take(known)
