"""Lazily changing the coordinates of points, partition by partition."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd

from skspline.distributed.partitions import Rows
from skspline.distributed.shipping import ship
from skspline.support.arrays import Array


def moved_points(move: Callable[[Array], Array], X: Any) -> Any:
    """A Dask array or DataFrame of numbers, with the same rows at other places."""
    if hasattr(X, "columns"):
        return X.map_partitions(partial(_moved_frame, move), meta=X._meta.astype(float))
    (array,) = Rows(X).arrays
    return array.astype(float).map_blocks(move, meta=np.empty((0, X.shape[1])))


def _moved_frame(move: Callable[[Array], Array], frame: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(move(frame.astype(float).to_numpy()), frame.index, frame.columns)


def copied_rows(
    copies: Callable[[Array], tuple[Any, Array]], X: Any, y: Any, weight: Any, groups: Any
) -> list[Any]:
    """The inputs as Dask arrays or None, with the rows and the places that ``copies`` gives."""
    rows = Rows.verified(X, y, weight, groups=groups)
    ends = np.cumsum([0, *(int(np.prod(array.shape[1:])) for array in rows.arrays)]).tolist()
    like = np.empty((0, ends[-1]))
    table = rows.map("copy rows", _copy, ship([copies], "charts")[0], like)
    chunks = ((np.nan,) * rows.count, like.shape[1:])
    table = da.Array(table.dask, table.name, chunks, meta=like)
    columns = (
        table[:, start:end] if array.ndim == 2 else table[:, start]
        for array, (start, end) in zip(rows.arrays, pairwise(ends), strict=True)
    )
    return [None if given is None else next(columns) for given in (X, y, weight, groups)]


def _copy(copies: Callable[[Array], tuple[Any, Array]], _: int, X: Array, *others: Array) -> Array:
    rows, places = copies(X.astype(float))
    return np.column_stack([places, *(values[rows] for values in others)])
