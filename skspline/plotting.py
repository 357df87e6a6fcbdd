"""Pictures of a fitted surface and of its residuals, in the style of scikit-learn's displays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from skspline.coordinates import tables, times
from skspline.estimators.fitted import ModelOwner, model_of
from skspline.estimators.inputs import values_for
from skspline.splines.links import Angle
from skspline.splines.search_limits import check_output
from skspline.support.arrays import Array, is_dask
from skspline.support.labelled import dimension_direction, match_axes
from skspline.support.names import horizontal
from skspline.support.optional import require

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.cm import ScalarMappable
    from matplotlib.colorbar import Colorbar
    from sklearn.base import BaseEstimator

__all__ = ["ResidualDisplay", "SurfaceDisplay"]


class SurfaceDisplay:
    """A surface in colour, with hill shading and contours.

    Make one with `from_estimator`, or from any two-dimensional DataArray.

    Parameters
    ----------
    surface : xarray.DataArray
        Values on an even grid, with dimensions (y, x) unless their names say otherwise.
        NaN is left blank.

    Attributes
    ----------
    figure_ : matplotlib.figure.Figure
    ax_ : matplotlib.axes.Axes
    image_ : matplotlib.image.AxesImage
        The colours.
    shade_ : matplotlib.image.AxesImage or None
        The hill shading above them.
    contours_ : matplotlib.contour.ContourSet or None
    colorbar_ : matplotlib.colorbar.Colorbar or None
    """

    def __init__(self, surface: xr.DataArray) -> None:
        self.surface = surface

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        *,
        region: ArrayLike | None = None,
        max_distance: float | None = None,
        grid_resolution: int = 600,
        output: int = 0,
        std: bool = False,
        covariates: xr.Dataset | xr.DataArray | Mapping[str, xr.DataArray | float] | None = None,
        ax: Axes | None = None,
        **kwargs: Any,
    ) -> Self:
        """Draw the surface of a fitted two-dimensional model.

        Parameters
        ----------
        estimator : estimator
            One of skspline's estimators, or a search whose best estimator is one.
        region : (xmin, xmax, ymin, ymax), optional
            The part to draw. The default is the whole domain.
        max_distance : float, optional
            Leave blank what is further than this from the data.
        grid_resolution : int, default=600
            Pixels along each axis.
        output : int, default=0
            Which output to draw, if there are several.
        std : bool, default=False
            Draw the standard error in place of the surface, by default without hill shading.
        covariates : xarray.Dataset, xarray.DataArray or dict, optional
            Their values, as for ``to_xarray``, if the model has covariates.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.
        **kwargs : dict
            Passed to `plot`.

        Returns
        -------
        SurfaceDisplay
        """
        model = getattr(estimator, "best_estimator_", estimator)
        if not hasattr(model, "to_xarray"):
            raise TypeError(f"SurfaceDisplay needs a skspline model; got {type(model).__name__}.")
        check_is_fitted(model)
        if model.spline_.ndim != 2:
            raise ValueError(
                f"Only surfaces in 2 dimensions can be drawn; this has {model.spline_.ndim}. "
                "Pass a slice of to_xarray() to SurfaceDisplay."
            )
        check_output(output, model_of(model).predictor.n_outputs)
        if grid_resolution < 2:
            raise ValueError(f"grid_resolution must be at least 2; got {grid_resolution!r}.")
        system = model_of(model).coordinates
        bounds = system.region(region)
        bounds = model_of(model).surface.domain.bounds if bounds is None else bounds
        if not np.ptp(bounds, axis=1).all():
            raise ValueError("The domain has no area to draw. Give a region.")
        spacing = system.shown_steps(np.ptp(bounds, axis=1) / grid_resolution)
        bounds = system.shown_region(bounds)
        layers = {"std": std, "covariates": covariates, "registration": "cell"}
        grid = model.to_xarray(spacing, bounds, max_distance=max_distance, **layers)
        if std:
            kwargs = {"hillshade": False, "contours": None, "cmap": "magma"} | kwargs
        # With std, each output's variable is followed by that of its error.
        variables = list(grid.data_vars.values())
        if model_of(model).labels.classes is not None:
            return cls(variables[bool(std)][output]).plot(ax, **kwargs)
        if (series := model_of(model).labels.series) is not None:
            output, step = divmod(output, series.n_steps)
            variables = [own[np.unravel_index(step, series.shape)] for own in variables]
        return cls(variables[2 * output + 1 if std else output]).plot(ax, **kwargs)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        hillshade: bool = True,
        contours: int | ArrayLike | None = 10,
        azimuth: float = 315,
        altitude: float = 45,
        exaggeration: float | None = None,
        colorbar: bool = True,
        **kwargs: Any,
    ) -> Self:
        """Draw the surface.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.
        hillshade : bool, default=True
            Whether to shade the relief.
        contours : int, array-like or None, default=10
            About how many contours to draw, or their levels.
        azimuth, altitude : float, default=315 and 45
            Where the light comes from, in degrees clockwise from north and above the horizon.
        exaggeration : float, optional
            The factor from values to horizontal distances. The default suits any units.
        colorbar : bool, default=True
            Whether to add a colour bar.
        **kwargs : dict
            Passed to matplotlib's ``imshow``: ``cmap``, ``vmin``, ``vmax``, ...

        Returns
        -------
        self
        """
        if getattr(self.surface, "ndim", 0) != 2 or min(self.surface.shape) < 2:
            raise ValueError(
                "surface must be a DataArray of 2 dimensions, each of 2 or more nodes."
            )
        surface = self.surface.sortby([d for d in self.surface.dims if d in self.surface.coords])
        ways = {dim: dimension_direction(surface, dim) for dim in surface.dims}
        surface = surface.transpose(*match_axes("xy", ways)[::-1])
        kinds = [times.kind_of_type(surface[dim].dtype) for dim in surface.dims]
        y, x = (
            times.axis_in_days(surface[dim].values, kind, f"The coordinate {dim!r}")
            for dim, kind in zip(surface.dims, kinds, strict=True)
        )
        values = np.ma.masked_invalid(surface.values)
        dx, dy = np.ptp(x) / (len(x) - 1), np.ptp(y) / (len(y) - 1)
        if not np.allclose([*np.diff(x) / dx, *np.diff(y) / dy], 1, atol=0.1):
            raise ValueError("surface must be on an evenly spaced grid.")
        placed = {
            "origin": "lower",
            "extent": (x[0] - dx / 2, x[-1] + dx / 2, y[0] - dy / 2, y[-1] + dy / 2),
            "aspect": kwargs.pop("aspect", "auto" if any(kinds) else _aspect(x, y)),
        }
        self.ax_ = ax = _axes(ax)
        self.figure_ = ax.figure
        self.image_ = ax.imshow(values, **placed | kwargs)
        self.shade_ = self.contours_ = self.colorbar_ = None
        # Relief that is only rounding error would be drawn as noise.
        relief = values.count() and np.ptp(values.compressed()) > 1e-11 * abs(values).max()
        if hillshade and relief:
            if placed["aspect"] == "auto":  # the axes' units differ, so light the picture itself
                dx, dy = 1 / len(x), 1 / len(y)
            shade = _shade(values.filled(np.nan), dx, dy, azimuth, altitude, exaggeration)
            self.shade_ = ax.imshow(shade, **placed)
        if contours is not None and np.any(np.ndim(contours) or contours) and relief:
            self.contours_ = ax.contour(x, y, values, contours, colors="k", alpha=0.5)
            self.contours_.set(linewidth=0.4, linestyle="solid")
        if colorbar:
            self.colorbar_ = _colorbar(ax, self.image_, _label(surface))
        _name_axes(ax, *(_label(surface[dim]) for dim in surface.dims[::-1]))
        for axis, kind in zip((ax.yaxis, ax.xaxis), kinds, strict=True):
            if kind == "date":
                _show_dates(axis)
        return self


class ResidualDisplay:
    """Residuals, observed minus predicted, as a map or as a histogram.

    Make one with `from_estimator` or `from_predictions`.

    Parameters
    ----------
    points : ndarray of shape (n_points, n_coordinates)
        Where the residuals are. A map shows the first two coordinates.
    residuals : ndarray of shape (n_points,)
        NaN is left out.
    names : sequence of str, optional
        The names of the coordinates.

    Attributes
    ----------
    rmse_ : float
        The root mean square of all residuals, drawn or not.
    figure_ : matplotlib.figure.Figure
    ax_ : matplotlib.axes.Axes
    artist_ : matplotlib.artist.Artist
        The markers or the histogram.
    colorbar_ : matplotlib.colorbar.Colorbar or None
    """

    def __init__(self, points: Array, residuals: Array, names: Sequence[str] | None = None) -> None:
        self.points = points
        self.residuals = residuals
        self.names = names

    @classmethod
    def from_estimator(
        cls, estimator: BaseEstimator, X: ArrayLike, y: ArrayLike, **kwargs: Any
    ) -> Self:
        """Draw the residuals of a fitted regressor or pipeline.

        Parameters
        ----------
        estimator : estimator
            Anything with ``predict``.
        X : array-like of shape (n_points, n_coordinates)
            The points; held-out ones tell more than those fitted.
        y : array-like of shape (n_points,) or (n_points, n_outputs)
            The observed values.
        **kwargs : dict
            Passed to `from_predictions`.

        Returns
        -------
        ResidualDisplay
        """
        predicted = estimator.predict(X)
        own = getattr(estimator, "best_estimator_", estimator)
        if not isinstance(own, ModelOwner):
            return cls.from_predictions(X, y, predicted, **kwargs)
        model = model_of(own)
        if model.labels.series is not None:
            y = np.asarray(values_for(model, X, y))
        if isinstance(link := model.response.link, Angle):  # the short way round
            half = link.period / 2
            predicted = np.asarray(y) + link.wrapped(predicted - np.asarray(y) + half) - half
        places = X if model.labels.covariates is None else model.labels.covariates.split(X)[0]
        return cls.from_predictions(places, y, predicted, **kwargs)

    @classmethod
    def from_predictions(
        cls,
        X: ArrayLike,
        y_true: ArrayLike,
        y_pred: ArrayLike,
        *,
        output: int = 0,
        ax: Axes | None = None,
        **kwargs: Any,
    ) -> Self:
        """Draw the residuals of predictions, such as those of ``cross_val_predict``.

        Parameters
        ----------
        X : array-like of shape (n_points, n_coordinates)
            The points.
        y_true, y_pred : array-like of shape (n_points,) or (n_points, n_outputs)
            The observed and the predicted values.
        output : int, default=0
            Which output to draw, if there are several.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.
        **kwargs : dict
            Passed to `plot`.

        Returns
        -------
        ResidualDisplay
        """
        if any(map(is_dask, (X, y_true, y_pred))):
            raise TypeError("Residuals are drawn from points in memory; compute a sample first.")
        X = tables.plain_numbers(X)
        points, true, predicted = (
            np.column_stack([np.asarray(a, dtype=float)]) for a in (X, y_true, y_pred)
        )
        if true.shape != predicted.shape or len(points) != len(true):
            raise ValueError(
                "X, y_true and y_pred must have the same rows; got shapes "
                f"{points.shape}, {np.shape(y_true)} and {np.shape(y_pred)}."
            )
        check_output(output, true.shape[1])
        names = [str(name) for name in X.columns] if hasattr(X, "columns") else None
        return cls(points, (true - predicted)[:, output], names).plot(ax, **kwargs)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        kind: str = "map",
        subsample: int | None = 50_000,
        **kwargs: Any,
    ) -> Self:
        """Draw the residuals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.
        kind : {"map", "histogram"}, default="map"
            With one coordinate, the map is a plot of the residuals against it.
        subsample : int or None, default=50_000
            The most points to put on a map, chosen at random.
        **kwargs : dict
            Passed to matplotlib's ``scatter`` or ``hist``.

        Returns
        -------
        self
        """
        if kind not in ("map", "histogram"):
            raise ValueError(f"kind must be 'map' or 'histogram'; got {kind!r}.")
        rows = np.flatnonzero(np.isfinite(self.residuals))
        if not len(rows):
            raise ValueError("There are no finite residuals to draw.")
        residuals = self.residuals[rows]
        self.rmse_ = float(np.sqrt(np.mean(residuals**2)))
        self.ax_ = ax = _axes(ax)
        self.figure_, self.colorbar_ = ax.figure, None
        ax.set_title(f"RMSE {self.rmse_:.3g}")
        if kind == "histogram":
            kwargs = {"bins": 60, "histtype": "stepfilled", **kwargs}
            *_, patches = ax.hist(residuals, **kwargs)
            self.artist_ = patches[0] if isinstance(patches, list | tuple) else patches
            _name_axes(ax, "residual", "points")
            return self
        if subsample is not None and len(rows) > subsample:
            rows = np.random.default_rng(0).choice(rows, subsample, replace=False)
        rows = rows[np.argsort(abs(self.residuals[rows]))]  # the large ones on top
        points, shown = self.points[rows], self.residuals[rows]
        names = self.names or ["x", "y"]
        style = {"s": np.clip(30_000 / len(rows), 2, 30), "linewidths": 0}
        if points.shape[1] == 1:
            self.artist_ = ax.scatter(points[:, 0], shown, **style | kwargs)
            _name_axes(ax, names[0], "residual")
            return self
        east, north = horizontal(names) or (0, 1)
        # A few outliers must not wash out all other colours.
        limit = np.quantile(abs(residuals), 0.98) or abs(residuals).max() or 1.0
        style["cmap"] = "coolwarm"
        if "norm" not in kwargs:
            style |= {"vmin": -limit, "vmax": limit}
        self.artist_ = ax.scatter(points[:, east], points[:, north], c=shown, **style | kwargs)
        ax.set_aspect(_aspect(points[:, east], points[:, north]))
        self.colorbar_ = _colorbar(ax, self.artist_, "residual", extend="both")
        _name_axes(ax, names[east], names[north])
        return self


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plot", "Plotting").subplots(layout="compressed")[1]


def _aspect(x: Array, y: Array) -> Literal["equal", "auto"]:
    """True to scale, unless the extents differ so much that the axes seem unrelated."""
    return "equal" if np.ptp(x) / 10 < np.ptp(y) < np.ptp(x) * 10 else "auto"


def _label(array: xr.DataArray) -> str:
    return str(array.attrs.get("long_name", array.name or ""))


def _name_axes(ax: Axes, x: str, y: str) -> None:
    # A column called "cost in $ or US$" is not a formula.
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.ticklabel_format(useOffset=False, scilimits=(-5, 8))
    ax.locator_params(nbins=5)


def _show_dates(axis: Axis) -> None:
    from matplotlib import dates

    locator = dates.AutoDateLocator()
    axis.set_major_locator(locator)
    axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def _colorbar(ax: Axes, colours: ScalarMappable, label: str, extend: str | None = None) -> Colorbar:
    colorbar = ax.figure.colorbar(colours, ax=ax, extend=extend)
    colorbar.set_label(label, parse_math=False)
    return colorbar


def _shade(
    values: Array, dx: float, dy: float, azimuth: float, altitude: float, exaggeration: float | None
) -> Array:
    """A black and white veil, clear on level ground so that the colour bar stays true there."""
    q, p = np.gradient(values, dy, dx)
    if exaggeration is None:
        steepness = np.hypot(p, q)
        steepness = steepness[steepness > 0]
        exaggeration = 0.8 / np.quantile(steepness, 0.9) if steepness.size else 1.0
    p, q = p * exaggeration, q * exaggeration
    turn, rise = np.radians([azimuth, altitude])
    light = np.sin(rise) - np.cos(rise) * (p * np.sin(turn) + q * np.cos(turn))
    excess = np.nan_to_num(light / np.sqrt(1 + p**2 + q**2) - np.sin(rise))
    veil = np.empty((*values.shape, 4))
    veil[..., :3] = (excess > 0)[..., None]
    veil[..., 3] = np.clip(0.8 * abs(excess), 0, 0.7)
    return veil
