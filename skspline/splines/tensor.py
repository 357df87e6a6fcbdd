"""The public home of the tensor-product spline."""

from skspline.splines.tensor_product.spline import TensorSpline

__all__ = ["TensorSpline"]
