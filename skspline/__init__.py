"""Smooth spline surfaces through scattered points, as scikit-learn estimators."""

import importlib
from typing import TYPE_CHECKING, Any

from skspline.support.version import __version__ as __version__

if TYPE_CHECKING:
    from skspline.estimators.classifier import TwoStageEBSplineClassifier
    from skspline.estimators.persistence import load, save
    from skspline.estimators.powell_sabin import PowellSabinQI
    from skspline.estimators.sibson_thomson import SibsonThomsonQI
    from skspline.estimators.two_stage import TwoStageEBSplineRegressor
    from skspline.io.readers.points import read_points
    from skspline.splines.powell_sabin.spline import PowellSabinSpline
    from skspline.splines.sibson_thomson.spline import SibsonThomsonSpline

__all__ = [
    "PowellSabinQI",
    "PowellSabinSpline",
    "SibsonThomsonQI",
    "SibsonThomsonSpline",
    "TwoStageEBSplineClassifier",
    "TwoStageEBSplineRegressor",
    "load",
    "read_points",
    "save",
]

# Imported on first use: scikit-learn and numba take over a second, which `skspline --help` and
# a Dask worker that only reads files need not spend.
_HOMES = {
    "PowellSabinQI": "estimators.powell_sabin",
    "PowellSabinSpline": "splines.powell_sabin.spline",
    "SibsonThomsonQI": "estimators.sibson_thomson",
    "SibsonThomsonSpline": "splines.sibson_thomson.spline",
    "TwoStageEBSplineClassifier": "estimators.classifier",
    "TwoStageEBSplineRegressor": "estimators.two_stage",
    "load": "estimators.persistence",
    "read_points": "io.readers.points",
    "save": "estimators.persistence",
}


def __getattr__(name: str) -> Any:
    if name == "splines":  # so that skspline.splines.tensor needs no import of its own
        importlib.import_module("skspline.splines.tensor")
    elif name in _HOMES:
        globals()[name] = getattr(importlib.import_module(f"skspline.{_HOMES[name]}"), name)
    else:
        raise AttributeError(f"module 'skspline' has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
