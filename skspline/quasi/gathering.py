"""Recognising a complete grid among the points of a cloud, wherever they are held."""

from collections.abc import Sequence
from functools import partial
from math import isqrt
from typing import TypeAlias

import numpy as np

from skspline.fitting.clouds.cloud import Cloud, Reduction
from skspline.fitting.points.rows import Points
from skspline.quasi.grids import Samples, is_even
from skspline.support.arrays import Array

# A larger grid is not brought from the workers to this process.
MAX_GATHERED_NODES = 2**25

# The distinct x and y, or None once they are too many.
Axes: TypeAlias = list[Array] | None


def grid_of(cloud: Cloud) -> Samples | None:
    """The even grid whose nodes are exactly the cloud's sites, with repeats averaged."""
    summary = cloud.summary
    limit = min(summary.size, MAX_GATHERED_NODES)
    # The sample spares scattered points a pass.
    if summary.sample is not None and _axes(limit, summary.sample) is None:
        return None
    axes = cloud.reduce(Reduction("find grid", partial(_axes, limit), partial(_union, limit)))
    if axes is None or min(map(len, axes)) < 2 or not all(map(is_even, axes)):
        return None
    gather = partial(_gathered, len(axes[0]) * len(axes[1]))
    points = cloud.reduce(Reduction("gather grid", Points.weighted, gather))
    return _arrange(points, axes, cloud.value_shape)


def _axes(limit: int, points: Points) -> Axes:
    # The first few rows give scattered points away.
    for rows in (2 * isqrt(limit) + 2, None):
        axes = [np.unique(column) for column in points.X[:rows].T]
        if len(axes[0]) * len(axes[1]) > limit:
            return None
    return axes


def _union(limit: int, parts: Sequence[Axes]) -> Axes:
    known = [part for part in parts if part is not None]
    if len(known) < len(parts):
        return None
    x, y = (np.unique(np.concatenate(lines)) for lines in zip(*known, strict=True))
    return [x, y] if len(x) * len(y) <= limit else None


def _gathered(n_nodes: int, parts: Sequence[Points]) -> Points:
    points = Points.joined(parts)
    return points.merged() if points.size > n_nodes else points


def _arrange(points: Points, axes: list[Array], value_shape: tuple[int, ...]) -> Samples | None:
    X, y, (nx, ny) = points.X, points.y, map(len, axes)
    nodes = np.searchsorted(axes[0], X[:, 0]) * ny + np.searchsorted(axes[1], X[:, 1])
    total = np.bincount(nodes, points.weight, nx * ny)
    if not total.all():
        return None
    values = np.empty((nx * ny, y.shape[1]))
    values[nodes] = y
    if len(X) > nx * ny:
        # About one of the values, so that equal values keep every digit.
        excess = (y - values[nodes]) * points.counts[:, None]
        values += np.column_stack([np.bincount(nodes, column) / total for column in excess.T])
    return Samples(values.reshape(nx, ny, -1), np.array([a[[0, -1]] for a in axes]), value_shape)
