"""What is drawn from a fitted surface."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from skspline.coordinates.covariates import Covariates
from skspline.coordinates.crs import chosen_crs
from skspline.coordinates.system import Coordinates
from skspline.domains.footprint import Footprint
from skspline.domains.surface import Surface
from skspline.estimators.predictors import StandardError
from skspline.estimators.uncertainty import Uncertainty
from skspline.fitting.covariates import Trend
from skspline.globe import searches
from skspline.globe.spline import GlobeSpline
from skspline.io.grids.covariates import covariate_fields
from skspline.io.grids.dataset import Fields, labelled_grid
from skspline.io.grids.labelled import LabelledGrid
from skspline.splines import geometry
from skspline.splines.base import Spline
from skspline.splines.contours import lines, probing
from skspline.splines.sibson_thomson.contours import trace as trace_conics
from skspline.splines.sibson_thomson.spline import SibsonThomsonSpline
from skspline.splines.stacked import holder_of
from skspline.support.arrays import Array

if TYPE_CHECKING:
    import xarray as xr


class MapMaker:
    """The methods that turn a fitted surface into grids, lines and points."""

    n_jobs: int | None
    n_features_in_: int
    crs_: Any
    target_names_: list[str] | None
    _coordinates: Coordinates
    _surface: Surface
    _footprint: Footprint | list[Footprint] | None
    _uncertainty: Uncertainty
    _covariates: Covariates | None
    _trend: Trend | None

    def _require_fitted(self) -> None:
        if not hasattr(self, "_surface"):
            from sklearn.utils.validation import check_is_fitted

            check_is_fitted(self)

    def _standard_error(self) -> StandardError:
        return self._uncertainty.standard_error(self._surface, self._trend, self.n_jobs)

    def to_xarray(
        self,
        spacing: Any = None,
        region: ArrayLike | None = None,
        crs: Any = None,
        derivatives: Any = (),
        max_distance: Any = None,
        chunks: Any = None,
        *,
        registration: str = "node",
        like: Any = None,
        z_factor: float | None = None,
        fill_edges: bool = False,
        std: bool = False,
        covariates: Any = None,
    ) -> "xr.Dataset":
        """Evaluate the surface on a grid, with NaN outside the domain.

        Parameters
        ----------
        spacing : float or sequence of float, optional
            The step of the grid, which is kept exactly. The default is about the spline's cells,
            or finer so that the longer side has at least 100 nodes. Along an axis of dates it is
            a time span, such as "7D"; so is ``max_distance``, and ``region`` takes dates.
        region : sequence of float, optional
            ``(xmin, xmax, ymin, ymax, ...)``; the grid starts at the minima. The default is the
            domain's bounding box, with the grid on multiples of a given ``spacing``.
        crs : str, int or pyproj.CRS, optional
            The coordinate reference system that X is in, by default ``crs_``. Nothing is
            reprojected.
        derivatives : sequence, default=()
            Further variables: partial derivatives such as ``(1, 0)``, "dx" or "dxy", and in 2-D
            "slope", "aspect", "curvature", "gaussian_curvature", "profile_curvature" and
            "tangential_curvature".
        max_distance : float or sequence of float, optional
            Nodes further than this from the data are NaN. On the globe it is in degrees of arc.
        chunks : "auto", int, tuple or dict, optional
            Make the result a lazy Dask grid with chunks of this many nodes.
        registration : {"node", "cell"}, default="node"
            Whether the region's edges pass through the outer nodes, or half a step beyond them.
        like : xarray.DataArray or xarray.Dataset, optional
            Use this grid's coordinates and CRS, in place of ``spacing`` and ``region``.
        z_factor : float, optional
            One unit of the values in units of the coordinates (in metres, if these are degrees),
            for slope and curvatures: 0.3048 for feet over metres. The default follows from a CRS
            with a vertical axis, and is otherwise 1.
        fill_edges : bool, default=False
            Where the domain is the data's bounding box, fill every pixel that it reaches, so that
            no point is off the raster. Otherwise only nodes within the box have values.
        std : bool, default=False
            Add the variable "<name>_std": the standard error, as `predict` gives it.
        covariates : xarray.Dataset, xarray.DataArray or dict, optional
            For a model with covariates, a grid or a number for each. Without ``spacing``,
            ``region`` and ``like``, the result is on the first one's nodes. To other nodes they
            are interpolated linearly, and where one is NaN or ends the result is NaN.

        Returns
        -------
        xarray.Dataset
            With dimensions ``(y, x)`` and the variable "value", unless X and y had names.
        """
        return self._grid(
            spacing,
            region,
            crs=crs,
            derivatives=derivatives,
            max_distance=max_distance,
            chunks=chunks,
            registration=registration,
            like=like,
            z_factor=z_factor,
            fill_edges=fill_edges,
            std=std,
            covariates=covariates,
        ).as_dataset()

    def _grid(
        self,
        spacing: Any,
        region: ArrayLike | None,
        *,
        crs: Any = None,
        max_distance: Any,
        std: bool,
        covariates: Any,
        **layout: Any,
    ) -> LabelledGrid:
        """`to_xarray` without its last step."""
        self._require_fitted()
        crs, fields = chosen_crs(crs, self.crs_), None
        if self._covariates is not None and self._trend is not None:
            grids = covariate_fields(covariates, self._covariates, self._coordinates, crs)
            fields = Fields(grids, self._covariates.labels, self._trend)
        elif covariates is not None:
            raise ValueError("covariates is given, but the model was fitted without any.")
        return labelled_grid(
            self._surface,
            self._footprint,
            self._coordinates,
            value_names=self.target_names_,
            n_jobs=self.n_jobs,
            spacing=self._coordinates.steps(spacing, "spacing"),
            region=self._coordinates.region(region),
            crs=crs,
            max_distance=self._coordinates.steps(max_distance, "max_distance"),
            error=self._standard_error().spline if std else None,
            fields=fields,
            **layout,
        )

    def contours(
        self,
        levels: ArrayLike,
        *,
        tolerance: float | None = None,
        region: ArrayLike | None = None,
        output: int = 0,
    ) -> list[Any]:
        """Trace contour lines, up to the edge of the domain and to faults.

        `SibsonThomsonQI` traces the exact conic sections. The other estimators can miss a ring
        that is less than a quarter of a cell across.

        Parameters
        ----------
        levels : float or sequence of float
            The heights.
        tolerance : float, optional
            The greatest distance between a line and the true contour, in the units of the
            coordinates. The default is 1/200 of a cell.
        region : (xmin, xmax, ymin, ymax), optional
            Where to trace. The default is everywhere.
        output : int, default=0
            Which output to trace, if there are several.

        Returns
        -------
        list
            For one level, its lines: arrays of shape (n, 2) with higher ground on their left.
            A closed line ends with its first point. For several levels, one such list for each.
            Dates are given as days since 1970, as matplotlib draws them.
        """
        self._require_fitted()
        spline, output = holder_of(self._surface.spline, output)
        box = self._search_box(region)
        if not isinstance(spline, GlobeSpline):
            found = self._trace(spline, levels, tolerance, box, output)
        else:
            found = [[] for _ in lines.check_levels(levels)]
            for window, shift in searches.windows(spline, box):
                traced = self._trace(spline.simplest, levels, tolerance, window, output)
                for own, more in zip(found, traced, strict=True):
                    own += [line + shift for line in more]
        return found if np.ndim(levels) else found[0]

    def _search_box(self, region: ArrayLike | None) -> Array | None:
        if self._covariates is not None:
            raise ValueError(
                "With covariates the surface is known only where they are, so it has no contours "
                "or critical points of its own. Take them from to_xarray(covariates=...)."
            )
        if self.n_features_in_ != 2:
            raise ValueError(
                "Contours and critical points need a surface in 2 dimensions; got "
                f"{self.n_features_in_}."
            )
        return self._coordinates.region(region)

    def _trace(
        self, spline: Spline, levels: Any, tolerance: float | None, box: Array | None, output: int
    ) -> list[list[Array]]:
        domain = self._surface.domain
        if isinstance(spline, SibsonThomsonSpline):
            found = trace_conics(spline._store, levels, tolerance, box, output)
        else:
            # Within the domain's box, so that lines which end on its sides end on the contour.
            box = domain.bounds if box is None and np.ptp(domain.bounds, axis=1).all() else box
            found = probing.trace(spline, levels, tolerance, box, output, self.n_jobs)
        found = [lines.clip(own, domain.contains) for own in found]
        faults = self._coordinates.lines(getattr(self, "faults", None), "faults")
        if faults is None:
            return found
        if globe := self._coordinates.globe:
            from skspline.globe.outlines import around, east_first

            meridian = domain.bounds[globe.east].mean()
            faults = east_first(around(east_first(faults, globe.east), meridian), globe.east)
        return [lines.cut(own, faults) for own in found]

    def critical_points(
        self, region: ArrayLike | None = None, *, output: int = 0
    ) -> geometry.CriticalPoints:
        """Find the peaks, pits and saddles in the domain.

        Two that are less than a quarter of a cell apart can be missed. Level ground and level
        ridges have no isolated critical points, and give none.

        Parameters
        ----------
        region : (xmin, xmax, ymin, ymax), optional
            Where to search. The default is everywhere.
        output : int, default=0
            Which output to search, if there are several.

        Returns
        -------
        namedtuple
            ``points`` of shape (n, 2), their ``values``, and their ``kinds`` ("peak", "pit" or
            "saddle"), from the highest down.
        """
        self._require_fitted()
        spline, output = holder_of(self._surface.spline, output)
        search = partial(geometry.critical_points, output=output, n_jobs=self.n_jobs)
        if isinstance(spline, GlobeSpline):
            found = searches.critical_points(spline, self._search_box(region), search)
        else:
            found = search(spline, self._search_box(region))
        return geometry.selected(found, self._surface.domain.contains(found.points))
