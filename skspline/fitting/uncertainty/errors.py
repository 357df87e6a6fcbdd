"""What a fit keeps in order to say how far it can be trusted."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from skspline.domains.footprint import Footprint
from skspline.domains.land import Land, as_land
from skspline.domains.shapes import Domain
from skspline.fitting.points.cloud import Cloud
from skspline.fitting.points.passes import Reduction
from skspline.fitting.points.rows import Points
from skspline.fitting.problem import Problem
from skspline.fitting.solver.local_method import LIGHT_SMOOTHING
from skspline.fitting.solver.occupancy import Occupancy
from skspline.fitting.uncertainty import calibration
from skspline.fitting.uncertainty.calibration import Calibration
from skspline.fitting.uncertainty.held_out import hold_out, pyramid_of
from skspline.fitting.uncertainty.leverage import leverage
from skspline.fitting.uncertainty.maps import Deviations, ErrorMap
from skspline.fitting.uncertainty.noise import Pixels
from skspline.fitting.uncertainty.simulation import simulate
from skspline.splines.base import Spline
from skspline.splines.nesting import part_of, prefixed
from skspline.splines.tensor_product.grid import Grid
from skspline.splines.tensor_product.spline import TensorSpline
from skspline.support.arrays import Array, State
from skspline.support.threads import single_blas_thread

# Fewer distinct sites, or groups, leave nothing to hold out.
LEAST_SITES = 5
# The surface's own error stays below this share of the data's range, as the surface does.
MOST_ERROR = 0.5


class Errors:
    """The errors of one first stage, in its coordinates.

    ``problem`` is the Gaussian model of the fit, and ``sites`` hold the weights. ``errors`` is the
    map, or a function of ``n_jobs`` that makes it when it is first wanted. For a large cloud the
    sites are the occupied ``cells``.
    """

    def __init__(
        self,
        problem: Problem,
        sites: Points,
        errors: ErrorMap | Callable[[int | None], ErrorMap],
        cells: Footprint | None = None,
    ) -> None:
        self.problem, self.sites, self._errors, self.cells = problem, sites, errors, cells

    @property
    def domain(self) -> Domain | None:
        """The first stage's, without its faults; None where that fills the grid."""
        domain = self.problem.domain
        return domain.domain if isinstance(domain, Land) else domain

    @classmethod
    def of_points(
        cls, fitted: Problem, occupancy: Occupancy, points: Points, value_shape: tuple[int, ...]
    ) -> Self:
        """For a cloud in memory. Nothing is computed yet."""
        points = points.take(np.arange(points.size))  # a copy, as the user's arrays may change
        plain, problem = _plain(fitted), _modelled(fitted, occupancy, points.counts.sum())
        alike = plain.smoothing == problem.smoothing and plain.weighting == problem.weighting
        make = partial(_from_folds, problem if alike else plain, problem, points, value_shape)
        return cls(problem, points, make)

    @classmethod
    def of_cloud(
        cls,
        fitted: Problem,
        occupancy: Occupancy,
        footprint: Footprint,
        cloud: Cloud,
        spline: Spline,
        cv_error: Array | None,
    ) -> Self:
        """For a large cloud, in one more pass. The occupied cells stand for the points."""
        X, total = footprint.sites(), float(occupancy.weights.sum())
        weight = total
        if fitted.weighting != "uniform":
            weight = cloud.reduce(Reduction("add weights", _weight, sum))
        problem = _modelled(fitted, occupancy, weight)
        shares = occupancy.shared_weights(fitted.grid, X) * (weight / total)
        sites = Points.of(X, np.zeros(len(X)), shares)
        variance = _variance(problem, sites.weighted(), cloud.n_jobs)
        pixels = Pixels.over(cloud.summary.bounds, fitted.grid.step, cloud.summary.size)
        sample = cloud.summary.sample
        grouped = sample is not None and sample.groups is not None
        found = calibration.from_residuals(pixels, cloud, spline, variance, cv_error, grouped)
        errors = _error_map(problem, sites.weighted(), variance, pixels, found, cloud.value_shape)
        return cls(problem, sites, errors, footprint)

    def map(self, n_jobs: int | None = 1) -> ErrorMap:
        """The standard deviation of a new measurement."""
        if not isinstance(self._errors, ErrorMap):
            with single_blas_thread():
                self._errors = self._errors(n_jobs)
        return self._errors

    def deviations(self, count: int, seed: int, n_jobs: int | None = 1) -> Deviations:
        """``count`` simulated departures from the fit, for each output."""
        errors, sites = self.map(n_jobs), self.sites.weighted().merged()
        with single_blas_thread():
            draws = simulate(self.problem, sites, count * errors.n_outputs, seed, n_jobs)
        return Deviations(errors, draws)

    def state(self, n_jobs: int | None = 1) -> State:
        """Numeric arrays from which ``from_state`` gives the same errors and simulations."""
        problem = self.problem
        lines = problem.domain.faults if isinstance(problem.domain, Land) else ()
        return {
            **self._sites_state(),
            "penalty": np.array([problem.smoothing, problem.tension]),
            "trimmed": np.array(problem.domain is not None),
            "faults": _to_bytes(lines),
            "breaklines": _to_bytes([] if problem.breaklines is None else [problem.breaklines]),
            **prefixed("grid", problem.grid.state()),
            **prefixed("map", self.map(n_jobs).state()),
        }

    def _sites_state(self) -> State:
        if self.cells is None:
            sites = self.sites.merged()
            return {"sites": sites.X, "weights": sites.counts}
        # Neighbouring cells share a weight, so their numbers in a table of weights compress well.
        weights, numbers = np.unique(self.sites.counts, return_inverse=True)
        table = {"weights": weights, "weight_numbers": numbers.astype(np.uint32)}
        return table | prefixed("cells", self.cells.state())

    @classmethod
    def from_state(cls, state: State, domain: Domain) -> Self:
        """``domain`` is the first stage's."""
        land = as_land(domain, _from_bytes(state["faults"])) if state["trimmed"] else None
        (breaklines,) = _from_bytes(state["breaklines"]) or [None]
        grid = Grid.from_state(part_of("grid", state))
        smoothing, tension = state["penalty"].tolist()
        problem = Problem(
            grid, land, np.zeros(1), np.ones(1), smoothing, tension, breaklines=breaklines
        )
        if "sites" in state:
            cells, X, weights = None, state["sites"], state["weights"]
        else:
            cells = Footprint(**part_of("cells", state))
            X, weights = cells.sites(), state["weights"][state["weight_numbers"]]
        if X.shape != (len(weights), grid.ndim):
            raise ValueError("The arrays do not describe the sites of a fit.")
        sites = Points.of(X, np.zeros(len(X)), weights)
        return cls(problem, sites, ErrorMap.from_state(part_of("map", state)), cells)


