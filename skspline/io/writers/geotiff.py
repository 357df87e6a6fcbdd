"""Writing a grid as a tiled, compressed GeoTIFF."""

from __future__ import annotations

import os
import re
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import numpy as np

from skspline.coordinates.attributes import kept
from skspline.io.staging import WriteError, incomplete
from skspline.io.writers.blocks import blocks_of
from skspline.model.grids.labelled import LabelledGrid

if TYPE_CHECKING:
    import pyproj


# In MB. GDAL's own default is a twentieth of the machine's memory, which a large raster fills.
CACHE = 32
# Each thread may be writing a sheet, and there is one stream for errors to divert.
_DIVERTING = threading.Lock()


def pixel_size(grid: LabelledGrid) -> tuple[float, float]:
    y, x = grid.nodes
    if min(len(x), len(y)) < 2:
        raise ValueError(
            f"A grid of {len(x)} x {len(y)} nodes is too small for a GeoTIFF. "
            "Use a finer resolution."
        )
    return float(np.ptp(x)) / (len(x) - 1), float(np.ptp(y)) / (len(y) - 1)


def _environment() -> AbstractContextManager[object]:
    """A CRS that TIFF's keys cannot hold goes into an .aux.xml, whatever the user's settings."""
    import rasterio

    settings = {"GDAL_PAM_ENABLED": True, "GDAL_DISABLE_READDIR_ON_OPEN": False}
    environment: AbstractContextManager[object] = rasterio.Env(
        GDAL_CACHEMAX=CACHE << 20, **settings
    )
    return environment


def write_cog(grid: LabelledGrid, path: Path, pixel: tuple[float, float] | None = None) -> None:
    """A cloud-optimised GeoTIFF. Its overviews come first, so GDAL can only copy one."""
    import rasterio.shutil

    plain = path.with_name(f"plain-{path.name}")
    write_geotiff(grid, plain, pixel, is_compressed=False)
    options = {"compress": "deflate", "predictor": "yes", "level": 1, "resampling": "average"}
    options |= {"bigtiff": "if_safer", "num_threads": "all_cpus"}
    with _environment(), _overheard(path):
        rasterio.shutil.copy(plain, path, driver="COG", **options)
        _require_whole(path, has_crs=grid.crs is not None)
    for name in (plain, Path(f"{plain}.aux.xml")):
        name.unlink(missing_ok=True)


def write_geotiff(
    grid: LabelledGrid,
    path: Path,
    pixel: tuple[float, float] | None = None,
    *,
    is_compressed: bool = True,
) -> None:
    """Write a band for each variable. ``pixel`` is its size, which a single row cannot tell."""
    import rasterio

    (y, x), crs, (dx, dy) = grid.nodes, grid.crs, pixel or pixel_size(grid)
    profile = {
        "driver": "GTiff",
        "width": len(x),
        "height": len(y),
        "count": len(grid.variables),
        "dtype": next(iter(grid.variables.values())).data.dtype.name,
        "nodata": np.nan,
        "crs": crs and storable(crs).to_wkt(),
        "transform": rasterio.Affine(dx, 0, x[0] - dx / 2, 0, -dy, y[-1] + dy / 2),
        "tiled": True,
        "interleave": "band",
        "bigtiff": "if_safer",
    }
    if is_compressed:
        profile |= {"compress": "deflate", "predictor": 3, "zlevel": 1, "num_threads": "all_cpus"}
    with _environment():
        with _overheard(path):
            raster = rasterio.open(path, "w", **profile)
        try:
            raster.update_tags(AREA_OR_POINT="Area" if grid.registration == "cell" else "Point")
            raster.descriptions = list(grid.variables)
            for band, (_, attrs) in enumerate(grid.variables.values(), 1):
                raster.set_band_unit(band, attrs.get("units", ""))
                raster.update_tags(band, **kept(attrs))
            for (down, across), bands in blocks_of(grid):
                # North is up in a raster, so its rows run against y.
                window = (len(y) - down.stop, len(y) - down.start), (across.start, across.stop)
                with _overheard(path):
                    raster.write(np.stack(bands)[:, ::-1], window=window)
        except BaseException:
            with suppress(WriteError), _overheard(path):
                raster.close()
            raise
        with _overheard(path):
            raster.close()
            _require_whole(path, has_crs=crs is not None)


@contextmanager
def _overheard(path: Path) -> Iterator[None]:
    """Raise the failures of the disk, which libtiff prints and GDAL often does not pass on."""
    from rasterio.errors import RasterioError

    failure = None
    with _DIVERTING, _printed() as printed:
        try:
            yield
        except Exception as error:
            # GDAL's own errors have no public class.
            is_gdals = type(error).__name__.startswith("CPLE_")
            if not (
                is_gdals or isinstance(error, RasterioError | ElementTree.ParseError | WriteError)
            ):
                raise
            failure = error
    if cause := re.search(rb"_tiff\w+Proc: ?(.*)", printed):
        raise incomplete(path, cause[1].decode(errors="replace"))
    if failure:
        raise incomplete(path) from failure


@contextmanager
def _printed() -> Iterator[bytearray]:
    """Divert what C libraries print as errors. It is in the buffer once the block has ended."""
    printed = bytearray()
    with ExitStack() as stack:
        with suppress(AttributeError, OSError):  # on Windows, or with no stream for errors
            usual = os.dup(2)
            stack.callback(os.close, usual)
            # A pipe needs no disk. Once it is full it drops the rest, and holds nobody up.
            source, sink = os.pipe()
            for end in (source, sink):
                stack.callback(os.close, end)
            os.set_blocking(sink, False)
            stack.callback(lambda: printed.extend(os.read(source, 2**16)))
            os.write(sink, b"\n")  # so that there is something to read
            stack.callback(os.dup2, usual, 2)
            os.dup2(sink, 2)
        yield printed


def _require_whole(path: Path, has_crs: bool) -> None:
    """Look for every tile in the file, and for the CRS. No tile is read."""
    import rasterio

    if (companion := Path(f"{path}.aux.xml")).exists():
        ElementTree.parse(companion)
    size = path.stat().st_size
    with rasterio.open(path) as raster:
        if has_crs and raster.crs is None:
            raise incomplete(path)
        for band in raster.indexes:
            for (row, column), _ in raster.block_windows(band):
                start, length = (
                    int(raster.get_tag_item(f"BLOCK_{item}_{column}_{row}", "TIFF", band) or 0)
                    for item in ("OFFSET", "SIZE")
                )
                if not length or start + length > size:
                    raise incomplete(path)


def storable(crs: pyproj.CRS) -> pyproj.CRS:
    """GDAL drops the datum shift (TOWGS84) of a compound CRS, and that moves the raster.

    The position matters more than the vertical datum, so the latter is given up.
    """
    plane = crs.sub_crs_list[0] if crs.is_compound else crs
    shift = plane.coordinate_operation if plane.is_bound else None
    return plane if shift and any(shift.towgs84) else crs
