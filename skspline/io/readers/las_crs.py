"""The CRS of a LAS file: WKT or GeoTIFF keys, before the points or after them."""

from __future__ import annotations

import struct
import warnings
from contextlib import suppress
from typing import IO, TYPE_CHECKING

from skspline.coordinates.crs import is_same_place
from skspline.io.files import skip_bytes
from skspline.support.optional import require

if TYPE_CHECKING:
    from laspy import LasHeader
    from pyproj import CRS
    from pyproj.database import Unit

# The numbers of the records. The last three are also the TIFF tags that they copy.
WKT, KEYS, DOUBLES, TEXT = 2112, 34735, 34736, 34737
# GeoTIFF keys (OGC 19-008r4).
MODEL, GEOGRAPHIC, PROJECTED, PROJECTION, METHOD = 1024, 2048, 3072, 3074, 3075
PLANE_UNIT, VERTICAL, VERTICAL_UNIT = 3076, 4096, 4099
PROJECTED_MODEL = 1
EPSG_CODES = range(1024, 32767)
LONGEST_RECORD = 2**20


def crs_of_las(header: LasHeader, stream: IO[bytes], name: str) -> tuple[str | None, list[str]]:
    """The CRS as WKT, and any warnings. ``stream`` is at the first point, and is moved."""
    # The standard record comes last, and so replaces the copy that libLAS keeps.
    records = {
        record.record_id: record.record_data_bytes()
        for record in sorted(header.vlrs, key=lambda own: own.user_id != "liblas")
        if _is_projection(record.user_id, record.record_id)
    }
    unread = [f"The CRS in the header of {name} is not understood; give it yourself."]
    try:
        records |= _later_records(header, stream)
    except struct.error:
        if not records:
            return None, [f"{name} ends before the records that may hold its CRS."]
    wkt = records.get(WKT, b"").split(b"\0")[0].decode(errors="replace").strip()
    if not wkt and KEYS not in records:
        return None, []
    pyproj = require("pyproj", "las", "Reading a LAS header")
    from_wkt = from_keys = None
    with suppress(pyproj.exceptions.CRSError):
        from_wkt = pyproj.CRS.from_wkt(wkt)
    if from_wkt and header.global_encoding.wkt:
        return from_wkt.to_wkt(), []
    with suppress(pyproj.exceptions.CRSError):
        from_keys = _from_keys(records, name)
    # Without the header's WKT bit the keys hold, and WKT may be left from before a reprojection.
    # Where the two agree, WKT often tells more of the heights.
    if from_wkt and (not from_keys or is_same_place(from_wkt, pyproj.CRS(from_keys[0]))):
        return from_wkt.to_wkt(), []
    if from_wkt and from_keys:
        from_keys[1].append(
            f"The header of {name} gives two CRSs. That of its GeoTIFF keys is used, as the header "
            f"asks, and not {from_wkt.name}; give the CRS yourself if that is wrong."
        )
    return from_keys or (None, unread)


def _is_projection(user: str, number: int) -> bool:
    return user == "LASF_Projection" or (user, number) == ("liblas", WKT)


def _later_records(header: LasHeader, stream: IO[bytes]) -> dict[int, bytes]:
    """The CRS's extended records. laspy needs to seek for them, and loads waveforms as well."""
    records: dict[int, bytes] = {}
    gap = header.start_of_first_evlr - header.offset_to_point_data
    for _ in range(header.number_of_evlrs if gap >= 0 else 0):
        skip_bytes(stream, gap)
        user, number, gap = struct.unpack("<2x16sHQ32x", stream.read(60))
        if _is_projection(user.split(b"\0")[0].decode("latin-1"), number) and gap < LONGEST_RECORD:
            records[number], gap = stream.read(gap), 0
    return records


