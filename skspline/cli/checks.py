"""The look at a survey before its fit: signs that it is not what the command was told."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from skspline.cli.directions import check_direction
from skspline.cli.job import Job
from skspline.cli.levels import check_levels
from skspline.cli.strays import check_strays
from skspline.coordinates.crs import can_be_degrees, projection
from skspline.io.readers.las import LasSource
from skspline.support.arrays import Array
from skspline.support.names import fold
from skspline.support.pile import Pile
from skspline.support.warn import warn

if TYPE_CHECKING:
    import dask.dataframe
    from pyproj import CRS

CHECKED_POINTS = 100_000
# Projections are often used some way beyond their zone, as UTM 33 is for all of Norway.
DEGREES_BEYOND_AREA = 20
_METRES = {
    **dict.fromkeys(("m", "metres", "meters"), 1.0),
    **dict.fromkeys(("ft", "feet"), 0.3048),
    **dict.fromkeys(("ftus", "usft"), 1200 / 3937),
    "km": 1000.0,
}


def check_points(
    args: argparse.Namespace, job: Job, points: Pile | dask.dataframe.DataFrame
) -> Array:
    """Look for signs of a mistake, and return a sample of the coordinates.

    Stray rows outside ``--region`` are taken out of a pile.
    """
    survey, ndim = job.survey, len(job.coordinates)
    numbers = [] if job.has_classes else job.values
    if isinstance(points, Pile):
        pile = points
        for name in numbers if len(pile) > 1 else ():
            check_value(name, *pile.span(survey.names.index(name)))
    else:
        pile = Pile(len(survey.names))
        pile.append(survey.glimpse())
    if not len(pile):
        return np.zeros((ndim, 1))
    sample = pile.thinned(CHECKED_POINTS)
    # A laser's returns may share a place, and its format leaves no doubt about the columns.
    if not isinstance(survey.sources[0], LasSource):
        from skspline.cli.unread import check_columns

        check_columns(args, job)
        if numbers:
            check_levels(job, pile, sample)
    if check_strays(args, job, pile, sample, is_whole=pile is points):
        sample = pile.thinned(CHECKED_POINTS)
    for column, name in enumerate([] if args.period else numbers, ndim):
        check_direction(name, sample[:ndim], sample[column])
    if position := job.position():
        is_named = survey.sources[0].named or bool(args.columns)
        check_position(sample[position[0]], sample[position[1]], job.crs, is_named)
    for axis in set(range(ndim)).difference(survey.columns.dates):
        check_coordinate(job.coordinates[axis], sample[axis])
    return sample[:ndim]


def check_position(east: Array, north: Array, crs: CRS | None, is_named: bool) -> None:
    """Refuse or question coordinates that do not suit their CRS, or that seem to be swapped."""
    bounds = [east.min(), north.min(), east.max(), north.max()]
    order = "Check --crs, and that --columns has the eastward coordinate first."
    if crs is None:
        _check_without_crs(east, bounds, is_named)
    elif crs.is_geographic:
        # Longitudes may run on past 360, as those of a float that drifts east do.
        if max(-bounds[1], bounds[3]) > 90 + 1e-6 or np.abs(east).max() > 720:
            raise ValueError(
                f"{crs.name} is in degrees, but the longitudes run from {bounds[0]:g} to "
                f"{bounds[2]:g} and the latitudes from {bounds[1]:g} to {bounds[3]:g}. {order}"
            )
    elif crs.is_projected and not _is_near_area(np.median(east), np.median(north), crs):
        warn(f"The points lie far outside the area that {crs.name} is meant for. {order}")


def _check_without_crs(east: Array, bounds: list[float], is_named: bool) -> None:
    west, south, far_east, north = bounds
    if not is_named and west > 1e6 and far_east < 1e7 and south > 1.6e5 and north < 8.4e5:
        warn(
            "The first column looks like a UTM northing and the second like an easting, but they "
            "were taken as x and y. Give --columns to say which is which."
        )
    # Half the globe lies empty between the two sides.
    cut = (west < -170 and 170 < far_east <= 180) or (west < 0 and far_east > 180)
    if cut and can_be_degrees(bounds) and np.diff(np.sort(east)).max() > 180:
        warn(
            "The points seem to lie on both sides of the date line, or to count their longitudes "
            "in two ways. Give --crs EPSG:4326, or they are taken to be 360 degrees apart."
        )


def _is_near_area(east: float, north: float, crs: CRS) -> bool:
    area = (crs.sub_crs_list[0] if crs.is_compound else crs).area_of_use
    if area is None or crs.geodetic_crs is None:
        return True
    lon, lat = projection(crs, crs.geodetic_crs)(np.array([[east, north]]))[0]
    margin, width = DEGREES_BEYOND_AREA, (area.east - area.west) % 360 or 360
    return bool(
        area.south - margin <= lat <= area.north + margin
        and (lon - area.west + margin) % 360 <= width + 2 * margin
    )


def check_coordinate(name: str, values: Array) -> None:
    """Question a coordinate that holds dates as numbers, which leap at the end of each month."""
    if not re.search("date|datum|day|time|ymd", fold(name)) or not 1.8e7 < values.min() < 2.2e7:
        return
    months, days = values // 100 % 100, values % 100
    if ((months >= 1) & (months <= 12) & (days >= 1) & (days <= 31) & (days % 1 == 0)).all():
        warn(
            f"{name!r} holds numbers such as {values[0]:.0f}, and they were fitted as numbers. "
            "If they are dates, write them as 2021-03-14."
        )


def check_value(name: str, least: float, greatest: float) -> None:
    """Question a column that is the same everywhere, as the z of a flat layer is."""
    if least == greatest:
        warn(f"{name!r} is {least:g} at every point. Choose another column with --values.")


def z_factor_from_names(values: Sequence[str], east: str, crs: CRS | None) -> float | None:
    """The factor that names such as "elev_ft" and "x (m)" imply, where the CRS does not tell."""
    heights = {unit_in_name(name) for name in values}
    if crs is None:
        plane = unit_in_name(east)
    elif crs.is_compound:
        return None
    else:
        plane = 1.0 if crs.is_geographic else crs.axis_info[0].unit_conversion_factor
    height = heights.pop() if len(heights) == 1 else None
    return height / plane if height and plane and abs(height / plane - 1) > 1e-5 else None


def unit_in_name(name: str) -> float | None:
    """Metres in the unit that a name ends with."""
    ending = re.search(r"(?<!per)[ _(\[]([a-z]+)[)\]]?$", fold(name))
    return _METRES.get(ending[1]) if ending else None
