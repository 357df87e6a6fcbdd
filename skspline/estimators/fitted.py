"""The outcome of a fit, which an estimator shows as its attributes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from skspline.domains.footprint import Footprint
from skspline.domains.surface import Surface
from skspline.estimators.uncertainty import Uncertainty
from skspline.fitting.covariates import Trend
from skspline.fitting.first_stage import FirstStage
from skspline.splines.stacked import StackedSpline
from skspline.support.arrays import Array


@dataclass(frozen=True)
class Fitted:
    """Outputs that were fitted apart each have their own footprint and parameters."""

    surface: Surface
    footprint: Footprint | list[Footprint] | None
    spacing: Array
    smoothing: Any = 0.0
    tension: Any = 0.0
    anisotropy: Any = False
    cv_error: Any = None
    outlier_threshold: Any = None
    unit_weight_threshold: Array | None = None
    n_fallbacks: int = 0
    uncertainty: Uncertainty = field(default_factory=Uncertainty)
    trend: Trend | None = None

    @classmethod
    def of_stage(cls, stage: FirstStage, lack: str) -> Self:
        """``lack`` says why, if the stage has no errors."""
        choice = stage.choice
        common, at_unit_weight = stage.outlier_threshold or (None, None)
        return cls(
            Surface(stage.spline, stage.domain, stage.value_range),
            stage.footprint,
            np.array(stage.problem.grid.step),
            float(choice.smoothing),
            float(choice.tension),
            bool(choice.anisotropy),
            choice.cv_error,
            common,
            at_unit_weight,
            int(stage.n_fallbacks),
            Uncertainty((stage.errors,) if stage.errors else (), stage.problem.limits, lack),
        )

    @classmethod
    def stacked(cls, parts: Sequence[Self]) -> Self:
        """One fit of several outputs, from a fit of each on the same domain."""

        def per_output(name: str, absent: float) -> Array | None:
            values = [getattr(part, name) for part in parts]
            if all(value is None for value in values):
                return None
            return np.hstack([absent if value is None else value for value in values])

        surface = Surface(
            StackedSpline([part.surface.spline for part in parts]),
            parts[0].surface.domain,
            np.hstack([np.asarray(part.surface.value_range) for part in parts]),
        )
        return cls(
            surface,
            [part.footprint for part in parts if isinstance(part.footprint, Footprint)],
            np.array([part.spacing for part in parts]),
            np.array([part.smoothing for part in parts]),
            np.array([part.tension for part in parts]),
            np.array([part.anisotropy for part in parts]),
            per_output("cv_error", np.nan),
            per_output("outlier_threshold", np.nan),
            per_output("unit_weight_threshold", 0.0),
            sum(part.n_fallbacks for part in parts),
            Uncertainty.stacked([part.uncertainty for part in parts]),
        )