def _from_keys(records: dict[int, bytes], name: str) -> tuple[str, list[str]] | None:
    import pyproj

    directory = records.get(KEYS, b"")
    entries = list(struct.iter_unpack("<4H", directory[8 : len(directory) // 8 * 8]))
    keys = {key: value for key, location, _, value in entries if location == 0}
    is_projected = keys.get(MODEL) == PROJECTED_MODEL or any(
        keys.get(key) for key in (PROJECTED, PROJECTION, METHOD)
    )
    code, notes = keys.get(PROJECTED if is_projected else GEOGRAPHIC, 0), []
    if code in EPSG_CODES:
        crs = pyproj.CRS.from_epsg(code)
        unit = _unit(keys.get(PLANE_UNIT))
        if crs.is_projected and unit and not _is_in(crs, unit):
            notes.append(
                f"The header of {name} gives EPSG:{code}, whose unit is the "
                f"{crs.axis_info[0].unit_name}, but also the unit {unit.name}. "
                "The latter is used; give the CRS yourself if that is wrong."
            )
            crs = _in_unit(crs, unit)
    elif (spelt := _spelt_out(entries, records)) and spelt.is_projected == is_projected:
        crs = spelt
    else:
        return None
    return _with_heights(crs, keys).to_wkt(), notes


def _unit(code: int | None) -> Unit | None:
    from pyproj.database import get_units_map

    units = get_units_map("EPSG", "linear").values() if code else ()
    return next((unit for unit in units if unit.code == str(code)), None)


def _is_in(crs: CRS, unit: Unit) -> bool:
    # Tight, as the two feet differ by 2e-6, which is metres in a state plane.
    return bool(abs(crs.axis_info[0].unit_conversion_factor / unit.conv_factor - 1) < 1e-9)


def _in_unit(crs: CRS, unit: Unit) -> CRS:
    """The same projection or heights in another unit, under their own EPSG code if there is one."""
    import pyproj

    description = crs.to_json_dict()
    description.pop("id", None)
    description["name"] += f" ({unit.name})"
    description["coordinate_system"].pop("id", None)
    for axis in description["coordinate_system"]["axis"]:
        axis["unit"] = {
            "type": "LinearUnit",
            "name": unit.name,
            "conversion_factor": unit.conv_factor,
            "id": {"authority": "EPSG", "code": int(unit.code)},
        }
    changed = pyproj.CRS.from_json_dict(description)
    code = changed.to_epsg()
    return pyproj.CRS(code) if code and _is_in(pyproj.CRS(code), unit) else changed


def _with_heights(crs: CRS, keys: dict[int, int]) -> CRS:
    """A compound CRS if the heights have another unit than the plane, since slopes need that."""
    import pyproj

    try:
        heights = pyproj.CRS.from_epsg(keys.get(VERTICAL, 0))
    except pyproj.exceptions.CRSError:  # GeoTIFF 1.0 has codes of its own here
        heights = None
    unit = _unit(keys.get(VERTICAL_UNIT))
    if heights is None or not heights.is_vertical:
        if unit is None:
            return crs
        heights = pyproj.CRS('VERT_CS["height",VERT_DATUM["unknown",2005],UNIT["metre",1]]')
    if unit and not _is_in(heights, unit):
        heights = _in_unit(heights, unit)
    plane = 1.0 if crs.is_geographic else crs.axis_info[0].unit_conversion_factor
    ratio = heights.axis_info[0].unit_conversion_factor / plane
    if abs(ratio - 1) < 1e-5 or len(crs.axis_info) > 2:
        return crs
    return pyproj.crs.CompoundCRS(f"{crs.name} + {heights.name}", [crs, heights])


def _spelt_out(entries: list[tuple[int, ...]], records: dict[int, bytes]) -> CRS | None:
    """A CRS that the keys define piece by piece. GDAL reads those, from a TIFF of one pixel."""
    import pyproj

    try:
        import rasterio
    except ImportError:
        return None
    # GDAL refuses the padding that some writers add, and keys that are out of order.
    entries = sorted(entry for entry in entries if entry[0])
    directory = b"".join(
        struct.pack("<4H", *entry) for entry in [(1, 1, 0, len(entries)), *entries]
    )
    text = records.get(TEXT, b"").rstrip(b"\0").replace(b"\0", b"|")
    image = _tiff_with(directory, records.get(DOUBLES, b""), text and text + b"\0")
    try:
        with (
            warnings.catch_warnings(action="ignore"),  # that the pixel has no position
            rasterio.MemoryFile(image) as file,
            file.open() as raster,
        ):
            wkt = raster.crs.to_wkt() if raster.crs else None
    except rasterio.errors.RasterioError:
        return None
    # Where the keys leave the ellipsoid out, GDAL says so in its name and assumes WGS 84.
    if wkt is None or "unretrievable" in wkt:
        return None
    crs = pyproj.CRS(wkt)
    crs = crs.sub_crs_list[0] if crs.is_compound else crs
    return crs if crs.is_projected or crs.is_geographic else None


def _tiff_with(directory: bytes, doubles: bytes, text: bytes) -> bytes:
    # Width, height, bits, colour model, and the place and length of the only strip.
    image = {256: 1, 257: 1, 258: 8, 262: 1, 273: 8, 279: 1}
    fields = [(tag, 3, 1, struct.pack("<H", value)) for tag, value in image.items()]
    # Each with its TIFF type and the bytes of one item.
    for tag, kind, size, data in (
        (KEYS, 3, 2, directory),
        (DOUBLES, 12, 8, doubles),
        (TEXT, 2, 1, text),
    ):
        if len(data) >= size:
            fields.append((tag, kind, len(data) // size, data))
    table, heap = b"", b""
    heap_start = 8 + 2 + 12 * len(fields) + 4
    for tag, kind, count, data in fields:
        if len(data) > 4:
            data, heap = struct.pack("<I", heap_start + len(heap)), heap + data
        table += struct.pack("<HHI4s", tag, kind, count, data)
    return b"II*\0" + struct.pack("<IH", 8, len(fields)) + table + bytes(4) + heap
