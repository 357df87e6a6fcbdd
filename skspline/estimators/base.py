"""What the three estimators share: validate, delegate, hold the result."""

import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing, contextmanager
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from skspline._arrays import Array, is_dask, parse_region
from skspline._limits import MAX_DIMENSIONS
from skspline.domains.footprint import Footprint
from skspline.domains.parse import parse_domain
from skspline.domains.surface import Surface
from skspline.estimators import inputs
from skspline.estimators.labels import Labels
from skspline.estimators.maps import MapMaker
from skspline.fitting.first_stage import FirstStage, fit_cloud
from skspline.fitting.function_fit import fit_function
from skspline.fitting.options import Options
from skspline.fitting.points.cloud import ArrayCloud, Cloud
from skspline.fitting.tuning.robust import beyond_threshold
from skspline.io.grids.cf import chosen_crs
from skspline.splines.base import check_order

# With a client active, an in-memory input of this many rows is spread over its workers.
SPREAD_ROWS = 2_000_000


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
            NumPy, pandas, or a Dask array or DataFrame.
        y : array-like of shape (n_points,) or (n_points, n_outputs)
            The values.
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
        with self._fitting(), closing(self._cloud(X, y, sample_weight)) as cloud:
            self._fit_cloud(cloud)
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
            bounds = parse_region(region)
            options = self._begin_fit(len(bounds), Labels())
            domain = parse_domain(self.domain, bounds, None)
            shape = None if isinstance(domain, str) else domain
            self._finish(fit_function(f, bounds, options, shape, self.n_jobs, self.verbose))
        return self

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
        self._set_labels(ndim, labels._replace(crs=chosen_crs(self.crs, labels.crs)))
        return self._options()

    def _set_labels(self, ndim: int, labels: Labels) -> None:
        self.n_features_in_, self.target_names_, self.crs_ = ndim, labels.values, labels.crs
        self.__dict__.pop("feature_names_in_", None)
        if labels.coordinates is not None:
            self.feature_names_in_ = np.asarray(labels.coordinates, dtype=object)

    def _options(self) -> Options:
        return inputs.check_options(self.get_params(deep=False), self.n_features_in_)

    def _check_X(self, X: Any, *, reset: bool = False) -> Any:
        """Check names and width. Dask input stays lazy."""
        if is_dask(X):
            from skspline.distributed.partitions import stand_in

            validate_data(self, stand_in(X), reset=reset, skip_check_array=True)
            return X
        if hasattr(X, "columns"):
            validate_data(self, X, reset=reset, skip_check_array=True)
            return inputs.real_array(X, "X", ensure_min_samples=int(reset))
        array = inputs.real_array(X, "X", ensure_min_samples=int(reset))
        return validate_data(self, array, reset=reset, skip_check_array=True)

    def _cloud(self, X: Any, y: Any, sample_weight: Any) -> Cloud:
        labels, X = Labels.of_points(X, y), self._check_X(X, reset=True)
        lazy = any(map(is_dask, (X, y, sample_weight)))
        if not lazy:
            y, sample_weight = inputs.check_targets(y, sample_weight, len(X))
            if len(X) == 1 and X.shape[1] > self._ndim_range[1]:
                raise ValueError(f"n_samples=1 with {X.shape[1]} columns: is X transposed?")
        options = self._begin_fit(self.n_features_in_, labels)
        sample = options.needs_search or options.loss != "squared" or isinstance(self.domain, str)
        settings: Any = {"sample": sample, "n_jobs": self.n_jobs, "verbose": self.verbose}
        if lazy or (len(X) >= SPREAD_ROWS and "distributed" in sys.modules):
            from skspline.distributed.cloud import DaskCloud, can_spread

            if lazy or can_spread():
                cloud = DaskCloud(X, y, sample_weight, **settings)
                inputs.require_weight(cloud.summary.size)
                return cloud
        return ArrayCloud(X, y, sample_weight, **settings)

    def _fit_cloud(self, cloud: Cloud) -> None:
        domain = parse_domain(self.domain, cloud.summary.bounds, self._feature_names())
        self._finish(fit_cloud(cloud, self._options(), domain))

    def _finish(self, stage: FirstStage) -> None:
        if stage.n_fallbacks:
            warnings.warn(
                f"The data left {stage.n_fallbacks} local fits unstable, and they were smoothed "
                "lightly. Use a larger spacing or smoothing.",
                RuntimeWarning,
                stacklevel=4,
            )
        self._set_surface(
            Surface(stage.spline, stage.domain, stage.value_range),
            stage.footprint,
            smoothing=stage.choice.smoothing,
            tension=stage.choice.tension,
            anisotropy=stage.choice.anisotropy,
            cv_error=stage.choice.cv_error,
            outlier_threshold=stage.outlier_threshold,
            n_fallbacks=stage.n_fallbacks,
        )

    def _set_surface(
        self,
        surface: Surface,
        footprint: Footprint | None,
        *,
        smoothing: float = 0.0,
        tension: float = 0.0,
        anisotropy: bool = False,
        cv_error: Any = None,
        outlier_threshold: Any = None,
        n_fallbacks: int = 0,
    ) -> None:
        def per_output(values: Any) -> Any:
            shape = surface.spline.value_shape
            return None if values is None else np.reshape(values, shape)[()]

        self._surface, self._footprint = surface, footprint
        self.spline_, self.region_ = surface.spline, np.array(surface.domain.bounds)
        self.spacing_ = np.array(surface.spline.spacing)
        self.smoothing_, self.tension_ = float(smoothing), float(tension)
        self.anisotropy_, self.n_fallbacks_ = bool(anisotropy), int(n_fallbacks)
        self.cv_error_, self.outlier_threshold_ = (
            per_output(cv_error),
            per_output(outlier_threshold),
        )

    def _apply(self, name: str, function: Callable[..., Array], X: Any, *y: Any) -> Any:
        """``function(surface, X, *y, outside=, n_jobs=)`` now, or lazily for Dask input."""
        function = partial(function, outside=inputs.one_of("outside", self.outside, inputs.OUTSIDE))
        X = self._check_X(X)
        if not any(map(is_dask, (X, *y))):
            y = tuple(inputs.check_targets(values, None, len(X))[0] for values in y)
            return function(self._surface, X, *y, n_jobs=self.n_jobs)
        from skspline.distributed.predict import map_rows

        return map_rows(name, function, self._surface, X, *y)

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
        """Evaluate a partial derivative, in the units of the data.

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

    def find_outliers(self, X: Any, y: Any) -> Any:
        """Mark the points that a robust fit judges to be outliers.

        Parameters
        ----------
        X : array-like of shape (n_points, n_coordinates)
            Dask input gives a lazy Dask array.
        y : array-like of shape (n_points,) or (n_points, n_outputs)
            The values.

        Returns
        -------
        boolean array of shape (n_points,)
            True where a value is further than ``outlier_threshold_`` from the surface.
        """
        check_is_fitted(self)
        if self.outlier_threshold_ is None:
            raise ValueError("Only a fit with loss='huber' or 'tukey' judges outliers.")
        return self._apply("outliers", partial(beyond_threshold, self.outlier_threshold_), X, y)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R², averaged over the outputs.

        Parameters
        ----------
        X : array-like of shape (n_points, n_coordinates)
            Dask input is scored in one pass, without being loaded.
        y : array-like of shape (n_points,) or (n_points, n_outputs)
            The true values.
        sample_weight : array-like of shape (n_points,), optional
            Weights of the points.

        Returns
        -------
        float
        """
        if not any(map(is_dask, (X, y, sample_weight))):
            return super().score(X, y, sample_weight)
        from skspline.distributed.predict import r2_score

        check_is_fitted(self)
        return r2_score(self._surface, self.outside, self._check_X(X), y, sample_weight)
