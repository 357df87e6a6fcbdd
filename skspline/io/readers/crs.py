"""The coordinate reference system that several files share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from skspline.coordinates.crs import is_same_place, plane_unit
from skspline.io.readers.source import Source

if TYPE_CHECKING:
    from pyproj import CRS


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


def _same_heights(fuller: CRS, other: CRS) -> bool:
    if not fuller.is_compound:
        return True
    if other.is_compound:
        return bool(fuller.sub_crs_list[1].equals(other.sub_crs_list[1]))
    # Heights of no stated unit are taken to be in that of the plane.
    return bool(np.isclose(fuller.axis_info[2].unit_conversion_factor, plane_unit(other)))
