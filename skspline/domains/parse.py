"""From what a user gives as ``domain`` to a shape."""

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from skspline.coordinates.times import Kinds, axis_in_days
from skspline.domains.shapes import Domain, Polygon, Predicate, Raster
from skspline.support.arrays import Array
from skspline.support.deferred import xr
from skspline.support.labelled import dimension_direction, match_dims

if TYPE_CHECKING:
    from shapely import Geometry

FROM_DATA = ("hull", "data")


def parse_domain(
    domain: Any, bounds: Array, names: Sequence[str] | None, kinds: Kinds
) -> Domain | str | None:
    """A shape, or the name of one to read off the points. ``bounds`` limits a predicate."""
    if domain is None or (isinstance(domain, str) and domain in FROM_DATA):
        return domain
    if _is_instance(domain, "shapely", "Geometry"):
        return _polygon(domain, len(bounds))
    if _is_instance(domain, "xarray", "DataArray"):
        return _raster(domain, names, kinds)
    if callable(domain):
        return Predicate(domain, bounds)
    raise ValueError(
        "domain must be None, 'hull', 'data', a shapely or GeoPandas polygon, a boolean "
        f"DataArray or a function of the points; got {domain!r:.200}."
    )


def _is_instance(value: object, module: str, name: str) -> bool:
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def _polygon(geometry: "Geometry", ndim: int) -> Polygon:
    import shapely

    if ndim != 2:
        raise ValueError(f"A polygon domain needs 2 coordinates; X has {ndim}.")
    if geometry.geom_type not in ("Polygon", "MultiPolygon") or geometry.is_empty:
        raise ValueError(f"domain must be a polygon with an area; got {geometry.wkt:.80}.")
    if not geometry.is_valid:
        raise ValueError(
            f"The domain polygon is invalid: {shapely.is_valid_reason(geometry)}. "
            "shapely.make_valid can repair it."
        )
    return Polygon.of(geometry)


def cell_edges(centres: Array) -> Array:
    """Halfway between the centres, and as far beyond the outer ones."""
    padded = np.pad(centres.astype(float), 1, mode="reflect", reflect_type="odd")
    return np.asarray((padded[1:] + padded[:-1]) / 2)


def _raster(mask: "xr.DataArray", names: Sequence[str] | None, kinds: Kinds) -> Raster:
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
        edges.append(cell_edges(centres))
    if not values.any():
        raise ValueError("The domain mask is false everywhere.")
    return Raster(values.copy(), np.concatenate(edges))
