"""The values of a grid, a few chunks at a time, for formats that one process must write."""

from collections.abc import Iterator
from itertools import islice

from skspline.model.grids.labelled import LabelledGrid, Window
from skspline.support.arrays import Array
from skspline.support.progress import progress
from skspline.support.threads import slices

# Chunks that are computed together and then written by the client.
CHUNKS_PER_STEP = 4


def blocks_of(grid: LabelledGrid) -> Iterator[tuple[Window, list[Array]]]:
    """Each window of the grid, from the north, and the values of every variable in it."""
    windows = grid.chunk_windows
    values = ([own.data for own in part.variables.values()] for part in grid.parts(windows))
    if not grid.is_lazy:
        yield from zip(windows, values, strict=True)
        return
    import dask

    steps = slices(len(windows), CHUNKS_PER_STEP)
    with progress(grid.verbose, "write", len(steps)) as tick:
        for step in steps:
            wanted = list(islice(values, CHUNKS_PER_STEP))
            yield from zip(windows[step], *dask.compute(wanted), strict=True)
            tick()
