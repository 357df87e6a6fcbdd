"""What is evaluated at rows of X: values, errors, simulations, derivatives and scores."""

from collections.abc import Callable, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import check_random_state

from skspline.estimators import inputs
from skspline.estimators.fitted import ModelOwner, model_of
from skspline.model.parameters import OUTSIDE, flag, one_of
from skspline.model.predictors import Readings, Simulations, beyond_threshold, values_at
from skspline.model.surface import Surface
from skspline.splines.base import check_order
from skspline.splines.links import Angle
from skspline.support.arrays import Array, is_dask
from skspline.support.warn import warn


class RowMapper(ModelOwner):
    """Applies a fitted model to rows, lazily for Dask."""

    def _apply(
        self,
        name: str,
        function: Callable[..., Array],
        subject: Surface | Readings | Simulations,
        X: Any,
        y: object = None,
        weight: object = None,
    ) -> Any:
        """``function(subject, X[, y[, weight]], outside=, n_jobs=)`` now, or lazily for Dask."""
        function = partial(function, outside=one_of("outside", self.outside, OUTSIDE))
        if any(map(is_dask, (X, y, weight))):
            from skspline.distributed.predict import map_rows

            return map_rows(name, function, subject, X, y, weight)
        targets = () if y is None else inputs.check_targets(y, weight, len(X))
        return function(subject, X, *targets, n_jobs=self.n_jobs)


class PointEvaluator(RegressorMixin, RowMapper):
    """The methods of a fitted regressor that take X."""

    def predict(self, X: object, return_std: bool = False, *, noise: bool = True) -> Any:
        """Evaluate the surface.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Dask input gives lazy Dask arrays.
        return_std : bool, default=False
            Whether to return the standard error too. The first call takes a few fits' time.
        noise : bool, default=True
            Whether that is the error of a new measurement, or of the surface alone, which is what
            tells a change between two surveys from chance.

        Returns
        -------
        mean : array of shape (n_points,) or (n_points, n_outputs)
            The surface; for a loss with a link, the mean.
        std : array of the same shape
            Only with ``return_std``: the standard deviation of a new measurement about ``mean``,
            which holds both the local noise and the error of the surface. With ``noise=False``
            or ``loss="quantile"``, only the latter.
        """
        model, X = model_of(self), inputs.rows_for(self, X)
        error = model.standard_error(self.n_jobs, flag("noise", noise)) if return_std else None
        mean = self._apply("predict", values_at, model.predictor, X)
        return mean if error is None else (mean, self._apply("std", Readings.only, error, X))

    def predict_quantiles(self, X: object, quantiles: ArrayLike) -> Any:
        """Evaluate quantiles of a new measurement, within the ``bounds``.

        They follow the loss: for counts of unit exposure they are whole numbers. For least squares
        they have the tails of the held-out residuals. All widen where the surface is less sure.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Dask input gives a lazy Dask array.
        quantiles : sequence of float
            Chances between 0 and 1, such as ``[0.05, 0.95]``.

        Returns
        -------
        array of shape (n_points, n_quantiles) or (n_points, n_outputs, n_quantiles)
        """
        X = inputs.rows_for(self, X)
        readings = model_of(self).quantiles(quantiles, self.n_jobs)
        return self._apply("quantiles", Readings.evaluate, readings, X)

    def sample_y(
        self, X: object, n_samples: int = 1, random_state: object = 0, *, noise: bool = False
    ) -> Any:
        """Evaluate simulated surfaces that the data allow, or simulated measurements of them.

        Their spread is the error of whatever is computed from the surface, such as a volume.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Dask input gives a lazy Dask array.
        n_samples : int, default=1
            How many surfaces to draw.
        random_state : int, RandomState instance, Generator or None, default=0
            The same integer and ``n_samples`` give the same surfaces, whatever X is.
        noise : bool, default=False
            Whether to add the scatter of a measurement of weight 1, anew for each row.

        Returns
        -------
        array of shape (n_points, n_samples) or (n_points, n_outputs, n_samples)
            Within the model's ``bounds``, and so centred that these add nothing to a total.
        """
        X, rng = inputs.rows_for(self, X), random_state
        if not isinstance(n_samples, Integral) or isinstance(n_samples, bool) or n_samples < 1:
            raise ValueError(f"n_samples must be a positive integer; got {n_samples!r}.")
        if not isinstance(rng, np.random.Generator):
            rng = np.random.default_rng(check_random_state(rng).randint(2**31 - 1))
        drawn = model_of(self).simulations(int(n_samples), rng, self.n_jobs, flag("noise", noise))
        return self._apply("simulate", Simulations.evaluate, drawn, X)

    def derivative(self, X: object, order: Sequence[int]) -> Any:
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
        surface = model_of(self).predictor
        function = partial(values_at, order=check_order(order, surface.spline.ndim))
        return self._apply("derivative", function, surface, inputs.rows_for(self, X))

    def gradient(self, X: object) -> Any:
        """Evaluate the first derivatives.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Dask input gives a lazy Dask array.

        Returns
        -------
        array of shape (n_points, n_coordinates) or (n_points, n_outputs, n_coordinates)
        """
        surface = model_of(self).predictor
        return self._apply("gradient", Surface.gradient, surface, inputs.rows_for(self, X))

    def find_outliers(self, X: object, y: object, sample_weight: object = None) -> Any:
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
            True where a value is further than ``outlier_threshold_`` from the surface, but for
            the fitted points that were kept since they agree with their neighbours.
        """
        model = model_of(self)
        if (threshold := model.chosen.threshold) is None:
            raise ValueError("Only a fit with loss='huber' or 'tukey' judges outliers.")
        if threshold.at_unit_weight is not None and sample_weight is None:
            warn(
                "Points of less weight were noisier in this fit. Pass sample_weight here too, or "
                "they are judged by the threshold of the heavy ones."
            )
        y, judge = inputs.values_for(model, X, y), partial(beyond_threshold, threshold)
        X = inputs.rows_for(self, X)
        return self._apply("outliers", judge, model.predictor, X, y, sample_weight)

    def score(self, X: object, y: object, sample_weight: object = None) -> float:
        """Return R², averaged over the outputs. For directions, that of points on the circle.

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
        model = model_of(self)
        y = inputs.values_for(model, X, y)
        if isinstance(link := model.response.link, Angle):
            return _score_of_directions(link, self.predict(X), y, sample_weight)
        if not any(map(is_dask, (X, y, sample_weight))):
            return inputs.score_known(y, self.predict(X), sample_weight)
        from skspline.distributed.predict import r2_score as lazy_r2_score

        predict = partial(values_at, outside=self.outside)
        return lazy_r2_score(predict, model.predictor, inputs.rows_for(self, X), y, sample_weight)


def _score_of_directions(link: Angle, predicted: Array, y: object, weight: object) -> float:
    if any(map(is_dask, (predicted, y, weight))):
        raise ValueError("With period, score takes no Dask input. Score a sample in memory.")
    values, weight = inputs.check_targets(y, weight, len(predicted))
    shape, scores = (len(values), -1), []
    for true, own in zip(values.reshape(shape).T, predicted.reshape(shape).T, strict=True):
        known = ~np.isnan(true)
        pair = (link.components(angles[known, None]) for angles in (true, own))
        counts = None if weight is None else weight[known]
        scores.append(r2_score(*pair, sample_weight=counts, multioutput="variance_weighted"))
    return float(np.mean(scores))
