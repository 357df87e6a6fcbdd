"""Writing a grid as netCDF.

The file is the one that xarray would write. Its imports take half a second, though, and an
interruption can leave it waiting for its own lock.
"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from skspline.io.staging import incomplete
from skspline.io.writers.blocks import blocks_of
from skspline.model.grids.labelled import LabelledGrid, Variable
from skspline.support.deferred import xr

if TYPE_CHECKING:
    import netCDF4


def write_netcdf(grid: LabelledGrid, path: Path) -> None:
    import netCDF4

    try:
        with netCDF4.Dataset(path, "w") as file:
            _fill(file, grid)
    except PermissionError:  # its word for any failure to begin a file; the folder is our own
        raise incomplete(path) from None
    except (AttributeError, RuntimeError) as error:
        if not str(error).startswith("NetCDF"):
            raise
        raise incomplete(path, error) from None


def _fill(file: netCDF4.Dataset, grid: LabelledGrid) -> None:
    def add(name: str, own: Variable, dims: tuple[str, ...], fill: float | None = None) -> None:
        """Without a fill value it is a coordinate, and is written now."""
        kind = str if own.data.dtype.kind == "O" else own.data.dtype
        stored = file.createVariable(name, kind, dims, fill_value=fill)
        stored.setncatts(own.attrs)
        stored.set_auto_maskandscale(False)
        if fill is None:
            stored[...] = own.data

    file.setncatts(grid.attrs)
    axes = grid.axes | {stack.dim: stack.labels for stack in grid.stacks}
    for name, axis in axes.items():
        file.createDimension(name, len(axis.data))
    scalars = grid.scalars
    pointer = {"coordinates": " ".join(scalars)} if scalars else {}
    # For each of the grid's variables, the file's that holds it, and its place in that.
    homes = {own: (s.name, [k]) for s in grid.stacks for k, own in enumerate(s.members)}
    for name, (values, attrs) in grid.variables.items():
        if name not in homes:
            homes[name] = name, []
            add(name, Variable(values, attrs | pointer), tuple(grid.axes), np.nan)
    for stack in grid.stacks:
        values = grid.variables[stack.members[0]].data
        add(stack.name, Variable(values, stack.attrs | pointer), (stack.dim, *grid.axes), np.nan)
    for name, axis in axes.items():
        add(name, _stored_axis(axis, grid.registration if name in grid.axes else "node"), (name,))
    for name, scalar in scalars.items():
        add(name, scalar, ())

    spans = {name: (np.inf, -np.inf) for name, _ in homes.values()}
    for window, blocks in blocks_of(grid):
        for (name, place), block in zip(
            map(homes.__getitem__, grid.variables), blocks, strict=True
        ):
            file.variables[name][*place, *window] = block
            spans[name] = (
                np.fmin(spans[name][0], np.fmin.reduce(block, axis=None), dtype=float),
                np.fmax(spans[name][1], np.fmax.reduce(block, axis=None), dtype=float),
            )
    for name, (low, high) in spans.items():
        if low <= high:  # GMT reads its header from this, and does not scan the values
            file.variables[name].setncattr("actual_range", [low, high])


def _stored_axis(axis: Variable, registration: str) -> Variable:
    """Times as numbers with a unit, and any other axis with the range that GMT reads."""
    nodes, attrs = axis
    if nodes.dtype.kind in "Mm":
        encoded = xr.conventions.encode_cf_variable(xr.Variable("time", nodes, attrs))
        return Variable(encoded.values, encoded.attrs)
    if nodes.dtype.kind in "Ub":
        return Variable(nodes.astype(str).astype(object), attrs)
    margin = (registration == "cell") * np.ptp(nodes) / max(len(nodes) - 1, 1) / 2
    return Variable(nodes, attrs | {"actual_range": [nodes.min() - margin, nodes.max() + margin]})
