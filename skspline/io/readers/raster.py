"""Reading the pixels of a raster that have values as points, through rasterio."""

import codecs
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from skspline.coordinates.attributes import kept
from skspline.io.files import compression, open_binary
from skspline.io.readers.source import Batch, Gridded, Pixels, choose_layer
from skspline.support.arrays import Array
from skspline.support.deferred import xr
from skspline.support.limits import require_memory
from skspline.support.names import distinct
from skspline.support.optional import require
from skspline.support.threads import slices

PIXELS_PER_BATCH = 2**20


class RasterSource(Gridded):
    """The centres of the pixels, then a column for each band."""

    position = (0, 1)

    def __init__(self, path: Path, layer: str | None) -> None:
        self.path = path
        self.variable: str | None = None
        with path.open("rb") as stream:  # GDAL does not know an ASCII grid that Notepad has saved
            self.in_memory = stream.read(3) == codecs.BOM_UTF8 or bool(compression(path))
        with self._open() as raster:
            variables = [name.rpartition(":")[2].strip("/") for name in raster.subdatasets]
            if not raster.count or layer is not None:
                variables = variables or [raster.tags(1).get("NETCDF_VARNAME", "z")]
                chosen = choose_layer(path, variables, variables, layer, "grids")
                self.variable = None if raster.count else chosen
        with self._open() as raster:
            if raster.transform.is_identity:
                raise ValueError(
                    f"{path.name} is no georeferenced grid: it does not say where its pixels are."
                )
            if any(kind.startswith("complex") for kind in raster.dtypes):
                raise ValueError(f"{path.name} holds complex numbers.")
            self.transform, self.shape = raster.transform, raster.shape
            self.registration = "node" if raster.tags().get("AREA_OR_POINT") == "Point" else "cell"
            self.crs = raster.crs.to_wkt(version="WKT2_2019") if raster.crs else None
            units = zip(raster.indexes, raster.units, strict=True)
            self.stated = [kept({"units": unit} | raster.tags(band)) for band, unit in units]
            bands = [
                description or ("z" if raster.count == 1 else f"band{number}")
                for number, description in enumerate(raster.descriptions, 1)
            ]
        self.names = distinct(["x", "y", *bands])
        self.n_rows = self.shape[0] * self.shape[1]
        self.numeric = list(range(len(self.names)))

    @contextmanager
    def _open(self) -> Iterator[Any]:
        rasterio = require("rasterio", "geo", f"Reading {self.path.name}")
        address: Any = f'netcdf:"{self.path}":{self.variable}' if self.variable else self.path
        if self.in_memory:
            with open_binary(self.path) as stream:
                address = rasterio.MemoryFile(stream.read().removeprefix(codecs.BOM_UTF8))
        unplaced = rasterio.errors.NotGeoreferencedWarning
        try:
            with (
                warnings.catch_warnings(action="ignore", category=unplaced),
                rasterio.Env(AAIGRID_DATATYPE="Float64"),  # or an ASCII grid is cut to float32
            ):
                raster = address.open() if self.in_memory else rasterio.open(address)
            with raster:
                yield raster
        except rasterio.errors.RasterioError as error:
            reason = error.__cause__ or error
            raise ValueError(f"Cannot read {self.path.name} as a raster: {reason}") from None

    def attributes(self, column: int) -> dict[str, str]:
        return self.stated[column - 2] if column > 1 else {}

    def pixels(self) -> Pixels | None:
        """The size of a pixel and (xmin, xmax, ymin, ymax), unless the raster is rotated."""
        step, (height, width) = self.transform, self.shape
        if step.b or step.d:
            return None
        across, down = [step.c, step.c + step.a * width], [step.f, step.f + step.e * height]
        return [abs(step.a), abs(step.e)], sorted(across) + sorted(down)

    def as_grid(self) -> "xr.DataArray":
        """The one band as a DataArray over the centres of the pixels, with NaN for no value."""
        step, (height, width) = self.transform, self.shape
        if len(self.names) > 3 or self.pixels() is None or min(self.shape) < 2:
            raise ValueError(
                f"{self.path.name} must have one band of at least 2 x 2 pixels, and not be rotated."
            )
        require_memory(24.0 * self.n_rows, f"Reading {self.path.name}", "Crop or coarsen it.")
        (values,) = self.windows(0, [(slice(0, height), slice(0, width))])
        x = step.c + step.a * (np.arange(width) + 0.5)
        y = step.f + step.e * (np.arange(height) + 0.5)
        return xr.DataArray(values, {"y": y, "x": x}, ("y", "x"), attrs={"crs": self.crs})

    def windows(self, band: int, windows: Sequence[tuple[slice, slice]]) -> Iterator[Array]:
        """Of a band from 0, the values in some rows and columns, with NaN for no value."""
        with self._open() as raster:
            for down, across in windows:
                window = (down.start, down.stop), (across.start, across.stop)
                values = raster.read(band + 1, window=window, masked=True).astype(float)
                yield values.filled(np.nan) * raster.scales[band] + raster.offsets[band]

    def parts(self, size: int) -> list[slice]:
        height, width = self.shape
        if self.in_memory:
            return [slice(0, height)]
        return slices(height, max(1, size // (8 * len(self.names) * width)))

    def read(self, part: slice, columns: list[int], others: Sequence[int] = ()) -> Iterator[Batch]:
        width, step = self.shape[1], self.transform
        bands = [i - 2 for i in (*columns, *others) if i >= 2] or [0]
        with self._open() as raster:
            for rows in slices(part.stop - part.start, max(1, PIXELS_PER_BATCH // width)):
                top = part.start + rows.start
                window = (top, part.start + rows.stop), (0, width)
                data = raster.read([band + 1 for band in bands], window=window, masked=True)
                data = data.astype(float).filled(np.nan)
                # A hole is no point, rather than a point with a missing value.
                down, across = np.nonzero(np.isfinite(data).any(axis=0))
                u, v = across + 0.5, down + top + 0.5
                found = {0: step.c + step.a * u + step.b * v, 1: step.f + step.d * u + step.e * v}
                for band, values in zip(bands, data[:, down, across], strict=True):
                    found[band + 2] = values * raster.scales[band] + raster.offsets[band]
                yield Batch(np.array([found[i] for i in columns]), [found[i] for i in others])
