"""Checking an estimator's in-memory inputs."""

from numbers import Real
from typing import Any

import numpy as np
from sklearn.metrics import r2_score
from sklearn.utils import check_array

from skspline.support.arrays import Array
from skspline.support.labelled import refuse_dates


def real_array(values: Any, name: str, **options: Any) -> Array:
    """A real array, without a copy where possible. Later passes look for NaN."""
    refuse_dates(values, name)
    if np.ma.is_masked(values):
        raise ValueError(f"Input {name} has masked entries. Drop those rows first.")
    array = check_array(
        values, dtype="numeric", ensure_all_finite=False, input_name=name, **options
    )
    return array if array.dtype.kind in "biuf" else array.astype(float)


def check_targets(y: Any, sample_weight: Any, n_rows: int) -> tuple[Array, Array | None]:
    y = real_array(y, "y", ensure_2d=False)
    if len(y) != n_rows:
        raise ValueError(
            f"Found input variables with inconsistent numbers of samples: X has {n_rows} rows "
            f"and y has {len(y)}."
        )
    if sample_weight is None:
        return y, None
    if isinstance(sample_weight, Real):
        sample_weight = np.full(n_rows, sample_weight)
    weight = real_array(sample_weight, "sample_weight", ensure_2d=False)
    if weight.shape != (n_rows,):
        raise ValueError(f"sample_weight must have shape ({n_rows},); got {weight.shape}.")
    if not weight.any():
        raise ValueError("There is nothing to fit: no rows, or every sample weight is zero.")
    return y, weight


def take_columns(X: Any, order: list[int]) -> Any:
    """Of an array or a Dask DataFrame; without a copy if they are in order already."""
    if order == sorted(order):
        return X
    return X[[X.columns[number] for number in order]] if hasattr(X, "columns") else X[:, order]


def score_known(y: Any, predicted: Array, sample_weight: Any) -> float:
    """R², averaged over the outputs. Each of several is scored on the rows that it has."""
    values = real_array(y, "y", ensure_2d=False)
    if values.shape != predicted.shape or predicted.shape[1:] < (2,) or not np.isnan(values).any():
        return float(r2_score(y, predicted, sample_weight=sample_weight))
    weight = check_targets(values, sample_weight, len(values))[1]
    scores = [
        r2_score(true[known], own[known], sample_weight=None if weight is None else weight[known])
        for true, own, known in zip(values.T, predicted.T, ~np.isnan(values.T), strict=True)
    ]
    return float(np.mean(scores))
