"""The values of covariates at the nodes of an output grid."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from skspline.coordinates.covariates import Covariates
from skspline.coordinates.gate import variables_of
from skspline.coordinates.globe.graticule import near
from skspline.coordinates.system import Coordinates
from skspline.coordinates.times import axis_in_days, kind_of_type
from skspline.model.grids.axes import SLACK
from skspline.model.grids.layers import LETTERS
from skspline.support.arrays import Array
from skspline.support.deferred import xr
from skspline.support.labelled import dimension_direction, match_dims
from skspline.support.names import direction

if TYPE_CHECKING:
    from pyproj import CRS


def covariate_fields(
    given: object, covariates: Covariates, system: Coordinates, crs: CRS | None
) -> list[xr.DataArray | float]:
    """A DataArray or a number for each covariate, from the argument of ``to_xarray``."""
    labels = covariates.labels
    if isinstance(given, xr.DataArray) and len(labels) == 1:
        given = {(covariates.names or covariates.positions)[0]: given}
    if not isinstance(given, Mapping):
        raise ValueError(
            f"The model needs the covariate(s) {', '.join(labels)} at the nodes. Pass covariates= "
            "a Dataset with a variable for each, or a dict of DataArrays and numbers."
        )
    if isinstance(given, xr.Dataset):  # a covariate may be one of its coordinates, too
        named = {name: given[name] for name in covariates.names or () if name in given}
        given = named | {n: own for n, own in variables_of(given).items() if own.ndim or n in named}
    # Without names they go by their positions in X, or else by their order.
    keys: list[Hashable] = [*(covariates.names or covariates.positions)]
    if covariates.names is None and not all(key in given for key in keys):
        keys = list(given)
    if len(keys) != len(labels) or not all(key in given for key in keys):
        raise ValueError(f"covariates has {list(given)}, but the model needs {', '.join(labels)}.")
    fields: list[xr.DataArray | float] = []
    for label, key in zip(labels, keys, strict=True):
        field = given[key]
        is_array = isinstance(field, xr.DataArray) and field.dtype.kind in "biuf"
        if not is_array and not isinstance(field, Real):
            raise ValueError(f"The covariate {label} must be a DataArray of numbers, or a number.")
        name = f"The covariate {label}"
        fields.append(system.admit(field, name, crs).grid if np.ndim(field) else float(field))
    return fields


def leading_grid(fields: list[xr.DataArray | float], ndim: int) -> xr.DataArray | None:
    """The first field that spans all the coordinates, if any does."""
    return next((own for own in fields if isinstance(own, xr.DataArray) and own.ndim >= ndim), None)


def at_nodes(
    field: xr.DataArray | float,
    label: str,
    system: Coordinates,
    axes: list[Array],
    order: tuple[int, ...],
) -> Any:
    """A field interpolated linearly, with a dimension for each axis in ``order``; NaN beyond it.

    It is constant along the axes that it lacks.
    """
    if not isinstance(field, xr.DataArray):
        return field
    field = field.squeeze([dim for dim in field.dims if field.sizes[dim] == 1], drop=True)
    dims = _dims_of(field, label, system)
    values = field.transpose(*(dims[axis] for axis in order if dims[axis] is not None)).data
    values = values[tuple(None if dims[axis] is None else slice(None) for axis in order)]
    for place, axis in enumerate(order):
        if dims[axis] is None:
            continue
        name = f"The coordinate {dims[axis]!r} of the covariate {label}"
        known, nodes = axis_in_days(field[dims[axis]].values, system.kinds[axis], name), axes[axis]
        is_longitude = system.globe is not None and axis == system.globe.east
        below, above, share = _neighbours(known.astype(float), nodes, is_longitude, name)
        share = share.reshape(-1, *[1] * (len(order) - 1 - place))
        before = (slice(None),) * place
        values = values[(*before, below)] * (1 - share) + values[(*before, above)] * share
    return values


def _dims_of(field: xr.DataArray, label: str, system: Coordinates) -> list[Hashable]:
    """For each coordinate of the model, the field's dimension, or None."""
    names = list(system.names or LETTERS[: len(system.kinds)])
    ways = {dim: dimension_direction(field, dim) for dim in field.dims if dim in field.coords}
    used = list(range(len(names)))
    if field.ndim < len(names):  # such as a map, in a model of space and time
        timed = any(kind_of_type(field[dim].dtype) for dim in field.dims)

        def is_spanned(axis: int) -> bool:
            way = direction(names[axis])
            named = names[axis] in ways or (way is not None and way in ways.values())
            return named or (timed and bool(system.kinds[axis]))

        used = [axis for axis in used if is_spanned(axis)]
        used = used if len(used) == field.ndim else sorted(system.plane or ())
    found = match_dims(field, [names[a] for a in used], ways, [system.kinds[a] for a in used])
    if set(found) != set(field.dims):
        raise ValueError(
            f"The covariate {label} has the dimensions {list(field.dims)}, which must have "
            f"coordinates and be among the model's, {names}."
        )
    return [found[used.index(axis)] if axis in used else None for axis in range(len(names))]


def _neighbours(
    known: Array, nodes: Array, is_longitude: bool, name: str
) -> tuple[Array, Array, Array]:
    """The two samples around each node, and the second one's share; NaN beyond the outer pixels."""
    numbers = np.argsort(known)
    known = known[numbers]
    steps = np.diff(known)
    if not (steps > 0).all():
        raise ValueError(f"{name} must hold distinct, finite values.")
    if is_longitude:
        nodes = near(nodes, (known[0] + known[-1]) / 2)
        if 0 < 360 - np.ptp(known) < 1.5 * steps.max():  # it goes around
            known = np.r_[known[-1] - 360, known, known[0] + 360]
            numbers = np.r_[numbers[-1], numbers, numbers[0]]
    places = np.interp(nodes, known, np.arange(len(known)))
    # A node on a sample does not depend on the next, which may be NaN.
    places = np.where(abs(places - np.rint(places)) < SLACK, np.rint(places), places)
    reach = 0.5 + SLACK
    inside = (nodes >= known[0] - reach * steps[0]) & (nodes <= known[-1] + reach * steps[-1])
    if not inside.any():
        raise ValueError(
            f"{name} runs from {known[0]:.10g} to {known[-1]:.10g}, and misses the grid, which "
            f"runs from {nodes.min():.10g} to {nodes.max():.10g}."
        )
    below, above = np.floor(places).astype(int), np.ceil(places).astype(int)
    return numbers[below], numbers[above], np.where(inside, places - below, np.nan)
