"""The names and attributes by which GDAL, GMT and xarray place a grid (the CF conventions)."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from skspline.io.readers.crs import is_same_place
from skspline.support.names import is_degrees
from skspline.support.optional import require
from skspline.support.warn import warn

# The only name under which GMT looks for the CRS.
GRID_MAPPING = "grid_mapping"


def parse_crs(crs: Any) -> Any:
    """A pyproj CRS from anything that pyproj understands; None stays None."""
    if crs is None:
        return None
    pyproj = require("pyproj", "geo", "A coordinate reference system")
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise ValueError(
            f"crs {str(crs)[:80]!r} is not a known coordinate reference system. "
            "Give a code such as 'EPSG:32633', a PROJ string or WKT."
        ) from None


def chosen_crs(given: Any, inherited: Any) -> Any:
    """The CRS that the user gave, or else the data's own; with a warning if they disagree."""
    given = parse_crs(given)
    if given is not None and inherited is not None and not is_same_place(given, inherited):
        warn(
            f"crs={given.name!r} overrides {inherited.name!r}, which the data are labelled with. "
            "Nothing is reprojected."
        )
    return inherited if given is None else given


def names_degrees(names: Iterable[object]) -> bool:
    """Whether two of the names are those of a longitude and a latitude."""
    return sum(map(is_degrees, names)) >= 2


def found_crs(label: Any) -> Any:
    """The CRS that data are labelled with. One that cannot be read need not stop a fit."""
    try:
        return parse_crs(label)
    except (ImportError, ValueError) as error:
        warn(f"The data's CRS is ignored: {error}")
        return None


def crs_of(grid: Any) -> Any:
    """The CRS that a DataArray or a Dataset carries, or None."""
    for name in (*grid.coords, *getattr(grid, "data_vars", ())):
        attrs = grid[name].attrs
        if wkt := attrs.get("crs_wkt") or attrs.get("spatial_ref"):
            return found_crs(wkt)
    return found_crs(grid.attrs.get("crs"))


def grid_mapping_attrs(crs: Any) -> dict[str, Any]:
    """The attributes of the variable that holds the CRS."""
    # One degree sign makes netCDF store another type of text, on which GMT rejects the file.
    plain = unicodedata.normalize("NFKD", crs.to_wkt()).encode("ascii", "ignore").decode()
    return {**crs.to_cf(), "crs_wkt": crs.to_wkt(), "spatial_ref": plain}


def axis_attrs(role: int, name: str, crs: Any) -> dict[str, str]:
    """The attributes of the eastward (0), northward (1) or any further coordinate."""
    attrs = {"long_name": name}
    if role > 1:
        return attrs | ({"axis": "Z"} if role == 2 else {})
    attrs["axis"] = "XY"[role]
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
