"""The chunks of a LAZ or COPC file, and the point records in a range of them."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from skspline.io.readers.laz_decoder import Run, decode_apart
from skspline.support.arrays import Array
from skspline.support.limits import require_memory
from skspline.support.optional import require
from skspline.support.threads import slices

# LASzip's compressors: one stream without chunks, and chunks whose fields lie in layers.
POINTWISE, LAYERED = 1, 3
# Small enough to stay in the cache between decoding and scaling.
POINTS_PER_RUN = 2**17


class Chunks:
    """Where the compressed points of a file lie, once their number agrees with the header's."""

    def __init__(self, path: Path, header: Any) -> None:
        self.path, self.count = path, header.point_count
        self.record_size, self.start = header.point_format.size, header.offset_to_point_data
        records = header.vlrs.get("LasZipVlr")
        if not records or len(records[0].record_data) < 34:
            raise ValueError("it is compressed, but does not say how.")
        self.settings: bytes = records[0].record_data
        self.compressor = struct.unpack_from("<H", self.settings)[0]
        self.table: list[tuple[int, int]] | None = None
        if self.compressor == POINTWISE:
            # Early LASzip wrote the chunk size that now means "varying", on which lazrs panics.
            self.settings = self.settings[:12] + struct.pack("<I", 2**32 - 2) + self.settings[16:]
        elif self.count:
            with path.open("rb") as stream:
                self.table = self._read_table(stream)

    def _read_table(self, stream: IO[bytes]) -> list[tuple[int, int]] | None:
        """Each chunk's number of points and of bytes, or None if the writer left no table."""
        lazrs = require("lazrs", "las", "Reading LAZ files")
        settings, end = lazrs.LazVlr(self.settings), self.path.stat().st_size
        if settings.item_size() != self.record_size:
            raise ValueError("its header and its compressor disagree on the size of a point.")
        offset = _number_at(stream, self.start, "<q")
        if offset == -1:  # written to a pipe, so that the offset comes last
            offset = _number_at(stream, end - 8, "<q")
        if offset in (0, self.start) and not settings.uses_variable_size_chunks():
            return None
        if not self.start < offset <= end - 8:
            raise ValueError(f"it ends before the {self.count:,} points it announces.")
        if _number_at(stream, offset + 4, "<I") > (offset - self.start) // 4:
            raise ValueError("its table of chunks is longer than the file can be.")
        stream.seek(self.start)
        table = lazrs.read_chunk_table(stream, settings)
        # A writer may close with an empty chunk. Any other holds its first point uncompressed.
        while table and (table[-1][1] < self.record_size or not table[-1][0]):
            table.pop()
        if not table or self.start + 8 + sum(size for _, size in table) > offset:
            raise ValueError("its table of chunks does not fit its points.")
        if not settings.uses_variable_size_chunks():
            table[-1] = self._points_in_last(stream, table), table[-1][1]
        if (held := sum(count for count, _ in table)) != self.count:
            raise ValueError(f"it announces {self.count:,} points, but holds about {held:,}.")
        return table

    def _points_in_last(self, stream: IO[bytes], table: list[tuple[int, int]]) -> int:
        """A table of equal chunks does not tell how full the last one is."""
        if self.compressor == LAYERED:
            last = self.start + 8 + sum(size for _, size in table[:-1])
            return _number_at(stream, last + self.record_size, "<I")
        full = table[0][0]
        rest = self.count - full * (len(table) - 1)
        return rest if 0 < rest <= full else full

    def edges(self) -> Array:
        """The number of each chunk's first point, and then the number of points."""
        return np.cumsum([0, *(count for count, _ in self.table or [(self.count, 0)])])

    def records(self, points: slice, only_position: bool) -> Iterator[memoryview]:
        """The bytes of a range of points. Other fields are left unset if ``only_position``."""
        lazrs = require("lazrs", "las", "Reading LAZ files")
        layers = lazrs.SELECTIVE_DECOMPRESS_ALL
        if only_position:
            layers = (
                lazrs.SELECTIVE_DECOMPRESS_Z
                | lazrs.SELECTIVE_DECOMPRESS_CLASSIFICATION
                | lazrs.SELECTIVE_DECOMPRESS_FLAGS
            )
        first, runs = self._runs(points)
        largest = max((count for _, chunks in runs for count, _ in chunks), default=0)
        require_memory(largest * self.record_size, "One of its chunks", "Compress it anew.")
        for data in decode_apart(str(self.path), self.settings, runs, layers):
            low, high = max(points.start - first, 0), points.stop - first
            yield memoryview(data)[low * self.record_size : high * self.record_size]
            first += len(data) // self.record_size

    def _runs(self, points: slice) -> tuple[int, list[Run]]:
        """The chunks that hold a range of points, and the number of the first point in them."""
        if self.table is None:
            steps = slices(points.stop, POINTS_PER_RUN)
            return 0, [(self.start, [(step.stop - step.start, 0)]) for step in steps]
        edges = self.edges()
        low = int(np.searchsorted(edges, points.start, "right")) - 1
        high = int(np.searchsorted(edges, points.stop))
        offset = self.start + 8 + sum(size for _, size in self.table[:low])
        runs: list[Run] = []
        held = POINTS_PER_RUN
        for count, size in self.table[low:high]:
            if held >= POINTS_PER_RUN or not count:
                runs.append((offset, []))
                held = 0
            offset += size
            if count:
                runs[-1][1].append((count, size))
            held += count or POINTS_PER_RUN  # a run cannot span an empty chunk
        return int(edges[low]), [run for run in runs if run[1]]


def _number_at(stream: IO[bytes], offset: int, form: str) -> int:
    stream.seek(offset)
    data = stream.read(struct.calcsize(form))
    if len(data) < struct.calcsize(form):
        raise ValueError("it ends before its points do.")
    return int(struct.unpack(form, data)[0])
