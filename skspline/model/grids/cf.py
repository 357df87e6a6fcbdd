"""The names and attributes by which GDAL, GMT and xarray place a grid (the CF conventions)."""

from __future__ import annotations

import re
import unicodedata
from typing import TYPE_CHECKING

from skspline.coordinates.crs import is_rotated

if TYPE_CHECKING:
    from pyproj import CRS

# The only name under which GMT looks for the CRS.
GRID_MAPPING = "grid_mapping"


def grid_mapping_attrs(crs: CRS) -> dict[str, object]:
    """The attributes of the variable that holds the CRS."""
    # One degree sign makes netCDF store another type of text, on which GMT rejects the file.
    plain = unicodedata.normalize("NFKD", crs.to_wkt()).encode("ascii", "ignore").decode()
    return {**crs.to_cf(), "crs_wkt": crs.to_wkt(), "spatial_ref": plain}


def axis_attrs(role: int, name: str, crs: CRS | None) -> dict[str, str]:
    """The attributes of the eastward (0), northward (1) or any further coordinate."""
    attrs = {"long_name": name}
    if role > 1:
        return attrs | ({"axis": "Z"} if role == 2 else {})
    attrs["axis"] = "XY"[role]
    if is_rotated(crs):
        standard = ("grid_longitude", "grid_latitude")[role]
        return attrs | {"standard_name": standard, "units": "degrees"}
    if crs is not None and crs.is_geographic:
        standard, units = (("longitude", "degrees_east"), ("latitude", "degrees_north"))[role]
        return attrs | {"standard_name": standard, "units": units}
    # Without a standard name GDAL loses the position, even where there is no CRS.
    attrs["standard_name"] = f"projection_{'xy'[role]}_coordinate"
    if crs is not None and crs.axis_info:
        metres = crs.axis_info[0].unit_conversion_factor
        attrs["units"] = "m" if metres == 1 else "ft" if metres == 0.3048 else f"{metres:.15g} m"
        if crs.axis_info[0].unit_name == "US survey foot":
            attrs["units"] = "US_survey_foot"
    return attrs


def time_attrs(name: str, is_date: bool) -> dict[str, str]:
    """The attributes of an axis of dates or durations. xarray adds the units as it writes."""
    return {"long_name": name} | ({"axis": "T", "standard_name": "time"} if is_date else {})


def storable(name: str) -> str:
    """A name that netCDF and Zarr accept: "speed (m/s)" becomes "speed (m_s)"."""
    name = unicodedata.normalize("NFC", name).strip()
    name = re.sub(r"[/\\\x00-\x1f\x7f]", "_", name).encode()[:200].decode(errors="ignore").strip()
    # Zarr keeps names that begin with two underscores for itself.
    return name if re.match(r"[^\W_]|_[^_]", name) and name != "zarr.json" else f"v_{name}"
