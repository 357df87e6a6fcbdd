"""Draws that are cut off at limits, and yet have the mean that they had.

Left where they are, the cut would only ever move them inwards, and bias every total.
"""

import numpy as np

from skspline.support.arrays import Array

# Of the search for a centre, which is then right to a ten-thousandth of the error.
HALVINGS = 18


def centre(mean: Array, error: Array, limits: Array, scores: Array) -> Array:
    """For draws of ``centre + error * score``, where the sorted ``scores`` are equally likely."""
    span = 2 * float(abs(scores).max())
    ends = np.clip((limits[:, None] - mean) / np.maximum(error, 1e-150), -2 * span, 2 * span)
    is_near = abs(ends).min(axis=0) < span / 2
    low, high = ends[:, is_near]
    integral = np.append(0, np.cumsum(np.arange(1, len(scores)) * np.diff(scores))) / len(scores)

    def shortfall(cut: Array) -> Array:
        """The mean of how far a score falls short of a cut."""
        return np.interp(cut, scores, integral) + np.maximum(cut - scores[-1], 0)

    shift = np.zeros_like(low)
    for step in span * 0.5 ** np.arange(1, HALVINGS):
        shift -= step * np.sign(high - shortfall(high - shift) + shortfall(low - shift))
    # On a limit, any centre far enough beyond it will do.
    shift = np.where(low >= 0, -span, np.where(high <= 0, span, shift))
    centres = mean.copy()
    centres[is_near] += error[is_near] * shift
    return centres
