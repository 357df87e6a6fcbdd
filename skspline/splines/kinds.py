"""The names under which model files know the spline types. They must never change."""

from skspline.splines.base import Spline
from skspline.splines.powell_sabin import PowellSabinSpline
from skspline.splines.sibson_thomson import SibsonThomsonSpline
from skspline.splines.tensor import TensorSpline

KINDS: dict[str, type[Spline]] = {
    "tensor": TensorSpline,
    "powell_sabin": PowellSabinSpline,
    "sibson_thomson": SibsonThomsonSpline,
}
