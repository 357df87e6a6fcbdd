"""A mask as a domain: its cells, or their outline, which can be projected as they cannot."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from skspline.coordinates.gate import Admitted, admit_shape
from skspline.coordinates.times import Kinds, axis_in_days
from skspline.domains.shapes import Raster
from skspline.support.arrays import Array
from skspline.support.deferred import xr
from skspline.support.labelled import dimension_direction, match_dims

if TYPE_CHECKING:
    from pyproj import CRS
    from shapely import Geometry


def _cell_edges(centres: Array) -> Array:
    """Halfway between the centres, and as far beyond the outer ones."""
    padded = np.pad(centres.astype(float), 1, mode="reflect", reflect_type="odd")
    return np.asarray((padded[1:] + padded[:-1]) / 2)


def raster_of(mask: xr.DataArray, names: Sequence[str] | None, kinds: Kinds) -> Raster:
    """The true cells as a domain, with its axes in the order of the columns."""
    ndim = len(kinds)
    if mask.dtype != bool or mask.ndim != ndim:
        raise ValueError(
            f"A domain mask must be boolean with {ndim} dimensions; got {mask.dtype} with "
            f"dimensions {mask.dims}."
        )
    ways = {dim: dimension_direction(mask, dim) for dim in mask.dims}
    dims = match_dims(mask, "xyzt"[:ndim] if names is None else names, ways, kinds)
    values, edges = mask.transpose(*dims).to_numpy(), []
    for axis, dim in enumerate(dims):
        centres = np.empty(0)
        if dim in mask.coords:
            centres = axis_in_days(mask[dim].values, kinds[axis], f"domain[{dim!r}]")
        if len(centres) > 1 and centres[0] > centres[-1]:
            centres, values = centres[::-1], np.flip(values, axis)
        if len(centres) < 2 or not (np.diff(centres) > 0).all():
            raise ValueError(
                f"The domain mask needs two or more monotonic coordinates along {dim!r}."
            )
        edges.append(_cell_edges(centres))
    if not values.any():
        raise ValueError("The domain mask is false everywhere.")
    return Raster(values.copy(), np.concatenate(edges))


def outline_of(mask: Admitted, crs: CRS | None, name: str) -> Geometry:
    """The true cells as a polygon in ``crs``."""
    import shapely

    grid = mask.grid
    if mask.plane is None or set(mask.plane) != set(grid.dims) or grid.dtype != bool:
        raise ValueError(
            f"To be projected, {name} must be boolean, with an eastward and a northward axis and "
            f"no other; got {grid.dtype} with dimensions {grid.dims}."
        )
    grid = grid.sortby(list(mask.plane)).transpose(*mask.plane[::-1])
    x, y = (_cell_edges(grid[dim].values) for dim in mask.plane)
    if mask.crs is not None and mask.crs.is_geographic:
        y = np.clip(y, -90, 90)
    rows, turns = np.nonzero(np.diff(np.pad(grid.values, ((0, 0), (1, 1))), axis=1))
    if not len(rows):
        raise ValueError(f"No cell of {name} is true.")
    runs = shapely.box(x[turns[::2]], y[rows[::2]], x[turns[1::2]], y[rows[::2] + 1])
    outline = admit_shape(shapely.union_all(runs), mask.crs, crs, name)
    # Where two cells meet at a corner, rounding may cross their edges.
    return outline if outline.is_valid else outline.buffer(0)
