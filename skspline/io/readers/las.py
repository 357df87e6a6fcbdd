"""Reading LAS and LAZ point clouds, through laspy."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from skspline._arrays import Array
from skspline._optional import require
from skspline._threads import slices
from skspline.io.files import compression, open_binary
from skspline.io.readers.source import Source

POINTS_PER_BATCH = 2**20


class LasSource(Source):
    """The points of the wanted classes, less those that the file flags as withheld."""

    def __init__(self, path: Path, classes: Sequence[int] | None) -> None:
        self.path, self.classes = path, classes
        with self._open() as reader:
            header = reader.header
        scalars = [d.name for d in header.point_format.dimensions if d.num_elements == 1]
        # laspy's X, Y and Z are the stored integers; x, y and z are scaled.
        self.names = ["x", "y", "z", *scalars[3:]]
        self.numeric = [0, 1, 2]
        self.count, self.record_size = header.point_count, header.point_format.size
        self.n_rows = self.count if classes is None else 0
        pyproj = require("pyproj", "las", "Reading a LAS header")
        try:
            crs = header.parse_crs()
        except pyproj.exceptions.CRSError:
            crs = None
        self.crs = None if crs is None else crs.to_wkt()
        self.unknown_crs = crs is None and bool(header.vlrs.get_by_id("LASF_Projection"))

    @contextmanager
    def _open(self) -> Iterator[Any]:
        laspy = require("laspy", "las", "Reading LAS and LAZ files")
        with open_binary(self.path) as stream:
            try:
                # The parallel decompressor's own threads do not survive a fork.
                with laspy.open(
                    stream, closefd=False, laz_backend=laspy.LazBackend.Lazrs
                ) as reader:
                    yield reader
            except (laspy.LaspyException, RuntimeError, ValueError) as error:
                raise ValueError(
                    f"{self.path.name} is a truncated or damaged LAS file: {error}"
                ) from None

    def parts(self, size: int) -> list[slice]:
        if compression(self.path) or not self.count:
            return [slice(0, self.count)]
        return slices(self.count, max(1, size // self.record_size))

    def read(self, part: slice, columns: list[int]) -> Iterator[Array]:
        with self._open() as reader:
            if part.start:
                reader.seek(part.start)
            for batch in slices(part.stop - part.start, POINTS_PER_BATCH):
                points = reader.read_points(batch.stop - batch.start)
                if len(points) < batch.stop - batch.start:
                    raise ValueError(f"it ends before the {self.count:,} points it announces.")
                keep = ~np.asarray(points["withheld"], dtype=bool)
                if self.classes is not None:
                    keep &= np.isin(np.asarray(points["classification"]), self.classes)
                yield np.array([np.asarray(points[self.names[i]])[keep] for i in columns], float)

    def doubts(self, columns: list[int]) -> str | None:
        if self.unknown_crs:
            return f"The CRS in the header of {self.path.name} is not understood; give it yourself."
        return None

    def present_classes(self) -> list[int]:
        """The classes that the file holds, to explain an empty selection."""
        everything = LasSource(self.path, None)
        batches = everything.read(slice(0, self.count), [self.find("classification")])
        return sorted({int(code) for batch in batches for code in np.unique(batch)})
