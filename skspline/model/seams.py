"""Continuing a grid of the whole globe past its edges, so that local functionals see no seam."""

from dataclasses import replace
from typing import Any

import numpy as np

from skspline.coordinates.globe.graticule import Graticule
from skspline.quasi.grids import UNEVENNESS, Samples
from skspline.support.arrays import Array

# Nodes added on each side: an even number, beyond the reach of every functional's edge rules.
OVERLAP = 8


def continued(samples: Samples, axes: Graticule) -> tuple[Samples, Array] | None:
    """A grid that goes all around, with nodes beyond its seam and beyond any pole that it reaches.

    Also the box that it then covers once. None if the grid does not go around.
    """
    east, north = axes
    step, count = samples.step, round(360 / samples.step[east])
    closes = abs(count * step[east] - 360) <= 10 * UNEVENNESS * step[east]
    if not closes or samples.values.shape[east] not in (count, count + 1):
        return None
    values, bounds, box = samples.values, samples.bounds.copy(), samples.bounds.copy()
    columns = np.arange(-OVERLAP, count + count % 2 + OVERLAP + 1)
    bounds[east] = box[east, 0] + columns[[0, -1]] * 360 / count
    box[east, 1] = box[east, 0] + 360
    blocks, n_rows = [_take(values, columns % count, east)], values.shape[north]
    for end, sign in enumerate((-1, 1)):
        half_steps = 2 * (90 - sign * box[north, end]) / step[north]
        if count % 2 or n_rows <= OVERLAP or min(abs(half_steps), abs(half_steps - 1)) > 0.01:
            continue
        # Past a pole come the same latitudes again, half a turn away.
        inwards = np.arange(OVERLAP) + 1 - round(half_steps)
        beyond = _take(values, n_rows - 1 - inwards if end else inwards[::-1], north)
        blocks.insert(len(blocks) * end, _take(beyond, (columns + count // 2) % count, east))
        bounds[north, end] += sign * OVERLAP * step[north]
        box[north, end] = sign * 90
    return replace(samples, values=np.concatenate(blocks, axis=north), bounds=bounds), box


def _take(values: Any, indices: Array, axis: int) -> Any:
    return values[:, indices] if axis else values[indices]
