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
from skspline.model.chosen import Chosen
from skspline.model.grids.counts import Rows, Sites, counted
from skspline.model.grids.covariates import covariate_fields
from skspline.model.grids.dataset import Fields, labelled_grid
from skspline.model.grids.labelled import LabelledGrid
from skspline.model.labels import Labels
from skspline.model.predictors import Simulations, StandardError
from skspline.model.surface import Surface
from skspline.model.uncertainty import Uncertainty
from skspline.splines.geometry import CriticalPoints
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
    surface: Surface  # without the trend
    chosen: Chosen
    footprint: Footprint | list[Footprint] | None = None  # one for each output, if they have gaps
    uncertainty: Uncertainty = field(default_factory=Uncertainty)
    trend: Trend | None = None
    faults: "Geometry | None" = None
    counted: Sites | Rows | None = None  # what a grid's count is made from
    ledgers: tuple[Ledger, ...] = ()  # of each output, if rows can be added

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
        )

    @cached_property
    def coordinates(self) -> Coordinates:
        return self.labels.system(self.surface.spline.ndim)

    @property
    def region(self) -> Array:
        """The domain's box, with dates as dates."""
        return self.coordinates.shown_region(self.surface.domain.bounds)

    @property
    def predictor(self) -> Surface:
        """The surface that takes rows of coordinates and covariates."""
        return replace(self.surface, trend=self.trend and replace(self.trend, smooths=()))

    def standard_error(self, n_jobs: int | None) -> StandardError:
        spline = self.surface.lifted(self.uncertainty.map(n_jobs))
        return StandardError(replace(self.surface, spline=spline, value_range=None), self.trend)

    def simulations(self, count: int, rng: np.random.Generator, n_jobs: int | None) -> Simulations:
        drawn = self.uncertainty.departures(count, rng, n_jobs)
        departures = [self.surface.lifted(own, is_random=True) for own in drawn]
        n_covariates = 0 if self.trend is None else self.trend.slopes.shape[1]
        normals = rng.standard_normal((self.surface.spline.n_outputs, n_covariates, count))
        return Simulations(self.predictor, departures, self.trend, normals, self.uncertainty.limits)

    def grid(
        self,
        spacing: object,
        region: ArrayLike | None,
        *,
        crs: object = None,
        max_distance: object = None,
        std: bool = False,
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
            self.surface,
            self.footprint,
            system,
            value_names=self.labels.values,
            n_jobs=n_jobs,
            spacing=system.steps(spacing, "spacing"),
            region=system.region(region),
            crs=crs,
            max_distance=system.steps(max_distance, "max_distance"),
            error=self.standard_error(n_jobs).of_spline.spline if std else None,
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
        surface, output = self.surface.of_output(output)
        box = self._search_box(region)
        return surface.contours(levels, tolerance, box, output, self.faults, n_jobs)

    def critical_points(
        self, region: ArrayLike | None, output: int, n_jobs: int | None
    ) -> CriticalPoints:
        surface, output = self.surface.of_output(output)
        return surface.critical_points(self._search_box(region), output, n_jobs)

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
