"""Tensor-product B-splines (Davydov, Prasiswa and Reif)."""
