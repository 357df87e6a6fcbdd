"""What the three estimators share: validate, delegate, hold the result."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from skspline._arrays import Array, is_dask, parse_region
from skspline._labelled import warn_of_reordering
from skspline._limits import MAX_DIMENSIONS
from skspline.coordinates import tables
from skspline.coordinates.system import entries_of
from skspline.coordinates.times import kind_of_value
from skspline.domains.shapes import Domain
from skspline.domains.surface import Surface
from skspline.estimators import inputs
from skspline.estimators.clouds import open_clouds, open_sites
from skspline.estimators.fitted import Fitted
from skspline.estimators.labels import Labels, column_order
from skspline.estimators.maps import MapMaker
from skspline.estimators.on_globe import Sheet, periodic
from skspline.fitting.first_stage import FirstStage, fit_cloud
from skspline.fitting.function_fit import fit_function
from skspline.fitting.options import ONE_HEIGHT, Options
from skspline.fitting.points.cloud import Cloud
from skspline.fitting.points.shapes_of_data import shape_of
from skspline.fitting.tuning.choose import cell_shape
from skspline.fitting.tuning.outliers import Threshold, beyond_threshold
from skspline.globe.domains import Charted
from skspline.globe.spline import GlobeSpline
from skspline.quasi import grids
from skspline.splines.base import check_order


class SplineRegressor(RegressorMixin, MapMaker):
    """A first stage on tiles, then a second that subclasses may replace."""

    _ndim_range = (1, MAX_DIMENSIONS)

    domain: Any
    crs: Any
    outside: str
    verbose: int

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_surface")

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the surface to scattered points.

        Parameters
        ----------
        X : array-like of shape (n_points, n_coordinates)
            NumPy, pandas, polars, or a Dask array or DataFrame; columns may be dates. A GeoSeries
            or GeoDataFrame of points stands for x and y, followed by its other columns.
        y : array-like of shape (n_points,) or (n_points, n_outputs)
            The values. With several outputs, NaN marks a value that one of them lacks.
        sample_weight : array-like of shape (n_points,), optional
            Counts: weight 2 is the same as a repeated row, and weight 0 as none.

        Returns
        -------
        self
        """
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        with self._fitting():
            warn_of_reordering(X, y, sample_weight)
            labels = Labels.of_points(X, y, self.crs)
            if tables.is_layer(X) or labels.kinds:
                X = labels.system(len(labels.coordinates or "xy")).numbers(X)
            X = self._check_X(X, reset=True)
            if not any(map(is_dask, (X, y, sample_weight))):
                y, sample_weight = inputs.check_targets(y, sample_weight, len(X))
                if len(X) == 1 and X.shape[1] > self._ndim_range[1]:
                    raise ValueError(f"n_samples=1 with {X.shape[1]} columns: is X transposed?")
            options = self._begin_fit(self.n_features_in_, labels)
            self._set_fitted(self._fit_points(X, y, sample_weight, options))
        return self

    def fit_grid(self, grid: Any, *, x: Hashable | None = None, y: Hashable | None = None) -> Self:
        """Fit the surface to values on a grid, keeping its names and its CRS.

        `TwoStageEBSplineRegressor` fits the finite values as scattered points, and so fills holes.
        The quasi-interpolants read an even grid directly, with no system to solve, and a NaN makes
        only the cells around it NaN. If their parameters ask for more (smoothing, a robust loss, a
        domain, other cells than the grid's), they too fit it as points.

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
            self._set_fitted(self._in_any_convention(self._second_stage(stage)))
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
        self._set_labels(ndim, labels)
        return self._options()

    def _set_labels(self, ndim: int, labels: Labels) -> None:
        self.n_features_in_, self.target_names_, self.crs_ = ndim, labels.values, labels.crs
        self._names_are_dims, self._coordinates = labels.are_dims, labels.system(ndim)
        self.__dict__.pop("feature_names_in_", None)
        if labels.coordinates is not None:
            self.feature_names_in_ = np.asarray(labels.coordinates, dtype=object)

    def _options(self) -> Options:
        parameters = self._coordinates.parameters(self.get_params(deep=False))
        return inputs.check_options(parameters, self.n_features_in_)

    def _fit_samples(self, samples: grids.Samples, options: Options) -> Fitted:
        """Fit the nodes of a grid that lie in the domain, as points."""
        domain = self._coordinates.domain(self.domain, samples.bounds)
        if isinstance(domain, Domain) and (globe := self._coordinates.globe):
            domain = Charted.in_degrees(domain, globe)
        X, y = grids.as_points(samples, domain.contains if isinstance(domain, Domain) else None)
        return self._fit_points(X, y, None, options)

    def _fit_points(self, X: Any, y: Any, weight: Any, options: Options) -> Fitted:
        globe = self._coordinates.globe
        if globe is None:
            return self._fit_plane(X, y, weight, options, None)
        with open_clouds(X, y, weight, sample=False, n_jobs=self.n_jobs, verbose=0) as clouds:
            domain = self._coordinates.domain(self.domain, clouds[0].summary.bounds)
            sheet = Sheet.of(clouds, globe, domain, options)
        rows = sheet.rows(X, y, weight, self.n_jobs)
        return sheet.read(self._fit_plane(*rows, sheet.options(options), sheet))

    def _fit_plane(
        self, X: Any, y: Any, weight: Any, options: Options, sheet: Sheet | None
    ) -> Fitted:
        """Fit in the spline's own coordinates: the model's, or those of a sheet of charts."""
        sample = options.needs_search or options.loss != "squared" or isinstance(self.domain, str)
        settings: Any = {"sample": sample, "n_jobs": self.n_jobs, "verbose": self.verbose}
        with open_clouds(X, y, weight, **settings) as clouds:
            if sheet is None:
                domain = self._coordinates.domain(self.domain, clouds[0].summary.bounds)
            else:
                domain, clouds = sheet.shape, [sheet.spanned(cloud) for cloud in clouds]
            if len(clouds) == 1:
                return self._fit_all_outputs(clouds[0], options, domain)
            if isinstance(domain, str):
                with open_sites(X, y, weight, **settings) as sites:
                    domain = shape_of(sites, domain, cell_shape(clouds[0], options))
            if options.breaklines is not None:
                raise ValueError(ONE_HEIGHT)
            stages = (
                fit_cloud(cloud, options.of_output(output, len(clouds)), domain)
                for output, cloud in enumerate(clouds)
            )
            return Fitted.stacked([self._second_stage(stage) for stage in stages])

    def _fit_all_outputs(
        self, cloud: Cloud, options: Options, domain: Domain | str | None
    ) -> Fitted:
        return self._second_stage(fit_cloud(cloud, options, domain))

    def _second_stage(self, stage: FirstStage) -> Fitted:
        if stage.n_fallbacks:
            warnings.warn(
                f"The data left {stage.n_fallbacks} local fits unstable, and they were smoothed "
                "lightly. Use a larger spacing or smoothing.",
                RuntimeWarning,
                stacklevel=5,
            )
        return Fitted.of_stage(stage)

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

    def _check_X(self, X: Any, *, reset: bool = False) -> Any:
        """X as numbers, with its names and width checked. Dask input stays lazy."""
        if not reset:
            self._coordinates.require_comparable(X, self._surface.domain.bounds)
            X = self._coordinates.numbers(X)
        if is_dask(X):
            from skspline.distributed.partitions import stand_in

            seen = stand_in(X)
        else:
            array = inputs.real_array(X, "X", ensure_min_samples=int(reset))
            seen = X if hasattr(X, "columns") else array
        if not reset and self._names_are_dims:
            order = column_order(seen, list(self.feature_names_in_))
            return inputs.take_columns(X if is_dask(X) else array, order)
        validate_data(self, seen, reset=reset, skip_check_array=True)
        return X if is_dask(X) else array

    def _apply(
        self, name: str, function: Callable[..., Array], X: Any, y: Any = None, weight: Any = None
    ) -> Any:
        """``function(surface, X[, y[, weight]], outside=, n_jobs=)`` now, or lazily for Dask."""
        function = partial(function, outside=inputs.one_of("outside", self.outside, inputs.OUTSIDE))
        X = self._check_X(X)
        if any(map(is_dask, (X, y, weight))):
            from skspline.distributed.predict import map_rows

            return map_rows(name, function, self._surface, X, y, weight)
        targets = () if y is None else inputs.check_targets(y, weight, len(X))
        return function(self._surface, X, *targets, n_jobs=self.n_jobs)

    def predict(self, X: Any) -> Any:
        """Evaluate the surface.

        Parameters
        ----------
        X : array-like of shape (n_points, n_coordinates)
            Dask input gives a lazy Dask array.

        Returns
        -------
        array of shape (n_points,) or (n_points, n_outputs)
        """
        check_is_fitted(self)
        return self._apply("predict", partial(Surface.evaluate, order=None), X)

    def derivative(self, X: Any, order: Sequence[int]) -> Any:
        """Evaluate a partial derivative, in the units of the data; per day along a time axis.

        Parameters
        ----------
        X : array-like of shape (n_points, n_coordinates)
            Dask input gives a lazy Dask array.
        order : sequence of int
            How often to differentiate along each axis: ``(1, 0)`` is the slope along x.

        Returns
        -------
        array of shape (n_points,) or (n_points, n_outputs)
        """
        check_is_fitted(self)
        orders = check_order(order, self._surface.spline.ndim)
        return self._apply("derivative", partial(Surface.evaluate, order=orders), X)

    def gradient(self, X: Any) -> Any:
        """Evaluate the first derivatives.

        Parameters
        ----------
        X : array-like of shape (n_points, n_coordinates)
            Dask input gives a lazy Dask array.

        Returns
        -------
        array of shape (n_points, n_coordinates) or (n_points, n_outputs, n_coordinates)
        """
        check_is_fitted(self)
        return self._apply("gradient", Surface.gradient, X)

    def find_outliers(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        """Mark the points that a robust fit judges to be outliers.

        Parameters
        ----------
        X : array-like of shape (n_points, n_coordinates)
            Dask input gives a lazy Dask array.
        y : array-like of shape (n_points,) or (n_points, n_outputs)
            The values.
        sample_weight : array-like of shape (n_points,), optional
            The weights, as given to `fit`. If lighter points proved noisier there, as they are with
            inverse variances, their threshold is wider.

        Returns
        -------
        boolean array of shape (n_points,)
            True where a value is further than ``outlier_threshold_`` from the surface.
        """
        check_is_fitted(self)
        if self.outlier_threshold_ is None:
            raise ValueError("Only a fit with loss='huber' or 'tukey' judges outliers.")
        threshold = Threshold(self.outlier_threshold_, self._unit_weight_threshold)
        if threshold.at_unit_weight is not None and sample_weight is None:
            warnings.warn(
                "Points of less weight were noisier in this fit. Pass sample_weight here too, or "
                "they are judged by the threshold of the heavy ones.",
                stacklevel=2,
            )
        y = self._check_y(X, y)
        return self._apply("outliers", partial(beyond_threshold, threshold), X, y, sample_weight)

    def _check_y(self, X: Any, y: Any) -> Any:
        """Values to compare with the surface, their columns in the order of its outputs."""
        if y is None:
            raise ValueError("y, the values to compare with the surface, is None.")
        warn_of_reordering(X, y)
        names = self.target_names_ or []
        if len(set(names)) > 1 and sorted(map(str, getattr(y, "columns", ()))) == sorted(
            set(names)
        ):
            return y[names]
        return y

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R², averaged over the outputs.

        Parameters
        ----------
        X : array-like of shape (n_points, n_coordinates)
            Dask input is scored in one pass, without being loaded.
        y : array-like of shape (n_points,) or (n_points, n_outputs)
            The true values. With several outputs, each is scored where it is not NaN.
        sample_weight : array-like of shape (n_points,), optional
            Weights of the points.

        Returns
        -------
        float
        """
        check_is_fitted(self)
        y = self._check_y(X, y)
        if not any(map(is_dask, (X, y, sample_weight))):
            return inputs.score_known(y, self.predict(X), sample_weight)
        from skspline.distributed.predict import r2_score

        return r2_score(self._surface, self.outside, self._check_X(X), y, sample_weight)
