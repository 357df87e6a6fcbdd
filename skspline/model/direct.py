"""Quasi-interpolants that read a grid or a function directly, with no first stage."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from skspline.coordinates.series import Series
from skspline.domains.footprint import Footprint
from skspline.domains.shapes import Box
from skspline.fitting.clouds.cloud import Cloud
from skspline.model.chosen import Chosen
from skspline.model.model import Model
from skspline.model.seams import continued
from skspline.model.settings import Settings
from skspline.model.sheet import periodic
from skspline.model.surface import Surface
from skspline.model.uncertainty import READ_DIRECTLY, Uncertainty
from skspline.quasi import fits, gathering, grids
from skspline.quasi.operators import Operator
from skspline.splines.base import Order, Spline
from skspline.splines.triangulated.lattice import Lattice
from skspline.support.arrays import Array, is_dask

# Cells along each axis of a function's region, for spacing="auto".
FUNCTION_CELLS = 256


def _operator_of(settings: Settings) -> Operator | None:
    """The functionals, unless the parameters ask for a fit."""
    options = settings.options
    is_penalised = options.smoothing or (
        options.smoothing is None and (options.tension or options.anisotropy or options.adaptive)
    )
    needs_points = settings.labels.covariates or settings.uncertainty or settings.by_output
    is_plain = options.loss == "squared" and not (options.period or options.offsets)
    if is_penalised or needs_points or not is_plain or settings.domain is not None:
        return None
    return settings.operator and replace(settings.operator, limits=options.limits)


def _has_cells_of(samples: grids.Samples, operator: Operator, settings: Settings) -> bool:
    """Whether the spacing and origin, where given, are those that the grid itself implies."""
    spacing, origin = settings.options.spacing, settings.options.origin
    cell = samples.step * operator.stride
    if spacing is not None and not np.allclose(spacing, cell, 1e-4, 0):
        return False
    shift = 0 if origin is None else (origin - samples.bounds[:, 0]) / cell
    return bool(np.allclose(shift, np.rint(shift), 0, grids.UNEVENNESS))


def of_cloud(cloud: Cloud, settings: Settings) -> Model | None:
    """If the points are the nodes of a complete grid, and no fit is asked for."""
    operator = _operator_of(settings)
    if (series := settings.labels.series) and series.is_long:
        return None
    if operator is None or any(cloud.summary.gaps) or not (samples := gathering.grid_of(cloud)):
        return None
    is_large_enough = min(samples.values.shape[:2]) >= operator.least_samples
    if not (is_large_enough and _has_cells_of(samples, operator, settings)):
        return None
    return _applied(samples, operator, settings)


def of_grid(samples: grids.Samples, settings: Settings) -> Model | None:
    """If no fit is asked for."""
    operator, globe = _operator_of(settings), settings.coordinates.globe
    if operator is None or samples.nodes is not None:
        return None
    samples.require_even()
    if not _has_cells_of(samples, operator, settings):
        return None
    if globe is None or (whole := continued(samples, globe)) is None:
        return periodic(_applied(samples, operator, settings))
    model = _applied(whole[0], operator, settings)
    # Where the grid stops short of a pole, the functionals may give up a margin.
    box, region = (
        np.clip(own.T, *model.surface.domain.bounds.T).T for own in (whole[1], samples.bounds)
    )
    region[globe.east] = box[globe.east]
    return periodic(model, Box(box), region)


def _applied(samples: grids.Samples, operator: Operator, settings: Settings) -> Model:
    values, footprint = None, None
    if is_dask(samples.values):
        from skspline.distributed import lattice

        spline = lattice.of_grid(operator, samples)
    else:
        values, footprint = _survey(samples, settings.labels.series)
        spline = fits.of_grid(operator, samples, settings.n_jobs)
    bounds = samples.bounds + np.outer(operator.margin * samples.step, (1, -1))
    model = _model(spline, bounds, values, footprint, settings)
    return replace(model, uncertainty=Uncertainty(lack=READ_DIRECTLY))


def _survey(samples: grids.Samples, series: Series | None) -> tuple[Array, Footprint]:
    """``grids.survey``, where some steps of a series may be empty."""
    if series is None:
        return grids.survey(samples)
    ends = grids.value_range(samples.values)
    is_empty = np.isnan(ends[0])
    if is_empty.any() and not is_empty.all():
        series.warn_of_empty(np.flatnonzero(is_empty).tolist())
        samples = replace(samples, values=samples.values[:, :, ~is_empty])
    return ends, grids.survey(samples)[1]


def of_function(
    callables: Mapping[Order, Callable[[Array], ArrayLike]], bounds: Array, settings: Settings
) -> Model | None:
    """Unless smoothing or a domain asks for a fit. ``callables`` are derivatives by their order."""
    options, extent = settings.options, np.ptp(bounds, axis=1)
    if settings.operator is None or options.smoothing or settings.domain is not None:
        return None
    spacing = extent / FUNCTION_CELLS if options.spacing is None else options.spacing
    grid = options.grid(bounds, spacing)
    lattice = Lattice.of(grid.start, grid.step, grid.cells)
    if options.origin is None:
        lattice = Lattice.of(bounds[:, 0], extent / grid.cells, grid.cells)
    function = fits.Function(callables, lattice, bounds)
    spline = fits.of_function(replace(settings.operator, limits=options.limits), function)
    return periodic(_model(spline, bounds, function.value_range, None, settings))


def _model(
    spline: Spline,
    bounds: Array,
    values: Array | None,
    footprint: Footprint | None,
    settings: Settings,
) -> Model:
    if values is not None and settings.options.limits is not None:
        values = np.clip(values, *settings.options.limits)
    surface = Surface(spline, Box(bounds), values)
    return Model(settings.labels, surface, Chosen(np.array(spline.spacing)), footprint)
