"""A cloud of points, and passes over its batches."""
