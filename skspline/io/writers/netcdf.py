"""Writing a grid as netCDF."""

from pathlib import Path

import numpy as np

from skspline.io.grids.labelled import LabelledGrid, Variable
from skspline.support.arrays import is_dask


def write_netcdf(grid: LabelledGrid, path: Path) -> None:
    grid = _with_ranges(grid)
    if grid.is_lazy or any(nodes.dtype.kind in "Mm" for nodes in grid.nodes):
        grid.as_dataset().to_netcdf(path, engine="netcdf4")
    else:
        _write_numbers(grid, path)


def _with_ranges(grid: LabelledGrid) -> LabelledGrid:
    """GMT reads its header from actual_range, and does not scan the values."""
    axes, variables = dict(grid.axes), dict(grid.variables)
    for name, (nodes, attrs) in grid.axes.items():
        if nodes.dtype.kind == "M":  # stored as numbers in a unit that xarray has yet to choose
            continue
        margin = (grid.registration == "cell") * np.ptp(nodes) / max(len(nodes) - 1, 1) / 2
        span = [nodes.min() - margin, nodes.max() + margin]
        axes[name] = Variable(nodes, attrs | {"actual_range": span})
    for name, (values, attrs) in grid.variables.items():
        if not is_dask(values) and not np.isnan(values).all():
            span = [float(np.nanmin(values)), float(np.nanmax(values))]
            variables[name] = Variable(values, attrs | {"actual_range": span})
    return grid._replace(axes=axes, variables=variables)


def _write_numbers(grid: LabelledGrid, path: Path) -> None:
    """The file that xarray would write, without the half second that its imports take."""
    import netCDF4

    with netCDF4.Dataset(path, "w") as file:

        def add(name: str, own: Variable, dims: tuple[str, ...], fill: float | None = None) -> None:
            stored = file.createVariable(name, own.data.dtype, dims, fill_value=fill)
            stored.setncatts(own.attrs)
            stored.set_auto_maskandscale(False)
            stored[...] = own.data

        file.setncatts(grid.attrs)
        for name, count in zip(grid.axes, grid.shape, strict=True):
            file.createDimension(name, count)
        scalars = grid.scalars
        pointer = {"coordinates": " ".join(scalars)} if scalars else {}
        for name, (values, attrs) in grid.variables.items():
            add(name, Variable(values, attrs | pointer), tuple(grid.axes), np.nan)
        for name, axis in grid.axes.items():
            add(name, axis, (name,))
        for name, scalar in scalars.items():
            add(name, scalar, ())
