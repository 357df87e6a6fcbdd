"""Fitting a grid or a function, whose nodes stand for points."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from skspline.coordinates.gate import variables_of
from skspline.coordinates.globe.domains import Charted
from skspline.coordinates.series import dimensions_of_steps, flattened, series_along
from skspline.domains.shapes import Domain
from skspline.fitting import function_fit
from skspline.fitting.clouds.batches import Table
from skspline.model import direct, parameters
from skspline.model.fit import fit_model
from skspline.model.holding import open_cloud
from skspline.model.labels import Labels
from skspline.model.model import Model
from skspline.model.second_stage import second_stage
from skspline.model.settings import Settings
from skspline.model.sheet import Sheet, periodic
from skspline.model.uncertainty import Uncertainty
from skspline.quasi import grids
from skspline.splines.base import Order
from skspline.support.arrays import Array, is_dask
from skspline.support.deferred import xr

if TYPE_CHECKING:
    import dask.array as da


def samples_of(
    grid: object, x: Hashable | None, y: Hashable | None, crs: object
) -> tuple[grids.Samples, Labels]:
    """The values of a DataArray or a Dataset. Further dimensions are the steps of a series."""
    arrays = [grid] if isinstance(grid, xr.DataArray) else []
    if isinstance(grid, xr.Dataset):
        arrays = [array for array in variables_of(grid).values() if array.ndim >= 2]
    dims = dimensions_of_steps(arrays[0], (x, y)) if arrays else []
    is_alike = all(set(array.dims) == set(arrays[0].dims) for array in arrays)
    if not (dims and is_alike and (series := series_along(arrays, dims))):
        samples = grids.from_xarray(grid, x, y, crs)
        return samples, Labels.of_grid(samples, crs)
    first, *others = (
        grids.from_xarray(flattened(array.transpose(*arrays[0].dims), dims), x, y, crs)
        for array in arrays
    )
    # Each has what a slice says of itself, such as its one level.
    series = series._replace(attrs=[own.attributes.output(0) for own in (first, *others)])
    if others:
        values = np.concatenate([own.values for own in (first, *others)], axis=2)
        first = replace(first, values=values, value_shape=values.shape[2:])
    return first, Labels.of_grid(first, crs).in_steps(series)


def fit_grid(samples: grids.Samples, settings: Settings) -> Model:
    """Read the grid directly, or else fit those of its nodes that lie in the domain."""
    if (model := direct.of_grid(samples, settings)) is not None:
        return model
    domain = settings.coordinates.domain(settings.domain, samples.bounds)
    if isinstance(domain, Domain) and (globe := settings.coordinates.globe):
        domain = Charted.in_degrees(domain, globe)
    keep = domain.contains if isinstance(domain, Domain) else None
    rows: Array | da.Array
    if is_dask(samples.values):
        from skspline.distributed.lattice import to_lazy_points

        rows = to_lazy_points(samples, keep)
    else:
        rows = grids.as_points(samples, keep)
    table = Table(rows[:, :2], rows[:, 2:] if samples.value_shape else rows[:, 2])
    with open_cloud(table, settings) as cloud:
        return fit_model(cloud, settings)


def fit_function(
    callables: Mapping[Order, Callable[[Array], ArrayLike]], bounds: Array, settings: Settings
) -> Model:
    """``callables`` are the function and any of its derivatives, by their order."""
    settings = settings.for_all_outputs()
    if (lines := settings.options.breaklines) is not None and lines.area:
        raise ValueError(
            "A lake takes its level from points on its shore, so fit_function cannot take one. "
            "Give the polygon a height."
        )
    if special := parameters.of_measurements(settings.options):
        raise ValueError(f"{special} describes measurements, so fit_function cannot take it.")
    if (model := direct.of_function(callables, bounds, settings)) is not None:
        return model
    domain, options = settings.coordinates.domain(settings.domain, bounds), settings.options
    shape = None if isinstance(domain, str) else domain
    if globe := settings.coordinates.globe:
        sheet = Sheet.in_degrees(bounds, globe, shape)
        shape = sheet.shape if isinstance(sheet.shape, Domain) else None
        (options,) = sheet.options([options])
    function = callables[(0,) * len(bounds)]
    stage = function_fit.fit_function(
        function, bounds, options, shape, settings.n_jobs, settings.verbose
    )
    model = second_stage(stage, settings)
    return periodic(replace(model, uncertainty=Uncertainty(), faults=settings.options.faults))
