"""The names under which model files know the spline types. They must never change."""

from skspline.globe.spline import GlobeSpline
from skspline.splines.base import Spline
from skspline.splines.powell_sabin.spline import PowellSabinSpline
from skspline.splines.sibson_thomson.spline import SibsonThomsonSpline
from skspline.splines.stacked import StackedSpline
from skspline.splines.tensor_product.spline import TensorSpline

KINDS: dict[str, type[Spline]] = {
    "tensor": TensorSpline,
    "powell_sabin": PowellSabinSpline,
    "sibson_thomson": SibsonThomsonSpline,
    "stacked": StackedSpline,
    "globe": GlobeSpline,
}


def kind_of(spline: Spline) -> str:
    return next(name for name, kind in KINDS.items() if isinstance(spline, kind))