def _weight(points: Points) -> float:
    return float(points.counts.sum())


def _to_bytes(lines: Sequence[Any]) -> Array:
    if not lines:
        return np.empty(0, np.uint8)
    import shapely

    return np.frombuffer(shapely.GeometryCollection(list(lines)).wkb, np.uint8)


def _from_bytes(data: Array) -> list[Any]:
    if not len(data):
        return []
    import shapely

    return list(shapely.get_parts(shapely.from_wkb(data.tobytes())))


def _plain(fitted: Problem) -> Problem:
    """Without what must not change the errors, or would only make them slow."""
    return replace(fitted, tile_size=None, halo=None, limits=None)


def _modelled(fitted: Problem, occupancy: Occupancy, weight: float) -> Problem:
    """The fit as a Gaussian model: every point counts by its weight, and there is a prior.

    ``weight`` is that of all points.
    """
    smoothing = fitted.smoothing
    if fitted.weighting != "uniform":  # which gave each full cell weight 1
        smoothing = max(smoothing, LIGHT_SMOOTHING) * weight / max(occupancy.cells.sum(), 1)
    smoothing = smoothing or LIGHT_SMOOTHING * occupancy.typical_weight
    return replace(_plain(fitted), smoothing=smoothing, weighting="uniform")


def _variance(problem: Problem, sites: Points, n_jobs: int | None) -> TensorSpline:
    single = replace(problem, offset=np.zeros(1), amplitude=np.ones(1))
    empty = Points.of(sites.X, np.zeros(sites.size), sites.weight)
    return leverage(single, pyramid_of(single, empty, n_jobs), n_jobs)


def _from_folds(
    fitted: Problem,
    problem: Problem,
    points: Points,
    value_shape: tuple[int, ...],
    n_jobs: int | None,
) -> ErrorMap:
    sites = points.merged()
    if sites.size < LEAST_SITES:
        raise ValueError(
            f"Standard errors need at least {LEAST_SITES} distinct sites; there are {sites.size}. "
            "Refit with more points."
        )
    if points.groups is not None and not np.ptp(points.groups):
        raise ValueError("Standard errors need at least 2 groups. Refit without groups.")
    pixels = Pixels.over(
        np.column_stack([sites.X.min(0), sites.X.max(0)]), problem.grid.step, sites.size
    )
    found = calibration.from_held_out(pixels, points, hold_out(fitted, problem, points, n_jobs))
    return _error_map(problem, sites, _variance(problem, sites, n_jobs), pixels, found, value_shape)


def _error_map(
    problem: Problem,
    sites: Points,
    variance: TensorSpline,
    pixels: Pixels,
    found: Calibration,
    value_shape: tuple[int, ...],
) -> ErrorMap:
    grid = problem.grid
    numbers = {
        "factor": np.asarray(found.growth.factor),
        "power": np.asarray(found.growth.power),
        "weight": np.array(found.weight),
        "usual_noise": found.noise[pixels.numbers(sites.X)].mean(axis=0),
        "most": MOST_ERROR * 2 * problem.amplitude,
        "reach": 2 * np.ptp(grid.bounds, axis=1) / sites.size ** (1 / grid.ndim),
    }
    log_noise = pixels.spline(np.log(np.maximum(found.noise, 1e-100)))
    return ErrorMap(variance, log_noise, numbers, value_shape)
