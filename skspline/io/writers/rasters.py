"""Writing a grid from ``to_xarray`` as netCDF, GeoTIFF or Zarr, chunk by chunk if it is lazy."""

import shutil
import warnings
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from skspline._optional import require
from skspline.io.grids import cf
from skspline.io.grids.axes import describe

# Chunks of a GeoTIFF that are computed together and then written by the client.
CHUNKS_PER_STEP = 8

Writer = Callable[[Any, Path], None]


def raster_writer(path: Path, ndim: int) -> Writer:
    """The writer for a file name's extension, once it is known that it can work."""
    suffix = path.suffix.lower()
    if suffix in (".tif", ".tiff"):
        if ndim != 2:
            raise ValueError(f"A GeoTIFF holds 2 coordinates, not {ndim}. Write .nc or .zarr.")
        require("rasterio", "geo", "Writing GeoTIFF")
        return _write_geotiff
    if suffix == ".zarr":
        require("zarr", "zarr", "Writing Zarr")
        return _write_zarr
    if suffix in (".nc", ".nc4", ".grd"):
        return _write_netcdf
    raise ValueError(f"Cannot tell the format of {path.name}. End its name in .nc, .tif or .zarr.")


def require_disk(grid: Any, folder: Path) -> None:
    """Refuse a grid that, uncompressed, is larger than the free space."""
    free = shutil.disk_usage(folder).free
    if grid.nbytes > free:
        raise ValueError(
            f"A grid of {describe(list(grid.sizes.values())[::-1])} nodes takes up to "
            f"{grid.nbytes / 1e9:,.1f} GB, and the disk has {free / 1e9:,.1f} GB free. "
            "Use a coarser resolution or a smaller region."
        )


def _write_netcdf(grid: Any, path: Path) -> None:
    grid = grid.copy()
    # GMT reads its header from actual_range, and does not scan the values.
    for dim in grid.dims:
        nodes = grid[dim].values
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


def _write_zarr(grid: Any, path: Path) -> None:
    with warnings.catch_warnings():
        # xarray warns on reading a store without it, and zarr on writing one with it.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        grid.to_zarr(path, mode="w-")


def _write_geotiff(grid: Any, path: Path) -> None:
    import dask
    import rasterio

    bands = list(grid.data_vars.values())
    y, x = (grid[dim].values for dim in bands[0].dims)
    if min(len(x), len(y)) < 2:
        raise ValueError(
            f"A grid of {len(x)} x {len(y)} nodes is too small for a GeoTIFF. "
            "Use a finer resolution."
        )
    dx, dy = np.ptp(x) / (len(x) - 1), np.ptp(y) / (len(y) - 1)
    crs = cf.crs_of(grid)
    rows, columns = bands[0].chunks or ((len(y),), (len(x),))
    windows = [
        (slice(*down), slice(*across))
        for down in list(pairwise(np.cumsum([0, *rows])))[::-1]
        for across in pairwise(np.cumsum([0, *columns]))
    ]
    with rasterio.open(
        path,
        "w",
        driver="GTiff",
        width=len(x),
        height=len(y),
        count=len(bands),
        dtype="float64",
        nodata=np.nan,
        crs=crs and crs.to_wkt(),
        transform=rasterio.Affine(dx, 0, x[0] - dx / 2, 0, -dy, y[-1] + dy / 2),
        tiled=True,
        interleave="band",
        compress="deflate",
        predictor=3,
        zlevel=1,
        bigtiff="if_safer",
    ) as raster:
        raster.update_tags(AREA_OR_POINT="Area" if grid.attrs["node_offset"] else "Point")
        raster.descriptions = [band.name for band in bands]
        for first in range(0, len(windows), CHUNKS_PER_STEP):
            step = windows[first : first + CHUNKS_PER_STEP]
            blocks = dask.compute(*([band.data[window] for band in bands] for window in step))
            for (down, across), block in zip(step, blocks, strict=True):
                # North is up in a raster, so its rows run against y.
                window = (len(y) - down.stop, len(y) - down.start), (across.start, across.stop)
                raster.write(np.stack(block)[:, ::-1], window=window)
