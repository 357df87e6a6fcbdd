"""The main estimator without scikit-learn, which is all that most runs of the command need."""

from typing import Any

from skspline.estimators.fitter import Fitter


class EBSplineFitter(Fitter):
    """`TwoStageEBSplineRegressor` documents the parameters."""

    def __init__(
        self,
        spacing: Any = "auto",
        *,
        degree: int = 3,
        origin: Any = None,
        knots: Any = None,
        domain: Any = None,
        faults: Any = None,
        breaklines: Any = None,
        bounds: Any = None,
        crs: Any = None,
        covariates: Any = None,
        uncertainty: bool | str = "auto",
        smoothing: float | str = "auto",
        tension: float | str = "auto",
        anisotropy: bool | str = "auto",
        weighting: str = "auto",
        subcells: int = 2,
        loss: str = "squared",
        outside: str = "extend",
        tile_size: int | str = "auto",
        halo: int | str = "auto",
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
        self.weighting = weighting
        self.subcells = subcells
        self.loss = loss
        self.outside = outside
        self.tile_size = tile_size
        self.halo = halo
        self.n_jobs = n_jobs
        self.verbose = verbose
