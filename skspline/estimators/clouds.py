"""From checked inputs to clouds of points: one for all outputs, or one for each."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import numpy as np

from skspline._arrays import is_dask
from skspline.fitting.points.cloud import ArrayCloud, Cloud
from skspline.fitting.points.rows import MissingValue

# With a client active, an in-memory input of this many rows is spread over its workers.
SPREAD_ROWS = 2_000_000


def _open(X: Any, y: Any, weight: Any, **settings: Any) -> Cloud:
    lazy = any(map(is_dask, (X, y, weight)))
    if lazy or (len(X) >= SPREAD_ROWS and "distributed" in sys.modules):
        from skspline.distributed.cloud import DaskCloud, can_spread

        if lazy or can_spread():
            return DaskCloud(X, y, weight, **settings)
    return ArrayCloud(X, y, weight, **settings)


@contextmanager
def open_clouds(X: Any, y: Any, weight: Any, **settings: Any) -> Iterator[list[Cloud]]:
    """One cloud, or if some of several outputs hold NaN, a cloud of the rows that each has."""
    with ExitStack() as stack:
        clouds = []
        try:
            clouds.append(stack.enter_context(closing(_open(X, y, weight, **settings))))
        except MissingValue:
            if y.ndim < 2 or y.shape[1] < 2:
                raise
        if not clouds:
            for own in _outputs_apart(X, y, weight):
                clouds.append(stack.enter_context(closing(_open(*own, **settings))))
        empty = [number for number, cloud in enumerate(clouds) if not cloud.summary.size]
        if empty and len(clouds) > 1:
            raise ValueError(f"Input y contains NaN in all the rows of output {empty[0]}.")
        if empty:
            raise ValueError("There is nothing to fit: no rows, or every sample weight is zero.")
        # The outputs share one domain, and by default that is the box around all their points.
        corners = np.vstack([cloud.summary.x_range for cloud in clouds])
        box = np.array([corners.min(axis=0), corners.max(axis=0)])
        yield [cloud.with_ranges(x_range=box) for cloud in clouds]


def _outputs_apart(X: Any, y: Any, weight: Any) -> Iterator[tuple[Any, Any, Any]]:
    """X, one output, and weights that are zero where it is NaN."""
    X, y, weight = _as_arrays(X, y, weight)
    for output in range(y.shape[1]):
        known = ~np.isnan(y[:, output])
        yield X, np.where(known, y[:, output], 0.0), known * weight


@contextmanager
def open_sites(X: Any, y: Any, weight: Any, **settings: Any) -> Iterator[Cloud]:
    """The rows that have a value of any output, for reading a domain off their positions."""
    X, y, weight = _as_arrays(X, y, weight)
    known = ~np.isnan(y).all(axis=1)
    with closing(_open(X, 0.0 * known, known * weight, **settings)) as cloud:
        yield cloud


def _as_arrays(X: Any, y: Any, weight: Any) -> tuple[Any, Any, Any]:
    """Arrays, NumPy's or Dask's, whose rows can be combined. No weights become the number 1."""
    if any(map(is_dask, (X, y, weight))):
        from skspline.distributed.partitions import Rows

        X, y, weight, *_ = *Rows.verified(X, y, weight).arrays, None
    return X, y, 1.0 if weight is None else weight
