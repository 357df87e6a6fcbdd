"""Writers of rasters and tables, one for each format."""
