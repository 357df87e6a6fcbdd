"""The spline types and their kernels: evaluate, differentiate, refine."""
