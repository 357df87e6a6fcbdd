"""From what a user gives as ``domain`` to a shape."""

import sys
from typing import TYPE_CHECKING, Any

from skspline.domains.shapes import Domain, Polygon, Predicate
from skspline.support.arrays import Array

if TYPE_CHECKING:
    from shapely import Geometry

FROM_DATA = ("hull", "data")


def parse_domain(domain: Any, bounds: Array) -> Domain | str | None:
    """A shape, or the name of one to read off the points. ``bounds`` limits a predicate."""
    if (
        domain is None
        or isinstance(domain, Domain)
        or (isinstance(domain, str) and domain in FROM_DATA)
    ):
        return domain
    if "shapely" in sys.modules and isinstance(domain, sys.modules["shapely"].Geometry):
        return _polygon(domain, len(bounds))
    if callable(domain):
        return Predicate(domain, bounds)
    raise ValueError(
        "domain must be None, 'hull', 'data', a shapely or GeoPandas polygon, a boolean "
        f"DataArray or a function of the points; got {domain!r:.200}."
    )


def _polygon(geometry: "Geometry", ndim: int) -> Polygon:
    import shapely

    if ndim != 2:
        raise ValueError(f"A polygon domain needs 2 coordinates; X has {ndim}.")
    if geometry.geom_type not in ("Polygon", "MultiPolygon") or geometry.is_empty:
        raise ValueError(f"domain must be a polygon with an area; got {geometry.wkt:.80}.")
    if not geometry.is_valid:
        raise ValueError(
            f"The domain polygon is invalid: {shapely.is_valid_reason(geometry)}. "
            "shapely.make_valid can repair it."
        )
    return Polygon.of(geometry)
