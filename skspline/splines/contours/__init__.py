"""Contour lines of any spline in two dimensions."""
