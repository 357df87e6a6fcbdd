"""Lining up X, y and weights as row blocks, and mapping a function over them."""

import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from skspline.distributed.fusing import fused
from skspline.distributed.graphs import run_task
from skspline.distributed.pairing import (
    Misaligned,
    read_together,
    require_equal_lengths,
    require_same_shuffles,
)
from skspline.distributed.shipping import ship
from skspline.support.arrays import Array, is_dask
from skspline.support.labelled import refuse_dates

# Rows in a block of an in-memory input.
BLOCK_ROWS = 2**21


def stand_in(X: Any) -> Any:
    """An empty in-memory X with the same columns."""
    if hasattr(X, "columns"):
        return pd.DataFrame(columns=X.columns, dtype=float)
    if X.ndim != 2 or np.isnan(X.shape[1]):
        raise ValueError(
            f"X must be a 2D array with a known number of columns; got {X.ndim} dimension(s). "
            "Reshape a single coordinate with X[:, None]."
        )
    return np.empty((0, X.shape[1]))


def _is_frame(values: Any) -> bool:
    return is_dask(values) and hasattr(values, "to_dask_array")


def _checked(values: Any, name: str) -> Any:
    """A Dask collection or a NumPy array, of real numbers."""
    refuse_dates(values, name)
    if np.ma.is_masked(values):
        raise ValueError(f"Input {name} has masked entries. Drop those rows first.")
    values = values if is_dask(values) else np.asarray(values)
    kinds = list(values.dtypes) if _is_frame(values) and values.ndim == 2 else [values.dtype]
    if any(kind.kind not in "biuf" for kind in kinds):
        raise ValueError(f"Input {name} must hold real numbers only.")
    return values


def _as_array(values: Any, name: str) -> Any:
    """A Dask array in whole rows, or a NumPy array."""
    if _is_frame(values):
        values = values.astype(float).to_dask_array()
    elif is_dask(values):
        values = getattr(values, "data", values)  # a DataArray
    if not 1 <= values.ndim <= (2 if name in ("X", "y") else 1):
        raise ValueError(f"Input {name} has the wrong number of dimensions: {values.ndim}.")
    return values.rechunk({1: -1}) if is_dask(values) and values.numblocks[1:] > (1,) else values


class Rows:
    """Arrays whose blocks hold the same rows.

    Blocks of unknown size are taken to match if there are equally many. Otherwise, or if
    ``measure`` is set, learning their sizes costs a pass. ``columns`` are further inputs with one
    number a row. ``names`` and ``arrays`` list the inputs that are not None.
    """

    def __init__(
        self, X: Any, y: Any = None, weight: Any = None, *, measure: bool = False, **columns: Any
    ) -> None:
        given = {"X": X, "y": y, "sample_weight": weight, **columns}
        inputs = {name: _checked(v, name) for name, v in given.items() if v is not None}
        frames = list(inputs.values())
        counts = {frame.npartitions if _is_frame(frame) else None for frame in frames}
        if len(frames) > 1 and len(counts) == 1 and None not in counts and not measure:
            inputs = dict(zip(inputs, read_together(frames), strict=True))
        arrays = {name: _as_array(values, name) for name, values in inputs.items()}
        if len(arrays) > 1:
            require_same_shuffles(arrays)
        lazy = [array for array in arrays.values() if is_dask(array)]
        self.shipped: list[Delayed] = []
        if not any(np.isnan(array.shape[0]) for array in lazy):
            measure = True
        if measure or len(lazy) < len(arrays) or len({a.numblocks[0] for a in lazy}) > 1:
            arrays = self._aligned(arrays)
        self.names, self.arrays = list(arrays), list(arrays.values())

    @classmethod
    def verified(cls, *inputs: Any, **columns: Any) -> "Rows":
        """Rows whose blocks are known to match, at the cost of a pass."""
        rows = cls(*inputs, **columns)
        try:
            dask.compute(*rows.map_objects("check rows", _nothing, dask.delayed(None)))
        except Misaligned:
            return cls(*inputs, measure=True, **columns)
        return rows

    def _aligned(self, arrays: dict[str, Any]) -> dict[str, Any]:
        # On a copy, since measuring changes an array in place.
        arrays = {
            name: array.copy().compute_chunk_sizes() if np.isnan(array.shape[0]) else array
            for name, array in arrays.items()
        }
        lengths = {name: len(array) for name, array in arrays.items()}
        if len(set(lengths.values())) > 1:
            raise ValueError(
                f"Found input variables with inconsistent numbers of samples: {lengths}."
            )
        lead = next((array.chunks[0] for array in arrays.values() if is_dask(array)), None)
        rows = min(BLOCK_ROWS, -(-lengths["X"] // 8))
        sizes = lead or da.core.normalize_chunks(rows, (lengths["X"],))[0]
        return {
            name: array.rechunk({0: sizes}) if is_dask(array) else self._spread(array, sizes, name)
            for name, array in arrays.items()
        }

    def _spread(self, array: Array, sizes: Sequence[int], name: str) -> da.Array:
        pieces = np.split(array, np.cumsum(sizes)[:-1])
        nodes = ship(pieces, f"input-{name}")
        self.shipped += nodes
        pairs = zip(nodes, pieces, strict=True)
        blocks = [da.from_delayed(node, piece.shape, meta=array[:0]) for node, piece in pairs]
        # Joining drops empty blocks.
        return da.concatenate(blocks).rechunk({0: tuple(sizes)})

    @property
    def count(self) -> int:
        return self.arrays[0].numblocks[0]

    def map(self, name: str, function: Callable[..., Any], payload: Delayed, like: Array) -> Any:
        """``function(payload, partition, *blocks)`` for each block.

        ``like`` is an empty result.
        """
        # In blockwise's notation all arrays share the rows, i, and each has columns of its own.
        indexed = []
        for array, columns in zip(self.arrays, "jklmnopq", strict=False):
            indexed += [array, ("i" + columns)[: array.ndim]]
        new_axes = dict(zip("uv", like.shape[1:], strict=False))
        return da.blockwise(
            partial(_call, function),
            "i" + "".join(new_axes),
            payload,
            None,
            da.arange(self.count, chunks=1),
            "i",
            *indexed,
            name=f"{name.replace(' ', '-')}-{uuid.uuid4().hex}",
            new_axes=new_axes,
            adjust_chunks={"i": self.arrays[0].chunks[0]},
            align_arrays=False,
            concatenate=False,
            meta=like,
        )

    def map_objects(
        self,
        name: str,
        function: Callable[..., Any],
        payload: Delayed,
        add: Callable[..., Any] | None = None,
    ) -> list[Delayed]:
        """Like ``map``, for results that are no arrays; see ``fused`` for ``add``."""
        results = self.map(name, function, payload, np.empty(0, dtype=object)).to_delayed()
        return fused(results, add and partial(run_task, add))


def _nothing(*_: Any) -> None:
    pass


def _call(function: Callable[..., Any], payload: Any, number: Array, *given: Any) -> Any:
    # A block of whole rows comes as a list of one; having Dask join that would copy it.
    blocks = [block[0] if isinstance(block, list) else block for block in given]
    partition = int(number[0])
    require_equal_lengths(blocks, f"partition {partition}")
    return run_task(
        function,
        payload,
        partition,
        *(np.ma.filled(b.astype(float), np.nan) if np.ma.is_masked(b) else b for b in blocks),
    )
