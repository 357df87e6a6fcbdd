"""Tukey's biweight."""

from skspline.fitting.robust import RobustLoss
from skspline.support.arrays import Array


class Tukey(RobustLoss):
    def weight(self, share: Array) -> Array:
        return (1 - share**2) ** 2


LOSS = Tukey()
