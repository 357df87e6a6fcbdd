"""The units of coordinates and heights, which slopes and curvatures depend on."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from skspline.coordinates.attributes import Attrs, metres_in
from skspline.coordinates.crs import height_unit, names_degrees, plane_unit
from skspline.model.surface import Surface
from skspline.support.arrays import Array
from skspline.support.warn import warn

if TYPE_CHECKING:
    from pyproj import CRS

# No ground rises this many times its width, but metres over degrees nearly always do.
IMPOSSIBLE_RELIEF = 30


def ellipsoid(crs: CRS | None, axes: list[Array]) -> tuple[float, float] | None:
    """The semi-axes of a geographic CRS, once the coordinates are seen to be degrees."""
    if crs is not None and len(axes) < 2:
        raise ValueError("A crs needs at least two coordinates that are not times.")
    if crs is None or not crs.is_geographic or crs.ellipsoid is None:
        return None
    # One step of grace, for grids whose last node was rounded outwards.
    if abs(axes[1]).max() > 90 + np.ptp(axes[1]) / len(axes[1]):
        raise ValueError(
            f"{crs.name} is in degrees, but the latitudes run from {axes[1].min():g} to "
            f"{axes[1].max():g}. Check the crs, and that longitude is the first coordinate."
        )
    return crs.ellipsoid.semi_major_metre, crs.ellipsoid.semi_minor_metre


def height_factor(
    given: object, crs: CRS | None, metres: float | None, outputs: Sequence[Attrs]
) -> float:
    """How far up a unit of the values goes, in units of the plane: ``metres`` without a CRS."""
    if given is not None:
        if not isinstance(given, Real) or not 0 < abs(float(given)) < np.inf:
            raise ValueError(f"z_factor must be a finite number other than 0; got {given!r}.")
        return float(given)
    plane = metres if crs is None or not crs.axis_info else plane_unit(crs)
    axis = height_unit(crs) or plane or 1.0
    factors = set()
    for attrs in outputs or [{}]:
        length = metres_in(attrs.get("units")) if plane else None
        sign = {"up": 1, "down": -1}.get(attrs.get("positive", "").lower(), 1 if axis > 0 else -1)
        factors.add(float(sign * (length or abs(axis)) / (plane or 1.0)))
    if len(factors) > 1:
        raise ValueError(
            "Slope and curvature need values of one unit and sign, but the outputs differ. Fit "
            "them apart, or give a z_factor."
        )
    factor = factors.pop()
    # Attributes outlive arithmetic, so they may be those of values that have since been converted.
    if not np.isclose(abs(factor * (plane or 1.0)), abs(axis), 1e-5):
        warn(
            f"Slope and curvature take the values to be in {outputs[0].get('units')}, as their "
            f"attributes say, with a z factor of {factor:.6g}. Give a z factor to settle it."
        )
    return factor


def check_not_degrees(names: list[str], surface: Surface, z_factor: float | None) -> None:
    """Slopes over coordinates without a CRS are nonsense if those are degrees."""
    bounds = surface.domain.bounds
    smaller, larger = np.sort(abs(bounds).max(axis=1))
    if smaller > 91 or larger > 361:
        return
    remedy = "Give the crs, such as 'EPSG:4326', so that degrees are converted to metres"
    if names_degrees(names):
        message = f"Slope and curvature need distances, but {' and '.join(names)} are degrees."
        if z_factor is None:
            raise ValueError(f"{message} {remedy}.")
        warn(f"{message} {remedy}.")
    elif z_factor is None and surface.value_range is not None:
        relief = np.ptp(surface.value_range, axis=0).max()
        if relief > IMPOSSIBLE_RELIEF * np.ptp(bounds, axis=1).max():
            warn(
                "The values span far more than the coordinates, so slopes are near 90 degrees. "
                f"Are the coordinates degrees? {remedy}, or else give a z_factor."
            )
