"""From what users pass as X, y, weights and groups to tables of numbers. Dask input stays lazy."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.metrics import r2_score
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from skspline.coordinates import tables
from skspline.coordinates.covariates import Covariates, columns_at
from skspline.coordinates.series import in_order_of, split_values
from skspline.estimators.fitted import ModelOwner, model_of
from skspline.fitting.clouds.batches import Table
from skspline.fitting.points.groups import group_codes
from skspline.model.labels import Labels, column_order
from skspline.model.model import Model
from skspline.support.arrays import Array, is_dask
from skspline.support.labelled import refuse_dates, warn_of_reordering
from skspline.support.limits import MAX_DIMENSIONS


def table_of(
    X: Any, y: Any, weight: object, groups: object, covariate_columns: object, crs: object
) -> tuple[Table[Any], Labels, int]:
    """The inputs of a fit, what they say of themselves, and the number of coordinates."""
    warn_of_reordering(X, y, weight, groups)
    y, covariates = tables.plain_values(y), Covariates.of(covariate_columns, X)
    y, series = split_values(X, y)
    X, values = (X, None) if covariates is None else covariates.split(X)
    labels = Labels.of_points(X, y, crs)._replace(covariates=covariates).in_steps(series)
    if tables.is_layer(X) or labels.kinds:
        X = labels.system(len(labels.coordinates or "xy")).numbers(X)
    X, seen = _checked(X, least_rows=1)
    validate_data(BaseEstimator(), seen, skip_check_array=True)  # which refuses mixed names
    ndim = seen.shape[1]
    if not any(map(is_dask, (X, y, weight))):
        y, weight = check_targets(y, weight, len(X))
        if len(X) == 1 and ndim > MAX_DIMENSIONS:
            raise ValueError(f"n_samples=1 with {ndim} columns: is X transposed?")
    if covariates is not None:
        X = covariates.joined(X, values)
    count = len(covariates.positions) if covariates else 0
    return Table(X, y, weight, _codes(groups, X), count), labels, ndim


def _codes(groups: object, X: Array) -> object:
    if is_dask(groups):
        from skspline.distributed.cloud import lazy_group_codes

        return lazy_group_codes(groups)
    codes = None if groups is None else group_codes(groups)
    if codes is not None and not is_dask(X) and len(codes) != len(X):
        raise ValueError(f"groups has {len(codes)} labels, but X has {len(X)} rows.")
    return codes


def distinct_labels(labels: object) -> Array:
    """Those of a column, in no order. Dask input is read once."""
    if hasattr(labels, "map_partitions"):
        labels = labels.drop_duplicates().compute()  # type: ignore[attr-defined]
    elif is_dask(labels):
        import dask

        blocks = getattr(labels, "data", labels).to_delayed().ravel()  # type: ignore[attr-defined]
        labels = np.concatenate(dask.compute(*map(dask.delayed(distinct_labels), blocks)))
    values = np.asarray(labels)
    return np.asarray(pd.unique(pd.Series(values, copy=False)), dtype=values.dtype)


def rows_for(estimator: ModelOwner, X: object) -> object:
    """Points to evaluate a fitted estimator at: their coordinates, and then any covariates."""
    model = model_of(estimator)
    covariates, system, values = model.labels.covariates, model.coordinates, None
    if covariates is not None:
        if not model.labels.are_dims and not tables.is_layer(X):
            validate_data(estimator, _shown(X), reset=False, skip_check_array=True)
        X, values = covariates.split(X)
    system.require_comparable(X, model.surface.domain.bounds)
    X, seen = _checked(system.numbers(X), least_rows=0)
    if model.labels.are_dims:
        order = column_order(seen, system.names or [])
        X = X if order == sorted(order) else columns_at(X, order)
    elif covariates is None:
        validate_data(estimator, seen, reset=False, skip_check_array=True)
    return X if covariates is None else covariates.joined(X, values)


def further_table(estimator: ModelOwner, X: object, y: object, weight: object) -> Table[object]:
    """More rows for a fitted estimator, in its columns and its CRS."""
    y = values_for(model_of(estimator), X, tables.plain_values(y))
    rows = rows_for(estimator, X)
    if isinstance(rows, np.ndarray) and not any(map(is_dask, (y, weight))):
        y, weight = check_targets(y, weight, len(rows))
    return Table(rows, y, weight)


def values_for(model: Model, X: object, y: Any) -> object:
    """Values to compare with the surface, their columns in the order of its outputs."""
    if y is None:
        raise ValueError("y, the values to compare with the surface, is None.")
    warn_of_reordering(X, y)
    if model.labels.series is not None:
        return in_order_of(model.labels.series, y)
    names, columns = model.labels.values or [], getattr(y, "columns", ())
    has_the_names = len(set(names)) > 1 and sorted(map(str, columns)) == sorted(set(names))
    return y[names] if has_the_names else y


def _checked(X: object, least_rows: int) -> tuple[object, Any]:
    """X as numbers, and a table in memory that has its columns."""
    seen = _shown(X)
    if is_dask(X):
        return X, seen
    X = real_array(X, "X", ensure_min_samples=least_rows)
    return X, seen if hasattr(seen, "columns") else X


def _shown(X: object) -> object:
    """X, or for Dask an empty table with its columns."""
    if not is_dask(X):
        return X
    from skspline.distributed.partitions import stand_in

    return stand_in(X)


def real_array(values: object, name: str, **options: int) -> Array:
    """A real array, without a copy where possible. Later passes look for NaN."""
    refuse_dates(values, name)
    if np.ma.is_masked(values):
        raise ValueError(f"Input {name} has masked entries. Drop those rows first.")
    array = check_array(
        values, dtype="numeric", ensure_all_finite=False, input_name=name, **options
    )
    return array if array.dtype.kind in "biuf" else array.astype(float)


def check_targets(y: object, sample_weight: object, n_rows: int) -> tuple[Array, Array | None]:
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


def score_known(y: object, predicted: Array, sample_weight: object) -> float:
    """R², averaged over the outputs. Each of several is scored on the rows that it has."""
    values = real_array(y, "y", ensure_2d=False)
    if values.shape != predicted.shape or predicted.shape[1:] < (2,) or not np.isnan(values).any():
        return float(r2_score(y, predicted, sample_weight=sample_weight))
    weight = check_targets(values, sample_weight, len(values))[1]
    is_known = ~np.isnan(values.T) & ~np.isnan(predicted.T).all(axis=1, keepdims=True)
    scores = [
        r2_score(true[known], own[known], sample_weight=None if weight is None else weight[known])
        for true, own, known in zip(values.T, predicted.T, is_known, strict=True)
        if known.sum() > 1
    ]
    return float(np.mean(scores))
