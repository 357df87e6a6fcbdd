"""A fitted model, and the ways to make one. Nothing here imports scikit-learn."""
