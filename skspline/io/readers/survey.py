"""Reading survey files into data frames."""

import codecs
import sys
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from skspline._arrays import Array
from skspline._limits import require_memory
from skspline._names import distinct
from skspline._progress import progress
from skspline._threads import thread_map
from skspline.io.files import PathLike, expand, open_binary
from skspline.io.readers.las import LasSource
from skspline.io.readers.source import Source

BYTES_PER_TASK = 2**23


def read_points(
    path: PathLike | Sequence[PathLike],
    columns: Sequence[str | int] | None = None,
    *,
    classes: int | Sequence[int] | None = None,
    missing: str = "drop",
    lazy: bool = False,
    partition_size: int | str = "64MB",
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    n_jobs: int | None = -1,
) -> Any:
    """Read points from LAS, LAZ, Parquet, CSV or whitespace-separated text files.

    The format, the compression and the layout of text are recognised from the content.

    Parameters
    ----------
    path : path, glob or list of them
        The files, read in the order of their names. A folder stands for its Parquet files.
    columns : sequence of str or int, optional
        The columns to read, by name in any case or by number from 0. The default is every column
        of numbers, and ``x``, ``y`` and ``z`` for LAS. Text without a header has the columns
        ``x``, ``y``, ``z``, ``column3``, ...
    classes : int or sequence of int, optional
        The LAS classes to keep; 2 is the ground.
    missing : {"drop", "keep", "raise"}, default="drop"
        What to do with rows that have a missing or infinite value in one of the columns read.
        "drop" warns with their count, and "keep" leaves NaN in them.
    lazy : bool, default=False
        Return a Dask DataFrame whose tasks read the files.
    partition_size : int or str, default="64MB"
        Bytes in a lazy partition. A compressed file other than LAZ is one partition, and so is
        UTF-16 text.
    encoding : str, optional
        The code page of text. Unicode is recognised, and numbers read the same in all others, so
        it matters only for column names.
    delimiter : str, optional
        The character between cells; ``" "`` is any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark. If it is given, the other one may group thousands.
    n_jobs : int, default=-1
        Threads; -1 uses all cores.

    Returns
    -------
    pandas.DataFrame or dask.dataframe.DataFrame
        Float64 columns. ``attrs["crs"]`` is the coordinate reference system of a LAS header, as
        WKT, or None. In memory, ``attrs["n_missing"]`` counts the rows with missing values.

    Examples
    --------
    >>> ground = read_points("survey.laz", classes=2)  # doctest: +SKIP
    >>> model.fit(ground[["x", "y"]], ground["z"])  # doctest: +SKIP
    >>> model.to_xarray(0.5, crs=ground.attrs["crs"])  # doctest: +SKIP
    """
    if isinstance(columns, str | int):
        columns = [columns]
    sources = open_sources(path, columns or (), classes, encoding, delimiter, decimal)
    survey = Survey.of(sources, columns, missing)
    return survey.lazy(partition_size) if lazy else survey.load(n_jobs)


def open_sources(
    path: PathLike | Sequence[PathLike],
    wanted: Sequence[str | int],
    classes: int | Sequence[int] | None,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
) -> list[Source]:
    """The files with their headers read. ``wanted`` names help to recognise a header."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ','; got {decimal!r}.")
    if delimiter is not None and (len(delimiter) != 1 or not delimiter.isascii()):
        raise ValueError(f"delimiter must be one ASCII character; got {delimiter!r}.")
    try:
        encoding = encoding and codecs.lookup(encoding).name
    except LookupError:
        raise ValueError(f"encoding {encoding!r} is not known; try 'cp1252' or 'utf-8'.") from None
    codes = None if classes is None else np.atleast_1d(classes)
    if codes is not None and (codes.dtype.kind not in "iu" or ((codes < 0) | (codes > 255)).any()):
        raise ValueError(f"classes must be integers from 0 to 255; got {classes!r}.")

    def open_source(file: Path) -> Source:
        with open_binary(file) as stream:
            magic = stream.read(4)
        if magic == b"LASF":
            return LasSource(file, None if codes is None else codes.tolist())
        if codes is not None:
            raise ValueError(f"classes applies to LAS and LAZ files, and {file.name} is neither.")
        from skspline.io.readers.parquet import ParquetSource
        from skspline.io.readers.text import TextSource

        if magic == b"PAR1":
            return ParquetSource(file)
        return TextSource(file, wanted, encoding, delimiter, decimal)

    return [open_source(file) for file in expand(path)]


@dataclass(frozen=True)
class Part:
    """One task's share of a file."""

    source: Source
    piece: Any
    columns: list[int]
    label: str

    def read(self) -> Iterator[Array]:
        return self.source.read(self.piece, self.columns)


