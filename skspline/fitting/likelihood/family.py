"""What a loss says of one point, once it is scaled to the data."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from skspline.fitting.clouds.cloud import Cloud
from skspline.fitting.gaps import Corridor
from skspline.fitting.measurements import Measurement
from skspline.fitting.predictor import Predictor
from skspline.support.arrays import Array

# From values and their linear predictor, working responses and weights.
Linearisation: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]


class Fitted(NamedTuple):
    """Some rows, and what the fit and a fit without them make of them, on the link's scale."""

    y: Array
    weight: Array
    within: Array
    held_out: Array


@dataclass(frozen=True)
class Family(ABC):
    """A convex loss of the linear predictor, with a curvature of about 1 at a typical point.

    So a smoothing means much the same as it does for least squares, in any unit of y.
    """

    start: float  # the best constant
    unit: float  # a change of the linear predictor over which the curvature changes

    @abstractmethod
    def pull(self, y: Array, linear: Array) -> Array:
        """The slope of the loss downhill."""

    @abstractmethod
    def newton(self, y: Array, linear: Array) -> tuple[Array, Array]:
        """The working response and weight of a step, whose product with the step is the pull."""

    def scoring(self, y: Array, linear: Array) -> tuple[Array, Array]:
        """The same for a last, small step, with weights that are the information in the points."""
        return self.newton(y, linear)

    def for_search(self, y: Array, weight: Array, linear: Array) -> Linearisation:
        """Responses whose variance is one over their weight, given the fit at some rows."""
        return self.scoring

    @abstractmethod
    def deviance(self, y: Array, weight: Array, linear: Array) -> float:
        """The mean, by which held-out predictions are compared."""

    @abstractmethod
    def mean(self, linear: Array) -> Array:
        """The inverse of the link."""

    def shift(self, cloud: Cloud, predictor: Predictor, fitted: Fitted) -> float:
        """What is added to the minimum, to undo a bias of the whole."""
        return 0.0

    @abstractmethod
    def dispersion(self, fitted: Fitted) -> float:
        """The variance of a working response of weight 1."""

    def measurement(self, fitted: Fitted) -> Measurement | None:
        """How a new measurement scatters about the mean, if the loss tells."""
        return None

    @abstractmethod
    def corridor(self, fitted_range: Array, value_range: Array) -> Corridor:
        """What the spline may do in gaps, from its range at some rows and that of the values."""

    def clearance(self, cloud: Cloud) -> Callable[[Predictor], float] | None:
        """See `Working`."""
        return None

    def stages(self) -> "list[Family]":
        """Losses that are minimised in turn, each from the minimum of the one before."""
        return [self]
