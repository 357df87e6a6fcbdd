"""The layers of a series' steps as variables with further dimensions."""

from collections.abc import Mapping, Sequence

import numpy as np

from skspline.coordinates.series import Series
from skspline.model.grids import cf
from skspline.model.grids.labelled import Variable
from skspline.support.arrays import Array, is_dask
from skspline.support.names import distinct


def split_chunks(chunks: object, series: Series | None, ndim: int) -> tuple[object, dict[int, int]]:
    """The chunks of one step's grid, and by their place those of the further dimensions."""
    names = [dim.name for dim in series.dims] if series else []
    if names and isinstance(chunks, Mapping):
        further = {names.index(name): size for name, size in chunks.items() if name in names}
        return {name: size for name, size in chunks.items() if name not in names}, further
    if names and isinstance(chunks, tuple | list) and len(chunks) == len(names) + ndim:
        return tuple(chunks[len(names) :]), dict(enumerate(chunks[: len(names)]))
    return chunks, {}


def stacked(steps: Sequence[Array], series: Series, chunks: dict[int, int]) -> Array:
    """One array from that of each step. Lazy ones have a chunk for each step, or ``chunks``."""
    if not is_dask(steps[0]):
        return np.stack(steps).reshape(*series.shape, *steps[0].shape)
    import dask.array as da

    return da.stack(steps).reshape(*series.shape, *steps[0].shape).rechunk(chunks)


def by_variable(
    by_output: list[list[Array]], series: Series, chunks: dict[int, int]
) -> list[list[Array]]:
    """From the layers of each output to those of each variable."""
    count = series.n_steps
    variables = (by_output[first : first + count] for first in range(0, len(by_output), count))
    return [
        [stacked(own, series, chunks) for own in zip(*steps, strict=True)] for steps in variables
    ]


def with_further_axes(axes: dict[str, Variable], series: Series) -> dict[str, Variable]:
    """The series' dimensions first. One without labels is numbered."""
    names = distinct([*axes, *(cf.storable(dim.name) for dim in series.dims)])[len(axes) :]
    further = {
        name: Variable(
            np.arange(dim.size) if dim.labels is None else dim.labels.copy(),
            cf.time_attrs(dim.name, dim.has_dates) | dim.attrs,
        )
        for name, dim in zip(names, series.dims, strict=True)
    }
    return further | axes
