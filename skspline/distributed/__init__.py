"""Dask graphs over the functions of ``fitting`` and ``splines``."""
