"""Fitting a grid or a function, whose nodes stand for points."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from skspline.coordinates.globe.domains import Charted
from skspline.domains.shapes import Domain
from skspline.fitting import function_fit
from skspline.fitting.clouds.batches import Table
from skspline.model import direct
from skspline.model.fit import fit_model
from skspline.model.holding import open_cloud
from skspline.model.model import Model
from skspline.model.second_stage import second_stage
from skspline.model.settings import Settings
from skspline.model.sheet import Sheet, periodic
from skspline.model.uncertainty import Uncertainty
from skspline.quasi import grids
from skspline.splines.base import Order
from skspline.support.arrays import Array, is_dask

if TYPE_CHECKING:
    import dask.array as da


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
