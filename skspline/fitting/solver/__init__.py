"""From sums on cells to coefficients."""
