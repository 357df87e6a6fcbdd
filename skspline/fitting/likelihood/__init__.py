"""Losses that are minimised by a series of weighted least-squares fits, and judged by deviance."""
