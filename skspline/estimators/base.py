"""What the three estimators share: the ways in, and the checks of their inputs."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, ClassVar, Self

from numpy.typing import ArrayLike

from skspline.coordinates import tables
from skspline.coordinates.covariates import Covariates
from skspline.coordinates.system import entries_of
from skspline.coordinates.times import kind_of_value
from skspline.domains.shapes import Domain
from skspline.estimators import inputs
from skspline.estimators.at_points import PointEvaluator
from skspline.estimators.clouds import Data
from skspline.estimators.fitted import Fitted
from skspline.estimators.fitter import Fitter
from skspline.estimators.labels import Labels
from skspline.estimators.on_globe import Sheet, periodic
from skspline.estimators.uncertainty import Uncertainty
from skspline.fitting.function_fit import fit_function
from skspline.fitting.options import Options
from skspline.globe.domains import Charted
from skspline.quasi import grids
from skspline.support.arrays import Array, is_dask, parse_region
from skspline.support.labelled import warn_of_reordering


class SplineRegressor(PointEvaluator, Fitter):
    """The three ways to fit, as a scikit-learn regressor."""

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
            y = tables.plain_values(y)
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
            A grid with 2-D longitudes and latitudes is fitted on those, as points.
        x, y : str, optional
            The dimensions that are the first and the second coordinate. By default they are known
            by their names (x, lon, easting, ...) or CF attributes, or else taken as ``(y, x)``.

        Returns
        -------
        self
        """
        with self._fitting():
            samples = grids.from_xarray(grid, x, y, self.crs)
            options = self._begin_fit(2, Labels.of_grid(samples, self.crs))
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

    def _fit_samples(self, samples: grids.Samples, options: Options) -> Fitted:
        """Fit the nodes of a grid that lie in the domain, as points."""
        domain = self._coordinates.domain(self.domain, samples.bounds)
        if isinstance(domain, Domain) and (globe := self._coordinates.globe):
            domain = Charted.in_degrees(domain, globe)
        X, y = grids.as_points(samples, domain.contains if isinstance(domain, Domain) else None)
        return self._fit_points(Data(X, y), options)
