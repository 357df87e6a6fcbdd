"""The container of a model file: a ZIP archive of one JSON document and NumPy arrays."""

import datetime
import io
import json
import math
import sys
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from skspline.coordinates.crs import parse_crs
from skspline.coordinates.tables import geometries, is_layer
from skspline.io.files import PathLike
from skspline.io.staging import staged, writing
from skspline.support.arrays import Array
from skspline.support.limits import require_memory
from skspline.support.mapped import RUN_BYTES, is_mapped, mapped, runs_of
from skspline.support.optional import require

FORMAT = "skspline-model"
VERSION = 3
DOCUMENT = "model.json"
# Coefficients of more than this are loaded into a temporary file, and read from there.
HELD_BYTES = 2**27


def write_archive(path: PathLike, content: dict[str, Any]) -> None:
    """Write nested dictionaries of plain values, arrays, geometries and DataArrays."""
    arrays: dict[str, Array] = {}
    document = {"format": FORMAT, "version": VERSION}
    document |= {key: _encode(value, key, arrays) for key, value in content.items()}
    with staged(path) as draft, writing(draft), zipfile.ZipFile(draft, "w") as archive:
        # ZipInfo's fixed date makes equal models give equal files.
        archive.writestr(zipfile.ZipInfo(DOCUMENT), json.dumps(document, indent=1, allow_nan=False))
        for name, array in arrays.items():
            member = zipfile.ZipInfo(name)
            # Coefficients hardly shrink, and would only be slow to write.
            if array.dtype.kind != "f" or array.nbytes < 2**20:
                member.compress_type = zipfile.ZIP_DEFLATED
            with archive.open(member, "w", force_zip64=array.nbytes > 2**30) as stream:
                _write_array(stream, array)


def _write_array(stream: IO[bytes], array: Array) -> None:
    if not is_mapped(array):
        np.lib.format.write_array(stream, array, version=(1, 0), allow_pickle=False)
        return
    np.lib.format.write_array_header_1_0(stream, np.lib.format.header_data_from_array_1_0(array))
    for run in runs_of(array):
        stream.write(run.tobytes())


def read_archive(path: PathLike) -> dict[str, Any]:
    """The content that ``write_archive`` was given, with "format" and "version"."""
    file = Path(path).expanduser()
    with file.open("rb") as stream:
        if not b"PK\x03\x04".startswith(stream.read(4)):
            raise ValueError(f"{file.name} is not a skspline model file.")
        try:
            with zipfile.ZipFile(stream) as archive:
                return _decode(_document(archive, file.name), archive)
        except _Refused:
            raise
        except (
            *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
            *(KeyError, TypeError, ValueError, AttributeError),
        ) as error:
            raise damaged(file, error) from None


def damaged(path: PathLike, error: Exception) -> ValueError:
    """The error for a model file that does not hold what it should."""
    cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
    return ValueError(f"{Path(path).name} is a truncated or damaged model file: {cause}.")


class _Refused(ValueError):
    """The file is whole, but cannot be loaded."""


def _document(archive: zipfile.ZipFile, name: str) -> dict[str, Any]:
    try:
        size = sum(member.file_size for member in archive.infolist() if not _is_long(member))
        require_memory(size, f"Loading {name}", "Load it on a larger machine.")
    except ValueError as error:
        raise _Refused(error) from None
    document = json.loads(archive.read(DOCUMENT)) if DOCUMENT in archive.namelist() else None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise _Refused(f"{name} is not a skspline model file.")
    if document["version"] > VERSION:
        raise _Refused(
            f"{name} is in version {document['version']} of the model format, which is newer than "
            f"this skspline can read (version {VERSION}). Upgrade skspline."
        )
    return document


