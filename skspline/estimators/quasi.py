"""What the two quasi-interpolants share: the three ways in."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skspline.domains.shapes import Box, Domain
from skspline.domains.surface import Surface
from skspline.estimators.base import SplineRegressor
from skspline.estimators.fitted import Fitted
from skspline.estimators.on_globe import periodic
from skspline.estimators.uncertainty import READ_DIRECTLY, Uncertainty
from skspline.fitting.first_stage import FirstStage
from skspline.fitting.options import Options
from skspline.fitting.points.cloud import Cloud
from skspline.globe.grids import continued
from skspline.quasi import fits, gathering, grids
from skspline.quasi.operators import Operator
from skspline.splines.base import Order, Spline, check_order
from skspline.splines.triangulated.lattice import Lattice
from skspline.support.arrays import Array, is_dask
from skspline.support.warn import warn

# Cells along each axis of a function's region, for spacing="auto".
FUNCTION_CELLS = 256
# As a share of the values' half-range: less than this from the first stage is no leak to speak of.
LEAK = 0.02


class QuasiInterpolant(SplineRegressor):
    """Local functionals of a grid, of a function, or of the first stage on scattered points."""

    _ndim_range = (2, 2)

    def _operator(self) -> Operator:
        raise NotImplementedError

    def _options(self) -> Options:
        self._operator()
        return super()._options()

    def _bounded_operator(self, limits: Array | None) -> Operator:
        return replace(self._operator(), limits=limits)

    def fit_function(
        self,
        f: Callable[[Array], Any],
        region: ArrayLike,
        *,
        derivatives: Mapping[Order, Callable[[Array], Any]] | None = None,
    ) -> Self:
        """Apply the functionals to a function.

        The cells shrink so that a whole number of them spans the region, unless ``origin`` fixes
        them; ``spacing="auto"`` gives 256 along each axis. With smoothing or a domain the
        functionals read a least-squares fit to ``f`` instead, and need no derivatives.

        Parameters
        ----------
        f : callable
            Maps points of shape (n, 2) to values of shape (n,) or (n, n_outputs). Some functionals
            call it outside the region.
        region : (xmin, xmax, ymin, ymax)
        derivatives : dict, optional
            Partial derivatives by order, such as ``{(1, 0): df_dx, (0, 1): df_dy}``, for the
            functionals that read them. Without any, the Hermite schemes take differences of the
            values at the vertices.

        Returns
        -------
        self
        """
        with self._fitting():
            bounds, options = self._begin_function_fit(region)
            callables = _callables(f, derivatives)
            if options.smoothing or self.domain is not None:
                return super().fit_function(f, region)
            function = fits.Function(callables, _lattice(bounds, options), bounds)
            spline = fits.of_function(self._bounded_operator(options.limits), function)
            surface = Surface(spline, Box(bounds), function.value_range)
            fitted = Fitted(surface, None, np.array(spline.spacing))
            self._set_fitted(self._in_any_convention(fitted))
        return self

    def _asks_for_no_fit(self, options: Options) -> bool:
        penalised = options.smoothing or (
            options.smoothing is None and (options.tension or options.anisotropy)
        )
        needs_points = self._covariates is not None or self.uncertainty not in ("auto", False)
        return not (penalised or needs_points) and options.loss == "squared" and self.domain is None

    def _has_cells_of(self, samples: grids.Samples, options: Options) -> bool:
        """Whether the spacing and origin, where given, are those that the grid itself implies."""
        operator = self._operator()
        cell = samples.step * operator.stride
        if options.spacing is not None and not np.allclose(options.spacing, cell, 1e-4, 0):
            return False
        shift = 0 if options.origin is None else (options.origin - samples.bounds[:, 0]) / cell
        return bool(np.allclose(shift, np.rint(shift), 0, grids.UNEVENNESS))

    def _fit_samples(self, samples: grids.Samples, options: Options) -> Fitted:
        if self._asks_for_no_fit(options) and samples.nodes is None:
            samples.require_even()
            if self._has_cells_of(samples, options):
                return self._read_grid(samples, options)
        return super()._fit_samples(samples, options)

    def _read_grid(self, samples: grids.Samples, options: Options) -> Fitted:
        globe = self._coordinates.globe
        if globe is None or (whole := continued(samples, globe)) is None:
            return self._in_any_convention(self._apply_to_grid(samples, options))
        fitted = self._apply_to_grid(whole[0], options)
        # Where the grid stops short of a pole, the functionals may give up a margin.
        box, region = (
            np.clip(own.T, *fitted.surface.domain.bounds.T).T for own in (whole[1], samples.bounds)
        )
        region[globe.east] = box[globe.east]
        return periodic(fitted, globe, Box(box), region)

    def _apply_to_grid(self, samples: grids.Samples, options: Options) -> Fitted:
        operator, values, footprint = self._bounded_operator(options.limits), None, None
        if is_dask(samples.values):
            from skspline.distributed.lattice import of_grid

            spline = of_grid(operator, samples)
        else:
            values, footprint = grids.survey(samples)
            spline = fits.of_grid(operator, samples, self.n_jobs)
        bounds = samples.bounds + np.outer(operator.margin * samples.step, (1, -1))
        surface, errors = Surface(spline, Box(bounds), values), Uncertainty(lack=READ_DIRECTLY)
        return Fitted(surface, footprint, np.array(spline.spacing), uncertainty=errors)

    def _fit_all_outputs(
        self, cloud: Cloud, options: Options, domain: Domain | str | None, uncertainty: bool | None
    ) -> Fitted:
        samples = gathering.grid_of(cloud) if self._asks_for_no_fit(options) else None
        if (
            samples is not None
            and min(samples.values.shape[:2]) >= self._operator().least_samples
            and self._has_cells_of(samples, options)
        ):
            return self._apply_to_grid(samples, options)
        return super()._fit_all_outputs(cloud, options, domain, uncertainty)

    def _second_stage(self, stage: FirstStage) -> Fitted:
        # A smoothed fit needs no more cells than just suffice for it. On the same cells the
        # functionals would add an error several times as large as its own.
        split = 2 if stage.choice.smoothing else 1
        operator = self._bounded_operator(stage.problem.limits)
        spline = fits.of_spline(operator, stage.spline, stage.domain, split, self.n_jobs)
        _warn_of_leaks(stage, spline)
        first = super()._second_stage(stage)
        return replace(first, surface=replace(first.surface, spline=spline))


def _warn_of_leaks(stage: FirstStage, spline: Spline) -> None:
    """Their B-splines are not split, so the functionals mix shores that are a few cells apart."""
    grid, division = stage.problem.grid, stage.problem.division
    if division is None:
        return
    cuts = division[0].cuts
    anchors = cuts.anchors.repeat(np.diff(cuts.starts), axis=0)
    shore = grid.start + (0.9 * cuts.edges[:, :2] + 0.1 * anchors) * grid.step
    if not len(shore := shore[stage.domain.contains(shore)]):
        return
    misses = abs(spline(shore) - stage.spline(shore)).reshape(len(shore), -1)
    error = 0 if stage.choice.cv_error is None else stage.choice.cv_error
    leaks = (misses > np.maximum(2 * error, LEAK * stage.problem.amplitude)).any(axis=1)
    if leaks.any():
        worst = misses.max(axis=1).argmax()
        warn(
            f"Values leak across a narrow gap in the domain, by {misses[worst].max():.3g} at "
            f"{shore[worst].tolist()}. TwoStageEBSplineRegressor keeps such shores apart; here "
            "only a smaller spacing does.",
            RuntimeWarning,
        )


def _callables(f: Any, derivatives: Any) -> dict[Order, Callable[[Array], Any]]:
    given = {} if derivatives is None else derivatives
    if not isinstance(given, Mapping) or not all(map(callable, (f, *given.values()))):
        raise TypeError(
            "f must be a function, and derivatives a dict from orders to functions, such as "
            "{(1, 0): df_dx, (0, 1): df_dy}."
        )
    return {check_order(order, 2): function for order, function in given.items()} | {(0, 0): f}


def _lattice(bounds: Array, options: Options) -> Lattice:
    extent = np.ptp(bounds, axis=1)
    grid = options.grid(
        bounds, extent / FUNCTION_CELLS if options.spacing is None else options.spacing
    )
    if options.origin is None:
        return Lattice.of(bounds[:, 0], extent / grid.cells, grid.cells)
    return Lattice.of(grid.start, grid.step, grid.cells)
