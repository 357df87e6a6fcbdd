"""Coordinate reference systems: reading and comparing them, and going from one to another."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from skspline.support.arrays import Array
from skspline.support.names import is_degrees
from skspline.support.optional import require
from skspline.support.warn import warn

if TYPE_CHECKING:
    from pyproj import CRS

_NO_DATUM = "Unknown datum of longitudes and latitudes"
# For a file that says "degrees_east" and no more. Distances need an ellipsoid, but not a datum.
BARE_DEGREES = (
    f'GEOGCS["Degrees of unknown datum",DATUM["{_NO_DATUM}",SPHEROID["WGS 84",6378137,'
    '298.257223563]],PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433]]'
)
_COMPASS = {"east": (1, 0), "west": (-1, 0), "north": (0, 1), "south": (0, -1)}


def parse_crs(crs: object) -> CRS | None:
    """A pyproj CRS from anything that pyproj understands; None stays None."""
    if crs is None:
        return None
    pyproj = require("pyproj", "geo", "A coordinate reference system")
    try:
        parsed: CRS = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise ValueError(
            f"crs {str(crs)[:80]!r} is not a known coordinate reference system. "
            "Give a code such as 'EPSG:32633', a PROJ string or WKT."
        ) from None
    # Its subclasses, which grid mappings give, fail in some of its own methods.
    return parsed if type(parsed) is pyproj.CRS else parse_crs(parsed.to_wkt())


def chosen_crs(given: object, inherited: CRS | None) -> CRS | None:
    """The CRS that the user gave, or else the data's own; with a warning if they disagree."""
    crs = parse_crs(given)
    if crs is not None and inherited is not None and not is_same_place(crs, inherited):
        warn(
            f"crs={crs.name!r} overrides {inherited.name!r}, which the data are labelled with. "
            "Nothing is reprojected."
        )
    return inherited if crs is None else crs


def found_crs(label: object) -> CRS | None:
    """The CRS that data are labelled with. One that cannot be read need not stop a fit."""
    try:
        return parse_crs(label)
    except (ImportError, ValueError) as error:
        warn(f"The data's CRS is ignored: {error}")
        return None


def names_degrees(names: Iterable[object]) -> bool:
    """Whether two of the names are those of a longitude and a latitude."""
    return sum(map(is_degrees, names)) >= 2


def is_same_place(one: CRS, other: CRS) -> bool:
    """Whether x and y mean the same in two CRSs. A TOWGS84 that only one of them has is a hint."""
    planes = [crs.sub_crs_list[0] if crs.is_compound else crs for crs in (one, other)]
    if planes[0].is_bound != planes[1].is_bound:
        planes = [(crs.is_bound and crs.source_crs) or crs for crs in planes]
    first, second = (crs.to_2d() for crs in planes)
    if first.equals(second, ignore_axis_order=True):
        return True
    if all(map(is_greenwich_degrees, (first, second))) and any(map(_lacks_datum, (first, second))):
        return True
    # A Shapefile's dialect of WKT has other names and axes for the same system.
    return (code := first.to_epsg()) is not None and code == second.to_epsg()


def is_greenwich_degrees(crs: CRS) -> bool:
    """Whether a CRS has the usual longitudes and latitudes, in whichever datum."""
    if not crs.is_geographic or is_rotated(crs) or crs.prime_meridian is None:
        return False
    in_degrees = np.isclose(crs.axis_info[0].unit_conversion_factor, np.radians(1))
    return bool(in_degrees and crs.prime_meridian.longitude == 0)


def _lacks_datum(crs: CRS) -> bool:
    return crs.datum is not None and crs.datum.name.replace("_", " ").endswith(_NO_DATUM)


def projection(
    source: CRS, target: CRS, remedy: str = "Give each CRS by its EPSG code."
) -> Callable[[Array], Array]:
    """A function from rows of (east, north, ...) in one CRS to the same in another.

    Further columns are left as they are. A point that cannot be projected becomes infinite. If
    PROJ can only take the two datums for the same, there is a warning with the ``remedy``.
    """
    pyproj = require("pyproj", "geo", "Projecting")
    try:
        transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise ValueError(f"There is no way to project {source.name} to {target.name}.") from None
    try:
        pyproj.Transformer.from_crs(source.to_2d(), target.to_2d(), allow_ballpark=False)
    except pyproj.exceptions.ProjError:
        first, second = (crs.datum.name if crs.datum else crs.name for crs in (source, target))
        warn(
            f"No shift is known from the datum {first!r} to {second!r}, so none is made, and "
            f"positions may be off by hundreds of metres. {remedy}"
        )

    def project(points: Array) -> Array:
        return np.column_stack([*transformer.transform(points[:, 0], points[:, 1]), points[:, 2:]])

    return project


def can_be_degrees(bounds: Sequence[float]) -> bool:
    """Whether (west, south, east, north) can be longitudes and latitudes."""
    return bool((np.abs(bounds) <= (360, 90, 360, 90)).all())


def is_rotated(crs: CRS | None) -> bool:
    """Whether a CRS has longitudes and latitudes about another pole than the earth's."""
    return crs is not None and crs.is_geographic and crs.is_derived and not crs.is_bound


def plane_unit(crs: CRS) -> float:
    """Metres in a unit of distance on the map. On the globe, distances are taken in metres."""
    return 1.0 if crs.is_geographic else crs.axis_info[0].unit_conversion_factor


def height_unit(crs: CRS | None) -> float | None:
    """The metres upwards in a unit of the vertical axis, if there is one: negative for depths."""
    if crs is None or len(crs.axis_info) < 3:
        return None
    axis = crs.axis_info[2]
    return axis.unit_conversion_factor * (-1 if axis.direction == "down" else 1)


def compass(crs: CRS | None) -> Array:
    """A row for x and one for y: how far east and north a step along each goes on the map."""
    ways = [] if crs is None else [axis.direction for axis in crs.axis_info[:2]]
    # A northing that comes first is still y. Around a pole both axes are said to point one way.
    if ways == ["north", "east"] or len(set(ways) & set(_COMPASS)) < 2:
        return np.eye(2)
    return np.array([_COMPASS[way] for way in ways], dtype=float)
