"""What is evaluated at rows of X: values, errors, simulations, derivatives and scores."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import validate_data

from skspline.coordinates import tables
from skspline.domains.surface import Surface
from skspline.estimators import inputs
from skspline.estimators.labels import column_order
from skspline.estimators.maps import MapMaker
from skspline.estimators.parameters import OUTSIDE, one_of
from skspline.estimators.predictors import Simulations, values_at
from skspline.estimators.uncertainty import with_trend
from skspline.fitting.tuning.outliers import Threshold, beyond_threshold
from skspline.splines.base import check_order
from skspline.support.arrays import Array, is_dask
from skspline.support.labelled import warn_of_reordering
from skspline.support.warn import warn


class PointEvaluator(RegressorMixin, MapMaker, BaseEstimator):
    """The methods of a fitted model that take X. They are lazy for Dask."""

    outside: str
    outlier_threshold_: Any
    _names_are_dims: bool
    _unit_weight_threshold: Array | None

    def _check_X(self, X: Any, *, reset: bool = False) -> Any:
        """X as numbers, with its names and width checked. Dask input stays lazy."""
        if not reset:
            self._coordinates.require_comparable(X, self._surface.domain.bounds)
            X = self._coordinates.numbers(X)
        seen = _shown(X)
        if not is_dask(X):
            X = inputs.real_array(X, "X", ensure_min_samples=int(reset))
            seen = seen if hasattr(seen, "columns") else X
        if not reset and self._names_are_dims:
            return inputs.take_columns(X, column_order(seen, self._coordinates.names or []))
        if reset or self._covariates is None:
            validate_data(self, seen, reset=reset, skip_check_array=True)
        return X

    def _rows(self, X: Any) -> Any:
        """Points to evaluate at, checked: their coordinates, and then any covariates."""
        if self._covariates is None:
            return self._check_X(X)
        if not self._names_are_dims and not tables.is_layer(X):
            validate_data(self, _shown(X), reset=False, skip_check_array=True)
        coordinates, values = self._covariates.split(X)
        return self._covariates.joined(self._check_X(coordinates), values)

    @property
    def _predictor(self) -> Surface:
        return with_trend(self._surface, self._trend)

    def _apply(
        self,
        name: str,
        function: Callable[..., Array],
        subject: Surface | Simulations,
        X: Any,
        y: Any = None,
        weight: Any = None,
    ) -> Any:
        """``function(subject, X[, y[, weight]], outside=, n_jobs=)`` now, or lazily for Dask."""
        function = partial(function, outside=one_of("outside", self.outside, OUTSIDE))
        if any(map(is_dask, (X, y, weight))):
            from skspline.distributed.predict import map_rows

            return map_rows(name, function, subject, X, y, weight)
        targets = () if y is None else inputs.check_targets(y, weight, len(X))
        return function(subject, X, *targets, n_jobs=self.n_jobs)

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Evaluate the surface.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Dask input gives lazy Dask arrays.
        return_std : bool, default=False
            Whether to return the standard error too. The first call takes a few fits' time.

        Returns
        -------
        mean : array of shape (n_points,) or (n_points, n_outputs)
            The surface.
        std : array of the same shape
            Only with ``return_std``: the standard deviation of a new measurement about ``mean``,
            which holds both the local noise and the error of the surface.
        """
        self._require_fitted()
        X = self._rows(X)
        error = self._standard_error() if return_std else None
        mean = self._apply("predict", values_at, self._predictor, X)
        return mean if error is None else (mean, self._apply("std", values_at, error, X))

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = 0) -> Any:
        """Evaluate simulated surfaces that the data allow, without the noise of a measurement.

        Their spread is the error of whatever is computed from the surface, such as a volume.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Dask input gives a lazy Dask array.
        n_samples : int, default=1
            How many surfaces to draw.
        random_state : int, RandomState instance, Generator or None, default=0
            The same integer and ``n_samples`` give the same surfaces, whatever X is.

        Returns
        -------
        array of shape (n_points, n_samples) or (n_points, n_outputs, n_samples)
            Cut off at the model's ``bounds``.
        """
        self._require_fitted()
        X = self._rows(X)
        drawn = self._uncertainty.simulations(
            self._surface, self._trend, n_samples, random_state, self.n_jobs
        )
        return self._apply("simulate", Simulations.evaluate, drawn, X)

    def derivative(self, X: Any, order: Sequence[int]) -> Any:
        """Evaluate a partial derivative, in the units of the data; per day along a time axis.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Dask input gives a lazy Dask array.
        order : sequence of int
            How often to differentiate along each axis: ``(1, 0)`` is the slope along x.

        Returns
        -------
        array of shape (n_points,) or (n_points, n_outputs)
        """
        self._require_fitted()
        orders = check_order(order, self._surface.spline.ndim)
        function = partial(values_at, order=orders)
        return self._apply("derivative", function, self._predictor, self._rows(X))

    def gradient(self, X: Any) -> Any:
        """Evaluate the first derivatives.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Dask input gives a lazy Dask array.

        Returns
        -------
        array of shape (n_points, n_coordinates) or (n_points, n_outputs, n_coordinates)
        """
        self._require_fitted()
        return self._apply("gradient", Surface.gradient, self._predictor, self._rows(X))

    def find_outliers(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        """Mark the points that a robust fit judges to be outliers.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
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
        self._require_fitted()
        if self.outlier_threshold_ is None:
            raise ValueError("Only a fit with loss='huber' or 'tukey' judges outliers.")
        threshold = Threshold(self.outlier_threshold_, self._unit_weight_threshold)
        if threshold.at_unit_weight is not None and sample_weight is None:
            warn(
                "Points of less weight were noisier in this fit. Pass sample_weight here too, or "
                "they are judged by the threshold of the heavy ones."
            )
        y = self._check_y(X, y)
        judge = partial(beyond_threshold, threshold)
        return self._apply("outliers", judge, self._predictor, self._rows(X), y, sample_weight)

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
        X : array-like of shape (n_points, n_features)
            Dask input is scored in one pass, without being loaded.
        y : array-like of shape (n_points,) or (n_points, n_outputs)
            The true values. With several outputs, each is scored where it is not NaN.
        sample_weight : array-like of shape (n_points,), optional
            Weights of the points.

        Returns
        -------
        float
        """
        self._require_fitted()
        y = self._check_y(X, y)
        if not any(map(is_dask, (X, y, sample_weight))):
            return inputs.score_known(y, self.predict(X), sample_weight)
        from skspline.distributed.predict import r2_score

        return r2_score(self._predictor, self.outside, self._rows(X), y, sample_weight)


def _shown(X: Any) -> Any:
    """X, or for Dask an empty table with its columns."""
    if not is_dask(X):
        return X
    from skspline.distributed.partitions import stand_in

    return stand_in(X)
