"""What the three estimators share: validate, delegate, hold the result."""

import warnings
from collections.abc import Callable, Hashable
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from skspline._arrays import Array, is_dask, parse_region
from skspline._labelled import warn_of_reordering
from skspline._limits import MAX_DIMENSIONS
from skspline.coordinates import tables
from skspline.coordinates.covariates import Covariates
from skspline.coordinates.system import entries_of
from skspline.coordinates.times import kind_of_value
from skspline.domains.shapes import Domain
from skspline.estimators import inputs
from skspline.estimators.at_points import PointEvaluator
from skspline.estimators.clouds import Data, open_clouds, open_sites, opener
from skspline.estimators.fitted import Fitted
from skspline.estimators.labels import Labels
from skspline.estimators.on_globe import Sheet, periodic
from skspline.estimators.uncertainty import DECLINED, TOO_LARGE, Uncertainty
from skspline.fitting.covariates import Trend, fit_trend
from skspline.fitting.first_stage import FirstStage, fit_cloud
from skspline.fitting.function_fit import fit_function
from skspline.fitting.options import ONE_HEIGHT, Options
from skspline.fitting.points.cloud import Cloud
from skspline.fitting.points.shapes_of_data import shape_of
from skspline.fitting.tuning.choose import cell_shape
from skspline.globe.domains import Charted
from skspline.globe.spline import GlobeSpline
from skspline.quasi import grids


