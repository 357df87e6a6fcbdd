"""Writing points and lines as GeoPackage or GeoJSON, through pyogrio."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import shapely

from skspline.io.readers.crs import projection
from skspline.io.writers.delimited import as_text
from skspline.support.names import distinct, fold
from skspline.support.optional import require

DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON", ".json": "GeoJSON"}


def require_layer_writer(path: Path, layer: str) -> None:
    """Refuse a name that is not that of a GIS file, or is that of one with other layers."""
    if path.suffix.lower() not in DRIVERS:
        raise ValueError(
            f"Cannot tell the format of {path.name}. End its name in .gpkg or .geojson."
        )
    pyogrio = require("pyogrio", "geo", f"Writing {path.name}")
    if path.suffix.lower() == ".gpkg" and path.is_file():
        with suppress(pyogrio.errors.DataSourceError):
            if others := [name for name, _ in pyogrio.list_layers(path) if name != layer]:
                raise ValueError(
                    f"{path} holds other layers, such as {others[0]!r}, which would be lost. "
                    "Choose another name."
                )


def write_points(
    table: Any, path: Path, layer: str, position: tuple[int, int] | None, crs: Any
) -> None:
    """Write a RecordBatchReader, with two of its columns as the place of each row."""
    if position is None:
        raise ValueError("A GIS layer needs an eastward and a northward coordinate. Write .csv.")

    def features() -> Iterator[tuple[Any, Any]]:
        for batch in table:
            xy = np.column_stack([batch[i].to_numpy(zero_copy_only=False) for i in position])
            yield batch, np.where(np.isfinite(xy).all(axis=1), shapely.points(xy), None)

    write_layer(features(), table.schema, "Point", path, layer, crs)


def write_layer(
    features: Iterator[tuple[Any, Any]], schema: Any, kind: str, path: Path, layer: str, crs: Any
) -> None:
    """Write pairs of an Arrow batch of attributes and an array of their geometries."""
    import pyogrio

    driver, project = DRIVERS[path.suffix.lower()], None
    if driver == "GeoJSON" and crs is not None:
        # GeoJSON can name a CRS only by its code. Without one, readers assume degrees.
        code = crs.to_2d().to_epsg()
        project = None if code else projection(crs, type(crs)(4326))
        crs = type(crs)(code or 4326)
    # The user's table may have a "fid" or a "geom" of its own.
    key, geometry = distinct([*map(fold, schema.names), "fid", "geom"])[-2:]
    plain = pa.schema(
        [field if _is_storable(field.type) else (field.name, pa.string()) for field in schema]
    )
    errors: list[BaseException] = []

    def batches() -> Iterator[Any]:
        try:
            for batch, shapes in features:
                shapes = shapely.transform(shapes, project) if project else shapes
                columns = [c if _is_storable(c.type) else as_text(c) for c in batch.columns]
                wkb = pa.array(shapely.to_wkb(shapes), pa.binary())
                yield pa.record_batch([*columns, wkb], [*schema.names, geometry])
        except BaseException as error:  # GDAL would hide it behind an error of its own
            errors.append(error)

    options = {"FID": key, "GEOMETRY_NAME": geometry}
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "'crs' was not provided|NaN (of|or) Infinity value")
            pyogrio.write_arrow(
                pa.RecordBatchReader.from_batches(
                    plain.append(pa.field(geometry, pa.binary())), batches()
                ),
                path,
                layer=layer,
                driver=driver,
                geometry_name=geometry,
                geometry_type=kind,
                crs=crs and crs.to_wkt(),
                # Older GDAL warns of the newer version, which has nothing that we use.
                dataset_options={"VERSION": "1.2"} if driver == "GPKG" else None,
                layer_options=options if driver == "GPKG" else None,
            )
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise OSError(f"Cannot write the layer of {layer}: {error}") from None
    if errors:
        raise errors[0]


def _is_storable(kind: Any) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_date32)
    return pa.types.is_timestamp(kind) or any(test(kind) for test in tests)
