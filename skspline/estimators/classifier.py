"""The classifier."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin

from skspline.estimators import classes, inputs
from skspline.estimators.at_points import RowMapper
from skspline.estimators.fitted import model_of, set_model
from skspline.model.fit import fit_table
from skspline.model.predictors import values_at
from skspline.model.settings import Settings
from skspline.model.surface import Surface
from skspline.support.arrays import Array, is_dask

if TYPE_CHECKING:
    import xarray as xr


class TwoStageEBSplineClassifier(ClassifierMixin, RowMapper):
    """Map the chance of each class, with a spline for its log-odds.

    The fit is that of `TwoStageEBSplineRegressor` with ``loss="binomial"``. Of more than two
    classes, each is fitted against the rest with parameters of its own, and the chances are scaled
    to add up to 1. Parameters left at "auto" are chosen by the log loss of held-out points.

    Parameters
    ----------
    spacing, degree, origin, knots, domain, faults, crs, covariates, uncertainty
        The cells, where the surface lives, and the columns of X; see `TwoStageEBSplineRegressor`.
    smoothing, tension, anisotropy, outside, tile_size, halo, store, n_jobs, verbose
        As there too. The smoothing must be above 0, and ``anisotropy="auto"`` means False.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, sorted.
    spline_ : TensorSpline
        The log-odds of the second of two classes, or else of each class against the rest.
    coef_ : ndarray of shape (n_covariates,) or (n_classes, n_covariates)
        The slopes of those log-odds on the covariates, if there are any.
    cv_error_ : float, ndarray of shape (n_classes,) or None
        The root of the Brier score at held-out points.
    spacing_, smoothing_, tension_, anisotropy_, region_, crs_, n_features_in_, feature_names_in_
        As for the regressor.

    Examples
    --------
    >>> import numpy as np
    >>> from skspline import TwoStageEBSplineClassifier
    >>> X = np.random.default_rng(0).random((300, 2))
    >>> cover = np.where(np.hypot(*(X - 0.5).T) < 0.3, "wood", "field")
    >>> TwoStageEBSplineClassifier().fit(X, cover).predict([[0.5, 0.5], [0.1, 0.9]]).tolist()
    ['wood', 'field']
    """

    classes_: Array

    # Groups that are routed to a splitter reach the fit only if it asks for them.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": False}

    def __init__(
        self,
        spacing: object = "auto",
        *,
        degree: int = 3,
        origin: object = None,
        knots: object = None,
        domain: object = None,
        faults: object = None,
        crs: object = None,
        covariates: object = None,
        uncertainty: bool | str = "auto",
        smoothing: float | str = "auto",
        tension: float | str = "auto",
        anisotropy: bool | str = "auto",
        outside: str = "extend",
        tile_size: int | str = "auto",
        halo: int | str = "auto",
        store: str | os.PathLike[str] | None = None,
        n_jobs: int | None = -1,
        verbose: int = 0,
    ) -> None:
        self.spacing = spacing
        self.degree = degree
        self.origin = origin
        self.knots = knots
        self.domain = domain
        self.faults = faults
        self.crs = crs
        self.covariates = covariates
        self.uncertainty = uncertainty
        self.smoothing = smoothing
        self.tension = tension
        self.anisotropy = anisotropy
        self.outside = outside
        self.tile_size = tile_size
        self.halo = halo
        self.store = store
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(
        self, X: object, y: object, sample_weight: object = None, groups: object = None
    ) -> Self:
        """Fit the chances to scattered points.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            The coordinates and any ``covariates``, in any form that the regressor takes.
        y : array-like of shape (n_points,)
            The class of each point: whole numbers, booleans or text.
        sample_weight : array-like of shape (n_points,), optional
            Counts: weight 2 is the same as a repeated row, and weight 0 as none.
        groups : array-like of shape (n_points,), optional
            Labels of rows that validation holds out together.

        Returns
        -------
        self
        """
        name = type(self).__name__
        if y is None:
            raise ValueError(f"{name} requires y to be passed, but the target y is None.")
        numbers, found = classes.numbered(y)
        table, labels, ndim = inputs.table_of(
            X, numbers, sample_weight, groups, self.covariates, self.crs
        )
        settings = Settings.of(vars(self), labels._replace(classes=found), ndim, owner=name)
        set_model(self, fit_table(table, settings))
        return self

    def _at(
        self, name: str, function: Callable[..., Array], X: object, *, is_linear: bool
    ) -> Array:
        surface = model_of(self).predictor
        surface = replace(surface, link=None) if is_linear else surface
        found: Array = self._apply(name, function, surface, inputs.rows_for(self, X))
        return found

    def decision_function(self, X: object) -> Array:
        """Evaluate the log-odds.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Dask input gives a lazy Dask array.

        Returns
        -------
        array of shape (n_points,) or (n_points, n_classes)
            Of the second of two classes, or else of each class against the rest.
        """
        return self._at("log-odds", values_at, X, is_linear=True)

    def predict_proba(self, X: object) -> Array:
        """Evaluate the chance of each class.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Dask input gives a lazy Dask array.

        Returns
        -------
        array of shape (n_points, n_classes)
            In the order of ``classes_``.
        """
        return self._at("chances", values_at, X, is_linear=False)

    def predict(self, X: object) -> Array:
        """Find the likeliest class.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Dask input gives a lazy Dask array. No class stands for NaN, so with ``outside="nan"``
            points outside the domain are refused.

        Returns
        -------
        array of shape (n_points,)
        """
        labels = np.asarray(model_of(self).labels.classes)
        return self._at("classes", partial(_likeliest, labels), X, is_linear=True)

    def score(self, X: object, y: object, sample_weight: object = None) -> float:
        """Return the share of the points whose class is predicted.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Dask input is scored in one pass, without being loaded.
        y : array-like of shape (n_points,)
            The true classes.
        sample_weight : array-like of shape (n_points,), optional
            Weights of the points.

        Returns
        -------
        float
        """
        if not any(map(is_dask, (X, y, sample_weight))):
            return float(super().score(X, y, sample_weight))
        surface, rows = replace(model_of(self).predictor, link=None), inputs.rows_for(self, X)
        numbers = classes.numbers_of(y, self.classes_)
        hits = partial(_hits, len(self.classes_))
        tallies = self._apply("score", hits, surface, rows, numbers, sample_weight)
        right, total = np.asarray(tallies.sum(axis=0))
        return float(right / total)

    def to_xarray(
        self,
        spacing: object = None,
        region: ArrayLike | None = None,
        crs: object = None,
        *,
        max_distance: object = None,
        chunks: object = None,
        registration: str = "node",
        like: object = None,
        fill_edges: bool = False,
        std: bool = False,
        covariates: object = None,
        count: bool = False,
    ) -> "xr.Dataset":
        """Map the chances on a grid, with NaN outside the domain.

        Parameters
        ----------
        spacing, region, crs, max_distance, chunks, registration, like, fill_edges
            The grid; see `TwoStageEBSplineRegressor.to_xarray`.
        std : bool, default=False
            Add the variable "probability_std": the standard error of each chance.
        covariates, count
            As there too.

        Returns
        -------
        xarray.Dataset
            The variable "probability" has the dimensions ``(class, y, x)``, and its
            ``idxmax("class")`` is the map of the likeliest class.
        """
        grid = model_of(self).grid(
            spacing,
            region,
            crs=crs,
            max_distance=max_distance,
            chunks=chunks,
            registration=registration,
            like=like,
            fill_edges=fill_edges,
            std=std,
            count=count,
            covariates=covariates,
            n_jobs=self.n_jobs,
        )
        return grid.as_dataset()


def _likeliest(
    labels: Array, surface: Surface, X: Array, outside: str, n_jobs: int | None = 1
) -> Array:
    odds = surface.evaluate(X, None, "raise" if outside == "nan" else outside, n_jobs)
    return labels[odds.argmax(axis=1) if odds.ndim > 1 else (odds > 0).astype(int)]


def _hits(
    count: int, surface: Surface, X: Array, y: Array, weight: Array | None = None, *, outside: str
) -> Array:
    """For each row, its weight if it is predicted, and its weight."""
    weight = np.ones(len(X)) if weight is None else weight
    return np.column_stack(
        [weight * (_likeliest(np.arange(count), surface, X, outside) == y), weight]
    )
