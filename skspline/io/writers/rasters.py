"""Choosing the writer of a grid. Each writes a lazy grid chunk by chunk."""

import shutil
from collections.abc import Callable, Sequence
from pathlib import Path

from skspline.io.writers.geotiff import write_cog, write_geotiff
from skspline.io.writers.netcdf import write_netcdf
from skspline.model.grids.labelled import LabelledGrid
from skspline.support.arrays import describe_size
from skspline.support.optional import require

Writer = Callable[[LabelledGrid, Path], None]

TIFFS = (".tif", ".tiff", ".vrt")


def raster_writer(path: Path, ndim: int, dates: Sequence[int] = (), cog: bool = False) -> Writer:
    """The writer for a file name's extension, once it is known that it can work.

    For a mosaic it is that of one sheet.
    """
    suffix = path.suffix.lower()
    if suffix in TIFFS:
        if ndim != 2:
            raise ValueError(f"A GeoTIFF holds 2 coordinates, not {ndim}. Write .nc or .zarr.")
        if dates:
            raise ValueError("A GeoTIFF has no time axis. Write .nc or .zarr.")
        require("rasterio", "geo", "Writing GeoTIFF")
        return write_cog if cog else write_geotiff
    if cog:
        raise ValueError(f"--cog is a kind of GeoTIFF, and {path.name} does not end in .tif.")
    if suffix == ".zarr":
        require("zarr", "zarr", "Writing Zarr")
        from skspline.io.writers.zarr import write_zarr

        return write_zarr
    if suffix in (".nc", ".nc4", ".grd"):
        return write_netcdf
    raise ValueError(f"Cannot tell the format of {path.name}. End its name in .nc, .tif or .zarr.")


def require_disk(grid: LabelledGrid, folder: Path, copies: float = 1) -> None:
    """Refuse a grid of which so many uncompressed copies are larger than the free space."""
    free = shutil.disk_usage(folder).free
    nbytes = copies * sum(variable.data.nbytes for variable in grid.variables.values())
    if nbytes > free:
        raise ValueError(
            f"A grid of {describe_size(grid.shape[::-1])} nodes takes up to "
            f"{nbytes / 1e9:,.1f} GB, and the disk has {free / 1e9:,.1f} GB free. "
            "Use a coarser resolution or a smaller region."
        )