class SplineRegressor(PointEvaluator):
    """A first stage on tiles, then a second that subclasses may replace."""

    _ndim_range = (1, MAX_DIMENSIONS)

    domain: Any
    crs: Any
    covariates: Any
    uncertainty: bool | str
    verbose: int

    # Groups that are routed to a splitter reach the fit only if it asks for them.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": False}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_surface")

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit the surface to scattered points.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            The coordinates, and any ``covariates``.
            NumPy, pandas, polars, or a Dask array or DataFrame; columns may be dates. A GeoSeries
            or GeoDataFrame of points stands for x and y, followed by its other columns.
        y : array-like of shape (n_points,) or (n_points, n_outputs)
            The values. With several outputs, NaN marks a value that one of them lacks.
        sample_weight : array-like of shape (n_points,), optional
            Counts: weight 2 is the same as a repeated row, and weight 0 as none.
        groups : array-like of shape (n_points,), optional
            Labels, such as the names of tracks. Validation holds out the rows of a group together,
            so that the parameters and the errors are those for a new group.

        Returns
        -------
        self
        """
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        with self._fitting():
            warn_of_reordering(X, y, sample_weight, groups)
            covariates = Covariates.of(self.covariates, X)
            X, values = (X, None) if covariates is None else covariates.split(X)
            labels = Labels.of_points(X, y, self.crs)._replace(covariates=covariates)
            if tables.is_layer(X) or labels.kinds:
                X = labels.system(len(labels.coordinates or "xy")).numbers(X)
            X = self._check_X(X, reset=True)
            if not any(map(is_dask, (X, y, sample_weight))):
                y, sample_weight = inputs.check_targets(y, sample_weight, len(X))
                if len(X) == 1 and X.shape[1] > self._ndim_range[1]:
                    raise ValueError(f"n_samples=1 with {X.shape[1]} columns: is X transposed?")
            options = self._begin_fit(self.n_features_in_, labels)
            X = X if covariates is None else covariates.joined(X, values)
            self._set_fitted(self._fit_points(Data.of(X, y, sample_weight, groups), options))
        return self

    def fit_grid(self, grid: Any, *, x: Hashable | None = None, y: Hashable | None = None) -> Self:
        """Fit the surface to values on a grid, keeping its names and its CRS.

        `TwoStageEBSplineRegressor` fits the finite values as scattered points, and so fills holes.
        The quasi-interpolants read an even grid directly, with no system to solve, and a NaN makes
        only the cells around it NaN. If their parameters ask for more (smoothing, a robust loss, a
        domain, other cells than the grid's, ``uncertainty=True``), they too fit it as points.

        Parameters
        ----------
        grid : xarray.DataArray or xarray.Dataset
            Axes may fall or rise, and have different steps. A third dimension, or a Dataset's
            variables, are several outputs. A Dask-backed grid is not loaded: a quasi-interpolant
            that reads it directly refers to it, and each evaluation reads the chunks it needs.
        x, y : str, optional
            The dimensions that are the first and the second coordinate. By default they are known
            by their names (x, lon, easting, ...) or CF attributes, or else taken as ``(y, x)``.

        Returns
        -------
        self
        """
        with self._fitting():
            samples = grids.from_xarray(grid, x, y)
            options = self._begin_fit(2, Labels.of_grid(grid, samples, self.crs))
            self._set_fitted(self._fit_samples(samples, options))
        return self

    def fit_function(self, f: Callable[[Array], Any], region: ArrayLike) -> Self:
        """Fit the surface to a function, by continuous least squares.

        ``smoothing="auto"`` means 0 here. ``spacing="auto"`` halves the cells until the error is
        1e-8 of the function's range, or there are 256 cells a side (4096 in 1-D, 16 in 3-D, 4 in
        4-D).

        Parameters
        ----------
        f : callable
            Maps points of shape (n, d) to values of shape (n,) or (n, n_outputs). It is called
            only inside the domain, and from several threads unless ``n_jobs=1``.
        region : sequence of float
            ``(xmin, xmax, ymin, ymax, ...)``.

        Returns
        -------
        self
        """
        with self._fitting():
            bounds, options = self._begin_function_fit(region)
            domain, globe = self._coordinates.domain(self.domain, bounds), self._coordinates.globe
            shape: Any = None if isinstance(domain, str) else domain
            if globe is not None:
                sheet = Sheet.in_degrees(bounds, globe, shape)
                shape, options = sheet.shape, sheet.options(options)
            stage = fit_function(f, bounds, options, shape, self.n_jobs, self.verbose)
            fitted = replace(self._second_stage(stage), uncertainty=Uncertainty())
            self._set_fitted(self._in_any_convention(fitted))
        return self

    def _begin_function_fit(self, region: ArrayLike) -> tuple[Array, Options]:
        if any(map(kind_of_value, entries_of(region))):
            raise ValueError("fit_function takes a region of numbers, and no dates or durations.")
        bounds = parse_region(region)
        return bounds, self._begin_fit(len(bounds), Labels().under(self.crs))

    def _in_any_convention(self, fitted: Fitted) -> Fitted:
        """For a function or a grid, which is read in degrees and needs no distances."""
        globe = self._coordinates.globe
        return fitted if globe is None else periodic(fitted, globe)

    @contextmanager
    def _fitting(self) -> Any:
        """A fit that fails or is interrupted leaves the estimator as it was."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    def _begin_fit(self, ndim: int, labels: Labels) -> Options:
        """Check the parameters, and record the inputs' width and labels."""
        least, most = self._ndim_range
        if not least <= ndim <= most:
            span = least if least == most else f"{least} to {most}"
            raise ValueError(
                f"{type(self).__name__} takes {span} coordinates, but got n_features={ndim} "
                "columns. Pass only the coordinates."
            )
        if labels.covariates is None and self.covariates is not None and np.size(self.covariates):
            raise ValueError("covariates are columns of X, so only fit(X, y) takes them.")
        self._set_labels(ndim, labels)
        return self._options()

    def _set_labels(self, ndim: int, labels: Labels) -> None:
        self.target_names_, self.crs_ = labels.values, labels.crs
        self._names_are_dims, self._coordinates = labels.are_dims, labels.system(ndim)
        self._covariates = covariates = labels.covariates
        self.n_features_in_ = ndim + len(covariates.positions if covariates else ())
        names = covariates.among(labels.coordinates) if covariates else labels.coordinates
        self.__dict__.pop("feature_names_in_", None)
        if names is not None:
            self.feature_names_in_ = np.asarray(names, dtype=object)

    def _options(self) -> Options:
        parameters = self._coordinates.parameters(self.get_params(deep=False))
        options = inputs.check_options(parameters, len(self._coordinates.kinds))
        inputs.auto_or_flag("uncertainty", self.uncertainty)
        if self._covariates is not None:
            inputs.require_room_for_covariates(options)
        return options

    def _fit_samples(self, samples: grids.Samples, options: Options) -> Fitted:
        """Fit the nodes of a grid that lie in the domain, as points."""
        domain = self._coordinates.domain(self.domain, samples.bounds)
        if isinstance(domain, Domain) and (globe := self._coordinates.globe):
            domain = Charted.in_degrees(domain, globe)
        X, y = grids.as_points(samples, domain.contains if isinstance(domain, Domain) else None)
        return self._fit_points(Data(X, y), options)

    def _fit_points(self, data: Data, options: Options) -> Fitted:
        globe = self._coordinates.globe
        uncertainty = inputs.auto_or_flag("uncertainty", self.uncertainty)
        names = self._covariates.labels if self._covariates else []
        if globe is None:
            return self._fit_plane(data, names, options, None, uncertainty)
        sites = data.without_covariates(len(names))
        with open_clouds(sites, sample=False, n_jobs=self.n_jobs, verbose=0) as clouds:
            domain = self._coordinates.domain(self.domain, clouds[0].summary.bounds)
            sheet = Sheet.of(clouds, globe, domain, options)
        if uncertainty is None and all(cloud.summary.points for cloud in clouds):
            uncertainty = True  # the charts' copies of the rows do not count against the limit
        data, options = sheet.rows(data, self.n_jobs), sheet.options(options)
        return sheet.read(self._fit_plane(data, names, options, sheet, uncertainty))

    def _fit_plane(
        self,
        data: Data,
        covariates: list[str],
        options: Options,
        sheet: Sheet | None,
        uncertainty: bool | None,
    ) -> Fitted:
        """Fit in the spline's own coordinates: the model's, or those of a sheet of charts."""
        sample = options.needs_search or options.loss != "squared" or isinstance(self.domain, str)
        settings: Any = {"sample": sample, "n_jobs": self.n_jobs, "verbose": self.verbose}
        trend = None
        if covariates:
            data = data.as_arrays()
            trend = self._fit_trend(data, covariates, options, sheet, settings)
            data = data.less_trend(trend.slopes)
        with open_clouds(data, **settings) as clouds:
            clouds, domain = self._with_domain(clouds, sheet)
            if len(clouds) == 1:
                fitted = self._fit_all_outputs(clouds[0], options, domain, uncertainty)
                return replace(fitted, trend=trend)
            if isinstance(domain, str):
                with open_sites(data, **settings) as sites:
                    domain = shape_of(sites, domain, cell_shape(clouds[0], options))
            if options.breaklines is not None:
                raise ValueError(ONE_HEIGHT)
            stages = (
                fit_cloud(cloud, options.of_output(output, len(clouds)), domain, uncertainty)
                for output, cloud in enumerate(clouds)
            )
            fitted = Fitted.stacked([self._second_stage(stage) for stage in stages])
            return replace(fitted, trend=trend)

    def _with_domain(
        self, clouds: list[Cloud], sheet: Sheet | None
    ) -> tuple[list[Cloud], Domain | str | None]:
        if sheet is None:
            return clouds, self._coordinates.domain(self.domain, clouds[0].summary.bounds)
        return [sheet.spanned(cloud) for cloud in clouds], sheet.shape

    def _fit_trend(
        self, data: Data, names: list[str], options: Options, sheet: Sheet | None, settings: Any
    ) -> Trend:
        sites = data.without_covariates(len(names))
        with open_clouds(sites, **settings | {"sample": False}) as clouds:
            clouds, domain = self._with_domain(clouds, sheet)
        box, shape = clouds[0].summary.x_range, None if isinstance(domain, str) else domain
        parts = [data] if len(clouds) == 1 else data.apart()
        openers = (opener(part, len(names), box, **settings) for part in parts)
        return Trend.stacked([fit_trend(own, names, options, shape) for own in openers])

    def _fit_all_outputs(
        self, cloud: Cloud, options: Options, domain: Domain | str | None, uncertainty: bool | None
    ) -> Fitted:
        return self._second_stage(fit_cloud(cloud, options, domain, uncertainty))

    def _second_stage(self, stage: FirstStage) -> Fitted:
        if stage.n_fallbacks:
            warnings.warn(
                f"The data left {stage.n_fallbacks} local fits unstable, and they were smoothed "
                "lightly. Use a larger spacing or smoothing.",
                RuntimeWarning,
                stacklevel=5,
            )
        return Fitted.of_stage(stage, TOO_LARGE if self.uncertainty else DECLINED)

    def _set_fitted(self, fitted: Fitted) -> None:
        surface = fitted.surface

        def per_output(values: Any) -> Any:
            return None if values is None else np.reshape(values, surface.spline.value_shape)[()]

        self._surface, self._footprint = surface, fitted.footprint
        spline, self._spacing = surface.spline, np.array(fitted.spacing)
        self.spline_ = spline.simplest if isinstance(spline, GlobeSpline) else spline
        self.region_ = self._coordinates.shown_region(surface.domain.bounds)
        self.spacing_ = self._coordinates.shown_steps(self._spacing)
        self.anisotropy_ = fitted.anisotropy
        self.smoothing_, self.tension_ = fitted.smoothing, fitted.tension
        self.cv_error_, self.n_fallbacks_ = per_output(fitted.cv_error), fitted.n_fallbacks
        self.outlier_threshold_ = per_output(fitted.outlier_threshold)
        self._unit_weight_threshold = fitted.unit_weight_threshold
        self._uncertainty, self._trend = fitted.uncertainty, fitted.trend
        self.__dict__.pop("coef_", None)
        if fitted.trend is not None:
            self.coef_ = fitted.trend.slopes.reshape(*surface.spline.value_shape, -1).copy()
