"""The chosen columns of some files, as one frame, a stream of frames or a Dask frame."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from skspline.coordinates.attributes import Attrs, metres_in
from skspline.io.readers.crs import common_crs
from skspline.io.readers.las import LasSource
from skspline.io.readers.missing import Columns
from skspline.io.readers.parts import Part, labels_of
from skspline.io.readers.selection import RowFilter
from skspline.io.readers.source import Batch, Source
from skspline.io.readers.stand_ins import StandIns
from skspline.io.readers.where import Condition
from skspline.support.arrays import Array
from skspline.support.deferred import pd
from skspline.support.limits import require_memory
from skspline.support.names import direction, distinct, horizontal
from skspline.support.pile import Piece, Pile
from skspline.support.progress import progress
from skspline.support.threads import thread_count, thread_map
from skspline.support.warn import warn

BYTES_PER_TASK = 2**23
MOST_NOTES = 5  # a thousand tiles may have the same fault


@dataclass(frozen=True)
class Survey:
    """The chosen columns of some files."""

    sources: list[Source]
    positions: list[list[int]]  # of the columns in each source
    columns: Columns
    crs: str | None
    attributes: dict[str, Attrs]  # of the columns that have any
    labels: Sequence[int] = ()  # the columns of any type, which are read as a code for each label
    filters: Mapping[Source, RowFilter] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        sources: list[Source],
        columns: Sequence[str | int] | None,
        missing: str,
        nodata: Any = None,
        n_coordinates: int = 0,
        outputs: Sequence[int] = (),
        labels: Sequence[int] = (),
    ) -> Self:
        """The first ``n_coordinates`` columns are coordinates, and names may tell of others."""
        if missing not in ("drop", "keep", "raise"):
            raise ValueError(f"missing must be 'drop', 'keep' or 'raise'; got {missing!r}.")
        first = sources[0]
        wanted = list(
            first.default_columns() if columns is None else first.columns_for(list(columns))
        )
        if not wanted:
            raise ValueError(f"No columns of numbers to read from {first.path.name}.")
        found = _found(first, wanted, labels)
        if len(set(found)) < len(found):
            raise ValueError(f"A column is asked for twice in {wanted}.")
        # The caller's spelling is kept, so that frame[name] works whatever the file's case.
        spelt = [isinstance(column, str) and not column.isdecimal() for column in wanted]
        names = [
            str(w) if s else first.names[i] for w, s, i in zip(wanted, spelt, found, strict=True)
        ]
        doubt = first.doubts([i for i, s in zip(found, spelt, strict=True) if not s])
        notes = [note for source in sources for note in source.notes][:MOST_NOTES]
        for note in filter(None, [doubt, *notes]):
            warn(note)
        dates = [i for i, own in enumerate(found) if own in first.dates and i not in labels]
        positions = [found, *(_same_columns(first, found, names, o, labels) for o in sources[1:])]
        for source, own in zip(sources, positions, strict=True):
            source.check_columns(own)
        coordinates = [
            i for i, name in enumerate(names) if i < n_coordinates or direction(name) is not None
        ]
        # A layer's CRS is that of its geometries, and not of a pair of attributes.
        has_position = first.position is None or set(first.position) <= set(found)
        crs = common_crs(sources) if has_position or not horizontal(names) else None
        rules = Columns(
            distinct(names), dates, coordinates, missing, StandIns.parse(nodata), outputs
        )
        described = {
            name: attrs
            for name, own in zip(rules.names, zip(*positions, strict=True), strict=True)
            if (attrs := _common_attributes(name, sources, own, bool(dates)))
        }
        return cls(sources, positions, rules, crs, described, labels)

    def selecting(self, condition: Condition | None) -> Self:
        """With only the rows that meet a condition."""
        filters = {own: RowFilter.of(condition, own) for own in self.sources} if condition else {}
        return replace(self, filters=filters)

    def distinct(self, column: int, most: float = np.inf) -> tuple[Array, Array]:
        """The sorted numbers that a column of dates or labels is read as, and any label of each."""
        found: dict[float, object] = {}
        for part in self.parts(BYTES_PER_TASK):
            own, is_label = part.columns[column], column in self.labels
            # A reader needs a column of numbers, and the values might hide an empty step.
            alone = replace(part, columns=[part.columns[0], own], labels=[1] * is_label)
            for batch in alone.read([own] * is_label):
                codes, rows = np.unique(batch.values[1], return_index=True)
                labels = labels_of(batch.others[0]).to_numpy()[rows] if is_label else codes
                found |= {
                    code: own for code, own in zip(codes, labels, strict=True) if not np.isnan(code)
                }
                if len(found) > most:
                    raise ValueError(
                        f"{self.names[column]!r} of {self.label} has more than {most:,} different "
                        "entries, which are too many for steps or classes."
                    )
        codes = np.array(sorted(found))
        return codes, np.array([found[code] for code in codes], dtype=object)

    def of_files(self, numbers: Sequence[int]) -> Self:
        sources = [self.sources[n] for n in numbers]
        positions = [self.positions[n] for n in numbers]
        filters = {own: self.filters[own] for own in sources if own in self.filters}
        return replace(self, sources=sources, positions=positions, filters=filters)

    @property
    def names(self) -> list[str]:
        return self.columns.names

    @property
    def label(self) -> str:
        return f"{len(self.sources)} files" if len(self.sources) > 1 else self.sources[0].path.name

    @property
    def attrs(self) -> dict[Hashable, object]:
        """What a frame of the points says of itself."""
        return {"crs": self.crs, **({"columns": self.attributes} if self.attributes else {})}

    def parts(self, size: int) -> list[Part]:
        parts = []
        for source, columns in zip(self.sources, self.positions, strict=True):
            pieces = source.parts(size)
            for number, piece in enumerate(pieces, 1):
                where = f" (part {number} of {len(pieces)})" * (len(pieces) > 1)
                label = source.path.name + where
                parts.append(
                    Part(source, piece, columns, label, self.labels, self.filters.get(source))
                )
        return parts

    def load(self, n_jobs: int | None) -> Any:
        """All points as a pandas DataFrame."""
        pile = Pile(len(self.names))
        n_missing = self.clean(pile, self.read_all(pile, n_jobs))
        frame = as_frame(pile.joined(n_jobs), self.columns)
        frame.attrs = {"n_missing": n_missing, **self.attrs}
        return frame

    def read_all(
        self,
        pile: Pile,
        n_jobs: int | None,
        verbose: int = 0,
        is_cancelled: Callable[[], bool] = bool,
    ) -> Counter[str]:
        """Fill a pile, and return how many points each remark holds for. Next comes `clean`."""
        # A LAZ decoder takes time to start, so each thread gets only a few large parts of those.
        packed = sum(source.packed_bytes for source in self.sources)
        parts = self.parts(max(BYTES_PER_TASK, packed // (2 * thread_count(n_jobs))))
        lengths: list[int] = []

        def require_room(rows: int) -> None:
            # Twice the points, as a fit needs a sorted copy.
            nbytes = 2 * min(8.0 * pile.width * rows, pile.room)
            require_memory(nbytes, f"Reading {self.label}", "Read the points lazily.")

        def read(part: Part) -> tuple[list[Piece], Counter[str]]:
            pieces, remarks = [], Counter[str]()
            for batch in part.read():
                if is_cancelled():
                    raise InterruptedError
                pieces.append(pile.store(batch.values))
                remarks.update(batch.remarks)
                lengths.append(batch.values.shape[1])
                require_room(sum(lengths))  # text does not announce its length
            advance()
            return pieces, remarks

        require_room(sum(source.n_rows for source in self.sources))
        with progress(verbose, "read", len(parts)) as advance:
            results = thread_map(read, parts, n_jobs)
        counts: Counter[Source] = Counter()
        for part, (pieces, _) in zip(parts, results, strict=True):
            pile.pieces += pieces
            counts[part.source] += sum(piece.size for piece in pieces)
        for source, count in counts.items():
            if source.stated_rows not in (None, count) and not self.filters:
                warn(
                    f"The first line of {source.path.name} announces {source.stated_rows:,} "
                    f"points, but it has {count:,}."
                )
        return sum((remarks for _, remarks in results), Counter[str]())

    def clean(self, pile: Pile, remarks: Counter[str]) -> int:
        """Apply the rules for missing values to all points, and count the rows that had any."""
        _warn_of(remarks, self.label)
        n_missing = self.columns.clean(pile, self.label)
        if not len(pile):
            raise ValueError(f"No points were read from {self.label}.{self._why_empty(n_missing)}")
        return n_missing

    def _why_empty(self, n_missing: int) -> str:
        first = self.sources[0]
        if n_missing:
            return " Every row has a missing value."
        if self.filters:
            return " No row meets --where."
        if isinstance(first, LasSource) and first.count:
            return f" The classes in {first.path.name} are {first.present_classes()}."
        return ""

    def stream(self, others: Mapping[Source, Sequence[int]]) -> Iterator[tuple[Any, Source, Any]]:
        """Small pandas DataFrames, each with its file and the arrays of that file's ``others``."""
        parts, witnesses = self.parts(BYTES_PER_TASK), self._witnesses()
        for part in parts:
            for batch in part.read(others.get(part.source, ())):
                frame = _frame([batch], self.columns, part.label, witnesses)
                yield frame, part.source, batch.others

    def _witnesses(self) -> list[Part]:
        """The first, the middle and the last part, which stand for all."""
        parts = self.parts(BYTES_PER_TASK)
        return [parts[i] for i in sorted({0, len(parts) // 2, len(parts) - 1})] if parts else []

    def glimpse(self) -> Array:
        """Some complete rows from the start, the middle and the end, one column to a row."""
        width = len(self.names)
        pile = Pile(width)
        pile.append(_first_rows(self._witnesses(), width))
        for column in self.columns.coordinates:
            self.columns.stand_ins.blank(pile, column, is_coordinate=True)
        values = pile.joined()
        return values[:, np.isfinite(values).all(axis=0)]

    def lazy(self, partition_size: int | str) -> Any:
        """All points as a Dask DataFrame."""
        import dask.dataframe
        from dask.utils import parse_bytes

        size = parse_bytes(partition_size)
        if size < 1:
            raise ValueError(f"partition_size must be positive; got {partition_size!r}.")
        # A file that is written anew must not be mistaken for results that a cluster still holds.
        stamps = [source.path.stat().st_mtime_ns for source in self.sources]
        meta = as_frame(np.empty((len(self.names), 0)), self.columns)
        meta.attrs = self.attrs  # Dask passes these on to a selection of columns
        frame = dask.dataframe.from_map(
            _read_partition,
            self.parts(size),
            args=[self.columns, tuple(self._witnesses()), hash((*stamps, str(self.attrs)))],
            meta=meta,
            label="read-points",
            enforce_metadata=False,
        )
        frame.attrs = self.attrs
        return frame


def _found(source: Source, wanted: Sequence[str | int], labels: Sequence[int]) -> list[int]:
    return [(source.find_label if k in labels else source.find)(w) for k, w in enumerate(wanted)]


def _same_columns(
    first: Source, found: list[int], names: list[str], other: Source, labels: Sequence[int]
) -> list[int]:
    """Where another file has the columns. Files with headers may order them differently."""
    by_name = other.named and first.named and other.names != first.names
    positions = _found(other, names if by_name else found, labels)
    for name, here, there in zip(names, found, positions, strict=True):
        is_dated = here in first.dates, there in other.dates
        if is_dated[0] != is_dated[1] and (here in first.numeric or there in other.numeric):
            raise ValueError(
                f"Column {name!r} holds dates in only one of {first.path.name} and "
                f"{other.path.name}."
            )
    return positions


def _common_attributes(
    name: str, sources: list[Source], positions: Sequence[int], is_dated: bool
) -> Attrs:
    """What all the files say of a column. They must not disagree on its unit."""
    stated = [source.attributes(i) for source, i in zip(sources, positions, strict=True)]
    for key in ("units", "time", "selection"):
        files = {
            (key == "units" and metres_in(own[key]))
            or own[key]: f"{own[key]} in {source.path.name}"
            for source, own in zip(sources, stated, strict=True)
            if key in own
        }
        if len(files) > 1 and not (key == "time" and is_dated):
            first, second, *_ = files.values()
            warn(f"{name!r} has the {key} {first} but {second}. Its values are mixed as they are.")
    return {key: text for key, text in stated[0].items() if all(a.get(key) == text for a in stated)}


def _first_rows(parts: Sequence[Part], width: int) -> Array:
    values = [np.empty((width, 0))]
    for part in parts:
        with closing(part.read()) as batches:  # type: ignore[type-var]
            values += [next((b.values for b in batches if b.values.size), values[0])]
    return np.hstack(values)


def _read_partition(part: Part, rules: Columns, witnesses: Sequence[Part], stamp: int) -> Any:
    # Dask would pass its own selection to an argument called "columns".
    frame = _frame(part.read(), rules, part.label, witnesses)
    frame.attrs.clear()
    return frame


def _frame(
    batches: Iterable[Batch], columns: Columns, label: str, witnesses: Sequence[Part]
) -> Any:
    """Some of a survey's batches as one frame, under the rules for missing values."""
    width, remarks = len(columns.names), Counter[str]()
    pile = Pile(width)
    for batch in batches:
        pile.append(batch.values)
        remarks.update(batch.remarks)
    _warn_of(remarks, label)
    n_missing = columns.clean(pile, label, partial(_first_rows, witnesses, width))
    frame = as_frame(pile.joined(), columns)
    frame.attrs["n_missing"] = n_missing
    return frame


def _warn_of(remarks: Counter[str], label: str) -> None:
    for remark, count in (+remarks).items():
        warn(f"{count:,} points of {label} {remark}.")


def as_values(frame: "pd.DataFrame") -> Array:
    """The inverse of `as_frame`, as a copy."""
    values = np.empty(frame.shape[::-1])
    for out, (_, column) in zip(values, frame.items(), strict=True):
        own = column.to_numpy()
        if own.dtype.kind == "M":
            own = np.where(np.isnat(own), np.nan, own.astype("datetime64[us]").astype(float))
        out[:] = own
    return values


def as_frame(values: Array, columns: Columns) -> Any:
    """Values of shape (n_columns, n_rows) as a pandas DataFrame, without a copy."""
    frame = pd.DataFrame(values.T, columns=columns.names, copy=False)
    for i in columns.dates:
        frame[columns.names[i]] = values[i].astype("datetime64[us]")  # NaN becomes NaT
    return frame
