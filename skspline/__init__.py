"""Smooth spline surfaces through scattered points, as scikit-learn regressors."""

from skspline.estimators.two_stage import TwoStageEBSplineRegressor

__all__ = ["TwoStageEBSplineRegressor"]
__version__ = "0.1.0"
