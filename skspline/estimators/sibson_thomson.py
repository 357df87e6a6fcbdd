"""The C¹ quadratic quasi-interpolant."""

from skspline.estimators.quasi import QuasiInterpolant
from skspline.quasi.operators import Operator
from skspline.quasi.sibson_thomson import operator
from skspline.splines.sibson_thomson.spline import SibsonThomsonSpline


class SibsonThomsonQI(QuasiInterpolant):
    """A C¹ quadratic quasi-interpolant on the Sibson-Thomson split, with exact contours.

    Each coefficient is a fixed combination of nearby values or derivatives [1]_, so a grid or a
    function is fitted without solving anything. Scattered points first go through the tiled
    least-squares stage of :class:`TwoStageEBSplineRegressor`. All schemes but Schoenberg's
    reproduce quadratics, and have an error of order 3.

    Parameters
    ----------
    spacing : "auto", float or pair of float, default="auto"
        Cell size. "auto" is a grid's own step (twice that for "five_point"), and is chosen by
        validation for scattered points.
    scheme : str or array-like, default="hermite"
        What is read around each vertex.

        - "hermite": the value and the gradient. A grid is interpolated, with slopes from three
          samples; "hermite_wide" takes five, which suits smooth data without noise.
        - "schoenberg": the values at the corners of the control triangle. Reproduces planes only,
          but has no negative weights.
        - "taylor": values and second derivatives at those corners.
        - "three_point", "two_point": values on the lines to those corners (Theorems 8 and 9).
        - "five_point": values at the vertex and half a cell along each axis (Theorem 10).
        - Rows of ``(dx, dy)``, or of ``(dx, dy, x_order, y_order)`` for derivatives, in cells from
          the vertex: one list, or one for each of its three B-splines. The coefficients are the
          blossoms of the least-squares polynomials through these data, of the highest degree up to
          2 for which they are determined (Theorem 4).
    zeta : float, optional
        Places the sites of "three_point" (default 1/2; not 0 or 1) and "two_point" (default 1/4;
        not 0, 1/2 or 1). Other schemes ignore it.
    origin, domain, crs, smoothing, tension, anisotropy, weighting, subcells, loss, tile_size, halo
        The first stage's parameters; see :class:`TwoStageEBSplineRegressor`.
    adaptive, period, offsets
        A penalty that varies, directions, and a constant for each group; as there too.
    covariates, uncertainty
        Columns of X that enter linearly, and whether to keep standard errors; as there too.
    bounds : (least, greatest), optional
        The surface stays within these values everywhere, and stays smooth. None is no limit. With
        several outputs, one pair for all or one for each.
    outside : {"extend", "nan", "raise"}, default="extend"
        What predictions outside the domain do. "extend" gives finite, bounded values.
    n_jobs : int, default=-1
        Threads; -1 uses all cores.
    verbose : int, default=0
        Whether to show progress.

    Attributes
    ----------
    spline_ : SibsonThomsonSpline
        The fitted spline: immutable, callable, and usable on its own.
    spacing_ : ndarray of shape (2,)
        The cell size. That of a first stage with smoothing is halved in ``spline_``, so that the
        functionals add little error.
    smoothing_, tension_, anisotropy_, cv_error_, outlier_threshold_, n_fallbacks_
        What the first stage used and found; zero, False or None if there was none.
    region_, crs_, target_names_
        The domain's bounding box, the coordinate reference system, and the outputs' names.
    coef_ : ndarray of shape (n_covariates,) or (n_outputs, n_covariates)
        The slopes of the covariates, if there are any.
    offsets_ : dict
        With ``offsets``, the constant of each group by its label.
    n_features_in_ : int
        2, and the number of covariates.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The names of the columns, if X had any.

    References
    ----------
    .. [1] A. Lamnii, M. Lamnii and H. Mraoui, "Constructing B-spline representation of quadratic
       Sibson-Thomson splines" (2015).

    Examples
    --------
    >>> import numpy as np
    >>> from skspline import SibsonThomsonQI
    >>> model = SibsonThomsonQI(0.5).fit_function(lambda X: (X**2).sum(axis=1), (-2, 2, -2, 2))
    >>> (circle,) = model.contours(2.0)
    >>> bool(np.allclose(np.hypot(*circle.T), np.sqrt(2)))
    True
    """

    spline_: SibsonThomsonSpline

    def __init__(
        self,
        spacing: object = "auto",
        *,
        scheme: object = "hermite",
        zeta: float | None = None,
        origin: object = None,
        domain: object = None,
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
        period: float | None = None,
        offsets: bool = False,
        outside: str = "extend",
        tile_size: int | str = "auto",
        halo: int | str = "auto",
        n_jobs: int | None = -1,
        verbose: int = 0,
    ) -> None:
        self.spacing = spacing
        self.scheme = scheme
        self.zeta = zeta
        self.origin = origin
        self.domain = domain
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
        self.period = period
        self.offsets = offsets
        self.outside = outside
        self.tile_size = tile_size
        self.halo = halo
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _operator(self) -> Operator:
        return operator(self.scheme, self.zeta)
