"""Reading the layers of GIS files (GeoPackage, Shapefile, GeoJSON, ...), through pyogrio."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from skspline.coordinates.crs import can_be_degrees
from skspline.io.files import compression, open_binary
from skspline.io.readers.columnar import ColumnarSource, Tables
from skspline.io.readers.dialect import LEGACY
from skspline.io.readers.source import choose_layer
from skspline.support.optional import require
from skspline.support.warn import warn

if TYPE_CHECKING:
    import pyproj

# What each geometry is called in a message, and in GDAL's names of types.
CONTENT = {0: ("points", "Point"), 1: ("lines", "Line"), 2: ("polygons", "Polygon")}
# GeoPackage's two entries for "no CRS".
_UNDEFINED = ("undefined geographic srs", "undefined cartesian srs", "undefined srs")
_GUESSED = f"is not UTF-8, and was read as {LEGACY}. A Shapefile's .cpg can name another code page."
# GDAL takes seconds to read so much GeoJSON, of which the search for faults adds little.
SEARCHED_BYTES = 2**26


def gdal_address(path: Path) -> str:
    """The name under which pyogrio reads a file or a folder, whatever is in its path."""
    name, kind = str(path.absolute()), path.is_file() and compression(path)
    if kind == "zip":  # braces let the archive have any extension
        archive = name if path.suffix.lower() == ".zip" else f"{{{name}}}"
        return f"/vsizip/{archive}/{zipped_layer(path) or ''}"
    if kind == "gzip":
        return f"/vsigzip/{name}"
    # pyogrio takes any name for a URL, and cuts it at these, unless it is one of GDAL's own.
    return f"/vsisubfile/0,{name}" if re.search(r"[!;?\t\r\n]|^//|\.zip$", name) else name


class Layer:
    """One layer of a file: the one named, or the only one with geometries of this dimension.

    Where no layer has points, lines will do.
    """

    def __init__(self, path: Path, name: str | None, dimension: int) -> None:
        self.path, self.address = path, gdal_address(path)
        if path.suffix.lower() == ".shp":
            _check_length(path)
        with self._reading() as pyogrio:
            kinds = dict(pyogrio.list_layers(self.address).tolist())
            content, word = CONTENT[dimension]
            suitable: list[str] = []
            for wanted in (word, "Unknown", "Line" if dimension == 0 else word):
                suitable = suitable or [n for n, kind in kinds.items() if kind and wanted in kind]
            self.name = choose_layer(path, list(kinds), suitable, name, content)
        self.encoding: str | None = None  # a guess, where GDAL's own gives no valid names
        try:
            self._describe()
        except UnicodeDecodeError:
            self.encoding = LEGACY
            self._describe()

    def _describe(self) -> None:
        with self._reading() as pyogrio:
            info = pyogrio.read_info(
                self.address, layer=self.name, encoding=self.encoding, force_total_bounds=True
            )
        self.count, self.kind, self.driver = info["features"], info["geometry_type"], info["driver"]
        self.crs = self._crs(info["crs"], info["total_bounds"])
        with self.batches() as (geometry, reader):
            self.fields = [field for field in reader.schema if field.name != geometry]

    @contextmanager
    def _reading(self) -> Iterator[ModuleType]:
        pyogrio = require("pyogrio", "geo", f"Reading {self.path.name}")
        errors = pyogrio.errors
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Measured .M. geometry")
                yield pyogrio
        except (errors.DataSourceError, errors.DataLayerError, OSError) as error:
            reason = str(error).replace(self.address, self.path.name).split("; It might help")[0]
            raise ValueError(f"Cannot read {self.path.name} as a GIS layer: {reason}") from None

    def _crs(self, stated: str | None, bounds: tuple[float, ...] | None) -> "pyproj.CRS | None":
        if not stated:
            return None
        crs = require("pyproj", "geo", f"Reading {self.path.name}").CRS(stated)
        # GDAL labels any GeoJSON as WGS 84, though many are written in the data's own coordinates.
        mislabelled = (
            self.driver.startswith("GeoJSON")
            and crs.is_geographic
            and bounds is not None
            and not can_be_degrees(bounds)
        )
        if mislabelled or crs.name.lower() in _UNDEFINED:
            return None
        return crs.to_2d() if crs.is_geographic and not crs.is_compound else crs

    @contextmanager
    def batches(self) -> Iterator[tuple[str, pa.RecordBatchReader]]:
        """The name of the geometry column, and an Arrow reader of all features."""
        with (
            self._reading() as pyogrio,
            pyogrio.raw.open_arrow(
                self.address, layer=self.name, encoding=self.encoding, use_pyarrow=True
            ) as opened,
        ):
            description, reader = opened
            yield description["geometry_name"] or "wkb_geometry", reader

    def check_count(self, count: int) -> None:
        """Refuse a layer that gave fewer features than it announces."""
        # A Shapefile's count includes the records that are marked as deleted.
        if count < self.count and count != self._count_by_reading():
            raise ValueError(
                f"{self.path.name} is truncated or damaged: it announces {self.count:,} "
                f"features, but {count:,} were read."
            )

    def _count_by_reading(self) -> int | None:
        if self.path.suffix.lower() not in (".shp", ".zip"):
            return None
        with self._reading() as pyogrio:
            return len(pyogrio.read_bounds(self.address, layer=self.name)[0])


def _check_length(shapefile: Path) -> None:
    """GDAL reads the shapes that are cut off as features without a geometry."""
    with shapefile.open("rb") as stream:
        stated = 2 * int.from_bytes(stream.read(28)[24:], "big")  # in words of 16 bits
    if (size := shapefile.stat().st_size) < stated:
        raise ValueError(f"{shapefile.name} is truncated: it has {size:,} of {stated:,} bytes.")


def _geojson_faults(path: Path, count: int) -> list[str]:
    """Warnings of what GDAL leaves out without a word."""
    if compression(path) == "zip":
        return []
    with open_binary(path) as stream:
        text = stream.read(SEARCHED_BYTES)
    if re.search(rb'"coordinates"\s*:[\s\[]*"', text):
        return [f"{path.name} has coordinates in quotes, which GeoJSON takes for no position."]
    if (lost := len(re.findall(rb'"geometry"\s*:\s*\{\s*"(?:type|coord)', text)) - count) > 0:
        return [f'{lost:,} geometries of {path.name} were left out, as they are in no "Feature".']
    return []


def zipped_layer(path: Path) -> str | None:
    """Where in a ZIP archive GDAL is to look for layers, or None if it holds no GIS file."""
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not name.startswith("__MACOSX/")]
    if folders := {name.rpartition("/")[0] for name in names if name.lower().endswith(".shp")}:
        if len(folders) > 1:
            raise ValueError(f"{path.name} has Shapefiles in several folders. Unpack it first.")
        return folders.pop()
    layers = [
        n for n in names if n.lower().endswith((".gpkg", ".geojson", ".json", ".fgb", ".kml"))
    ]
    return layers[0] if len(layers) == 1 else None


class LayerSource(ColumnarSource[None]):
    """A layer of points, or of lines as points along them: coordinates, then attributes."""

    def __init__(self, path: Path, layer: str | None) -> None:
        self.path, self.layer = path, Layer(path, layer, 0)
        self.crs = self.layer.crs.to_wkt() if self.layer.crs else None
        self.in_degrees = bool(self.layer.crs and self.layer.crs.is_geographic)
        self.has_lines = "Line" in (self.layer.kind or "")
        self.n_rows, fields = max(self.layer.count, 0), self.layer.fields
        if self.layer.encoding:
            self.notes = [f"A field name of {path.name} {_GUESSED}"]
        elif self.layer.driver == "GeoJSON":
            self.notes = _geojson_faults(path, self.n_rows)
        with self.layer.batches() as (geometry, reader):
            first = next(iter(reader), None)
        n_axes = 0
        if self.layer.kind is not None:
            n_axes = 3 if self.layer.kind.endswith("Z") else 2
        if n_axes and first is not None:
            coordinates, _ = self._points(first[geometry])
            n_axes = max(n_axes, 2 + int(np.isfinite(coordinates[:, 2]).any()))
        self.fields = [field.name for field in fields]
        self._set_columns(n_axes, fields)
        if first is not None:  # a field that was never filled in would make every row incomplete
            unused = [first[name].null_count == len(first) for name in self.fields]
            self.numeric = [i for i in self.numeric if i < n_axes or not unused[i - n_axes]]

    def parts(self, size: int) -> list[None]:
        return [None]

    def _tables(self, part: None, fields: list[int], geometry: bool) -> Tables:
        count = 0
        with self.layer.batches() as (name, reader):
            for batch in reader:
                count += len(batch)
                arrays = [self._decoded(batch, self.fields[i]) for i in fields]
                yield batch[name] if geometry else None, arrays
        self.layer.check_count(count)

    def _decoded(self, batch: pa.RecordBatch, field: str) -> pa.Array:
        """A field with valid text. GDAL hands on the bytes of a file that states no code page."""
        cells = batch[field]
        try:
            cells.validate(full=True)
        except pa.ArrowInvalid:
            warn(f"Text in {field!r} of {self.path.name} {_GUESSED}")
            texts = [cell and _decode(cell) for cell in cells.cast(pa.binary()).to_pylist()]
            return pa.array(texts, cells.type)
        return cells


def _decode(cell: bytes) -> str:
    try:
        return cell.decode()
    except UnicodeDecodeError:
        return cell.decode(LEGACY, errors="replace")
