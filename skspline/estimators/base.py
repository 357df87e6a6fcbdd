"""What the three estimators share: the ways in, and the checks of their inputs."""

from collections.abc import Callable, Hashable, Mapping
from typing import ClassVar, Self, TypeVar

import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from skspline.coordinates.system import entries_of
from skspline.coordinates.times import kind_of_value
from skspline.estimators import inputs
from skspline.estimators.at_points import PointEvaluator
from skspline.estimators.fitted import set_model
from skspline.estimators.maps import MapMaker
from skspline.model import sampled
from skspline.model.fit import fit_table
from skspline.model.labels import Labels
from skspline.model.settings import Settings
from skspline.quasi.operators import Operator
from skspline.splines.base import Order, check_order
from skspline.support.arrays import Array, parse_region

Regressor = TypeVar("Regressor", bound="SplineRegressor")


class SplineRegressor(PointEvaluator, MapMaker):
    """The three ways to fit, as a scikit-learn regressor."""

    crs: object
    covariates: object

    # Groups that are routed to a splitter reach the fit only if it asks for them.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": False}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _operator(self) -> Operator | None:
        """The functionals of the second stage; None keeps the first stage's B-splines."""
        return None

    def fit(
        self, X: object, y: object, sample_weight: object = None, groups: object = None
    ) -> Self:
        """Fit the surface to scattered points.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            The coordinates, and any ``covariates``.
            NumPy, pandas, polars, or a Dask array or DataFrame; columns may be dates. A GeoSeries
            or GeoDataFrame of points stands for x and y, followed by its other columns.
        y : array-like of shape (n_points,) or (n_points, n_outputs)
            The values. With several outputs, NaN marks a value that one of them lacks. A
            DataArray with further dimensions, or a frame whose columns are dates, is a series: its
            steps are the outputs, share their parameters, and make one variable of `to_xarray`.
        sample_weight : array-like of shape (n_points,), optional
            Counts: weight 2 is the same as a repeated row, and weight 0 as none. With
            ``loss="poisson"``, the exposure over which y is a rate.
        groups : array-like of shape (n_points,), optional
            Labels, such as the names of tracks. Validation holds out the rows of a group together,
            so that the parameters and the errors are those for a new group. With ``offsets``,
            each group has a constant instead.

        Returns
        -------
        self
        """
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        table, labels, ndim = inputs.table_of(
            X, y, sample_weight, groups, self.covariates, self.crs
        )
        model = fit_table(table, settings_of(self, labels, ndim))
        if model.offsets is not None:
            model = model.with_group_labels(pd.Series(inputs.distinct_labels(groups)).tolist())
        set_model(self, model)
        return self

    def fit_grid(
        self, grid: object, *, x: Hashable | None = None, y: Hashable | None = None
    ) -> Self:
        """Fit the surface to values on a grid, keeping its names and its CRS.

        `TwoStageEBSplineRegressor` fits the finite values as scattered points, and so fills holes.
        The quasi-interpolants read an even grid directly, with no system to solve, and a NaN makes
        only the cells around it NaN. If their parameters ask for more (smoothing, a robust loss, a
        domain, other cells than the grid's, ``uncertainty=True``), they too fit it as points.

        Parameters
        ----------
        grid : xarray.DataArray or xarray.Dataset
            Axes may fall or rise, and have different steps. A Dataset's variables are several
            outputs, and further dimensions are the steps of a series, as in `fit`. A Dask-backed
            grid is not loaded: a quasi-interpolant that reads it directly refers to it, and each
            evaluation reads the chunks it needs.
            A grid with 2-D longitudes and latitudes is fitted on those, as points.
        x, y : str, optional
            The dimensions that are the first and the second coordinate. By default they are known
            by their names (x, lon, easting, ...) or CF attributes, or else taken as ``(y, x)``.

        Returns
        -------
        self
        """
        samples, labels = sampled.samples_of(grid, x, y, self.crs)
        set_model(self, sampled.fit_grid(samples, settings_of(self, labels, 2)))
        return self

    def fit_function(self, f: Callable[[Array], ArrayLike], region: ArrayLike) -> Self:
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
        return fitted_to_function(self, f, region, {})


def settings_of(estimator: SplineRegressor, labels: Labels, ndim: int) -> Settings:
    parameters, name = vars(estimator), type(estimator).__name__
    return Settings.of(parameters, labels, ndim, estimator._operator(), name)


def fitted_to_function(
    estimator: Regressor,
    f: Callable[[Array], ArrayLike],
    region: ArrayLike,
    derivatives: Mapping[Order, Callable[[Array], ArrayLike]],
) -> Regressor:
    if any(map(kind_of_value, entries_of(region))):
        raise ValueError("fit_function takes a region of numbers, and no dates or durations.")
    bounds = parse_region(region)
    settings = settings_of(estimator, Labels().under(estimator.crs), len(bounds))
    if not isinstance(derivatives, Mapping) or not all(map(callable, (f, *derivatives.values()))):
        raise TypeError(
            "f must be a function, and derivatives a dict from orders to functions, such as "
            "{(1, 0): df_dx, (0, 1): df_dy}."
        )
    callables = {check_order(order, len(bounds)): own for order, own in derivatives.items()}
    callables[check_order(None, len(bounds))] = f
    set_model(estimator, sampled.fit_function(callables, bounds, settings))
    return estimator
