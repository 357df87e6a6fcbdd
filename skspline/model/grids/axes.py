"""Where the nodes of an output grid lie."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from skspline.coordinates.gate import variables_of
from skspline.coordinates.placement import with_roles
from skspline.coordinates.times import Kinds, axis_in_days
from skspline.support.arrays import Array, describe_size, parse_region, per_axis
from skspline.support.deferred import xr
from skspline.support.labelled import dimension_direction, match_dims
from skspline.support.limits import require_memory

# In steps: how far an end may fall short of a node and still reach it.
SLACK = 1e-6
# Smooth data need few cells, but a picture of them needs this many steps along its longer side.
LEAST_STEPS = 100
# A default grid is refined up to this many nodes, which limits those in three and four dimensions.
MOST_REFINED_NODES = 2**21


def default_steps(extent: Array, cell: Array) -> Array:
    """How many steps a grid takes along each axis, if no spacing is given."""
    cells = np.maximum(np.rint(extent / cell), 1)
    for least in range(LEAST_STEPS, 0, -1):
        # The longer side is that with more cells, as units may differ, and also that of more units.
        # Whole steps to a cell keep the nodes of a fitted grid among those of its output.
        by_units = np.ceil(np.rint(least * extent / (extent.max() or 1)) / cells)
        steps = cells * np.maximum(np.ceil(least / cells.max()), by_units)
        if len(extent) <= 2 or np.prod(steps + 1) <= MOST_REFINED_NODES:
            break
    return steps


def regular_axes(
    bounds: Array, cell: Array, spacing: Any, region: Any, registration: str
) -> list[Array]:
    """Evenly spaced coordinates within ``region``, or else within the domain's ``bounds``.

    A given spacing is kept exactly; the default follows the spline's ``cell`` and the extent.
    """
    ndim = len(bounds)
    low, high = (bounds if region is None else parse_region(region, ndim)).T
    shift = 0.5 if registration == "cell" else 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        if spacing is None:
            cells = default_steps(high - low, cell)
            step = (high - low) / cells
            start, first, counts = low, np.zeros(ndim), np.where(step > 0, cells + 1 - 2 * shift, 1)
        else:
            step = per_axis(spacing, ndim, "spacing")
            # Without a region, on multiples of the spacing, so that separate grids line up.
            start = low * (region is not None)
            slack = np.clip(4 * np.spacing(np.maximum(abs(low), abs(high))) / step, SLACK, 0.1)
            first = np.ceil((low - start) / step - shift - slack)
            counts = np.floor((high - start) / step - shift + slack) - first + 1
    require_memory(
        24 * np.nan_to_num(counts, nan=np.inf, posinf=np.inf).sum(),
        f"The coordinates of a grid of {describe_size(counts)} nodes",
        "Use a larger spacing or a smaller region.",
    )
    axes = []
    for axis, count in enumerate(counts):
        if count < 1 and high[axis] > low[axis]:
            raise ValueError(
                f"A spacing of {step[axis]:g} leaves no node between {low[axis]:g} and "
                f"{high[axis]:g}. It is in the unit of the coordinates; use a smaller one."
            )
        nodes = start[axis] + (first[axis] + shift + np.arange(max(count, 1))) * step[axis]
        axes.append(np.clip(nodes, low[axis], high[axis]))
    return axes


def template(like: object) -> xr.DataArray:
    """The coordinates of ``like``, with no values that would be read."""
    if not isinstance(like, xr.DataArray | xr.Dataset):
        raise TypeError(f"like must be a DataArray or a Dataset; got {type(like).__name__}.")
    dims = list(like.dims)
    attrs = {"crs": like.attrs.get("crs")}
    # A Dataset's own order of dimensions is arbitrary; that of its variables is not.
    arrays = list(variables_of(like).values()) if isinstance(like, xr.Dataset) else [like]
    if fullest := sorted(arrays, key=lambda array: -array.ndim)[:1]:
        dims = list(dict.fromkeys([*fullest[0].dims, *dims]))
        attrs["grid_mapping"] = {**fullest[0].encoding, **fullest[0].attrs}.get("grid_mapping")
    coords = with_roles(like).coords if isinstance(like, xr.Dataset) else like.coords
    blank = np.broadcast_to(False, [like.sizes[dim] for dim in dims])
    return xr.DataArray(blank, coords, dims, attrs=attrs)


def matching_dims(
    like: xr.DataArray, names: list[str], kinds: Kinds
) -> tuple[list[Hashable], list[Array]]:
    """For each of the coordinates ``names``, a grid's dimension, and that as numbers."""
    ways = {dim: dimension_direction(like, dim) for dim in like.dims if dim in like.coords}
    chosen = match_dims(like, names, ways, kinds)
    if None in chosen:
        raise ValueError(
            f"like needs a dimension with coordinates for each of {names}; it has "
            f"{[dim for dim in like.dims if dim in like.coords]}."
        )
    axes = []
    for dim, kind in zip(chosen, kinds, strict=True):
        name = f"The coordinate {dim!r} of like"
        axes.append(axis_in_days(like[dim].values, kind, name))
        if not axes[-1].size or not np.isfinite(axes[-1]).all():
            raise ValueError(f"{name} must hold finite {kind or 'number'}s.")
    return chosen, axes
