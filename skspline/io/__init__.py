"""Point readers, xarray grids, raster files and model files."""
