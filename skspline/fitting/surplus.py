"""What bounds add to the total of a fit, which simulations of that total must not inherit.

A free fit has the total of its data. Bounds forbid its dips beyond them but not the humps beside
those, so a fit of rain is a few percent too wet around the dry ground.
"""

from functools import partial

import numpy as np

from skspline.fitting.clouds.cloud import Cloud, Reduction
from skspline.fitting.points.rows import Points
from skspline.splines.base import Spline
from skspline.support.arrays import Array

# The surplus lies within about so many times the RMS residual of a limit.
REACH = 3.0


def surplus_of(cloud: Cloud, spline: Spline, limits: Array) -> Array:
    """(2, n_outputs): its share of a value's distance from a limit, and the reach of that share."""
    added = partial(np.sum, axis=0)
    weight, misses, squares = cloud.reduce(Reduction("add misses", partial(_misses, spline), added))
    reach = REACH * np.sqrt(squares / weight) + 1e-300
    room = cloud.reduce(Reduction("add room", partial(_total_room, spline, limits, reach), added))
    return np.array([np.clip(misses / (room + 1e-300), -1, 1), reach])


def surplus_at(values: Array, limits: Array, surplus: Array) -> Array:
    share, reach = surplus
    return share * _room(values, limits, reach)


def _room(values: Array, limits: Array, reach: Array) -> Array:
    distance = np.maximum(np.minimum(values - limits[0], limits[1] - values), 0)
    distance = np.minimum(distance, 100 * reach)  # an output may have no limits
    return distance * np.exp(-distance / reach)


def _misses(spline: Spline, points: Points) -> Array:
    misses = spline(points.X).reshape(points.y.shape) - points.y
    return np.array([points.counts @ misses**power for power in range(3)])


def _total_room(spline: Spline, limits: Array, reach: Array, points: Points) -> Array:
    return points.counts @ _room(spline(points.X).reshape(points.y.shape), limits, reach)
