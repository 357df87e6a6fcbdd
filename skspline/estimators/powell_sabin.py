"""The C² cubic quasi-interpolant."""

from typing import Any

import numpy as np

from skspline.estimators.quasi import QuasiInterpolant
from skspline.quasi.operators import Operator
from skspline.quasi.powell_sabin import operator
from skspline.splines import geometry


class PowellSabinQI(QuasiInterpolant):
    """A C² cubic quasi-interpolant on the uniform Powell-Sabin triangulation.

    Each coefficient is a fixed combination of nearby values [1]_, so a grid or a function is
    fitted without solving anything. Scattered points first go through the tiled least-squares
    stage of :class:`TwoStageEBSplineRegressor`. Cubics are reproduced, and the error is of order 4.

    Parameters
    ----------
    spacing : "auto", float or pair of float, default="auto"
        Cell size. "auto" is a grid's own step, and is chosen by validation for scattered points.
    operator : str, default="superconvergent"
        The functionals. The first three read nothing outside the rectangle, and differ only along
        its edges.

        - "superconvergent" (Q2): the gradient has order 4 at all vertices, edge midpoints and cell
          centres. Needs 5 cells along each axis.
        - "near_best" (Q1): small weights, which amplify noise less. Needs 5 cells.
        - "minimal" (Q1-bar): the fewest samples. Needs 3 cells.
        - "plane" (Q*), "plane_wide" (Q**): the same functionals everywhere; the second is several
          times more accurate. They read 2 and 3 cells beyond the edge, so a grid gives up a margin.
        - "differential", "differential_fourth": from derivatives up to order 2 and 4.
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
    spline_ : PowellSabinSpline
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
    .. [1] S. Remogna, "Bivariate C² cubic spline quasi-interpolants on uniform Powell-Sabin
       triangulations of a rectangular domain", Advances in Computational Mathematics 36 (2012).

    Examples
    --------
    >>> import numpy as np
    >>> from skspline import PowellSabinQI
    >>> model = PowellSabinQI(0.1).fit_function(lambda X: np.cos(X).sum(axis=1), (-1, 4, -1, 1))
    >>> found = model.critical_points()
    >>> found.kinds.tolist(), abs(found.points[:, 0]).round(3).tolist()
    (['peak', 'saddle'], [0.0, 3.142])
    """

    def __init__(
        self,
        spacing: object = "auto",
        *,
        operator: str = "superconvergent",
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
        self.operator = operator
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
        return operator(self.operator)

    def hessian(self, X: object) -> Any:
        """Evaluate the second derivatives, which are continuous.

        Parameters
        ----------
        X : array-like of shape (n_points, 2)
            Dask input gives a lazy Dask array.

        Returns
        -------
        array of shape (n_points, 2, 2) or (n_points, n_outputs, 2, 2)
        """
        xx, xy, yy = (self.derivative(X, order) for order in ((2, 0), (1, 1), (0, 2)))
        return xy[..., None, None] * (1 - np.eye(2)) + (
            xx[..., None, None] * np.diag([1, 0]) + yy[..., None, None] * np.diag([0, 1])
        )

    def curvatures(self, X: object) -> geometry.Curvatures:
        """Evaluate the curvatures of the surface; a bowl's are positive.

        They have a geometric meaning if x, y and the values are in the same unit.

        Parameters
        ----------
        X : array-like of shape (n_points, 2)
            Dask input gives lazy Dask arrays.

        Returns
        -------
        namedtuple
            ``gaussian``, ``mean``, and the principal curvatures ``minimum`` and ``maximum``, each
            shaped like a prediction.
        """
        return geometry.curvatures(self.derivative, X)
