"""Fitting on the globe: draw the inputs on a sheet, fit that, and read the result back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Self

import numpy as np

from skspline.coordinates.globe.atlas import Atlas, Cylinder
from skspline.coordinates.globe.choice import atlas_for
from skspline.coordinates.globe.domains import Charted, drawn, extent_of_shape, split_off_rims
from skspline.coordinates.globe.graticule import (
    Extent,
    Graticule,
    extent_of,
    first_longitude,
    sectors,
)
from skspline.coordinates.globe.spline import GlobeSpline
from skspline.domains.shapes import Box, Domain, Polygon, Predicate, Raster
from skspline.fitting.clouds.cloud import Cloud, Reduction
from skspline.fitting.clouds.shapes_of_data import convex_hull, require_inside
from skspline.fitting.options import Options
from skspline.fitting.points.rows import Points
from skspline.fitting.points.summary import spanning
from skspline.model.globe_surface import GlobeSurface
from skspline.model.model import Model
from skspline.support.arrays import Array
from skspline.support.threads import slices

if TYPE_CHECKING:
    from shapely import Geometry

# Few enough that the intermediate arrays stay in the processor's cache.
ROWS_AT_ONCE = 2**14


@dataclass(frozen=True)
class Sheet:
    """The plane on which points of the globe are fitted."""

    atlas: Atlas
    bounds: Array  # of the surface, in degrees
    domain: Charted | None  # None if it is yet to be read off the points on the sheet
    shape: Domain | str | None  # the domain as the fit sees it
    rims: Domain | None = None  # parts of the sheet that are left out, with the points on them

    @classmethod
    def of(
        cls, cloud: Cloud, axes: Graticule, domain: Domain | str | None, options: Options
    ) -> Self:
        """The sheet for some points, and for a domain that is given in their coordinates."""
        survey = Reduction("survey longitudes", partial(_sectors, axes.east), spanning)
        extent = extent_of(cloud.summary.bounds, axes, lambda: cloud.reduce(survey))
        if isinstance(domain, Polygon | Raster):
            # Here, while a stray point can still be named by its longitude and latitude.
            turn = partial(_on_sheet, Charted.in_degrees(domain, axes).atlas, None)
            require_inside(cloud.map(turn), domain)
            extent = extent_of_shape(domain, extent, axes)
        atlas, bounds = _atlas(extent, axes, options), extent.bounds
        if isinstance(domain, Predicate):  # it is asked in the convention of the points
            ring = bounds.copy()
            ring[axes.east] = first_longitude(cloud.summary.bounds, axes) + np.array([0, 360])
            domain = Predicate(domain.function, ring)
        if isinstance(domain, Domain):
            given = Charted.in_degrees(domain, axes, bounds)
            return cls(atlas, bounds, given, *split_off_rims(drawn(given, atlas), atlas))
        if domain == "data" or (domain == "hull" and atlas.n_charts == 1):
            return cls(atlas, bounds, None, domain)
        outline: Domain = Box(bounds)
        if domain == "hull" and not extent.is_ring:
            # No one chart shows these points, so their hull is that in degrees.
            turned = cloud.map(partial(_on_sheet, Cylinder(axes, extent.meridian), None))
            outline = convex_hull(turned.with_ranges(x_range=bounds.T))
        shape = None
        if options.faults is not None and not isinstance(atlas, Cylinder):
            import shapely

            # A fault that ends on the edge of the box must cut the sheet through as well.
            box = Polygon.of(shapely.box(*bounds.T.ravel()))
            shape = drawn(Charted.in_degrees(box, axes), atlas)
        return cls(atlas, bounds, Charted.in_degrees(outline, axes), shape)

    @classmethod
    def in_degrees(cls, bounds: Array, axes: Graticule, shape: Domain | None) -> Self:
        """The sheet that is a region's own longitudes and latitudes."""
        atlas = Cylinder(axes, float(bounds[axes.east].mean()))
        if isinstance(shape, Polygon | Raster):
            shape = drawn(Charted.in_degrees(shape, axes, bounds), atlas)
        return cls(atlas, bounds, None, shape)

    def drawn(self, cloud: Cloud) -> Cloud:
        """The cloud with a row for each chart that a point is drawn on."""
        cloud = cloud.map(partial(_on_sheet, self.atlas, self.rims)).surveyed()
        if self.shape is not None or isinstance(self.atlas, Cylinder):
            return cloud
        # The fit must span the corners of the box in degrees too.
        return cloud.with_ranges(x_range=spanning([cloud.summary.x_range, self.cover.T]))

    def overcount(self, points: Array) -> float:
        """By how much copies, which share their noise, make the variance of a mean seem smaller."""
        copies = np.bincount(np.arange(len(points))[self.atlas.copies(points)[0]])
        return float(copies @ copies / copies.sum())

    @property
    def cover(self) -> Array:
        """The box in which the surface is drawn."""
        return self.atlas.cover(self.bounds)

    def options(self, of_outputs: Sequence[Options]) -> list[Options]:
        """The options with their positions, which all outputs share, on the sheet."""
        first = of_outputs[0]
        origin = None if first.origin is None else self.atlas.place(first.origin[None])[0]
        faults = self._lines(first.faults, "faults")
        breaklines = self._lines(first.breaklines, "breaklines")
        return [
            replace(own, origin=origin, faults=faults, breaklines=breaklines) for own in of_outputs
        ]

    def _lines(self, lines: "Geometry | None", name: str) -> "Geometry | None":
        if lines is None:
            return None
        import shapely

        from skspline.coordinates.globe.outlines import on_sheet

        placed = on_sheet(lines, self.atlas, self.bounds)
        if not placed.intersects(shapely.box(*self.cover.T.ravel())):
            raise ValueError(
                f"The {name} span {lines.bounds} and all miss the domain, which spans "
                f"{tuple(self.bounds.T.ravel().tolist())}. Are they in the coordinates of X?"
            )
        return placed

    def read(self, model: Model) -> Model:
        """A fit on the sheet as one on the globe. Its footprint and spacing stay the sheet's."""
        flat = model.surface
        domain = self.domain or Charted(self.atlas, flat.domain, self.bounds)
        spline = GlobeSpline(self.atlas, flat.spline, self.bounds)
        surface = GlobeSurface(spline, domain, flat.value_range)
        trend = model.trend and replace(
            model.trend, smooths=tuple(map(surface.lifted, model.trend.smooths))
        )
        return replace(model, surface=surface, trend=trend)