def _encode(value: Any, place: str, arrays: dict[str, Array]) -> Any:
    """JSON for a value. What JSON lacks is an object with a "$type"."""

    def inner(item: Any, key: object) -> Any:
        return _encode(item, f"{place}/{key}", arrays)

    if (times := _as_times(value)) is not None:
        ticks = inner(times.astype(np.int64), "ticks")
        return {"$type": "times", "dtype": times.dtype.name, "ticks": ticks}
    if is_layer(value):
        shapes = geometries(value)[0]
        parts = {"geometries": list(shapes), "crs": shapes.crs}
        return {"$type": "layer", **{key: inner(part, key) for key, part in parts.items()}}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$type": "float", "value": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, dict):
        return {key: inner(item, key) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        items = [inner(item, number) for number, item in enumerate(value)]
        return items if isinstance(value, list) else {"$type": "tuple", "items": items}
    if "shapely" in sys.modules and isinstance(value, sys.modules["shapely"].Geometry):
        return {"$type": "geometry", "wkb": inner(np.frombuffer(value.wkb, np.uint8), "wkb")}
    if hasattr(value, "to_wkt"):  # the CRS of pyproj or of rasterio
        return {"$type": "crs", "wkt": value.to_wkt()}
    if "xarray" in sys.modules and isinstance(value, sys.modules["xarray"].DataArray):
        coords = [value[dim].values if dim in value.coords else None for dim in value.dims]
        parts = {"dims": list(map(str, value.dims)), "coords": coords, "values": value.values}
        parts["attrs"] = [_axis_attrs(value[dim].attrs) for dim in value.dims]
        return {"$type": "dataarray", **{key: inner(part, key) for key, part in parts.items()}}
    if hasattr(value, "__array__") and (array := np.asarray(value)).dtype.kind in "biuf":
        arrays[f"{place}.npy"] = array
        return {"$type": "array", "member": f"{place}.npy"}
    if isinstance(value, np.ndarray | pd.Index):  # knots of unequal lengths, or names
        return inner(value.tolist(), "items")
    raise ValueError(
        f"Cannot save {place}: model files hold numbers, text, arrays and polygons but no code, "
        f"and this is a {type(value).__name__}."
    )


def _as_times(value: Any) -> Array | None:
    """One or many dates or time spans as a NumPy array, in UTC; None for anything else."""
    if isinstance(value, pd.Period | pd.PeriodIndex):
        value = value.to_timestamp()
    if isinstance(value, datetime.date):
        return np.asarray(pd.Timestamp(value).to_datetime64())
    if isinstance(value, pd.offsets.Day):
        value = datetime.timedelta(value.n)
    if isinstance(value, datetime.timedelta | pd.offsets.Tick):
        return np.asarray(pd.Timedelta(value).to_timedelta64())
    if getattr(getattr(value, "dtype", None), "kind", None) in ("M", "m"):
        return np.asarray(getattr(value, "values", value))
    return None


def _axis_attrs(attrs: dict[Any, Any]) -> dict[str, str]:
    """The attributes that tell which way a dimension points."""
    return {key: str(attrs[key]) for key in ("axis", "standard_name", "units") if key in attrs}


def _decode(node: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(node, list):
        return [_decode(item, archive) for item in node]
    if not isinstance(node, dict):
        return node
    fields = {key: _decode(item, archive) for key, item in node.items()}
    match fields.get("$type"):
        case None:
            return fields
        case "float":
            return float(fields["value"])
        case "tuple":
            return tuple(fields["items"])
        case "array":
            return _read_array(archive, fields["member"])
        case "geometry":
            import shapely

            return shapely.from_wkb(fields["wkb"].tobytes())
        case "times":
            if not fields["dtype"].startswith(("datetime64", "timedelta64")):
                raise ValueError(f"{fields['dtype']!r} is no type of times")
            return np.asarray(fields["ticks"], np.int64).astype(fields["dtype"])[()]
        case "layer":
            geopandas = require("geopandas", "geo", "A model with a layer among its parameters")
            return geopandas.GeoSeries(fields["geometries"], crs=fields["crs"])
        case "crs":
            return parse_crs(fields["wkt"])
        case "dataarray":
            import xarray

            attrs = fields.get("attrs") or [{}] * len(fields["dims"])  # format 1 has none
            axes = zip(fields["dims"], fields["coords"], attrs, strict=True)
            coords = {dim: (dim, values, own) for dim, values, own in axes if values is not None}
            return xarray.DataArray(fields["values"], coords, fields["dims"])
    raise ValueError(f"the type {fields['$type']!r} is unknown")


def _is_long(member: zipfile.ZipInfo) -> bool:
    is_raw = member.compress_type == zipfile.ZIP_STORED and member.compress_size == member.file_size
    return is_raw and member.file_size > HELD_BYTES and member.filename.endswith("values.npy")


def _read_long_array(archive: zipfile.ZipFile, name: str) -> Array:
    with archive.open(name) as stream:  # which verifies the checksum at the end
        np.lib.format.read_magic(stream)
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
        size = archive.getinfo(name).file_size - stream.tell()
        if dtype.kind != "f" or math.prod(shape) * dtype.itemsize != size:
            raise ValueError(f"{name} does not hold the numbers that its header announces")
        runs = (np.frombuffer(data, dtype) for data in iter(lambda: stream.read(RUN_BYTES), b""))
        return mapped(runs, ()).reshape(shape, order="F" if fortran else "C")


def _read_array(archive: zipfile.ZipFile, name: str) -> Array:
    if _is_long(archive.getinfo(name)):
        return _read_long_array(archive, name)
    data = archive.read(name)  # whole, so that the checksum is verified before anything is parsed
    header = io.BytesIO(data)
    np.lib.format.read_magic(header)
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(header)
    if dtype.kind not in "biuf" or header.tell() + math.prod(shape) * dtype.itemsize != len(data):
        raise ValueError(f"{name} does not hold the numbers that its header announces")
    array = np.frombuffer(data, dtype, offset=header.tell())
    array = array.reshape(shape, order="F" if fortran else "C")
    return np.require(array, dtype.newbyteorder("="), "A")
