"""What the three estimators share: validate, delegate, hold the result."""

import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing, contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from skspline._arrays import Array, is_dask, parse_region
from skspline._limits import MAX_DIMENSIONS
from skspline.domains.footprint import Footprint
from skspline.domains.parse import parse_domain
from skspline.domains.surface import Surface
from skspline.estimators import inputs
from skspline.fitting.first_stage import FirstStage, fit_cloud
from skspline.fitting.function_fit import fit_function
from skspline.fitting.options import Options
from skspline.fitting.points.cloud import ArrayCloud, Cloud
from skspline.fitting.tuning.robust import beyond_threshold
from skspline.splines.base import check_order

if TYPE_CHECKING:
    import xarray as xr

# With a client active, an in-memory input of this many rows is spread over its workers.
SPREAD_ROWS = 2_000_000


class SplineRegressor(RegressorMixin, BaseEstimator):
    """A first stage on tiles, then a second that subclasses may replace."""

    _ndim_range = (1, MAX_DIMENSIONS)

    domain: Any
    outside: str
    n_jobs: int | None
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
            options = self._begin_fit(len(bounds), None, None)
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

    def _begin_fit(
        self, ndim: int, feature_names: Sequence[str] | None, target_names: list[str] | None
    ) -> Options:
        """Check the parameters, and record the inputs' width and names."""
        least, most = self._ndim_range
        if not least <= ndim <= most:
            span = least if least == most else f"{least} to {most}"
            raise ValueError(
                f"{type(self).__name__} takes {span} coordinates, but got n_features={ndim} "
                "columns. Pass only the coordinates."
            )
        self.n_features_in_, self._target_names = ndim, target_names
        self.__dict__.pop("feature_names_in_", None)
        if feature_names is not None:
            self.feature_names_in_ = np.asarray(feature_names, dtype=object)
        return self._options()

    def _options(self) -> Options:
        return inputs.check_options(self.get_params(deep=False), self.n_features_in_)

    def _feature_names(self) -> list[str] | None:
        return list(self.feature_names_in_) if hasattr(self, "feature_names_in_") else None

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
        names, X = inputs.target_names(y), self._check_X(X, reset=True)
        lazy = any(map(is_dask, (X, y, sample_weight)))
        if not lazy:
            y, sample_weight = inputs.check_targets(y, sample_weight, len(X))
            if len(X) == 1 and X.shape[1] > self._ndim_range[1]:
                raise ValueError(f"n_samples=1 with {X.shape[1]} columns: is X transposed?")
        options = self._begin_fit(self.n_features_in_, self._feature_names(), names)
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
        self.spline_ = surface.spline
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

    def to_xarray(
        self,
        spacing: Any = None,
        region: ArrayLike | None = None,
        crs: Any = None,
        derivatives: Any = (),
        max_distance: float | None = None,
        chunks: Any = None,
        *,
        registration: str = "node",
        like: Any = None,
    ) -> "xr.Dataset":
        """Evaluate the surface on a grid, with NaN outside the domain.

        Parameters
        ----------
        spacing : float or sequence of float, optional
            The step of the grid, which is kept exactly. The default is about the spline's cells.
        region : sequence of float, optional
            ``(xmin, xmax, ymin, ymax, ...)``; the grid starts at the minima. The default is the
            domain's bounding box, with the grid on multiples of a given ``spacing``.
        crs : str, int or pyproj.CRS, optional
            The coordinate reference system that X is in. Nothing is reprojected.
        derivatives : sequence, default=()
            Further variables: partial derivatives such as ``(1, 0)``, "dx" or "dxy", and in 2-D
            "slope", "aspect", "curvature", "gaussian_curvature", "profile_curvature" and
            "tangential_curvature".
        max_distance : float or sequence of float, optional
            Nodes further than this from the data are NaN.
        chunks : "auto", int, tuple or dict, optional
            Make the result a lazy Dask grid with chunks of this many nodes.
        registration : {"node", "cell"}, default="node"
            Whether the region's edges pass through the outer nodes, or half a step beyond them.
        like : xarray.DataArray or xarray.Dataset, optional
            Use this grid's coordinates and CRS, in place of ``spacing`` and ``region``.

        Returns
        -------
        xarray.Dataset
            With dimensions ``(y, x)`` and the variable "value", unless X and y had names.
        """
        from skspline.io.grids.dataset import to_dataset

        check_is_fitted(self)
        return to_dataset(
            self._surface,
            self._footprint,
            coordinate_names=self._feature_names(),
            value_names=self._target_names,
            n_jobs=self.n_jobs,
            spacing=spacing,
            region=region,
            crs=crs,
            derivatives=derivatives,
            max_distance=max_distance,
            chunks=chunks,
            registration=registration,
            like=like,
        )
