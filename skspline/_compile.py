"""A released import path."""

from skspline.support.compile import kernel, subkernel

__all__ = ["kernel", "subkernel"]
