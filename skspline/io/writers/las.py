"""Writing a copy of a LAS or LAZ file with further dimensions, a batch of points at a time."""

import struct
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from skspline.io.files import open_binary, skip_bytes
from skspline.io.readers.las import LasSource
from skspline.io.staging import incomplete, writing
from skspline.support.arrays import Array
from skspline.support.names import fold
from skspline.support.warn import warn

if TYPE_CHECKING:
    from laspy import LasHeader

SUFFIXES = (".las", ".laz")
NAME_BYTES = 32
# The head of an extended record: reserved, its user, its number, its length and its description.
_EXTENDED = struct.Struct("<H16sHQ32s")
# Where the header says that the waveforms lie, and then where the extended records do.
_WAVEFORMS_AT, _EXTENDED_AT = 227, 235
# COPC's index tells where the old file's chunks lie.
_COPC = "copc"


def header_with(source: LasSource, added: Mapping[str, str]) -> "LasHeader":
    """The source's header with dimensions of these names and types. One it has is written anew."""
    from laspy import ExtraBytesParams

    header = source.header()
    header.vlrs[:] = [record for record in header.vlrs if record.user_id != _COPC]
    header.evlrs, dimensions = None, {fold(own.name): own for own in header.point_format.dimensions}
    for name, kind in added.items():
        if not (name.isascii() and 0 < len(name) <= NAME_BYTES):
            raise ValueError(f"A LAS dimension has 1 to {NAME_BYTES} ASCII letters; got {name!r}.")
        if (old := dimensions.get(fold(name))) is None:
            header.add_extra_dim(ExtraBytesParams(name, kind))
        elif old.is_standard or old.name != name or old.is_scaled or old.type_str()[0] != "f":
            raise ValueError(f"{source.path.name} has a dimension {old.name!r}. Use another name.")
        else:
            warn(f"The values that {source.path.name} has in {name!r} are replaced in the copy.")
    return header


def write_las(
    source: LasSource,
    header: "LasHeader",
    batches: Iterable[tuple[Array, Mapping[str, Array]]],
    path: Path,
) -> None:
    """Each batch is records as the source has them, and the values of the added dimensions."""
    import laspy
    from lazrs import LazrsError

    form, is_packed = header.point_format, path.suffix.lower() == ".laz"
    backend = laspy.LazBackend.Lazrs if is_packed else None
    with writing(path), path.open("wb+") as stream:
        try:
            writer = laspy.LasWriter(stream, header, is_packed, backend, False, "replace")
            for records, added in batches:
                wider = np.zeros(len(records), form.dtype())
                old_bytes = records.view(np.uint8).reshape(len(records), records.itemsize)
                wider.view(np.uint8).reshape(-1, form.size)[:, : records.itemsize] = old_bytes
                for name, values in added.items():
                    wider[name] = values
                writer.write_points(laspy.PackedPointRecord(wider, form))
            writer.close()
        except LazrsError as error:  # which hides the system's own
            raise incomplete(path, error) from None
        _append_extended(source, stream)


def _append_extended(source: LasSource, stream: IO[bytes]) -> None:
    """Copy the records that follow the points as they are. Waveforms may be larger than memory."""
    old, start, copied = source.header(), stream.seek(0, 2), 0
    place, count = old.start_of_first_evlr, old.number_of_evlrs
    if old.version.minor == 3 and old.global_encoding.waveform_data_packets_internal:
        place, count = old.start_of_waveform_data_packet_record, 1
    if not (place and count):
        return
    waveforms = 0
    with open_binary(source.path) as original:
        skip_bytes(original, place)
        for _ in range(count):
            head = _exactly(original, _EXTENDED.size, source)
            _, user, _, length, _ = _EXTENDED.unpack(head)
            if place == old.start_of_waveform_data_packet_record:
                waveforms = stream.tell()
            place += _EXTENDED.size + length
            if user.rstrip(b"\0") == _COPC.encode():
                skip_bytes(original, length)
                continue
            stream.write(head)
            for done in range(0, length, 2**20):
                stream.write(_exactly(original, min(length - done, 2**20), source))
            copied += 1
    stream.seek(_WAVEFORMS_AT)
    stream.write(struct.pack("<Q", waveforms))
    if old.version.minor > 3:
        stream.seek(_EXTENDED_AT)
        stream.write(struct.pack("<QI", start if copied else 0, copied))


def _exactly(stream: IO[bytes], size: int, source: LasSource) -> bytes:
    if len(data := stream.read(size)) < size:
        raise ValueError(f"{source.path.name} ends within the records that follow its points.")
    return data
