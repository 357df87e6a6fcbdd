"""A surface over longitude and latitude."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Self

from numpy.typing import ArrayLike

from skspline.coordinates.globe import searches
from skspline.coordinates.globe.atlas import Atlas
from skspline.coordinates.globe.spline import GlobeDraws, GlobeSpline
from skspline.model.surface import Surface
from skspline.splines import geometry
from skspline.splines.base import Order, Spline
from skspline.splines.contours.lines import check_levels
from skspline.splines.links import Link, LinkedSpline
from skspline.support.arrays import Array

if TYPE_CHECKING:
    from shapely import Geometry


@dataclass(frozen=True)
class GlobeSurface(Surface):
    spline: GlobeSpline

    @property
    def atlas(self) -> Atlas:
        return self.spline.atlas

    @property
    def shown_spline(self) -> Spline:
        return self.spline.simplest

    def lifted(self, fitted: Spline, *, is_random: bool = False) -> Spline:
        return (GlobeDraws if is_random else GlobeSpline)(self.atlas, fitted, self.spline.bounds)

    def through(self, link: Link) -> Self:
        spline = self.spline.with_sheet(LinkedSpline(self.spline.sheet, link))
        return replace(self, spline=spline, link=None)

    def evaluate(
        self, points: Array, order: Order | None, outside: str, n_jobs: int | None = 1
    ) -> Array:
        self.atlas.axes.require_degrees(points)
        return super().evaluate(points, order, outside, n_jobs)

    def contours(
        self,
        levels: ArrayLike,
        tolerance: float | None,
        box: Array | None,
        output: int,
        faults: "Geometry | None",
        n_jobs: int | None,
    ) -> list[list[Array]]:
        if faults is not None:
            from skspline.coordinates.globe.outlines import around, east_first

            east = self.atlas.axes.east
            middle = self.domain.bounds[east].mean()
            faults = east_first(around(east_first(faults, east), middle), east)
        flat = Surface(self.shown_spline, self.domain)
        found: list[list[Array]] = [[] for _ in check_levels(levels)]
        for window, shift in searches.windows(self.spline, box):
            traced = flat.contours(levels, tolerance, window, output, faults, n_jobs)
            for own, more in zip(found, traced, strict=True):
                own += [line + shift for line in more]
        return found

    def critical_points(
        self, box: Array | None, output: int, n_jobs: int | None
    ) -> geometry.CriticalPoints:
        search = partial(geometry.critical_points, output=output, n_jobs=n_jobs)
        found = searches.critical_points(self.spline, box, search)
        return geometry.selected(found, self.domain.contains(found.points))
