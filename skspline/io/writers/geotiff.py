"""Writing a grid as a tiled, compressed GeoTIFF."""

from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from skspline.io.grids.labelled import LabelledGrid

# Chunks that are computed together and then written by the client.
CHUNKS_PER_STEP = 8


def write_geotiff(grid: LabelledGrid, path: Path) -> None:
    """Write a band for each variable."""
    import rasterio

    bands, (y, x), crs = [own.data for own in grid.variables.values()], grid.nodes, grid.crs
    if min(len(x), len(y)) < 2:
        raise ValueError(
            f"A grid of {len(x)} x {len(y)} nodes is too small for a GeoTIFF. "
            "Use a finer resolution."
        )
    dx, dy = np.ptp(x) / (len(x) - 1), np.ptp(y) / (len(y) - 1)
    rows, columns = bands[0].chunks if grid.is_lazy else ((len(y),), (len(x),))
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
        raster.update_tags(AREA_OR_POINT="Area" if grid.registration == "cell" else "Point")
        raster.descriptions = list(grid.variables)
        for first in range(0, len(windows), CHUNKS_PER_STEP):
            step = windows[first : first + CHUNKS_PER_STEP]
            blocks = [[band[window] for band in bands] for window in step]
            if grid.is_lazy:
                import dask

                (blocks,) = dask.compute(blocks)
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
