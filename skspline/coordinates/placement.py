"""Which variables of an xarray object say where its values are, by the CF conventions."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from skspline.coordinates.attributes import metres_in
from skspline.coordinates.crs import (
    BARE_DEGREES,
    found_crs,
    is_greenwich_degrees,
    is_rotated,
    parse_crs,
    plane_unit,
)
from skspline.coordinates.decoding import decoded, is_time
from skspline.support.deferred import xr
from skspline.support.labelled import degrees_direction, dimension_direction
from skspline.support.names import direction, fold, horizontal, is_degrees
from skspline.support.optional import require
from skspline.support.warn import warn

if TYPE_CHECKING:
    from pyproj import CRS

_CRS_TEXTS = ("crs_wkt", "spatial_ref", "esri_pe_string", "epsg_code", "proj4", "proj4_params")
# No origin lies more than once around the earth away, in metres.
_FURTHEST_ORIGIN = 4.1e7
# Far above the rounding of single precision.
_SAME_DEGREES = 1e-3


class Placement(NamedTuple):
    """The eastward and the northward variable, and the CRS that they are in."""

    names: tuple[Hashable, Hashable]
    crs: CRS | None


def with_roles(dataset: xr.Dataset) -> xr.Dataset:
    """Only data stay data variables. Bounds are dropped; positions, times and CRSs are coords."""

    def named_in(*keys: str) -> set[str]:
        sources = [{**own.encoding, **own.attrs} for own in dataset.variables.values()]
        texts = [str(own.get(key, "")) for own in (*sources, dataset.attrs) for key in keys]
        return set(re.split(r"[\s:]+", " ".join(texts)))

    bounds = named_in("bounds", "climatology")
    dataset = dataset.drop_vars(
        [n for n in dataset.variables if n in bounds or re.search("_(bnds|bounds)$", str(n))]
    )
    pointed_at = named_in("coordinates", "grid_mapping")
    return dataset.set_coords(
        [name for name, own in dataset.data_vars.items() if name in pointed_at or _locates(own)]
    )


def _locates(array: xr.DataArray) -> bool:
    attrs = array.attrs
    if _is_mapping(array) or "cf_role" in attrs or "axis" in attrs:
        return True
    if is_time(array):
        return array.ndim < 2 or "time" in (attrs.get("standard_name"), fold(str(array.name)))
    if standard := attrs.get("standard_name"):
        return bool(re.fullmatch("(grid_)?(longitude|latitude)|projection_._coordinate", standard))
    is_listed = array.ndim < 2 and direction(array.name) is not None
    return is_listed or is_degrees(array.name) or degrees_direction(attrs) is not None


def _is_mapping(array: xr.DataArray) -> bool:
    return array.size == 1 and any(key in array.attrs for key in ("grid_mapping_name", *_CRS_TEXTS))


def crs_of(grid: xr.DataArray | xr.Dataset) -> CRS | None:
    """The CRS that a DataArray or a Dataset states, or None."""
    arrays = list(grid.data_vars.values()) if isinstance(grid, xr.Dataset) else []
    pointers = [{**own.encoding, **own.attrs}.get("grid_mapping") for own in (grid, *arrays)]
    named = [str(pointer).split(":")[0] for pointer in pointers if pointer]
    mappings = [own for own in (*grid.coords.values(), *arrays) if _is_mapping(own)]
    if not mappings:
        return found_crs(grid.attrs.get("crs"))
    mapping = next((own for own in mappings if own.name in named), mappings[0])
    # A PROJ string says less than the parameters, and is often a careless addition to them.
    keys = _CRS_TEXTS[:4] if "grid_mapping_name" in mapping.attrs else _CRS_TEXTS
    text = next((mapping.attrs[key] for key in keys if mapping.attrs.get(key)), None)
    return found_crs(text) if text else _from_parameters(mapping, grid)


def _from_parameters(mapping: xr.DataArray, grid: xr.DataArray | xr.Dataset) -> CRS | None:
    attrs = dict(mapping.attrs)
    # CF gives the false origin in the unit of the axes, and pyproj takes it in metres.
    axes = [grid[dim] for dim in grid.dims if dimension_direction(grid, dim) is not None]
    unit = next(filter(None, (metres_in(axis.attrs.get("units")) for axis in axes)), 1.0)
    origin = {key: attrs[key] * unit for key in ("false_easting", "false_northing") if key in attrs}
    if all(np.all(abs(own) < _FURTHEST_ORIGIN) for own in origin.values()):
        attrs |= origin
    try:
        return parse_crs(require("pyproj", "geo", "A grid mapping").CRS.from_cf(attrs))
    except (ImportError, KeyError, RuntimeError, TypeError, ValueError) as error:
        warn(f"The grid mapping {mapping.name!r} cannot be read, and is ignored: {error!r}")
        return None


def placement(
    array: xr.DataArray, expected: CRS | None = None, wanted: Collection[str] = ()
) -> Placement | None:
    """Where the values are: by the ``wanted`` names, by the axes, or by longitude and latitude.

    Degrees of no stated datum are in that of the ``expected`` CRS, if there is one.
    """
    stated = crs_of(array)
    numbers = [n for n, own in array.coords.items() if own.dtype.kind in "iuf" and not is_time(own)]
    numbers.sort(key=lambda name: (name not in array.dims, -array[name].ndim))
    angles = [n for n in numbers if is_degrees(n) or degrees_direction(array[n].attrs) is not None]
    angles = [name for name in angles if not _is_rotated_axis(array[name])]
    degrees = _true_degrees(array, angles, wanted)
    plane = _pair(array, [name for name in numbers if name not in angles])
    if plane and degrees and array[degrees[0]].ndim:
        asked = [all(fold(str(name)) in wanted for name in pair) for pair in (plane, degrees)]
        axis = array[plane[0]]
        is_mapped = stated is not None and (not stated.is_geographic or is_rotated(stated))
        # Axes that are neither lengths nor on a map may merely count the rows and the columns.
        is_real = is_mapped or metres_in(axis.attrs.get("units")) is not None
        is_real |= asked[0] and not (expected and _counts(axis))
        if is_real and axis.ndim and degrees[0] not in array.dims and not asked[1]:
            return Placement(plane, stated if is_mapped else None)
    elif plane:
        return Placement(plane, stated)
    if degrees is None:
        return Placement(pair, stated) if (pair := _pair(array, numbers)) else None
    return Placement(degrees, _geographic(array, degrees, stated, expected))


def _true_degrees(
    array: xr.DataArray, angles: list[Hashable], wanted: Collection[str]
) -> tuple[Hashable, Hashable] | None:
    """The axes of an ocean model say degrees, but are only nominal where its grid bends."""
    first = _pair(array, angles)
    curved = _pair(array, [name for name in angles if array[name].ndim == 2])
    if first is None or curved is None or all(fold(str(name)) in wanted for name in first):
        return first
    axes, true = ([decoded(array[name]).variable for name in pair] for pair in (first, curved))
    apart = (abs((a - b + 180) % 360 - 180).max() for a, b in zip(axes, true, strict=True))
    return curved if max(apart) > _SAME_DEGREES else first


def _counts(axis: xr.DataArray) -> bool:
    return any(np.array_equal(axis, start + np.arange(axis.size)) for start in (0, 1))


def _is_rotated_axis(axis: xr.DataArray) -> bool:
    return str(axis.attrs.get("standard_name")).startswith("grid_")


def _pair(array: xr.DataArray, names: list[Hashable]) -> tuple[Hashable, Hashable] | None:
    ways = [dimension_direction(array, name) for name in names]
    pair = (ways.index(0), ways.index(1)) if 0 in ways and 1 in ways else horizontal(names)
    return pair and (names[pair[0]], names[pair[1]])


def _geographic(
    array: xr.DataArray, names: tuple[Hashable, Hashable], stated: CRS | None, expected: CRS | None
) -> CRS | None:
    """The CRS of a longitude and a latitude, which a grid mapping may only be based on."""
    east, north = (array[name] for name in names)
    is_axis = north.name in array.dims
    if is_axis and (abs(decoded(north)) > 91).any():  # the labels were left from another grid
        return stated
    says_so = None not in (degrees_direction(east.attrs), degrees_direction(north.attrs))
    if stated is not None and is_axis and (stated.is_geographic or not says_so):
        return stated
    if stated is None and not says_so:
        return None
    base = stated or expected
    if base is not None and is_rotated(base):
        return base.source_crs
    if base is not None and base.is_geographic:
        return base
    base = base and base.geodetic_crs
    return base if base and is_greenwich_degrees(base) else found_crs(BARE_DEGREES)


def unit_factor(units: object, crs: CRS | None, metres: float | None = None) -> float:
    """What turns an axis's units into those of a CRS, or without one into so many metres."""
    unit = str(units).lower()
    if crs is not None and unit in ("rad", "radian", "radians"):
        # A geostationary satellite's are the angles of its scan.
        height = crs.to_cf().get("perspective_point_height")
        return float(np.degrees(1) if crs.is_geographic else height or 1)
    own, wanted = metres_in(unit), metres if crs is None else plane_unit(crs)
    if own is None or wanted is None or (crs is not None and crs.is_geographic):
        return 1.0
    # "feet" stands for whichever foot the CRS has.
    return 1.0 if abs(own / wanted - 1) < 1e-5 else own / wanted
