"""The units of coordinates and heights, which slopes and curvatures depend on."""

from numbers import Real
from typing import Any

import numpy as np

from skspline.domains.surface import Surface
from skspline.io.grids.cf import names_degrees
from skspline.support.arrays import Array
from skspline.support.warn import warn

# No ground rises this many times its width, but metres over degrees nearly always do.
IMPOSSIBLE_RELIEF = 30


def ellipsoid(crs: Any, axes: list[Array]) -> tuple[float, float] | None:
    """The semi-axes of a geographic CRS, once the coordinates are seen to be degrees."""
    if crs is not None and len(axes) < 2:
        raise ValueError("A crs needs at least two coordinates that are not times.")
    if crs is None or not crs.is_geographic:
        return None
    # One step of grace, for grids whose last node was rounded outwards.
    if abs(axes[1]).max() > 90 + np.ptp(axes[1]) / len(axes[1]):
        raise ValueError(
            f"{crs.name} is in degrees, but the latitudes run from {axes[1].min():g} to "
            f"{axes[1].max():g}. Check the crs, and that longitude is the first coordinate."
        )
    return crs.ellipsoid.semi_major_metre, crs.ellipsoid.semi_minor_metre


def height_factor(given: Any, crs: Any) -> float:
    """One unit of height in units of the plane, which for a geographic CRS are metres."""
    if given is not None:
        if not isinstance(given, Real) or not 0 < abs(float(given)) < np.inf:
            raise ValueError(f"z_factor must be a finite number other than 0; got {given!r}.")
        return float(given)
    if crs is None or len(crs.axis_info) < 3:
        return 1.0
    plane, _, height = (axis.unit_conversion_factor for axis in crs.axis_info[:3])
    return float(height if crs.is_geographic else height / plane)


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
