"""The way in for labelled grids and shapes: they are put in a model's terms, or refused."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from skspline.coordinates.attributes import Attributes, metres_in
from skspline.coordinates.crs import height_unit, is_same_place, plane_unit, projection
from skspline.coordinates.decoding import decoded
from skspline.coordinates.placement import crs_of, placement, unit_factor, with_roles
from skspline.support.arrays import Array
from skspline.support.deferred import xr
from skspline.support.names import fold
from skspline.support.warn import warn

if TYPE_CHECKING:
    from pyproj import CRS
    from shapely import Geometry

# An edge that is straight in one CRS bends in another, so it is cut to this share of the extent.
PIECE = 1 / 500


class Admitted(NamedTuple):
    """A grid of plain values, whose axes are in the unit of its CRS."""

    grid: xr.DataArray
    crs: CRS | None
    plane: tuple[Hashable, Hashable] | None  # the coordinates that point east and north
    is_foreign: bool  # whether it lies in another CRS than the model

    @property
    def is_curvilinear(self) -> bool:
        return self.plane is not None and self.grid[self.plane[0]].ndim > 1

    def require_axes(self, name: str) -> None:
        """Refuse a grid whose positions are not along its dimensions."""
        if self.plane and set(self.plane) - set(self.grid.dims):
            raise ValueError(
                f"{name} is no rectilinear grid: {self.plane[0]!r} and {self.plane[1]!r} are not "
                "its axes. Regrid it first."
            )

    def require_aligned(self, name: str, crs: CRS | None) -> None:
        """Refuse a grid whose axes are not those of the model."""
        self.require_axes(name)
        if self.is_foreign and self.crs and crs:
            raise ValueError(
                f"{name} is in {self.crs.name} but the points are in {crs.name}, and grids are not "
                "reprojected. Reproject the raster first, as gdalwarp does."
            )


def variables_of(dataset: xr.Dataset) -> dict[Hashable, xr.DataArray]:
    """The data of a Dataset, each with all that says where it is."""
    arrays = dict(with_roles(dataset).data_vars)
    shared = {"crs": dataset.attrs["crs"]} if "crs" in dataset.attrs else {}
    return {name: own.assign_attrs(shared | own.attrs) for name, own in arrays.items()}


def admit_grid(
    given: xr.DataArray, crs: CRS | None, metres: float | None = None, *, in_plane: bool = False
) -> Admitted:
    """A grid for a model in ``crs``, or without one in a unit of so many ``metres``.

    If neither is known, the axes stay the numbers that they are. Nothing lazy is computed.
    A model that is known to be ``in_plane`` takes the axes, whatever longitudes come with them.
    """
    grid = decoded(given)
    place = placement(grid, crs, [fold(str(dim)) for dim in grid.dims if in_plane])
    if place is None or not grid[place.names[0]].ndim:
        own, plane = crs_of(grid), None
    else:
        own, plane = place.crs, place.names
    for way, name in enumerate(plane or ()):
        axis = decoded(grid[name])
        factor = unit_factor(axis.attrs.get("units"), crs and (own or crs), metres)
        values, attrs = axis.values, dict(axis.attrs)
        if factor != 1:
            values, attrs = values.astype(float) * factor, {"axis": "XY"[way]}
        if way == 0 and axis.ndim == 1 and own is not None and own.is_geographic:
            values = _unwrapped(values)
        grid = grid.assign_coords({name: (axis.dims, values, attrs)})
    if plane:
        dims = [grid[name].dims for name in plane]
        if dims[0] != dims[1] and len(dims[0]) == len(dims[1]) == 1:
            grid = grid.swap_dims({dims[0][0]: plane[0], dims[1][0]: plane[1]})
    is_foreign = own is not None and crs is not None and not is_same_place(own, crs)
    return Admitted(grid, own, plane, is_foreign)


def _unwrapped(longitudes: Array) -> Array:
    """350, 355, 0, 5 as 350 to 365. An axis that is in order stays as it is."""
    steps = np.diff(longitudes)
    return (
        longitudes if (steps > 0).all() or (steps < 0).all() else np.unwrap(longitudes, period=360)
    )


def check_axis_units(attributes: Attributes, crs: CRS | None) -> None:
    """Warn of columns that state another unit than the CRS has. They may since have been scaled."""
    stated = [own.get("units") for own in attributes.axes if "positive" not in own][:2]
    if crs is None or len(stated) < 2 or stated[0] != stated[1] or not metres_in(stated[0]):
        return
    if crs.is_geographic or unit_factor(stated[0], crs) != 1:
        warn(
            f"The coordinates were read in {stated[0]}, which is not the unit of {crs.name}. They "
            "are used as they are: convert them, unless that has been done."
        )


def admit_shape(
    shape: Geometry, own: CRS | None, crs: CRS | None, name: str, *, heights: bool = False
) -> Geometry:
    """A geometry as (east, north) in ``crs``, with its ``heights`` in the unit of that."""
    import shapely

    if own is None or crs is None:
        return shape
    if heights and shape.has_z:
        factors = np.array([1, 1, height_factor(own, crs, name, "the points")])
        shape = shapely.transform(shape, lambda points: points * factors, include_z=True)
    if is_same_place(own, crs):
        return shape
    west, south, east, north = shape.bounds
    shape = shapely.segmentize(shape, PIECE * (max(east - west, north - south) or 1))
    shape = shapely.transform(shape, projection(own, crs), include_z=shape.has_z)
    if not np.isfinite(shapely.get_coordinates(shape)).all():
        raise ValueError(
            f"Part of {name} cannot be projected from {own.name} to {crs.name}. Check its CRS, or "
            "clip it to the area of the points."
        )
    return shape


def height_factor(own: CRS, crs: CRS, name: str, other: str) -> float:
    """The unit of heights in ``own``, in that of ``crs``. The names are for a warning."""
    theirs, ours = height_unit(own), height_unit(crs)
    if theirs and ours:
        datums = [c.sub_crs_list[-1].datum if c.is_compound else None for c in (own, crs)]
        if datums[0] != datums[1]:
            warn(
                f"The heights of {name} are in {own.name} and those of {other} in {crs.name}. "
                "Their unit is converted, but they are not shifted to the other vertical datum."
            )
        return theirs / ours
    # A CRS without a vertical axis only suggests that heights are in the unit of its plane.
    differ = not np.isclose(theirs or plane_unit(own), ours or plane_unit(crs), 1e-5)
    if differ and (theirs or not is_same_place(own, crs)) and (theirs or not own.is_geographic):
        warn(
            f"The heights of {name}, in {own.name}, may have another unit or sign than those of "
            f"{other}, in {crs.name}. They are used as they are. To have them converted, give "
            "both a CRS with a vertical axis, such as 'EPSG:26910+5703'."
        )
    return 1.0
