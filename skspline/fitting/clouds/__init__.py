"""A cloud of points, wherever it is held, and passes over its batches."""
