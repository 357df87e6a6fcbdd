"""Array aliases, and the checks and the arithmetic of indices that every layer shares."""

import sys
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Array: TypeAlias = NDArray[Any]
State: TypeAlias = dict[str, Array]


def frozen(values: ArrayLike, dtype: DTypeLike = np.float64) -> Array:
    """A contiguous read-only view, so that a kernel is compiled for one array type only."""
    view = np.asarray(values, dtype=dtype, order="C").view()
    view.flags.writeable = False
    return view


def is_dask(value: object) -> bool:
    """Whether ``value`` is a Dask collection, without importing Dask."""
    return "dask" in sys.modules and sys.modules["dask"].is_dask_collection(value)


def per_axis(value: ArrayLike, ndim: int, name: str, *, positive: bool = True) -> Array:
    """One finite number for each axis, from one number or a sequence of them."""
    try:
        values = np.broadcast_to(np.asarray(value, dtype=float), (ndim,)).copy()
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be one number or one for each of the {ndim} axes; got {value!r}."
        ) from None
    if not np.isfinite(values).all() or (positive and (values <= 0).any()):
        raise ValueError(f"{name} must be finite{' and positive' * positive}; got {value!r}.")
    return values


def parse_region(region: ArrayLike, ndim: int | None = None) -> Array:
    """``(xmin, xmax, ymin, ymax, ...)`` as an array of shape (ndim, 2)."""
    flat = np.asarray(region, dtype=float).ravel()
    if flat.size % 2 or not flat.size or (ndim is not None and flat.size != 2 * ndim):
        raise ValueError(
            "region must be (xmin, xmax, ymin, ymax, ...), with two numbers for each "
            f"{'' if ndim is None else f'of the {ndim} '}axes; got {region!r}."
        )
    bounds = flat.reshape(-1, 2)
    if not np.isfinite(bounds).all() or (bounds[:, 0] >= bounds[:, 1]).any():
        raise ValueError(f"region needs a finite minimum below each maximum; got {region!r}.")
    return bounds


def in_unit_box(X: Array, bounds: Array) -> Array:
    """Points with ``bounds`` (ndim, 2) scaled to 0 and 1, along the axes that have an extent."""
    extent = np.ptp(bounds, axis=1)
    return (X - bounds[:, 0]) / np.where(extent > 0, extent, 1)


def describe_size(counts: Iterable[float]) -> str:
    """The size of a grid, for a message."""
    return " x ".join(f"{count:,.0f}" if count < 1e15 else f"{count:.1e}" for count in counts)


def mesh(axes: Iterable[ArrayLike]) -> Array:
    """All points of the lattice on ``axes``, shape (n, d), the last axis varying fastest."""
    lines = [np.asarray(axis) for axis in axes]
    points = np.empty((*map(len, lines), len(lines)), dtype=np.result_type(*lines))
    for number, axis in enumerate(np.meshgrid(*lines, indexing="ij", sparse=True)):
        points[..., number] = axis
    return points.reshape(-1, len(lines))


def ranges(firsts: Array | int, counts: Array) -> Array:
    """For each first and count, so many consecutive numbers; all in one array."""
    return np.arange(counts.sum()) + (firsts - (counts.cumsum() - counts)).repeat(counts)


def rows_by_label(labels: Array) -> dict[int, Array]:
    """The positions of each distinct label. Both labels and positions ascend."""
    order = np.argsort(labels, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    return {int(labels[rows[0]]): rows for rows in groups if len(rows)}


def cell_keys(cells: Array, counts: tuple[int, ...]) -> Array:
    """The row-major number of each cell (..., ndim) of a box with ``counts`` along its axes."""
    return np.ravel_multi_index(tuple(cells.T), counts).T


def nearest_keys(cells: Array, counts: tuple[int, ...]) -> Array:
    """As ``cell_keys``, where a cell beyond the box stands for the nearest one within."""
    return np.ravel_multi_index(tuple(cells.T), counts, "clip").T


def key_cells(keys: Array, counts: tuple[int, ...]) -> Array:
    """The inverse of ``cell_keys``."""
    return np.stack(np.unravel_index(keys, counts), axis=1)


def find_keys(keys: Array, wanted: Array) -> tuple[Array, Array]:
    """The place of each wanted key, or of a neighbour, in sorted ``keys``; and if it is there."""
    places = np.minimum(keys.searchsorted(wanted), len(keys) - 1)
    present = keys[places] == wanted if len(keys) else np.zeros(places.shape, dtype=bool)
    return places, present


def is_among(keys: Array, wanted: Array) -> Array:
    return find_keys(keys, wanted)[1]


def distinct(rows: Array) -> tuple[Array, Array]:
    """``np.unique(rows, axis=0, return_inverse=True)`` for small non-negative integers, faster."""
    shape = tuple(rows.max(axis=0, initial=0) + 1)
    keys, which = np.unique(cell_keys(rows, shape), return_inverse=True)
    return key_cells(keys, shape), which


def spread_over(numbers: list[int], count: int) -> list[int]:
    """At most ``count`` of some numbers, evenly far apart among them."""
    places = (np.arange(count) + 0.5) * len(numbers) // count
    return [numbers[place] for place in np.unique(places.astype(int))]
