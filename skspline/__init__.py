"""Smooth spline surfaces through scattered points, as scikit-learn regressors."""

from skspline.estimators.persistence import load, save
from skspline.estimators.powell_sabin import PowellSabinQI
from skspline.estimators.sibson_thomson import SibsonThomsonQI
from skspline.estimators.two_stage import TwoStageEBSplineRegressor
from skspline.io.readers.survey import read_points
from skspline.splines.powell_sabin.spline import PowellSabinSpline
from skspline.splines.sibson_thomson.spline import SibsonThomsonSpline

__all__ = [
    "PowellSabinQI",
    "PowellSabinSpline",
    "SibsonThomsonQI",
    "SibsonThomsonSpline",
    "TwoStageEBSplineRegressor",
    "load",
    "read_points",
    "save",
]
__version__ = "0.1.0"
