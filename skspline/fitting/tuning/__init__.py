"""Choosing spacing, smoothing, tension and anisotropy from the data."""
