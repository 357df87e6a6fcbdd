"""Writing a grid as netCDF."""

from pathlib import Path
from typing import Any

import numpy as np


def write_netcdf(grid: Any, path: Path) -> None:
    """Write a Dataset from ``to_xarray``."""
    grid = grid.copy()
    # GMT reads its header from actual_range, and does not scan the values.
    for dim in grid.dims:
        nodes = grid[dim].values
        if nodes.dtype.kind == "M":  # stored as numbers in a unit that xarray has yet to choose
            continue
        margin = grid.attrs["node_offset"] * np.ptp(nodes) / max(len(nodes) - 1, 1) / 2
        grid[dim].attrs["actual_range"] = [nodes.min() - margin, nodes.max() + margin]
    for variable in grid.data_vars.values():
        if variable.chunks is None and variable.count():
            variable.attrs["actual_range"] = [float(variable.min()), float(variable.max())]
    if grid.chunks:
        grid.to_netcdf(path, engine="netcdf4")
        return
    # to_netcdf would import all of Dask's cluster machinery, only to look for a client.
    from xarray.backends import NetCDF4DataStore

    with NetCDF4DataStore.open(str(path), "w", lock=False) as store:
        grid.dump_to_store(store)