def periodic(model: Model, shape: Domain | None = None, region: Array | None = None) -> Model:
    """If the model was made in degrees, the same for longitudes in any convention.

    ``shape`` replaces its domain, and ``region`` is where its grids lie by default.
    """
    if (axes := model.coordinates.globe) is None:
        return model
    shape = shape or model.surface.domain
    domain = Charted.in_degrees(shape, axes, region)
    sheet = Sheet.in_degrees(model.surface.spline.bounds, axes, None)
    atlas = domain.atlas if region is not None else sheet.atlas
    return Sheet(atlas, shape.bounds, domain, None).read(model)


def _sectors(east: int, points: Points) -> Array:
    return sectors(points.X[:, east])


def _on_sheet(atlas: Atlas, rims: Domain | None, points: Points) -> Points:
    parts = [points.take(slice(0))]
    for batch in map(points.take, slices(points.size, ROWS_AT_ONCE)):
        rows, places = atlas.copies(batch.X)
        copies = batch.take(rows).changed(X=places)
        parts.append(copies if rims is None else copies.take(~rims.contains(places)))
    return Points.joined(parts)


def _atlas(extent: Extent, axes: Graticule, options: Options) -> Atlas:
    if options.knots is None:
        return atlas_for(extent, axes)
    if extent.is_ring:
        raise ValueError(
            "knots along meridians would leave a seam in data that go around the globe. Give a "
            "spacing instead."
        )
    return Cylinder(axes, float(options.knots[axes.east][[0, -1]].mean()))
