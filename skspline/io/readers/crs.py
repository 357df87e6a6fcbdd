"""Comparing the coordinate reference systems of files, and going from one to another."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from skspline.io.readers.source import Source
from skspline.support.arrays import Array
from skspline.support.optional import require


def common_crs(sources: Sequence[Source]) -> str | None:
    """The CRS of several files, which must agree. The fullest description of it is returned."""
    known = {source.crs: source for source in sources if source.crs}
    if len(known) < 2:
        return next(iter(known), None)
    import pyproj

    fullest = max(known, key=lambda wkt: (pyproj.CRS(wkt).is_compound, "BOUNDCRS" in wkt))
    crs = pyproj.CRS(fullest)
    for wkt, source in known.items():
        other = pyproj.CRS(wkt)
        if not (is_same_place(crs, other) and _same_heights(crs, other)):
            raise ValueError(
                f"{known[fullest].path.name} is in {crs.name} but {source.path.name} is in "
                f"{other.name}. Reproject the files to one CRS."
            )
    return fullest


def is_same_place(one: Any, other: Any) -> bool:
    """Whether x and y mean the same in two CRSs. A TOWGS84 that only one of them has is a hint."""
    planes = [crs.sub_crs_list[0] if crs.is_compound else crs for crs in (one, other)]
    if planes[0].is_bound != planes[1].is_bound:
        planes = [crs.source_crs if crs.is_bound else crs for crs in planes]
    first, second = (crs.to_2d() for crs in planes)
    if first.equals(second, ignore_axis_order=True):
        return True
    # A Shapefile's dialect of WKT has other names and axes for the same system.
    return (code := first.to_epsg()) is not None and code == second.to_epsg()


def _same_heights(fuller: Any, other: Any) -> bool:
    if not fuller.is_compound:
        return True
    if other.is_compound:
        return bool(fuller.sub_crs_list[1].equals(other.sub_crs_list[1]))
    # Heights of no stated unit are taken to be in that of the plane.
    plane = 1.0 if other.is_geographic else other.axis_info[0].unit_conversion_factor
    return bool(np.isclose(fuller.axis_info[2].unit_conversion_factor, plane))


def projection(source: Any, target: Any) -> Callable[[Array], Array]:
    """A function from rows of (east, north, ...) in one CRS to the same in another.

    Further columns are left as they are. A point that cannot be projected becomes infinite.
    """
    pyproj = require("pyproj", "geo", "Projecting")
    try:
        transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise ValueError(f"There is no way to project {source.name} to {target.name}.") from None

    def project(points: Array) -> Array:
        return np.column_stack([*transformer.transform(points[:, 0], points[:, 1]), points[:, 2:]])

    return project


def can_be_degrees(bounds: Sequence[float]) -> bool:
    """Whether (west, south, east, north) can be longitudes and latitudes."""
    return bool((np.abs(bounds) <= (360, 90, 360, 90)).all())
