"""Writing a grid as a tiled, compressed GeoTIFF."""

from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from skspline.io.grids import cf

# Chunks that are computed together and then written by the client.
CHUNKS_PER_STEP = 8


def write_geotiff(grid: Any, path: Path) -> None:
    """Write a Dataset from ``to_xarray``, with a band for each variable."""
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
        crs=crs and _storable(crs).to_wkt(),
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


def _storable(crs: Any) -> Any:
    """GDAL drops the datum shift (TOWGS84) of a compound CRS, and that moves the raster.

    The position matters more than the vertical datum, so the latter is given up.
    """
    plane = crs.sub_crs_list[0] if crs.is_compound else crs
    return plane if plane.is_bound and any(plane.coordinate_operation.towgs84) else crs
