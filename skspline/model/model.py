"""The result of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skspline.coordinates.crs import chosen_crs
from skspline.coordinates.system import Coordinates
from skspline.domains.footprint import Footprint
from skspline.fitting.ledger import Ledger
from skspline.fitting.trend import Trend
from skspline.model import outlooks
from skspline.model.chosen import Chosen
from skspline.model.grids.counts import Rows, Sites, counted
from skspline.model.grids.covariates import covariate_fields
from skspline.model.grids.dataset import Fields, labelled_grid
from skspline.model.grids.descriptions import STD, SURFACE_STD
from skspline.model.grids.labelled import LabelledGrid
from skspline.model.grids.outputs import Doubts
from skspline.model.labels import Labels
from skspline.model.predictors import Readings, Simulations, StandardError
from skspline.model.response import GroupOffsets, Response
from skspline.model.surface import Surface
from skspline.model.uncertainty import Uncertainty
from skspline.splines.base import Spline
from skspline.splines.blank import BlankSpline
from skspline.splines.contours.lines import check_levels
from skspline.splines.geometry import CriticalPoints
from skspline.splines.links import Angle, Rising
from skspline.splines.search_limits import check_output
from skspline.splines.stacked import StackedSpline
from skspline.support.arrays import Array

if TYPE_CHECKING:
    from shapely import Geometry


@dataclass(frozen=True)
class Model:
    """It predicts, maps and is saved, and owes nothing to the estimator that made it.

    The estimators document the arguments of its methods.
    """

    labels: Labels
    surface: Surface  # without the trend, and on the link's scale
    chosen: Chosen
    footprint: Footprint | list[Footprint] | None = None  # one for each output, if they have gaps
    uncertainty: Uncertainty = field(default_factory=Uncertainty)
    trend: Trend | None = None
    faults: "Geometry | None" = None
    counted: Sites | Rows | None = None  # what a grid's count is made from
    ledgers: tuple[Ledger, ...] = ()  # of each output, if rows can be added
    response: Response = field(default_factory=Response)
    offsets: GroupOffsets | None = None

    @classmethod
    def stacked(cls, parts: Sequence[Self], has_gaps: bool) -> Self:
        """One model of several outputs, from one of each on the same domain."""
        first, trends = parts[0], [part.trend for part in parts if part.trend is not None]
        surface = Surface(
            StackedSpline([part.surface.spline for part in parts]),
            first.surface.domain,
            np.hstack([np.asarray(part.surface.value_range) for part in parts]),
        )
        return cls(
            first.labels,
            surface,
            Chosen.stacked([part.chosen for part in parts], has_gaps),
            [part.footprint for part in parts if isinstance(part.footprint, Footprint)],
            Uncertainty.stacked([part.uncertainty for part in parts]),
            Trend.stacked(trends) if trends else None,
            response=Response.stacked([part.response for part in parts]),
            offsets=first.offsets and GroupOffsets.stacked([part._offsets() for part in parts]),
        )

    def _offsets(self) -> GroupOffsets:
        assert self.offsets is not None
        if isinstance(self.surface.spline, BlankSpline):  # which has those of another step
            return replace(self.offsets, values=np.nan * self.offsets.values)
        return self.offsets

    def with_group_labels(self, labels: Sequence[object]) -> Self:
        """With names for its offsets, from the distinct labels whose codes it was fitted to."""
        return replace(self, offsets=self.offsets and self.offsets.named(labels))

    @cached_property
    def coordinates(self) -> Coordinates:
        return self.labels.system(self.surface.spline.ndim)

    @property
    def region(self) -> Array:
        """The domain's box, with dates as dates."""
        return self.coordinates.shown_region(self.surface.domain.bounds)

    @property
    def predictor(self) -> Surface:
        """The surface that takes rows of coordinates and covariates, and gives the mean."""
        trend = self.trend and replace(self.trend, smooths=())
        return replace(self.surface, trend=trend, link=self.response.link)

    def _error(self, n_jobs: int | None, noise: bool) -> StandardError:
        """On the link's scale."""
        spline = self.surface.lifted(self.uncertainty.map(n_jobs, noise))
        return StandardError(replace(self.surface, spline=spline, value_range=None), self.trend)

    def _outlook(self, n_jobs: int | None) -> outlooks.Outlook:
        response, errors = self.response, self.uncertainty
        if isinstance(response.link, Angle):
            return outlooks.Directions(response.link)
        if response.link is not None:
            return outlooks.Modelled(response.link, response.measurements, response.limits)
        kind = outlooks.Quantiles if response.is_quantile else outlooks.Residuals
        return kind(errors.tails(n_jobs), errors.limits, errors.surplus)

    def standard_error(self, n_jobs: int | None, noise: bool = True) -> Readings:
        """Of a new measurement, or of the mean."""
        outlook = self._outlook(n_jobs)
        error = self._error(n_jobs, noise and outlook.reads_noise)
        return Readings(self.predictor, error, [outlook.std if noise else outlook.surface_std])

    def quantiles(self, levels: ArrayLike, n_jobs: int | None) -> Readings:
        """Of a new measurement."""
        chances = outlooks.checked_levels(levels, "quantiles", are_chances=True)
        (outlook := self._outlook(n_jobs)).require("quantiles")
        reads = [partial(outlook.quantile, level) for level in chances]
        return Readings(self.predictor, self._error(n_jobs, outlook.reads_noise), reads)

    def exceedance(self, levels: ArrayLike, n_jobs: int | None) -> Readings:
        """The chances that a new measurement is above some values."""
        values = outlooks.checked_levels(levels, "exceedance", are_chances=False)
        (outlook := self._outlook(n_jobs)).require("exceedance")
        reads = [partial(outlook.exceedance, value) for value in values]
        return Readings(self.predictor, self._error(n_jobs, outlook.reads_noise), reads)

    def simulations(
        self, count: int, rng: np.random.Generator, n_jobs: int | None, noise: bool = False
    ) -> Simulations:
        outlook = self._outlook(n_jobs)
        if noise:
            outlook.require("noise=True")
        drawn = self.uncertainty.departures(count, rng, n_jobs)
        departures = [self.surface.lifted(own, is_random=True) for own in drawn]
        n_covariates = 0 if self.trend is None else self.trend.slopes.shape[1]
        normals = rng.standard_normal((self.surface.spline.n_outputs, n_covariates, count))
        common = rng.standard_normal((count, len(normals)))
        own = self._error(n_jobs, noise=False)
        total = self._error(n_jobs, noise=True) if noise and outlook.reads_noise else None
        seed = int(rng.integers(2**62)) if noise else None
        return Simulations(self.predictor, departures, normals, common, outlook, own, total, seed)

    def _doubts(
        self, std: bool | str, quantiles: ArrayLike, exceedance: ArrayLike, n_jobs: int | None
    ) -> Doubts | None:
        if isinstance(std, str) and std != "surface":
            raise ValueError(f"std must be True, False or 'surface'; got {std!r}.")
        chances = outlooks.checked_levels(quantiles, "quantiles", are_chances=True).tolist()
        values = outlooks.checked_levels(exceedance, "exceedance", are_chances=False).tolist()
        if not (std or chances or values):
            return None
        outlook = self._outlook(n_jobs)
        for name, levels in (("quantiles", chances), ("exceedance", values)):
            if levels and self.labels.classes is not None:
                raise ValueError(f"Classes have no order, and so no {name}.")
            if levels:
                outlook.require(name)
        layer = SURFACE_STD if std == "surface" else STD if std else None

        def error(noise: bool) -> Spline:
            return self._error(n_jobs, noise).of_spline.spline

        return Doubts(outlook, error, layer, [*dict.fromkeys(chances)], [*dict.fromkeys(values)])

    def grid(
        self,
        spacing: object,
        region: ArrayLike | None,
        *,
        crs: object = None,
        max_distance: object = None,
        std: bool | str = False,
        quantiles: ArrayLike = (),
        exceedance: ArrayLike = (),
        count: bool = False,
        covariates: object = None,
        n_jobs: int | None = -1,
        **layout: Any,
    ) -> LabelledGrid:
        system, fields = self.coordinates, None
        crs = chosen_crs(crs, system.crs)
        if self.labels.covariates is not None and self.trend is not None:
            grids = covariate_fields(covariates, self.labels.covariates, system, crs)
            fields = Fields(grids, self.labels.covariates.labels, self.trend)
        elif covariates is not None:
            raise ValueError("covariates is given, but the model was fitted without any.")
        return labelled_grid(
            replace(self.surface, link=self.response.link),
            self.footprint,
            system,
            value_names=self.labels.values,
            n_jobs=n_jobs,
            spacing=system.steps(spacing, "spacing"),
            region=system.region(region),
            crs=crs,
            max_distance=system.steps(max_distance, "max_distance"),
            doubts=self._doubts(std, quantiles, exceedance, n_jobs),
            classes=self.labels.classes,
            fields=fields,
            series=self.labels.series,
            counter=partial(counted, self.counted) if count else None,
            **layout,
        )

    def contours(
        self,
        levels: ArrayLike,
        tolerance: float | None,
        region: ArrayLike | None,
        output: int,
        n_jobs: int | None = -1,
    ) -> list[list[Array]]:
        link, box = self.response.link, self._search_box(region)
        surface, output = self._searched(output)
        trace = partial(
            type(surface).contours,
            tolerance=tolerance,
            box=box,
            output=output,
            faults=self.faults,
            n_jobs=n_jobs,
        )
        if link is None:
            return trace(surface, levels)
        heights = check_levels(levels)
        if isinstance(link, Rising):
            linear = link.linear(heights)
            found = iter(trace(surface, linear[np.isfinite(linear)]))
            return [next(found) if np.isfinite(own) else [] for own in linear]
        if not isinstance(link, Angle):
            return trace(surface.through(link), heights)
        # Each level in turn is put opposite the seam.
        half = link.period / 2
        turned = (surface.through(replace(link, turn=half - level)) for level in heights)
        return [trace(own, [half])[0] for own in turned]

    def critical_points(
        self, region: ArrayLike | None, output: int, n_jobs: int | None
    ) -> CriticalPoints:
        link, box = self.response.link, self._search_box(region)
        surface, output = self._searched(output)
        if link is not None and not isinstance(link, Rising):
            return surface.through(link).critical_points(box, output, n_jobs)
        found = surface.critical_points(box, output, n_jobs)
        return found if link is None else found._replace(values=link.mean(found.values))

    def _searched(self, output: int) -> tuple[Surface, int]:
        """The columns that an output is made of, and its number among what they give."""
        if self.response.link is None or isinstance(self.response.link, Rising):
            return self.surface.of_output(output)
        check_output(output, self.predictor.n_outputs)
        return self.surface, output

    def _search_box(self, region: ArrayLike | None) -> Array | None:
        if self.trend is not None:
            raise ValueError(
                "With covariates the surface is known only where they are, so it has no contours "
                "or critical points of its own. Take them from to_xarray(covariates=...)."
            )
        if (ndim := self.surface.spline.ndim) != 2:
            raise ValueError(
                f"Contours and critical points need a surface in 2 dimensions; got {ndim}."
            )
        return self.coordinates.region(region)
