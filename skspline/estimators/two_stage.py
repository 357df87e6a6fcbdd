"""The main estimator."""

import os
from typing import Self

from skspline.estimators import inputs
from skspline.estimators.base import SplineRegressor, settings_of
from skspline.estimators.fitted import model_of, set_model
from skspline.model.holding import open_cloud
from skspline.model.updates import updated


class TwoStageEBSplineRegressor(SplineRegressor):
    """Fit extended tensor-product B-splines to scattered points, tile by tile.

    In cell units the fit minimises ``Σ w (s - y)² + smoothing ∫ (|Hessian s|² + tension |∇s|²)``
    over the splines on the domain, in one to four dimensions. Parameters left at "auto" are chosen
    by holding out data. With several outputs they are chosen for each, and ``spacing``,
    ``smoothing``, ``tension`` and ``anisotropy`` may be given with a row for each.

    Parameters
    ----------
    spacing : "auto", float or sequence of float, default="auto"
        Cell size: one number, or one for each axis. Along dates it is a time span such as "7D",
        and on the globe it is in degrees of arc.
    degree : int, default=3
        Polynomial degree along each axis, from 1 to 5.
    origin : sequence of float, optional
        A point that the knot lines pass through. By default the grid is centred on the domain.
    knots : sequence of array-like, optional
        Strictly increasing knots for each axis, in place of ``spacing`` and ``origin``.
    domain : None, "hull", "data", polygon, DataArray or callable, default=None
        Where the surface lives: the bounding box, the convex hull, the data's footprint with its
        holes, shapely or GeoPandas polygons, a boolean mask, or a function from points of shape
        (n, d) to n booleans. Values do not leak across gaps in a domain.
    crs : str, int or pyproj.CRS, optional
        The coordinate reference system of X. By default it is that of its geometries, of a grid,
        or a DataFrame's ``attrs["crs"]``. With a geographic one, distance is measured on the globe.
    faults : shapely or GeoPandas lines, optional
        In 2-D, lines across which the surface may jump. They may end, cross and close.
    breaklines : shapely or GeoPandas lines with heights, optional
        In 2-D and for one output, lines that the surface follows with a crease. A polygon without
        heights is a lake: level at the height of its shore, with the points on it left out.
    bounds : (least, greatest), optional
        The surface stays within these values everywhere, and stays smooth. None is no limit. With
        several outputs, one pair for all or one for each.
    covariates : sequence of str or int, optional
        Columns of X, by name or position, that enter linearly and are no coordinates. The model is
        then ``spline_`` plus the covariates times ``coef_``.
    uncertainty : "auto" or bool, default="auto"
        Whether standard errors and simulations are available. With "auto" they are for up to
        200,000 rows, and are computed when first asked for; with True, at any size.
    smoothing : "auto" or float, default="auto"
        Weight of the penalty. 0 is the method of [1]_, which needs data in every cell.
    tension : "auto" or float, default="auto"
        Weight of the slopes in the penalty. More of it means less overshoot in gaps. Unless it is
        0, a surface that would stray far beyond the data's range levels off away from the points.
    anisotropy : "auto" or bool, default="auto"
        Whether to refit, smoothing along the first fit's ridges and channels rather than across
        them. "auto" does so if validation gains.
    adaptive : "auto" or bool, default="auto"
        Whether the penalty varies from place to place: taut in gaps with level shores, slack at
        steps.
    weighting : {"auto", "uniform", "subcell", "thinned"}, default="auto"
        Every point counts alike; every occupied subcell counts alike; or only the point nearest
        the centre of each subcell counts. "auto" is "subcell" if ``smoothing`` is 0 and "uniform"
        otherwise.
    subcells : int, default=2
        Subcells along each side of a cell.
    loss : str, default="squared"
        "huber" and "tukey" resist outliers; see `find_outliers`. "poisson" (counts over their
        exposure, which is ``sample_weight``), "gamma" (amounts above 0) and "tweedie" (amounts that
        may be 0) fit the logarithm of the mean, and "binomial" the log-odds of a share. "quantile"
        fits a quantile. For these five, "auto" means False for ``anisotropy`` and ``adaptive``.
    power : float, default=1.5
        With "tweedie", the power of the mean that the variance grows with: between 1 and 2.
    quantile : float, optional
        With "quantile", the share of the points below the surface. 0 and 1 are the lower and the
        upper envelope, which no point crosses.
    period : float, optional
        Takes y for a direction with this full turn, such as 360. Predictions lie in [0, period).
    offsets : bool, default=False
        Whether each of `fit`'s ``groups``, such as a flight line, has a constant of its own. These
        have mean 0, and predictions leave them out.
    outside : {"extend", "nan", "raise"}, default="extend"
        What predictions outside the domain do. "extend" gives finite, bounded values.
    tile_size : "auto" or int, default="auto"
        Cells along a tile's side. One tile over everything is the global fit. With "auto",
        a few neighbouring tiles are solved as one.
    halo : "auto" or int, default="auto"
        Cells that a tile's problem takes in beyond the supports of its own B-splines. With "auto",
        more where a dense fit nearly interpolates.
    store : str, path or "workers", optional
        A folder in which each finished sector of the fit is kept. A later fit that finds its own
        work there, for the same parameters and the same points nearby, does not do it again. The
        fitted model does not need the folder. With "workers", a large plane that is fitted on a
        Dask cluster stays there, and the model works only while its client is open.
    n_jobs : int, default=-1
        Threads; -1 uses all cores.
    verbose : int, default=0
        Whether to show progress.

    Attributes
    ----------
    spline_ : TensorSpline
        The fitted spline: immutable, callable, and usable on its own. With a link it is the
        logarithm or the log-odds, and with ``period`` the cosine and the sine. If several outputs
        came out unlike, or y had NaN, its ``parts`` are their splines. With NaN, the next four
        attributes have a row for each output. Without, they show the least smoothed output, and any
        that differs has the rows as ``per_output``. Passing the four back repeats the fit.
    spacing_ : ndarray of shape (n_coordinates,)
        Cell size along each axis; the mean size if ``knots`` were given. Timedeltas for times.
    smoothing_, tension_ : float
        The values used.
    anisotropy_ : bool
        Whether the anisotropic refit was made.
    coef_ : ndarray of shape (n_covariates,) or (n_outputs, n_covariates)
        The slopes of the covariates, if there are any.
    offsets_ : dict
        With ``offsets``, the constant of each group by its label; an array for several outputs.
    cv_error_ : float, ndarray of shape (n_outputs,) or None
        Estimated RMSE at held-out points; None if nothing was searched for.
    outlier_threshold_ : float, ndarray of shape (n_outputs,) or None
        The residual beyond which a robust fit ignores a point.
    n_fallbacks_ : int
        Local fits that were unstable and had to be smoothed. Any of them raises a warning.
    region_ : ndarray of shape (n_coordinates, 2)
        The least and greatest coordinate of the domain along each axis. Timestamps for dates.
    crs_ : pyproj.CRS or None
        The coordinate reference system, as given or as found in the data.
    target_names_ : list of str or None
        The names of the outputs, if y had any.
    n_features_in_ : int
        Number of coordinates and covariates.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if X had any.

    References
    ----------
    .. [1] O. Davydov, J. Prasiswa and U. Reif, "Two-stage approximation methods with extended
       B-splines".

    Examples
    --------
    >>> import numpy as np
    >>> from skspline import TwoStageEBSplineRegressor
    >>> X = np.random.default_rng(0).random((500, 2))
    >>> model = TwoStageEBSplineRegressor().fit(X, np.sin(3 * X[:, 0]) * X[:, 1])
    >>> model.predict([[0.5, 0.5]]).round(3)
    array([0.499])
    """

    def __init__(
        self,
        spacing: object = "auto",
        *,
        degree: int = 3,
        origin: object = None,
        knots: object = None,
        domain: object = None,
        faults: object = None,
        breaklines: object = None,
        bounds: object = None,
        crs: object = None,
        covariates: object = None,
        uncertainty: bool | str = "auto",
        smoothing: float | str = "auto",
        tension: float | str = "auto",
        anisotropy: bool | str = "auto",
        adaptive: bool | str = "auto",
        weighting: str = "auto",
        subcells: int = 2,
        loss: str = "squared",
        power: float = 1.5,
        quantile: float | None = None,
        period: float | None = None,
        offsets: bool = False,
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
        self.breaklines = breaklines
        self.bounds = bounds
        self.crs = crs
        self.covariates = covariates
        self.uncertainty = uncertainty
        self.smoothing = smoothing
        self.tension = tension
        self.anisotropy = anisotropy
        self.adaptive = adaptive
        self.weighting = weighting
        self.subcells = subcells
        self.loss = loss
        self.power = power
        self.quantile = quantile
        self.period = period
        self.offsets = offsets
        self.outside = outside
        self.tile_size = tile_size
        self.halo = halo
        self.store = store
        self.n_jobs = n_jobs
        self.verbose = verbose

    def partial_fit(self, X: object, y: object, sample_weight: object = None) -> Self:
        """Add rows to the fit, without those of earlier calls.

        The model keeps the sums of its crowded cells, the rows of the others and a small sample,
        and is saved with them. The bounding box or the hull grows with the rows. With fixed
        parameters and ``origin``, the result is that of one `fit` of all rows. Automatic ones stay
        as the call that brings the rows to 100 chose them.

        It refuses a ``loss`` other than "squared", ``offsets``, ``period``, ``covariates``,
        ``knots``, ``store``, ``smoothing=0``, a ``weighting`` by subcells,
        ``domain="data"``, lakes, a geographic ``crs`` and a series.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            The coordinates, as in `fit`.
        y : array-like of shape (n_points,) or (n_points, n_outputs)
            The values.
        sample_weight : array-like of shape (n_points,), optional
            Counts, as in `fit`.

        Returns
        -------
        self
        """
        if y is None:
            raise ValueError("partial_fit requires y to be passed, but the target y is None.")
        model = model_of(self) if self.__sklearn_is_fitted__() else None
        if model is None:
            table, labels, ndim = inputs.table_of(
                X, y, sample_weight, None, self.covariates, self.crs
            )
        else:
            labels, ndim = model.labels, model.surface.spline.ndim
            table = inputs.further_table(self, X, y, sample_weight)
        settings = settings_of(self, labels, ndim)
        with open_cloud(table, settings) as cloud:
            set_model(self, updated(model, cloud, settings))
        return self
