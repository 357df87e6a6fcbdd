"""What a fit keeps in order to say how far it can be trusted."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Self

import numpy as np

from skspline.domains.footprint import Footprint
from skspline.domains.land import Land, as_land
from skspline.domains.shapes import Domain
from skspline.fitting.clouds.batches import cloud_of
from skspline.fitting.clouds.cloud import Cloud, Reduction
from skspline.fitting.points.rows import Points, column_ranges, site_hash
from skspline.fitting.problem import Adaptation, Problem
from skspline.fitting.sectors.mosaic import Mosaic
from skspline.fitting.solver.local_method import LIGHT_SMOOTHING
from skspline.fitting.solver.occupancy import Occupancy
from skspline.fitting.uncertainty import calibration
from skspline.fitting.uncertainty.held_out import draw, hold_out
from skspline.fitting.uncertainty.leverage import leverage, of_one_output
from skspline.fitting.uncertainty.maps import Deviations, ErrorMap
from skspline.fitting.uncertainty.noise import Pixels
from skspline.fitting.uncertainty.simulation import simulate
from skspline.splines.nesting import part_of, prefixed
from skspline.splines.tensor_product.grid import Grid
from skspline.support.arrays import Array, State
from skspline.support.threads import single_blas_thread

if TYPE_CHECKING:
    from shapely import Geometry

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
        sites: Points | Callable[[], Points],
        errors: ErrorMap | Callable[[int | None], ErrorMap],
        cells: Footprint | None = None,
    ) -> None:
        self.problem, self._sites, self._errors, self.cells = problem, sites, errors, cells

    @property
    def sites(self) -> Points:
        return self._sites if isinstance(self._sites, Points) else self._sites()

    @property
    def domain(self) -> Domain | None:
        """The first stage's, without its faults; None where that fills the grid."""
        domain = self.problem.domain
        return domain.domain if isinstance(domain, Land) else domain

    @classmethod
    def of(
        cls, cloud: Cloud, solution: Mosaic, footprint: Footprint, dispersion: float | None = None
    ) -> Self:
        """A small cloud is kept, and nothing is computed yet. A large one is read now.

        With a ``dispersion``, the known variance of a value of weight 1, nothing is held out.
        """
        fitted, occupancy = solution.problem, solution.occupancy
        drawn = draw(cloud) if dispersion is None or cloud.summary.points else cloud.summary.rows
        weight = float(occupancy.weights.sum())
        if fitted.weighting != "uniform":
            weight = cloud.reduce(Reduction("add weights", _weight, sum))
        plain, problem = _plain(fitted), _modelled(fitted, occupancy, weight)
        if plain.smoothing == problem.smoothing and plain.weighting == problem.weighting:
            plain = problem
        if cloud.summary.points or _lack(drawn):
            make = partial(_of_few, plain, problem, drawn, cloud.value_shape, dispersion)
            return cls(problem, drawn, make)
        sites = partial(_occupied_cells, footprint, occupancy, fitted.grid, weight)
        # The cells spare a pass, unless they are too many to hold.
        weights = cloud if solution.sectors else _weights_of(sites().weighted(), cloud.n_jobs)
        errors = _error_map(plain, problem, cloud, drawn, weights, dispersion)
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


def _occupied_cells(
    footprint: Footprint, occupancy: Occupancy, grid: Grid, weight: float
) -> Points:
    X = footprint.sites()
    shares = occupancy.shared_weights(grid, X) * (weight / occupancy.weights.sum())
    return Points.of(X, np.zeros(len(X)), shares)


def _weights_of(sites: Points, n_jobs: int | None) -> Cloud:
    return cloud_of(Points.of(sites.X, np.zeros(sites.size), sites.weight), n_jobs)


def _weight(points: Points) -> float:
    return float(points.counts.sum())


def _to_bytes(lines: Sequence["Geometry"]) -> Array:
    if not lines:
        return np.empty(0, np.uint8)
    import shapely

    return np.frombuffer(shapely.GeometryCollection(list(lines)).wkb, np.uint8)


def _from_bytes(data: Array) -> list["Geometry"]:
    if not len(data):
        return []
    import shapely

    return list(shapely.get_parts(shapely.from_wkb(data.tobytes())))


def _plain(fitted: Problem) -> Problem:
    """Without what must not change the errors, or would only make them slow."""
    return replace(fitted, tile_size=None, halo=None, limits=None, adaptation=Adaptation())


def _modelled(fitted: Problem, occupancy: Occupancy, weight: float) -> Problem:
    """The fit as a Gaussian model: every point counts by its weight, and there is a prior.

    ``weight`` is that of all points.
    """
    smoothing = fitted.smoothing
    if fitted.weighting != "uniform":  # which gave each full cell weight 1
        smoothing = max(smoothing, LIGHT_SMOOTHING) * weight / max(occupancy.cells.sum(), 1)
    smoothing = smoothing or LIGHT_SMOOTHING * occupancy.typical_weight
    return replace(_plain(fitted), smoothing=smoothing, weighting="uniform")


def _lack(points: Points) -> str | None:
    """Why nothing can be held out, if that is so."""
    if (count := len(np.unique(site_hash(points.X)))) < LEAST_SITES:
        return (
            f"Standard errors need at least {LEAST_SITES} distinct sites; there are {count}. "
            "Refit with more points."
        )
    if points.groups is not None and not np.ptp(points.groups):
        return "Standard errors need at least 2 groups. Refit without groups."
    return None


def _of_few(
    fitted: Problem,
    problem: Problem,
    points: Points,
    value_shape: tuple[int, ...],
    dispersion: float | None,
    n_jobs: int | None,
) -> ErrorMap:
    if dispersion is None and (lack := _lack(points)):
        raise ValueError(lack)
    cloud = replace(cloud_of(points, n_jobs), value_shape=value_shape)
    weights = _weights_of(points.merged(), n_jobs)
    return _error_map(fitted, problem, cloud, points, weights, dispersion)


def _error_map(
    fitted: Problem,
    problem: Problem,
    cloud: Cloud,
    drawn: Points,
    weights: Cloud,
    dispersion: float | None,
) -> ErrorMap:
    """The model's variance for ``weights``, scaled by how folds of the cloud miss those drawn."""
    grid, distinct = problem.grid, drawn.merged().X
    pixels = Pixels.over(column_ranges(distinct, "X").T, grid.step, len(distinct))
    if dispersion is None:
        found = calibration.from_held_out(pixels, drawn, hold_out(fitted, problem, cloud, drawn))
    else:
        found = calibration.from_dispersion(pixels, drawn, dispersion)
    numbers = {
        "growth": found.growth.logs,
        "power": np.zeros(1),
        "weight": np.array(found.weight),
        # Where the noise is known to be the same everywhere, a gap hides none that is greater.
        "usual_noise": found.noise[pixels.numbers(distinct)].mean(axis=0) * (dispersion is None),
        "tails": found.tails,
        "most": MOST_ERROR * 2 * problem.amplitude,
        "reach": 2 * np.ptp(grid.bounds, axis=1) / len(distinct) ** (1 / grid.ndim),
    }
    log_noise = pixels.spline(np.log(np.maximum(found.noise, 1e-100)))
    with weights.of_outputs([0]).summed(of_one_output(problem)) as summed:
        return ErrorMap(leverage(summed), log_noise, numbers, cloud.value_shape)
