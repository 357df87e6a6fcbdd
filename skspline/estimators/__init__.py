"""The scikit-learn shells: validate, delegate, hold the result."""
