"""Telling the format of each input file from its content, and opening its reader."""

import codecs
import re
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from skspline.io.files import PathLike, compression, expand, folders_among, open_binary
from skspline.io.readers.source import Gridded, Source

_SIGNATURES = {
    "las": rb"LASF",
    "parquet": rb"PAR1",
    # GeoPackage, Shapefile, FlatGeobuf, GeoJSON
    "layer": rb"SQLite format 3\0|\0\0\x27\x0a|fgb\x03|(\xef\xbb\xbf)?[\s\x1e]*\{\s*\"",
    "netcdf": rb"CDF[\1\2\5]|\x89HDF",
    # TIFF, Erdas Imagine, Surfer, Esri's ASCII grid
    "raster": rb"II[*+]\0|MM\0[*+]|EHFA_|DSAA\s|DS[BR]B|"
    rb"(\xef\xbb\xbf)?\s*(?i:ncols)\s+\d",
    "old workbook": rb"\xd0\xcf\x11\xe0",
}
_XML_LAYERS = (".gpx", ".kml")
_SHAPEFILE_COMPANIONS = (".dbf", ".shx", ".prj", ".cpg")


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read_points` that say how to read a file."""

    classes: Any = None
    layer: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    crs: str | None = None  # for a file that states only the unit of its coordinates

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ','; got {self.decimal!r}.")
        if self.delimiter is not None and (
            len(self.delimiter) != 1 or not self.delimiter.isascii()
        ):
            raise ValueError(f"delimiter must be one ASCII character; got {self.delimiter!r}.")
        if self.layer is not None and not isinstance(self.layer, str):
            raise ValueError(f"layer must be a name; got {self.layer!r}.")
        self.codec()
        self.class_codes()

    def codec(self) -> str | None:
        try:
            return codecs.lookup(self.encoding).name if self.encoding else None
        except LookupError:
            raise ValueError(
                f"encoding {self.encoding!r} is not known; try 'cp1252' or 'utf-8'."
            ) from None

    def class_codes(self) -> list[int] | None:
        if self.classes is None:
            return None
        codes = np.atleast_1d(self.classes)
        if codes.tolist() == ["all"]:
            return list(range(256))
        if codes.dtype.kind not in "iu" or ((codes < 0) | (codes > 255)).any():
            raise ValueError(
                f"classes must be 'all' or integers from 0 to 255; got {self.classes!r}."
            )
        return codes.tolist()


def format_of(path: Path) -> str:
    """One of "las", "parquet", "layer", "netcdf", "raster", "workbook" and "text"."""
    if path.is_dir():  # a file geodatabase
        return "layer"
    if path.suffix.lower() in _SHAPEFILE_COMPANIONS and path.with_suffix(".shp").exists():
        raise ValueError(f"{path.name} is part of a Shapefile. Name {path.stem}.shp instead.")
    kind = None
    if compression(path) == "zip" and zipfile.is_zipfile(path):
        kind = _format_of_archive(path)
    if kind is None:
        with open_binary(path) as stream:
            head = stream.read(256)
        kind = next((name for name, sign in _SIGNATURES.items() if re.match(sign, head)), "text")
    if kind == "old workbook":
        raise ValueError(
            f"{path.name} is a workbook, but not in .xlsx. Save it as that, or as CSV."
        )
    return "layer" if path.suffix.lower() in _XML_LAYERS else kind


def _format_of_archive(path: Path) -> str | None:
    from skspline.io.readers.layers import zipped_layer

    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except zipfile.BadZipFile:
        return None  # open_binary says so
    if "content.xml" in names or "xl/workbook.bin" in names:
        return "old workbook"
    if "[Content_Types].xml" in names:
        return "workbook"
    return None if zipped_layer(path) is None else "layer"


def open_sources(
    path: PathLike | Sequence[PathLike], wanted: Sequence[str | int], options: ReadOptions
) -> list[Source]:
    """The files with their headers read. ``wanted`` names help to recognise a header."""
    folders = folders_among(path)
    sources = [
        _open_source(file, wanted, options, any(map(file.is_relative_to, folders)))
        for file in expand(path)
    ]
    for folder in folders:
        own = [source for source in sources if source.path.is_relative_to(folder)]
        if own and format_of(own[0].path) == "parquet":
            from skspline.io.readers.parquet import check_dataset

            check_dataset(folder, own)
    return sources


def open_raster(
    file: Path, layer: str | None, wanted: Sequence[str | int] = (), crs: str | None = None
) -> Gridded:
    """A netCDF file or a raster."""
    from skspline.io.readers.raster import RasterSource

    if format_of(file) != "netcdf":
        return RasterSource(file, layer)
    from skspline.io.readers.netcdf import NetcdfSource
    from skspline.io.readers.netcdf_file import UnplacedError

    try:
        return NetcdfSource(file, layer, wanted, crs)
    except UnplacedError:
        # GDAL knows other conventions in the same container, such as BAG's for soundings.
        with suppress(ImportError, ValueError):
            return RasterSource(file, layer)
        raise


def _open_source(
    file: Path, wanted: Sequence[str | int], options: ReadOptions, in_folder: bool
) -> Source:
    # Each reader is imported when it is needed, as their libraries are slow to load.
    kind = format_of(file)
    if options.classes is not None and kind != "las":
        raise ValueError(f"classes applies to LAS and LAZ files, and {file.name} is neither.")
    if options.layer is not None and kind in ("las", "parquet", "text"):
        raise ValueError(f"layer is given, but {file.name} has no layers, sheets or variables.")
    if kind == "las":
        from skspline.io.readers.las import LasSource

        return LasSource(file, options.class_codes())
    if kind == "parquet":
        from skspline.io.readers.parquet import ParquetSource

        return ParquetSource(file, in_folder)
    if kind == "layer":
        from skspline.io.readers.layers import LayerSource

        return LayerSource(file, options.layer)
    if kind in ("netcdf", "raster"):
        return open_raster(file, options.layer, wanted, options.crs)
    if kind == "workbook":
        from skspline.io.readers.workbook import WorkbookSource

        return WorkbookSource(file, wanted, options.layer, options.decimal)
    from skspline.io.readers.text import TextSource

    return TextSource(file, wanted, options.codec(), options.delimiter, options.decimal)
