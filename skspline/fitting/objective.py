"""What a fit minimises: a loss at the points, and a penalty on a domain, within any bounds."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple

from skspline.domains.shapes import Domain
from skspline.fitting.clouds.cloud import Cloud, Reduction
from skspline.fitting.gaps import Corridor
from skspline.fitting.measurements import Measurement
from skspline.fitting.options import Choice, Options
from skspline.fitting.points.summary import Summary
from skspline.fitting.predictor import Predictor
from skspline.fitting.problem import Problem
from skspline.fitting.sectors.mosaic import Mosaic
from skspline.fitting.sectors.summed import least_squares
from skspline.fitting.trend import Trend
from skspline.fitting.tuning.choose import choose
from skspline.fitting.tuning.outliers import Threshold
from skspline.splines.base import Spline
from skspline.splines.links import Rising
from skspline.support.arrays import Array


class Working(NamedTuple):
    """The least-squares problem that has the same minimum as a loss."""

    cloud: Cloud  # with the working weights and responses
    choice: Choice
    threshold: Threshold | None = None  # beyond which a point is an outlier, if any is
    slopes: Array | None = None  # (1, n_covariates): rough ones, which the responses are less
    iteration: "Iteration | None" = None  # if there is one, the cloud is still the data's own
    positions: Cloud | None = None  # the same rows, if they are cheaper to read there
    dispersion: float | None = None  # the variance of a response of weight 1, if it is known
    measurement: Measurement | None = None
    corridor: Corridor | None = None  # if not that around the responses
    # For an envelope: what to add to a spline, with these slopes, so that no point crosses it.
    clearance: Callable[[Predictor], float] | None = None


class Iteration(ABC):
    """What is left of a loss whose working weights depend on the domain and the cells."""

    @abstractmethod
    def finish(self, objective: "Objective", choice: Choice) -> Working: ...


class Solved(NamedTuple):
    """The minimum of a least-squares problem."""

    cloud: Cloud  # with the values that the spline fits: less any trend
    solution: Mosaic
    results: list[Array]  # of the reductions that were made in the same pass
    trend: Trend | None = None

    def of_output(self, output: int) -> "Solved":
        if self.cloud.n_outputs == 1:
            return self
        cloud, solution = self.cloud.of_outputs([output]), self.solution.of_outputs([output])
        return Solved(cloud, solution, self.results, self.trend and self.trend.of_output(output))


class Loss(ABC):
    """What a miss costs. Each module of `losses` has one, as ``LOSS``."""

    # Whether the working weights and responses are the data's own, so that outputs can share them.
    is_quadratic: ClassVar[bool] = False
    # Whether it finds the slopes itself. Otherwise it gets the values less a rough trend.
    fits_covariates: ClassVar[bool] = False
    link: ClassVar[Rising | None] = None

    def admitted(self, options: Options, summary: Summary) -> Options:
        """One output's options on the link's scale. Refuse what does not suit the loss."""
        return options

    @abstractmethod
    def settle(self, objective: "Objective", cloud: Cloud) -> Working:
        """For one output, by the objective's ``choose`` and ``fit`` and the cloud's ``map``."""


@dataclass(frozen=True)
class Objective:
    """``land`` is the domain with its faults, or None for the box around the points."""

    loss: Loss
    options: Options
    land: Domain | None
    covariates: tuple[str, ...] = ()  # what messages call the linear terms
    effort: float = 1.0  # the share of a full search that its parameters are worth

    def settle(self, cloud: Cloud) -> Working:
        return self.loss.settle(self, cloud)

    def rough(self, effort: float) -> "Objective":
        """For parameters that only serve to find something else."""
        options = replace(self.options, anisotropy=False, adaptive=False, adaptation=None)
        return replace(self, options=options, effort=self.effort * effort)

    def choose(self, cloud: Cloud, *, estimate: bool = False) -> Choice:
        """The parameters for least squares; see `tuning.choose`."""
        options = self.options
        if self.covariates and options.adaptive is None:  # which would cost them a further pass
            options = replace(options, adaptive=False)
        return choose(cloud, options, self.land, effort=self.effort, estimate=estimate)

    def problem(self, cloud: Cloud, choice: Choice) -> Problem:
        return self.options.problem(choice, cloud.summary, cloud.summary.bounds, self.land)

    def solve(self, cloud: Cloud, choice: Choice, beside: Sequence[Reduction[Array]]) -> Solved:
        """Least squares in one pass, without the linear terms; see `covariates` for those."""
        problem = self.problem(cloud, choice)
        with cloud.summed(problem, beside) as summed:
            solution = summed.solve(partial(least_squares, choice.anisotropy))
            return Solved(cloud, solution, summed.results)

    def fit(self, cloud: Cloud, choice: Choice) -> Spline:
        """The isotropic least-squares spline, with a column for each output."""
        return cloud.solve(self.problem(cloud, choice)).spline((cloud.n_outputs,), cloud.n_jobs)
