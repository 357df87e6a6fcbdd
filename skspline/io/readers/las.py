"""Reading LAS, LAZ and COPC point clouds. laspy reads the header and the fields of a point."""

import shutil
import struct
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from skspline.io.files import compression, open_binary, skip_bytes
from skspline.io.readers.las_crs import crs_of_las
from skspline.io.readers.laz import POINTS_PER_RUN, Chunks
from skspline.io.readers.source import Batch, Source
from skspline.support.arrays import Array
from skspline.support.optional import require
from skspline.support.threads import slices

if TYPE_CHECKING:
    from laspy import LasHeader

NOISE_CLASSES = (7, 18)  # low and high
_NOISE = "are classed as noise (7 or 18) and were left out. Name the classes to keep them"
_ASTRAY = "lie far outside the extent in the header. The file may be damaged"

# Among the other columns of a batch, the points' whole records.
RECORDS = -1


class LasSource(Source):
    """The points of the wanted classes, or all but noise, less those flagged as withheld."""

    position = (0, 1)
    keeps_withheld = False

    def __init__(self, path: Path, classes: Sequence[int] | None) -> None:
        self.path, self.classes = path, classes
        with self._open() as (header, stream):
            self.crs, notes = crs_of_las(header, stream, path.name)
            self.notes = notes + self._check_count(header)
        self._set_columns(header)
        self.numeric = [0, 1, 2]
        self.count, self.record_size = header.point_count, header.point_format.size
        self.box = np.column_stack([header.mins[:2], header.maxs[:2]])
        self.n_rows = self.count if classes is None else 0
        self.packed_bytes = self.count * self.record_size * header.are_points_compressed

    def _set_columns(self, header: "LasHeader") -> None:
        # laspy's X, Y and Z are the stored integers; x, y and z are scaled.
        self.names = ["x", "y", "z"]
        self.elements: dict[str, tuple[str, int]] = {}  # of dimensions that hold several numbers
        self.whole: list[int] = []  # the columns of integers
        dimensions, no_data = list(header.point_format.dimensions)[3:], _no_data(header)
        for own in sorted(dimensions, key=lambda own: own.num_elements > 1):
            names = [own.name]
            if own.num_elements > 1:
                names = [f"{own.name}_{k}" for k in range(own.num_elements)]
                self.elements |= {name: (own.name, k) for k, name in enumerate(names)}
            is_real = own.kind.name == "FloatingPoint" or own.is_scaled or own.name in no_data
            if not is_real and own.num_bits < 64:
                self.whole += range(len(self.names), len(self.names) + len(names))
            self.names += names

    @contextmanager
    def _open(self) -> Iterator[tuple[Any, IO[bytes]]]:
        """The header, and the file at its first point."""
        laspy = require("laspy", "las", "Reading LAS and LAZ files")
        with open_binary(self.path) as stream:
            try:
                yield laspy.LasHeader.read_from(stream), stream
            except (laspy.LaspyException, RuntimeError, ValueError, struct.error) as error:
                raise ValueError(
                    f"{self.path.name} is a truncated or damaged LAS file: {error}"
                ) from None

    def header(self) -> "LasHeader":
        with self._open() as (header, _):
            return header

    def own_columns(self) -> dict[int, object]:
        import pyarrow as pa

        return {i: pa.int64() if i in self.whole else pa.float64() for i in range(len(self.names))}

    def has_numbers(self, column: int) -> bool:
        return True

    def _check_count(self, header: Any) -> list[str]:
        """Refuse a file with fewer points than its header says; a warning if it has more."""
        if not (np.isfinite([header.scales, header.offsets]).all() and header.scales[:2].all()):
            raise ValueError(f"its scales are {header.scales} and its offsets {header.offsets}.")
        if compression(self.path):  # of unknown length; `read` notices if it ends early
            return []
        if header.are_points_compressed:
            Chunks(self.path, header)
            return []
        start, count = header.offset_to_point_data, header.point_count
        later = (header.start_of_first_evlr, header.start_of_waveform_data_packet_record)
        end = min([self.path.stat().st_size, *(offset for offset in later if offset >= start)])
        room = (end - start) // header.point_format.size
        if room < count:
            raise ValueError(f"it ends before the {count:,} points it announces.")
        if room > count:
            return [
                f"{self.path.name} has room for {room:,} points, but its header announces "
                f"{count:,}, and only those are read. Repair the header if the rest are points."
            ]
        return []

    def parts(self, size: int) -> list[slice]:
        step = max(1, size // self.record_size)
        if compression(self.path) or self.count <= step:
            return [slice(0, self.count)]
        if not self.packed_bytes:
            return slices(self.count, step)
        with self._open() as (header, _):
            chunks = Chunks(self.path, header)
        if chunks.table is None:
            return [slice(0, self.count)]
        # A cut within a chunk has it decoded twice, so one that is near an edge is moved there.
        edges, cuts = chunks.edges(), np.arange(step, self.count, step)
        following = edges[np.searchsorted(edges, cuts)]
        cuts = np.where((following - cuts < step) & (following < self.count), following, cuts)
        return [slice(*ends) for ends in pairwise(np.unique([0, *cuts, self.count]).tolist())]

    def read(self, part: slice, columns: list[int], others: Sequence[int] = ()) -> Iterator[Batch]:
        from laspy import ScaleAwarePointRecord

        names = [self.names[i] for i in (*columns, *others) if i != RECORDS]
        only_position = set(names) <= {"x", "y", "z"} and RECORDS not in others
        with self._open() as (header, stream):
            form, no_data = header.point_format, _no_data(header)
            for data in self._records(header, stream, part, only_position):
                array = np.frombuffer(data, form.dtype())
                points = ScaleAwarePointRecord(array, form, header.scales, header.offsets)
                values = np.empty((len(names), len(array)))
                for row, name in zip(values, names, strict=True):
                    if name in ("x", "y", "z"):  # laspy would make two more copies
                        axis = "xyz".index(name)
                        np.multiply(array[name.upper()], header.scales[axis], out=row)
                        row += header.offsets[axis]
                    elif name in self.elements:
                        dimension, element = self.elements[name]
                        row[:] = np.asarray(points[dimension])[:, element]
                    else:
                        row[:] = np.asarray(points[name])
                    if name in no_data:
                        row[array[name] == no_data[name]] = np.nan
                keep, n_noise = self._wanted(points)
                if not keep.all():
                    values = values.compress(keep, axis=1)
                remarks = {_NOISE: n_noise, _ASTRAY: _count_astray(header, names, values)}
                rest = list(values[len(columns) :])
                if RECORDS in others:
                    rest.insert(list(others).index(RECORDS), array[keep])
                yield Batch(values[: len(columns)], rest, remarks)

    def _wanted(self, points: Any) -> tuple[Array, int]:
        """Which points to keep, and how many are left out as noise."""
        keep = np.asarray(points["withheld"]) <= self.keeps_withheld
        listed = np.isin(np.arange(256), NOISE_CLASSES if self.classes is None else self.classes)
        is_listed = listed.take(np.asarray(points["classification"]))
        if self.classes is not None:
            return keep & is_listed, 0
        return keep & ~is_listed, int(np.count_nonzero(keep & is_listed))

    def _records(
        self, header: Any, stream: IO[bytes], part: slice, only_position: bool
    ) -> Iterator[Any]:
        """The bytes of a range of points, in batches."""
        if not header.are_points_compressed:
            skip_bytes(stream, part.start * self.record_size)
            for batch in slices(part.stop - part.start, POINTS_PER_RUN):
                size = (batch.stop - batch.start) * self.record_size
                if len(data := stream.read(size)) < size:
                    raise ValueError(f"it ends before the {self.count:,} points it announces.")
                yield data
        elif not compression(self.path):
            yield from Chunks(self.path, header).records(part, only_position)
        else:  # the table of chunks lies at the end, and an archive cannot go back from there
            with tempfile.TemporaryDirectory() as folder:
                copy = Path(folder, "points.laz")
                with open_binary(self.path) as packed, copy.open("wb") as unpacked:
                    shutil.copyfileobj(packed, unpacked)
                yield from Chunks(copy, header).records(part, only_position)

    def present_classes(self) -> list[int]:
        """The classes that the file holds, to explain an empty selection."""
        everything = LasSource(self.path, range(256))
        batches = everything.read(slice(0, self.count), [self.find("classification")])
        return sorted({int(code) for batch in batches for code in np.unique(batch.values)})


def _no_data(header: Any) -> dict[str, Any]:
    """The stored value, before scaling, by which each extra dimension marks a missing one."""
    fields = [f for record in header.vlrs.get("ExtraBytesVlr") for f in record.extra_bytes_structs]
    # In a field of type 0, the options are its length.
    return {f.format_name(): f.no_data[0] for f in fields if f.data_type and f.no_data is not None}


def _count_astray(header: Any, names: list[str], values: Array) -> int:
    """Points further from the header's box than it is wide. Damaged chunks decode to such."""
    astray = np.zeros(values.shape[1], dtype=bool)
    for axis, name in enumerate("xy"):
        low, high = header.mins[axis], header.maxs[axis]
        if name in names and high > low:
            row, width = values[names.index(name)], high - low + header.scales[axis]
            if row.min(initial=low) < low - width or row.max(initial=high) > high + width:
                astray |= (row < low - width) | (row > high + width)
    return int(np.count_nonzero(astray))
