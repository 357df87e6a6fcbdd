"""Surfaces over longitude and latitude: ordinary splines, seen through charts of the globe."""
