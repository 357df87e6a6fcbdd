"""Reading the layers of GIS files (GeoPackage, Shapefile, GeoJSON, ...), through pyogrio."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from skspline.io.files import compression
from skspline.io.readers.columnar import ColumnarSource, points_of
from skspline.io.readers.crs import can_be_degrees
from skspline.io.readers.source import choose_layer
from skspline.support.optional import require

# What each geometry is called in a message, and in GDAL's names of types.
CONTENT = {0: ("points", "Point"), 1: ("lines", "Line"), 2: ("polygons", "Polygon")}
# GeoPackage's two entries for "no CRS".
_UNDEFINED = ("undefined geographic srs", "undefined cartesian srs", "undefined srs")


class Layer:
    """One layer of a file: the one named, or the only one with geometries of this dimension."""

    def __init__(self, path: Path, name: str | None, dimension: int) -> None:
        self.path = path
        if path.suffix.lower() == ".shp":
            _check_length(path)
        with self._reading() as pyogrio:
            kinds = dict(pyogrio.list_layers(self._address()).tolist())
            content, word = CONTENT[dimension]
            suitable = [n for n, kind in kinds.items() if kind and word in kind]
            suitable = suitable or [n for n, kind in kinds.items() if kind and "Unknown" in kind]
            self.name = choose_layer(path, list(kinds), suitable, name, content)
            info = pyogrio.read_info(self._address(), layer=self.name, force_total_bounds=True)
        self.count, self.kind = info["features"], info["geometry_type"]
        self.crs = self._crs(info)

    def _address(self) -> str:
        prefix = {"gzip": "/vsigzip/", "zip": "/vsizip/"}
        kind = self.path.is_file() and compression(self.path)
        if kind == "zip":  # braces let the archive have any extension
            return f"{prefix[kind]}{{{self.path}}}/{zipped_layer(self.path) or ''}"
        return prefix.get(kind or "", "") + str(self.path)

    @contextmanager
    def _reading(self) -> Iterator[Any]:
        pyogrio = require("pyogrio", "geo", f"Reading {self.path.name}")
        errors = pyogrio.errors
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Measured .M. geometry")
                yield pyogrio
        except (errors.DataSourceError, errors.DataLayerError, OSError) as error:
            reason = str(error).replace(str(self.path), self.path.name).split("; It might help")[0]
            raise ValueError(f"Cannot read {self.path.name} as a GIS layer: {reason}") from None

    def _crs(self, info: dict[str, Any]) -> Any:
        if not info["crs"]:
            return None
        crs = require("pyproj", "geo", f"Reading {self.path.name}").CRS(info["crs"])
        # GDAL labels any GeoJSON as WGS 84, though many are written in the data's own coordinates.
        bounds = info["total_bounds"]
        mislabelled = (
            info["driver"].startswith("GeoJSON")
            and crs.is_geographic
            and bounds is not None
            and not can_be_degrees(bounds)
        )
        if mislabelled or crs.name.lower() in _UNDEFINED:
            return None
        return crs.to_2d() if crs.is_geographic and not crs.is_compound else crs

    @contextmanager
    def batches(self) -> Iterator[tuple[str, Any]]:
        """The name of the geometry column, and an Arrow reader of all features."""
        with (
            self._reading() as pyogrio,
            pyogrio.raw.open_arrow(self._address(), layer=self.name, use_pyarrow=True) as opened,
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
            return len(pyogrio.read_bounds(self._address(), layer=self.name)[0])


def _check_length(shapefile: Path) -> None:
    """GDAL reads the shapes that are cut off as features without a geometry."""
    with shapefile.open("rb") as stream:
        stated = 2 * int.from_bytes(stream.read(28)[24:], "big")  # in words of 16 bits
    if (size := shapefile.stat().st_size) < stated:
        raise ValueError(f"{shapefile.name} is truncated: it has {size:,} of {stated:,} bytes.")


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


class LayerSource(ColumnarSource):
    """A layer of points: their coordinates, then their attributes."""

    def __init__(self, path: Path, layer: str | None) -> None:
        self.path, self.layer = path, Layer(path, layer, 0)
        self.crs = self.layer.crs and self.layer.crs.to_wkt()
        self.n_rows = max(self.layer.count, 0)
        with self.layer.batches() as (geometry, reader):
            fields = [field for field in reader.schema if field.name != geometry]
            first = next(iter(reader), None)
        n_axes = 0
        if self.layer.kind is not None:
            n_axes = 3 if self.layer.kind.endswith("Z") else 2
        if n_axes and first is not None:
            coordinates, _ = points_of(first[geometry], path)
            n_axes = max(n_axes, 2 + int(np.isfinite(coordinates[:, 2]).any()))
        self.fields = [field.name for field in fields]
        self._set_columns(n_axes, fields)
        if first is not None:  # a field that was never filled in would make every row incomplete
            unused = [first[name].null_count == len(first) for name in self.fields]
            self.numeric = [i for i in self.numeric if i < n_axes or not unused[i - n_axes]]

    def parts(self, size: int) -> list[None]:
        return [None]

    def _tables(
        self, part: None, fields: list[int], geometry: bool
    ) -> Iterator[tuple[Any, list[Any]]]:
        count = 0
        with self.layer.batches() as (name, reader):
            for batch in reader:
                count += len(batch)
                yield batch[name] if geometry else None, [batch[self.fields[i]] for i in fields]
        self.layer.check_count(count)
