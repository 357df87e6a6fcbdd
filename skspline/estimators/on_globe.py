"""Fitting on the globe: draw the inputs on a sheet, fit that, and read the result back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from skspline.domains.shapes import Box, Domain, Polygon, Predicate, Raster
from skspline.estimators.clouds import Data
from skspline.estimators.fitted import Fitted
from skspline.fitting.options import Options
from skspline.fitting.points.cloud import Cloud
from skspline.fitting.points.rows import Points
from skspline.fitting.points.shapes_of_data import convex_hull, require_inside
from skspline.globe.atlas import Atlas, Cylinder
from skspline.globe.choice import atlas_for
from skspline.globe.domains import Charted, drawn, extent_of_shape, split_off_rims
from skspline.globe.graticule import Extent, Graticule, extent_of, first_longitude
from skspline.globe.spline import GlobeSpline
from skspline.support.arrays import Array, is_dask
from skspline.support.threads import slices, thread_map

# Few enough that the intermediate arrays stay in the processor's cache.
ROWS_PER_TASK = 2**14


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
        cls, clouds: list[Cloud], axes: Graticule, domain: Domain | str | None, options: Options
    ) -> Self:
        """The sheet for some points, and for a domain that is given in their coordinates."""
        extent = extent_of(clouds, axes)
        if isinstance(domain, Polygon | Raster):
            _require_inside(clouds, domain, axes)
            extent = extent_of_shape(domain, extent, axes)
        atlas, bounds = _atlas(extent, axes, options), extent.bounds
        if isinstance(domain, Predicate):  # it is asked in the convention of the points
            turn = bounds.copy()
            turn[axes.east] = first_longitude(clouds[0].summary.bounds, axes) + np.array([0, 360])
            domain = Predicate(domain.function, turn)
        if isinstance(domain, Domain):
            given = Charted.in_degrees(domain, axes, bounds)
            return cls(atlas, bounds, given, *split_off_rims(drawn(given, atlas), atlas))
        if domain == "data" or (domain == "hull" and atlas.n_charts == 1):
            return cls(atlas, bounds, None, domain)
        outline: Domain = Box(bounds)
        if domain == "hull" and not extent.is_ring and len(clouds) == 1:
            # No one chart shows these points, so their hull is that in degrees.
            turned = clouds[0].reweighted(_Placing(Cylinder(axes, extent.meridian)))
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

    def spanned(self, cloud: Cloud) -> Cloud:
        """A cloud on the sheet, whose fit will span the corners of the box in degrees too."""
        if self.shape is not None or isinstance(self.atlas, Cylinder):
            return cloud
        ends = np.vstack([cloud.summary.x_range, self.cover.T])
        return cloud.with_ranges(x_range=np.array([ends.min(axis=0), ends.max(axis=0)]))

    @property
    def cover(self) -> Array:
        """The box in which the surface is drawn."""
        return self.atlas.cover(self.bounds)

    def options(self, options: Options) -> Options:
        """The options with their positions on the sheet."""
        if options.origin is not None:
            options = replace(options, origin=self.atlas.place(options.origin[None])[0])
        return replace(
            options,
            faults=self._lines(options.faults, "faults"),
            breaklines=self._lines(options.breaklines, "breaklines"),
        )

    def _lines(self, lines: Any, name: str) -> Any:
        if lines is None:
            return None
        import shapely

        from skspline.globe.outlines import on_sheet

        placed = on_sheet(lines, self.atlas, self.bounds)
        if not placed.intersects(shapely.box(*self.cover.T.ravel())):
            raise ValueError(
                f"The {name} span {lines.bounds} and all miss the domain, which spans "
                f"{tuple(self.bounds.T.ravel().tolist())}. Are they in the coordinates of X?"
            )
        return placed

    def rows(self, data: Data, n_jobs: int | None) -> Data:
        """The data with a row for each chart that a point is drawn on."""
        X, copies = data.X, partial(_copies, self.atlas, self.rims)
        if data.is_lazy:
            from skspline.distributed.placing import copied_rows, moved_points

            if self.atlas.n_charts > 1:
                return Data(*copied_rows(copies, *data))
            if is_dask(X):
                return data._replace(X=moved_points(self.atlas.place, X))
        batches = slices(len(X), ROWS_PER_TASK)
        if self.atlas.n_charts == 1:
            places = np.empty(X.shape)
            thread_map(lambda own: np.copyto(places[own], self._place(X[own])), batches, n_jobs)
            return data._replace(X=places)
        parts = thread_map(lambda own: copies(X[own].astype(float)), batches, n_jobs)
        rows = np.concatenate([b.start + own for b, (own, _) in zip(batches, parts, strict=True)])
        others = (None if column is None else column[rows] for column in data[1:])
        return Data(np.vstack([places for _, places in parts]), *others)

    def _place(self, points: Array) -> Array:
        return self.atlas.place(np.asarray(points, dtype=float))

    def read(self, fitted: Fitted) -> Fitted:
        """A fit on the sheet as one on the globe. Its footprint and spacing stay the sheet's."""
        surface = fitted.surface
        domain = self.domain or Charted(self.atlas, surface.domain, self.bounds)
        spline = GlobeSpline(self.atlas, surface.spline, self.bounds)
        trend = fitted.trend and replace(
            fitted.trend, smooths=tuple(map(spline.with_sheet, fitted.trend.smooths))
        )
        return replace(fitted, surface=replace(surface, spline=spline, domain=domain), trend=trend)


def periodic(
    fitted: Fitted, axes: Graticule, shape: Domain | None = None, region: Array | None = None
) -> Fitted:
    """A fit that was made in degrees, for longitudes in any convention.

    ``shape`` replaces its domain, and ``region`` is where its grids lie by default.
    """
    shape = shape or fitted.surface.domain
    domain = Charted.in_degrees(shape, axes, region)
    sheet = Sheet.in_degrees(fitted.surface.spline.bounds, axes, None)
    atlas = domain.atlas if region is not None else sheet.atlas
    return Sheet(atlas, shape.bounds, domain, None).read(fitted)


@dataclass(frozen=True)
class _Placing:
    """Moves the batches of a cloud to the sheet of an atlas of one chart."""

    atlas: Atlas

    def __call__(self, points: Points) -> Points:
        points = points.weighted()
        return Points.of(self.atlas.place(points.X), points.y, points.weight)


def _copies(atlas: Atlas, rims: Domain | None, points: Array) -> tuple[Any, Array]:
    rows, places = atlas.copies(points)
    if rims is None:
        return rows, places
    kept = ~rims.contains(places[:, :2])  # a polygon has two coordinates, and covariates follow
    return np.arange(len(points))[rows][kept], places[kept]


def _require_inside(clouds: list[Cloud], shape: Domain, axes: Graticule) -> None:
    """Here, while a stray point can still be named by its longitude and latitude."""
    turn: Callable[[Points], Points] = _Placing(Charted.in_degrees(shape, axes).atlas)
    for cloud in clouds:
        require_inside(cloud.reweighted(turn), shape)


def _atlas(extent: Extent, axes: Graticule, options: Options) -> Atlas:
    if options.knots is None:
        return atlas_for(extent, axes)
    if extent.is_ring:
        raise ValueError(
            "knots along meridians would leave a seam in data that go around the globe. Give a "
            "spacing instead."
        )
    return Cylinder(axes, float(options.knots[axes.east][[0, -1]].mean()))
