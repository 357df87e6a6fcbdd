"""Lazily changing the coordinates of points, partition by partition."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd

from skspline._arrays import Array
from skspline.distributed.partitions import Rows
from skspline.distributed.shipping import ship


def moved_points(move: Callable[[Array], Array], X: Any) -> Any:
    """A Dask array or DataFrame of numbers, with the same rows at other places."""
    if hasattr(X, "columns"):
        return X.map_partitions(partial(_moved_frame, move), meta=X._meta.astype(float))
    (array,) = Rows(X).arrays
    return array.astype(float).map_blocks(move, meta=np.empty((0, X.shape[1])))


def _moved_frame(move: Callable[[Array], Array], frame: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(move(frame.astype(float).to_numpy()), frame.index, frame.columns)


def copied_rows(
    copies: Callable[[Array], tuple[Any, Array]], X: Any, y: Any, weight: Any
) -> tuple[Any, Any, Any]:
    """X, y and the weights as Dask arrays, with the rows and the places that ``copies`` gives."""
    rows = Rows.verified(X, y, weight)
    points, values = rows.arrays[:2]
    ndim, end = points.shape[1], points.shape[1] + int(np.prod(values.shape[1:]))
    like = np.empty((0, end + (weight is not None)))
    table = rows.map("copy rows", _copy, ship([copies], "charts")[0], like)
    chunks = ((np.nan,) * rows.count, like.shape[1:])
    table = da.Array(table.dask, table.name, chunks, meta=like)
    y = table[:, ndim:end] if values.ndim == 2 else table[:, ndim]
    return table[:, :ndim], y, None if weight is None else table[:, end]


def _copy(copies: Callable[[Array], tuple[Any, Array]], _: int, X: Array, *others: Array) -> Array:
    rows, places = copies(X.astype(float))
    return np.column_stack([places, *(values[rows] for values in others)])
