"""The labels of classes, as their numbers. Dask input stays lazy."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from sklearn.utils import assert_all_finite, column_or_1d
from sklearn.utils.multiclass import type_of_target

from skspline.estimators.inputs import distinct_labels
from skspline.fitting.clouds.batches import BATCH_ROWS
from skspline.model.encodings import MOST_CLASSES
from skspline.support.arrays import Array, is_dask
from skspline.support.threads import slices

if TYPE_CHECKING:
    from dask.array import Array as LazyArray
    from dask.dataframe import Series as LazySeries


def numbered(y: object) -> tuple[object, Array]:
    """The number of each row's class, and the classes."""
    if not is_dask(y) and not isinstance(y, pd.Series):
        y = column_or_1d(y, warn=True)
    if (ndim := getattr(y, "ndim", 1)) != 1:
        raise ValueError(f"y must hold one class a row; got {ndim} dimensions.")
    labels = distinct_labels(y)
    if labels.dtype.kind == "f":
        assert_all_finite(labels, input_name="y")
    if pd.isna(labels).any():
        raise ValueError("Input y contains NaN. Give every row a class, or drop it.")
    # Repeated, since scikit-learn warns of targets that are mostly distinct.
    kind = type_of_target(labels[: MOST_CLASSES + 1].repeat(3))
    if kind not in ("binary", "multiclass"):
        raise ValueError(
            f"Unknown label type: {kind}. A classifier takes whole numbers, booleans or text."
        )
    if len(labels) > MOST_CLASSES:
        raise ValueError(f"y has {len(labels):,} classes, above the limit of {MOST_CLASSES}.")
    labels = np.sort(labels)
    return numbers_of(y, labels), labels


def numbers_of(y: "object | LazyArray | LazySeries", labels: Array) -> object:
    """The place of each label among those given, or -1. A Series keeps its index."""
    if hasattr(y, "map_partitions"):
        return y.map_partitions(numbers_of, labels, meta=(None, np.int16))
    if is_dask(y):
        lazy = getattr(y, "data", y)
        return lazy.map_blocks(partial(numbers_of, labels=labels), meta=np.empty(0, np.int16))  # type: ignore[union-attr, attr-defined]
    values, places = np.asarray(y), pd.Index(labels)
    numbers = np.empty(len(values), np.int16)
    for rows in slices(len(values), BATCH_ROWS):
        numbers[rows] = places.get_indexer(pd.Index(values[rows]))
    return pd.Series(numbers, y.index) if isinstance(y, pd.Series) else numbers
