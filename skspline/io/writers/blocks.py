"""The values of a grid, a few chunks at a time, for formats that one process must write."""

from collections.abc import Iterator
from itertools import pairwise, product

import numpy as np

from skspline.model.grids.labelled import LabelledGrid
from skspline.support.arrays import Array
from skspline.support.progress import progress
from skspline.support.threads import slices

# Chunks that are computed together and then written by the client.
CHUNKS_PER_STEP = 4


def blocks_of(grid: LabelledGrid) -> Iterator[tuple[tuple[slice, ...], list[Array]]]:
    """Each window of the grid, from the north, and the values of every variable in it."""
    arrays = [variable.data for variable in grid.variables.values()]
    if not grid.is_lazy:
        yield tuple(slice(0, count) for count in grid.shape), arrays
        return
    import dask

    chunks = next(array.chunks for array in arrays if hasattr(array, "chunks"))
    cuts = [[slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]))] for sizes in chunks]
    windows = list(product(cuts[0][::-1], *cuts[1:]))
    steps = slices(len(windows), CHUNKS_PER_STEP)
    with progress(grid.verbose, "write", len(steps)) as tick:
        for step in steps:
            wanted = [[array[window] for array in arrays] for window in windows[step]]
            yield from zip(windows[step], *dask.compute(wanted), strict=True)
            tick()
