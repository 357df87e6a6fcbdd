"""Lazy prediction, and scoring in one pass."""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import Any

import numpy as np

from skspline.distributed.graphs import compute, tree
from skspline.distributed.pairing import Misaligned, shuffles
from skspline.distributed.partitions import Rows
from skspline.distributed.shipping import release, ship
from skspline.support.arrays import Array
from skspline.support.warn import warn


def _evaluate(function: Callable[..., Any], surface: object, partition: int, *blocks: Array) -> Any:
    try:
        return function(surface, *blocks)
    except ValueError as error:
        raise ValueError(f"In partition {partition}: {error}") from None


def map_rows(name: str, function: Callable[..., Array], surface: object, *inputs: Any) -> Any:
    """A Dask array of ``function(surface, *blocks)``, in the blocks of the inputs."""
    rows = Rows(*inputs)
    if shuffles(rows.arrays[0]):
        warn(
            "X comes from a shuffle, so its rows may be in another order each time it is "
            "computed, and this result cannot be lined up with them. persist() the frame first, "
            "or call the model in map_partitions."
        )
    like = function(surface, *(np.empty((0, *array.shape[1:])) for array in rows.arrays))
    return rows.map(name, partial(_evaluate, function), ship([surface], "surface")[0], like)


def _squares(
    predict: Callable[..., Array], surface: object, X: Array, y: Array, weight: Array | None = None
) -> Array:
    """For each output: the weight, the mean, and the squares about the mean and about the fit."""
    predicted = predict(surface, X)
    outputs = prod(predicted.shape[1:])
    if y.size != len(X) * outputs:
        raise ValueError(f"y must hold {outputs} value(s) a row; got shape {y.shape}.")
    y = y.reshape(len(X), outputs).astype(float)
    known = ~np.isnan(y) | (outputs == 1)
    weights = known * (1.0 if weight is None else weight.astype(float)[:, None])
    errors = np.where(known, predicted.reshape(y.shape) - y, 0)
    if not (np.isfinite(errors).all() and np.isfinite(weights).all()):
        raise ValueError("y, the weights or the predictions contain NaN or infinity.")
    if not len(y):
        return np.zeros((4, outputs))
    # About one of the values, so that a constant output has no spread at all.
    base = np.nan_to_num(y[known.argmax(axis=0), np.arange(outputs)])
    excess, total = np.where(known, y - base, 0), weights.sum(axis=0)
    mean = (weights * excess).sum(axis=0) / np.where(total > 0, total, 1)
    spread, missed = ((weights * own**2).sum(axis=0) for own in (excess - mean, errors))
    return np.array([total, base + mean, spread, missed])


def _pooled(parts: Sequence[Array]) -> Array:
    weights, means, spreads, errors = np.stack(parts, axis=1)
    total, base = weights.sum(axis=0), np.take_along_axis(means, weights.argmax(0)[None], 0)[0]
    mean = base + (weights * (means - base)).sum(axis=0) / np.where(total > 0, total, 1)
    spread = (spreads + weights * (means - mean) ** 2).sum(axis=0)
    return np.array([total, mean, spread, errors.sum(axis=0)])


def r2_score(
    predict: Callable[..., Array], surface: object, *inputs: object, measure: bool = False
) -> float:
    rows, nodes = Rows(*inputs, measure=measure), ship([surface], "surface")
    try:
        parts = rows.map_objects("score", partial(_evaluate, partial(_squares, predict)), nodes[0])
        total, _, spread, error = compute("score", 0, tree("score combine", _pooled, parts))[0]
    except Misaligned:
        if measure:
            raise
        return r2_score(predict, surface, *inputs, measure=True)
    finally:
        release(nodes + rows.shipped)
    if not total.all():
        raise ValueError("There is nothing to score: no rows, or every sample weight is zero.")
    # As in scikit-learn, a constant target scores 1 if it is met and 0 if not.
    return float(np.mean(1 - np.divide(error, spread, out=1.0 * (error > 0), where=spread > 0)))
