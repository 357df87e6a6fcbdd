"""Writing points and lines as GeoPackage or GeoJSON, through pyogrio."""

from __future__ import annotations

import os
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pyarrow as pa
import shapely

from skspline.coordinates.crs import projection
from skspline.io.readers.layers import gdal_address
from skspline.io.staging import incomplete
from skspline.io.writers.delimited import as_text
from skspline.support.arrays import Array
from skspline.support.names import distinct
from skspline.support.optional import require
from skspline.support.warn import warn

if TYPE_CHECKING:
    import pyproj

DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON", ".json": "GeoJSON"}

# Batches of attributes, each with an array of their geometries.
Features: TypeAlias = Iterator[tuple[pa.RecordBatch, Array]]


def require_layer_writer(path: Path, layer: str) -> None:
    """Refuse a name that is not that of a GIS file, or is that of one with other layers."""
    if path.suffix.lower() not in DRIVERS:
        raise ValueError(
            f"Cannot tell the format of {path.name}. End its name in .gpkg or .geojson."
        )
    pyogrio = require("pyogrio", "geo", f"Writing {path.name}")
    if path.suffix.lower() == ".gpkg" and path.expanduser().is_file():
        with suppress(pyogrio.errors.DataSourceError):
            layers = pyogrio.list_layers(gdal_address(path.expanduser()))
            if others := [name for name, _ in layers if name != layer]:
                raise ValueError(
                    f"{path} holds other layers, such as {others[0]!r}, which would be lost. "
                    "Choose another name."
                )


@contextmanager
def _plain_name(path: Path) -> Iterator[Path]:
    """A name for the draft that pyogrio does not take apart, as it does at a "!"."""
    from pyogrio.util import vsi_path

    if vsi_path(str(path)) == str(path):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        (link := Path(folder, "folder")).symlink_to(path.parent)
        yield link / path.name


def write_points(
    table: pa.RecordBatchReader,
    path: Path,
    layer: str,
    position: tuple[int, int] | None,
    crs: pyproj.CRS | None,
) -> None:
    """Write a table, with two of its columns as the place of each row."""
    if position is None:
        raise ValueError("A GIS layer needs an eastward and a northward coordinate. Write .csv.")

    def features() -> Features:
        for batch in table:
            xy = np.column_stack([batch[i].to_numpy(zero_copy_only=False) for i in position])
            points = shapely.points(xy)
            points[~np.isfinite(xy).all(axis=1)] = None
            yield batch, points

    write_layer(features(), table.schema, "Point", path, layer, crs)


def write_layer(
    features: Features, schema: pa.Schema, kind: str, path: Path, layer: str, crs: pyproj.CRS | None
) -> None:
    """Write features whose geometries are of one kind, and check that all have arrived."""
    import pyogrio

    driver, project = DRIVERS[path.suffix.lower()], None
    if driver == "GeoJSON" and crs is not None:
        crs, project = _geojson_crs(crs)
    names = _field_names(schema.names)
    # The user's table may have a "fid" or a "geom" of its own.
    key, geometry = distinct([*map(str.lower, names), "fid", "geom"])[-2:]
    types = [own if _is_storable(own) else pa.string() for own in schema.types]
    stored = pa.schema(zip([*names, geometry], [*types, pa.binary()], strict=True))
    errors: list[BaseException] = []
    count = 0

    def batches() -> Iterator[pa.RecordBatch]:
        nonlocal count
        try:
            for batch, shapes in features:
                shapes = shapely.transform(shapes, project) if project else shapes
                columns = [c if _is_storable(c.type) else as_text(c) for c in batch.columns]
                count += len(batch)
                wkb = pa.array(shapely.to_wkb(shapes), pa.binary())
                yield pa.record_batch([*columns, wkb], schema=stored)
        except BaseException as error:  # GDAL would hide it behind an error of its own
            errors.append(error)

    options = {"FID": key, "GEOMETRY_NAME": geometry}
    # GDAL's warnings are held back, as those of a failed write would only obscure its error.
    with _plain_name(path) as plain, warnings.catch_warnings(record=True) as remarks:
        warnings.filterwarnings("ignore", "'crs' was not provided|NaN (of|or) Infinity value")
        try:
            pyogrio.write_arrow(
                pa.RecordBatchReader.from_batches(stored, batches()),
                plain,
                layer=layer,
                driver=driver,
                geometry_name=geometry,
                geometry_type=kind,
                crs=crs and crs.to_wkt(),
                # Older GDAL warns of the newer version, which has nothing that we use.
                dataset_options={"VERSION": "1.2"} if driver == "GPKG" else None,
                layer_options=options if driver == "GPKG" else None,
            )
            if errors:
                raise errors[0]
            if not (_is_whole_gpkg(plain, count) if driver == "GPKG" else _is_whole_json(plain)):
                raise incomplete(path)
        except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
            # SQLite's messages begin with a whole statement.
            raise incomplete(path, str(error).rpartition("failed: ")[2]) from None
    for remark in remarks:
        warn(str(remark.message), remark.category)


def _is_whole_gpkg(path: Path, count: int) -> bool:
    """GDAL writes the count and the index as it closes the file, and tells of no failure then."""
    import pyogrio

    info = pyogrio.read_info(path)
    return info["features"] == count and info["capabilities"]["fast_spatial_filter"]


def _is_whole_json(path: Path) -> bool:
    """Whether the list of features is closed. Only there does a line begin with a bracket."""
    with path.open("rb") as stream:
        stream.seek(max(stream.seek(0, os.SEEK_END) - 16, 0))
        return stream.read().replace(b"\r", b"").endswith(b"\n]\n}\n")


def _geojson_crs(crs: pyproj.CRS) -> tuple[pyproj.CRS, Callable[[Array], Array] | None]:
    """GeoJSON can name a CRS only by its code. Any other is projected to degrees."""
    import pyproj

    plane = crs.to_2d()
    # PROJ also offers the code of a CRS that has only the ellipsoid in common.
    code = None if plane.datum is None or "unknown" in plane.datum.name.lower() else plane.to_epsg()
    if code and pyproj.CRS(code).equals(plane, ignore_axis_order=True):
        return pyproj.CRS(code), None
    degrees = pyproj.CRS(4326)
    project = projection(crs, degrees, "Write .gpkg, which keeps the CRS as it is.")
    return degrees, project


def _field_names(names: Sequence[str]) -> list[str]:
    """The names, numbered where GDAL would take two for one, or one for its own row number."""
    taken, result = {"ogc_fid"}, []
    for name in names:
        free, number = name, 1
        while free.lower() in taken or (free != name and free.lower() in map(str.lower, names)):
            number += 1
            free = f"{name}_{number}"
        if free != name:
            warn(
                f"The column {name!r} is written as {free!r}, since a layer has that name already."
            )
        taken.add(free.lower())
        result.append(free)
    return result


def _is_storable(kind: pa.DataType) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_date32)
    return pa.types.is_timestamp(kind) or any(test(kind) for test in tests)
