"""Smooth spline surfaces through scattered points, as scikit-learn regressors."""

__version__ = "0.1.0"
