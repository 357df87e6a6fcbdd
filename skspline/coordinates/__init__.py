"""From coordinates as users hold them (geometries, dates, another CRS) to columns of numbers."""
