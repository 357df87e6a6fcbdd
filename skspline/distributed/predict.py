"""Lazy prediction, and scoring in one pass."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from skspline._arrays import Array
from skspline.distributed.graphs import compute, tree
from skspline.distributed.partitions import Misaligned, Rows
from skspline.distributed.shipping import release, ship
from skspline.domains.surface import Surface


def _evaluate(
    function: Callable[..., Any], surface: Surface, partition: int, *blocks: Array
) -> Any:
    try:
        return function(surface, *blocks)
    except ValueError as error:
        raise ValueError(f"In partition {partition}: {error}") from None


def map_rows(name: str, function: Callable[..., Array], surface: Surface, *inputs: Any) -> Any:
    """A Dask array of ``function(surface, *blocks)``, in the blocks of the inputs."""
    rows = Rows(*inputs)
    like = function(surface, *(np.empty((0, *array.shape[1:])) for array in rows.arrays))
    return rows.map(name, partial(_evaluate, function), ship([surface], "surface")[0], like)


def _squares(outside: str, surface: Surface, X: Array, y: Array, weight: Any = None) -> Array:
    """For each output: the weight, the mean, and the squares about the mean and about the fit."""
    outputs = surface.spline.n_outputs
    if y.size != len(X) * outputs:
        raise ValueError(f"y must hold {outputs} value(s) a row; got shape {y.shape}.")
    y = y.reshape(len(X), outputs).astype(float)
    weight = np.ones(len(X)) if weight is None else weight.astype(float)
    errors = surface.evaluate(X, None, outside).reshape(y.shape) - y
    if not (np.isfinite(errors).all() and np.isfinite(weight).all()):
        raise ValueError("y, the weights or the predictions contain NaN or infinity.")
    total = weight.sum()
    mean = y[0] + weight @ (y - y[0]) / total if total else np.zeros(outputs)
    return np.array([np.full(outputs, total), mean, weight @ (y - mean) ** 2, weight @ errors**2])


def _pooled(parts: Sequence[Array]) -> Array:
    weights, means, spreads, errors = np.stack(parts, axis=1)
    total, base = weights.sum(axis=0), means[weights[:, 0].argmax()]
    mean = base + (weights * (means - base)).sum(axis=0) / np.where(total > 0, total, 1)
    spread = (spreads + weights * (means - mean) ** 2).sum(axis=0)
    return np.array([total, mean, spread, errors.sum(axis=0)])


def r2_score(surface: Surface, outside: str, *inputs: Any, measure: bool = False) -> float:
    rows, nodes = Rows(*inputs, measure=measure), ship([surface], "surface")
    try:
        parts = rows.map_objects("score", partial(_evaluate, partial(_squares, outside)), nodes[0])
        total, _, spread, error = compute("score", 0, tree("score combine", _pooled, parts))[0]
    except Misaligned:
        return r2_score(surface, outside, *inputs, measure=True)
    finally:
        release(nodes + rows.shipped)
    if not total.all():
        raise ValueError("There is nothing to score: no rows, or every sample weight is zero.")
    # As in scikit-learn, a constant target scores 1 if it is met and 0 if not.
    return float(np.mean(1 - np.divide(error, spread, out=1.0 * (error > 0), where=spread > 0)))
