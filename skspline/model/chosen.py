"""The parameters that a fit used, and what it found of its own errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from skspline.fitting.first_stage import FirstStage
from skspline.fitting.problem import Adaptation
from skspline.fitting.tuning.outliers import Threshold
from skspline.support.arrays import Array


@dataclass(frozen=True)
class Chosen:
    """If the outputs were fitted apart, the first four and the adaptation have a row for each."""

    spacing: Array
    smoothing: Array | float = 0.0
    tension: Array | float = 0.0
    anisotropy: Array | bool = False
    cv_error: Array | None = None
    outlier_threshold: Array | None = None
    unit_weight_threshold: Array | None = None
    n_fallbacks: int = 0
    adaptation: Array | None = None  # the fields of an `Adaptation`, if any output has one
    kept: Array | None = None  # see `Threshold`
    has_gaps: bool = True  # whether y had NaN, if there are rows

    @classmethod
    def of_stage(cls, stage: FirstStage) -> Self:
        choice = stage.choice
        common, at_unit_weight, kept = stage.outlier_threshold or (None, None, None)
        return cls(
            np.array(stage.problem.grid.step),
            float(choice.smoothing),
            float(choice.tension),
            bool(choice.anisotropy),
            choice.cv_error,
            common,
            at_unit_weight,
            int(stage.n_fallbacks),
            np.array(choice.adaptation, dtype=float) if any(choice.adaptation) else None,
            kept,
        )

    @property
    def threshold(self) -> Threshold | None:
        if self.outlier_threshold is None:
            return None
        return Threshold(self.outlier_threshold, self.unit_weight_threshold, self.kept)

    @classmethod
    def stacked(cls, parts: Sequence[Self], has_gaps: bool) -> Self:
        def joined(values: list[Array | None], absent: float) -> Array | None:
            if all(value is None for value in values):
                return None
            return np.hstack([absent if value is None else value for value in values])

        adaptations = np.array(
            [Adaptation() if p.adaptation is None else p.adaptation for p in parts]
        )
        kept = [
            part.kept + np.array([0, k]) for k, part in enumerate(parts) if part.kept is not None
        ]
        return cls(
            np.array([part.spacing for part in parts]),
            np.array([part.smoothing for part in parts]),
            np.array([part.tension for part in parts]),
            np.array([part.anisotropy for part in parts]),
            joined([part.cv_error for part in parts], np.nan),
            joined([part.outlier_threshold for part in parts], np.nan),
            joined([part.unit_weight_threshold for part in parts], 0.0),
            sum(part.n_fallbacks for part in parts),
            adaptations if adaptations.any() else None,
            np.vstack(kept) if kept else None,
            has_gaps,
        )
