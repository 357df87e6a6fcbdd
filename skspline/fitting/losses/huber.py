"""Huber's loss, tapered."""

import numpy as np

from skspline.fitting.robust import OUTLIER, RobustLoss
from skspline.support.arrays import Array

# In units of the scale. The usual 1.345 suits normal errors; those of terrain have heavier tails.
BEND = 3.0


class Huber(RobustLoss):
    def weight(self, share: Array) -> Array:
        # Even a bounded pull drags a surface that nearly interpolates, so it tapers to zero.
        return np.minimum(4 * (1 - share), 1) * BEND / np.maximum(OUTLIER * share, BEND)


LOSS = Huber()
