"""C² cubics on the uniform Powell-Sabin triangulation (Remogna)."""

from skspline.splines.powell_sabin.spline import PowellSabinSpline

__all__ = ["PowellSabinSpline"]
