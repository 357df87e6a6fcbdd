"""From checked numbers to a fitted surface. It needs no scikit-learn, which is slow to import."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from skspline.domains.shapes import Domain
from skspline.estimators import parameters
from skspline.estimators.clouds import Data, open_clouds, open_sites, opener
from skspline.estimators.fitted import Fitted
from skspline.estimators.labels import Labels
from skspline.estimators.maps import MapMaker
from skspline.estimators.on_globe import Sheet
from skspline.estimators.uncertainty import DECLINED, TOO_LARGE
from skspline.fitting.covariates import Trend, fit_trend
from skspline.fitting.first_stage import FirstStage, fit_cloud
from skspline.fitting.options import ONE_HEIGHT, Options
from skspline.fitting.points.cloud import Cloud
from skspline.fitting.points.shapes_of_data import shape_of
from skspline.fitting.tuning.choose import cell_shape
from skspline.globe.spline import GlobeSpline
from skspline.support.limits import MAX_DIMENSIONS
from skspline.support.warn import warn


class Fitter(MapMaker):
    """A first stage on tiles, then a second that subclasses may replace."""

    _ndim_range = (1, MAX_DIMENSIONS)

    domain: Any
    crs: Any
    covariates: Any
    uncertainty: bool | str
    verbose: int

    def _fit_numbers(self, data: Data, labels: Labels) -> None:
        """Fit inputs that are known to be numbers, and of one length."""
        with self._fitting():
            options = self._begin_fit(data.X.shape[1], labels)
            self._set_fitted(self._fit_points(data, options))

    @contextmanager
    def _fitting(self) -> Iterator[None]:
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
        given = self._coordinates.parameters(vars(self))
        options = parameters.check_options(given, len(self._coordinates.kinds))
        parameters.auto_or_flag("uncertainty", self.uncertainty)
        if self._covariates is not None:
            parameters.require_room_for_covariates(options)
        return options

    def _fit_points(self, data: Data, options: Options) -> Fitted:
        globe = self._coordinates.globe
        uncertainty = parameters.auto_or_flag("uncertainty", self.uncertainty)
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
            warn(
                f"The data left {stage.n_fallbacks} local fits unstable, and they were smoothed "
                "lightly. Use a larger spacing or smoothing.",
                RuntimeWarning,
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