@dataclass(frozen=True)
class Survey:
    """The chosen columns of some files."""

    sources: list[Source]
    columns: list[list[int]]  # for each source
    names: list[str]
    missing: str
    crs: str | None

    @classmethod
    def of(
        cls, sources: list[Source], columns: Sequence[str | int] | None, missing: str
    ) -> "Survey":
        if missing not in ("drop", "keep", "raise"):
            raise ValueError(f"missing must be 'drop', 'keep' or 'raise'; got {missing!r}.")
        first = sources[0]
        wanted = list(first.numeric if columns is None else columns)
        if not wanted:
            raise ValueError(f"No columns of numbers to read from {first.path.name}.")
        found = [first.find(column) for column in wanted]
        if len(set(found)) < len(found):
            raise ValueError(f"A column is asked for twice in {wanted}.")
        # The caller's spelling is kept, so that frame[name] works whatever the file's case.
        spelt = [isinstance(column, str) and not column.isdecimal() for column in wanted]
        names = [
            str(w) if s else first.names[i] for w, s, i in zip(wanted, spelt, found, strict=True)
        ]
        if doubt := first.doubts([i for i, s in zip(found, spelt, strict=True) if not s]):
            warnings.warn(doubt, stacklevel=3)
        positions = [found]
        for source in sources[1:]:
            # Files with headers may order their columns differently.
            by_name = source.named and first.named and source.names != first.names
            positions.append([source.find(column) for column in (names if by_name else found)])
        return cls(sources, positions, distinct(names), missing, _common_crs(sources))

    def parts(self, size: int) -> list[Part]:
        parts = []
        for source, columns in zip(self.sources, self.columns, strict=True):
            pieces = source.parts(size)
            for number, piece in enumerate(pieces, 1):
                where = f" (part {number} of {len(pieces)})" * (len(pieces) > 1)
                parts.append(Part(source, piece, columns, source.path.name + where))
        return parts

    def load(self, n_jobs: int | None, verbose: int = 0) -> Any:
        """All points as a pandas DataFrame."""
        count, parts = len(self.sources), self.parts(BYTES_PER_TASK)
        label = f"{count} files" if count > 1 else self.sources[0].path.name
        lengths: list[int] = []

        def require_room(rows: int) -> None:
            # Twice the points, as the batches are then joined.
            nbytes = 16.0 * len(self.names) * rows
            require_memory(nbytes, f"Reading {label}", "Read the points lazily.")

        def read(part: Part) -> list[Array]:
            batches = []
            for batch in part.read():
                batches.append(batch)
                lengths.append(batch.shape[1])
                require_room(sum(lengths))  # text does not announce its length
            advance()
            return batches

        require_room(sum(source.n_rows for source in self.sources))
        with progress(verbose, "read", len(parts)) as advance:
            batches = [batch for some in thread_map(read, parts, n_jobs) for batch in some]
        frame = _frame(batches, self.names, self.missing, label, n_jobs)
        if not len(frame):
            raise ValueError(f"No points were read from {label}.{self._why_empty(frame)}")
        frame.attrs["crs"] = self.crs
        return frame

    def _why_empty(self, frame: Any) -> str:
        first = self.sources[0]
        if frame.attrs["n_missing"]:
            return " Every row has a missing value."
        if isinstance(first, LasSource) and first.classes is not None:
            return f" The classes in {first.path.name} are {first.present_classes()}."
        return ""

    def stream(self) -> Iterator[Any]:
        """The points as a series of small pandas DataFrames."""
        for part in self.parts(BYTES_PER_TASK):
            for batch in part.read():
                yield _frame([batch], self.names, self.missing, part.label)

    def lazy(self, partition_size: int | str) -> Any:
        """All points as a Dask DataFrame."""
        import dask.dataframe
        from dask.utils import parse_bytes

        size = parse_bytes(partition_size)
        if size < 1:
            raise ValueError(f"partition_size must be positive; got {partition_size!r}.")
        # A file that is written anew must not be mistaken for results that a cluster still holds.
        stamps = [source.path.stat().st_mtime_ns for source in self.sources]
        frame = dask.dataframe.from_map(
            _read_partition,
            self.parts(size),
            args=[self.names, self.missing, hash(tuple(stamps))],
            meta=_frame([], self.names, "keep", ""),
            label="read-points",
            enforce_metadata=False,
        )
        frame.attrs = {"crs": self.crs}
        return frame


def _read_partition(part: Part, names: list[str], missing: str, stamp: int) -> Any:
    frame = _frame(list(part.read()), names, missing, part.label)
    frame.attrs.clear()
    return frame


def _frame(
    batches: list[Any], names: list[str], missing: str, label: str, n_jobs: int | None = 1
) -> Any:
    """The batches, which are used up, as one frame under the rule for missing values."""
    import pandas as pd

    ends = np.cumsum([0, *(batch.shape[1] for batch in batches)])
    values, complete = np.empty((len(names), ends[-1])), np.empty(ends[-1], dtype=bool)

    def move(number: int) -> None:
        rows, batch, batches[number] = slice(*ends[number : number + 2]), batches[number], None
        values[:, rows], complete[rows] = batch, np.isfinite(batch).all(axis=0)

    thread_map(move, range(len(batches)), n_jobs)
    count = len(complete) - int(np.count_nonzero(complete))
    if count and missing == "keep":
        values[np.isinf(values)] = np.nan
    elif count:
        gaps = zip(names, (~np.isfinite(values)).sum(axis=1), strict=True)
        report = (
            f"{count:,} of {len(complete):,} rows of {label} have missing values "
            f"({', '.join(f'{n:,} in {name!r}' for name, n in gaps if n)})"
        )
        if missing == "raise":
            raise ValueError(f"{report}, the first in data row {complete.argmin() + 1:,}.")
        warn(f"{report} and were dropped.")
        values = values.compress(complete, axis=1)
    frame = pd.DataFrame(values.T, columns=names, copy=False)
    frame.attrs["n_missing"] = count
    return frame


def warn(message: str) -> None:
    """A warning that, from a Dask worker, reaches the client too."""
    if "distributed" in sys.modules:
        sys.modules["distributed"].warn(message, stacklevel=4)
    else:
        warnings.warn(message, stacklevel=5)


def _common_crs(sources: list[Source]) -> str | None:
    known = {source.crs: source for source in sources if source.crs}
    if len(known) > 1:
        import pyproj

        (crs, source), *others = ((pyproj.CRS(wkt), source) for wkt, source in known.items())
        for other, other_source in others:
            if not crs.equals(other, ignore_axis_order=True):
                raise ValueError(
                    f"{source.path.name} is in {crs.name} but {other_source.path.name} is in "
                    f"{other.name}. Reproject the files to one CRS."
                )
    return next(iter(known), None)
