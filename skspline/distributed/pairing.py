"""Keeping the rows of Dask DataFrames together, whatever order a shuffle leaves them in.

Dask optimises each collection apart. X and y from one shuffled frame thus become two shuffles,
whose rows arrive in two different orders.
"""

import uuid
from collections.abc import Mapping, Sequence, Sized
from itertools import pairwise
from typing import TYPE_CHECKING

import dask.array as da
import numpy as np
import pandas as pd
from dask.core import get_dependencies
from dask.delayed import Delayed
from dask.task_spec import Task, TaskRef
from dask.utils import key_split

from skspline.support.arrays import Array
from skspline.support.labelled import warn_of_reordering

if TYPE_CHECKING:
    import dask.dataframe as dd


class Misaligned(ValueError):
    """Blocks of unknown size turned out to differ in length."""


def require_equal_lengths(blocks: Sequence[Sized], where: str) -> None:
    lengths = [len(block) for block in blocks]
    if len(set(lengths)) > 1:
        raise Misaligned(
            f"The inputs have {lengths} rows in {where}. Give them the same partitions, for "
            "example as columns of one DataFrame."
        )


def read_together(frames: Sequence["dd.DataFrame | dd.Series"]) -> list[da.Array]:
    """Numeric frames and series with equally many partitions, as slices of one array."""
    widths = [len(frame.columns) if frame.ndim == 2 else 1 for frame in frames]
    ends = np.cumsum([0, *widths]).tolist()
    meta = pd.DataFrame(np.empty((0, ends[-1])))
    joined = frames[0].map_partitions(_side_by_side, *frames[1:], meta=meta, enforce_metadata=False)
    # As written, the inputs share every step that they have in common. The optimiser, which
    # spares reading unused columns, is trusted only where it is seen to keep them together.
    parts = joined.to_delayed(optimize_graph=False)
    if _has_one_source(parts) and _has_one_source(
        joined.simplify().to_delayed(optimize_graph=False)
    ):
        parts = joined.to_delayed()
    table = _as_table(parts, ends[-1])
    return [
        table[:, start:stop] if frame.ndim == 2 else table[:, start]
        for frame, (start, stop) in zip(frames, pairwise(ends), strict=True)
    ]


def _side_by_side(*frames: pd.DataFrame | pd.Series) -> pd.DataFrame:
    require_equal_lengths(frames, "a partition")
    warn_of_reordering(*frames)
    columns = [frame.astype(float).to_numpy().T for frame in frames]
    return pd.DataFrame(np.vstack(columns).T, copy=False)


def _has_one_source(parts: Sequence[Delayed]) -> bool:
    """Whether each partition is made from a single piece of input, and so needs no shuffle."""
    graph = dict(parts[0].dask)
    for part in parts:
        steps, sources = [part.key], 0
        for step in steps:
            inputs = get_dependencies(graph, step)
            sources += not inputs
            if sources > 1:
                return False
            steps += inputs.difference(steps)
    return True


def _as_table(parts: Sequence[Delayed], width: int) -> da.Array:
    name, graph = f"pair-rows-{uuid.uuid4().hex}", dict(parts[0].dask)
    for number, part in enumerate(parts):
        graph[name, number, 0] = Task((name, number, 0), pd.DataFrame.to_numpy, TaskRef(part.key))
    return da.Array(graph, name, ((np.nan,) * len(parts), (width,)), meta=np.empty((0, width)))


def shuffles(array: da.Array | Array) -> frozenset[str]:
    """The names of the DataFrame shuffles behind an array.

    An array's graph is optimised already, and only the names of its steps tell of them: those of a
    shuffle by tasks, or the barrier of one on disk or between workers. The rechunking of an array
    has a barrier too, but keeps the order.
    """
    if not isinstance(array, da.Array):
        return frozenset()
    graph = array.__dask_graph__()
    names = {str(key[0] if isinstance(key, tuple) else key): key for key in graph}

    def is_shuffle(name: str) -> bool:
        if "barrier" not in name:
            return "taskshuffle" in name or "simpleshuffle" in name
        return not any("rechunk" in key_split(key) for key in get_dependencies(graph, names[name]))

    return frozenset(filter(is_shuffle, names))


def require_same_shuffles(arrays: Mapping[str, da.Array | Array]) -> None:
    """Refuse inputs whose rows were reordered apart, as no order pairs them again."""
    if len(set(map(shuffles, arrays.values()))) > 1:
        raise ValueError(
            f"The rows of {' and '.join(arrays)} cannot be paired: they do not share the shuffle "
            "(of set_index, sort_values, merge or the like) that sets their order. Pass columns "
            "of one DataFrame, without .values or .to_dask_array(), or persist() that frame first."
        )
