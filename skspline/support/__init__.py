"""What every layer shares: arrays, names, limits, threads and compiled kernels."""
