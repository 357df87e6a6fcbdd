"""C¹ quadratics on the Sibson-Thomson split (Lamnii, Lamnii and Mraoui)."""

from skspline.splines.sibson_thomson.spline import SibsonThomsonSpline

__all__ = ["SibsonThomsonSpline"]
