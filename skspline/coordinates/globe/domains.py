"""Domains on the globe, and their likenesses on the sheet of an atlas."""

from typing import Self

import numpy as np

from skspline.coordinates.globe.atlas import Atlas, Cylinder
from skspline.coordinates.globe.choice import atlas_from
from skspline.coordinates.globe.graticule import (
    Extent,
    Graticule,
    first_longitude,
    narrowest_span,
    near,
)
from skspline.coordinates.globe.stereographic import Stereographic
from skspline.domains.shapes import STORABLE, Domain, Polygon, Raster
from skspline.splines.nesting import as_bytes, part_of, prefixed
from skspline.support.arrays import Array, State, frozen

# In degrees on the sheet; more than a drawn outline strays from the true one.
RIM_SLACK = 0.1


class Charted(Domain):
    """The points of the globe that an atlas draws within a shape on its sheet.

    A shape in longitude and latitude is one on the sheet of a cylinder without a scale.
    """

    def __init__(self, atlas: Atlas, shape: Domain, bounds: Array) -> None:
        self.atlas, self.shape, self.bounds = atlas, shape, frozen(bounds)

    @classmethod
    def in_degrees(cls, shape: Domain, axes: Graticule, bounds: Array | None = None) -> Self:
        """A shape that holds its points in whichever convention their longitudes are."""
        atlas = Cylinder(axes, float(shape.bounds[axes.east].mean()))
        return cls(atlas, shape, shape.bounds if bounds is None else bounds)

    def contains(self, points: Array) -> Array:
        return self.shape.contains(self.atlas.place(points))

    def state(self) -> State:
        arrays = self.shape.state()  # first, as it may refuse
        kind = next(name for name, kind in STORABLE.items() if isinstance(self.shape, kind))
        shape = prefixed("shape", {"kind": as_bytes(kind)} | arrays)
        return {"bounds": self.bounds} | prefixed("atlas", self.atlas.state()) | shape

    @classmethod
    def from_state(cls, state: State) -> Self:
        arrays = part_of("shape", state)
        shape = STORABLE[arrays.pop("kind").tobytes().decode()].from_state(arrays)
        return cls(atlas_from(part_of("atlas", state)), shape, state["bounds"])


class Drawn(Domain):
    """The places on a sheet that show a domain of the globe."""

    probed = True

    def __init__(self, atlas: Atlas, domain: Charted) -> None:
        self.atlas, self.domain, self.bounds = atlas, domain, frozen(atlas.cover(domain.bounds))

    def contains(self, points: Array) -> Array:
        inside = self.domain.contains(self.atlas.locate(points))
        return inside & self.atlas.is_drawn(points)

    def state(self) -> State:
        return prefixed("atlas", self.atlas.state()) | prefixed("domain", self.domain.state())

    @classmethod
    def from_state(cls, state: State) -> Self:
        domain = Charted.from_state(part_of("domain", state))
        return cls(atlas_from(part_of("atlas", state)), domain)


def drawn(domain: Charted, atlas: Atlas) -> Domain:
    """A domain in degrees as a shape on the sheet: an exact one wherever that is possible."""
    shape, east = domain.shape, atlas.axes.east
    if isinstance(shape, Polygon):
        from skspline.coordinates.globe.outlines import on_sheet

        return Polygon.of(on_sheet(shape.geometry(), atlas, domain.bounds))
    if isinstance(shape, Raster) and isinstance(atlas, Cylinder):
        edges = list(shape.axes)
        edges[east] = atlas.eastings(edges[east])
        if (np.diff(edges[east]) > 0).all():
            return Raster(shape.mask, np.concatenate(edges))
    return Drawn(atlas, domain)


def split_off_rims(shape: Domain, atlas: Atlas) -> tuple[Domain, Domain | None]:
    """A shape on the sheet without the parts that lie wholly where no chart is read; and these.

    The rim of a chart cuts slivers off a coast, which would count as islands without points.
    """
    if not isinstance(shape, Polygon) or not isinstance(atlas, Stereographic) or atlas.n_charts < 2:
        return shape, None
    import shapely

    parts = shapely.get_parts(shape.geometry())
    offsets = np.array([atlas.offset(chart) for chart in range(atlas.n_charts)])
    centres = atlas.axes.with_plane(offsets, *offsets.T)  # in the order of the columns
    is_read = shapely.distance(parts, shapely.multipoints(centres)) <= atlas.blended_radius
    if is_read.all():
        return shape, None
    kept, rims = (shapely.multipolygons(parts[own]) for own in (is_read, ~is_read))
    # Points may lie a rounding outside a part.
    rims = rims.buffer(RIM_SLACK) - kept
    return Polygon.of(kept), Polygon.of(rims)


def extent_of_shape(shape: Polygon | Raster, points: Extent, axes: Graticule) -> Extent:
    """The least box around a shape, in the convention of the longitudes of its points."""
    if isinstance(shape, Polygon):
        import shapely

        boxes = shapely.bounds(shapely.get_parts(shape.geometry()))
        wests, easts = boxes[:, axes.east], boxes[:, 2 + axes.east]
    else:
        others = tuple(set(range(shape.mask.ndim)) - {axes.east})
        used, edges = shape.mask.any(axis=others), shape.axes[axes.east]
        wests, easts = edges[:-1][used], edges[1:][used]
    bounds, (west, width) = shape.bounds.copy(), narrowest_span(wests, easts)
    bounds[axes.north] = np.clip(bounds[axes.north], -90, 90)
    if width > 360 - 1e-6:
        bounds[axes.east] = first_longitude(points.bounds, axes) + np.array([0, 360])
        return Extent(bounds, points.meridian, is_ring=True)
    middle = float(near(np.array(west + width / 2), points.bounds[axes.east].mean()))
    bounds[axes.east] = middle - width / 2, middle + width / 2
    if np.allclose(bounds[axes.east], shape.bounds[axes.east], rtol=0, atol=1e-9):
        bounds[axes.east] = shape.bounds[axes.east]
    return Extent(bounds, middle)
