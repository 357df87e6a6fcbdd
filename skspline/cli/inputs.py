"""Which files the command reads, and which of their columns."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from skspline.coordinates.crs import is_same_place, parse_crs
from skspline.io.readers.formats import ReadOptions, open_sources
from skspline.io.readers.las import LasSource
from skspline.io.readers.source import Source
from skspline.io.readers.survey import Survey
from skspline.io.readers.where import column_names
from skspline.support.limits import MAX_DIMENSIONS
from skspline.support.names import direction, fold, horizontal
from skspline.support.warn import warn

_IDENTIFIER = re.compile(r"(.*[ _.])?(id|fid)|objectid|unnamed: 0")
# These are labels only as the first column: elsewhere NO is a gas, and an index is a measurement.
_LEADING_LABEL = re.compile(r"(.*[ _.])?(no|nr|num|number)\.?|index|point|pt|station|sample|#")


def open_inputs(
    args: argparse.Namespace, wanted: list[str], all_classes: bool = False
) -> list[Source]:
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(args.delimiter, args.delimiter)
    options = ReadOptions(
        args.classes, args.layer, args.encoding, delimiter, args.decimal, args.crs
    )
    tested = column_names(args.where) if args.where else []
    sources = open_sources(args.input, [*wanted, *tested], options)
    for source in sources:
        if all_classes and isinstance(source, LasSource) and source.classes is None:
            source.classes = range(256)
    return sources


def require_separate(inputs: list[Path], outputs: list[Path]) -> None:
    """Refuse an output that would replace an input or another output, by whatever name."""
    used = [path.expanduser().resolve() for path in inputs]
    for path in outputs:
        target = path.expanduser().resolve()
        for other in used:
            # A Zarr store is replaced with all that is in it. Some disks ignore case.
            same = target.exists() and other.exists() and target.samefile(other)
            if same or other.is_relative_to(target):
                raise ValueError(f"{path} is already an input or an output; choose another name.")
        used.append(target)


def crs_of_points(given: str | None, survey: Survey, ndim: int) -> Any:
    """The CRS of the first ``ndim`` columns: that of ``--crs``, or else the files' own."""
    position = survey.sources[0].position
    describes_them = position is None or set(position) <= set(survey.positions[0][:ndim])
    own, crs = parse_crs(survey.crs if describes_them else None), parse_crs(given)
    if crs is None or own is None:
        return crs or own
    if not is_same_place(crs, own):
        warn(f"--crs overrides {own.name} in the header; points are not reprojected.")
        return crs
    # The header may also know the unit of the heights.
    return own if own.is_compound and not crs.is_compound else crs


def columns_to_fit(
    source: Source,
    columns: list[Any] | None,
    values: list[Any] | None,
    numbers: list[str],
    labels: list[str],
    tested: Sequence[str] = (),
) -> tuple[list[Any], list[Any]]:
    """The coordinates and the values: as given, or else where the file leaves no doubt.

    ``numbers`` and ``labels`` are the columns that other options have taken. Those that are
    ``tested`` by a condition are passed over if that leaves no doubt.
    """
    if columns:
        spelt_out = list(source.columns_for(columns))
        if not values:
            columns, values = spelt_out[:-1], spelt_out[-1:]
        elif spelt_out != columns:  # a layout, whose elevation gives way to the values
            columns = spelt_out[:2]
    else:
        taken = [source.find_label(name) for name in (*(values or ()), *numbers, *labels)]
        aside = [i for i, name in enumerate(source.names) if fold(name) in map(fold, tested)]
        try:
            columns, rest = _evident_columns(source, taken, needs_value=not values)
        except ValueError:
            aside = [i for i in aside if fold(source.names[i]) not in ("x", "y", "z")]
            columns, rest = _evident_columns(source, taken + aside, needs_value=not values)
        values = values or rest
    if not 1 <= len(columns) <= MAX_DIMENSIONS:
        raise ValueError(f"--columns needs 1 to {MAX_DIMENSIONS} coordinates, then the value.")
    for name in (*values, *numbers):
        if source.find_label(name) in source.dates:
            raise ValueError(f"Column {name!r} holds dates, which can only be a coordinate.")
    return columns, values


def _evident_columns(
    source: Source, taken: list[int], needs_value: bool
) -> tuple[list[int], list[int]]:
    """Two coordinates, and the one column that is left for the value if that is needed."""
    _refuse_doubtful_order(source)
    free = free_numbers(source, taken)
    if not source.named:  # as GMT reads them
        free.sort(key=lambda i: source.names[i] not in ("x", "y", "z"))
        free = free[: 3 if needs_value else 2]
    names = [source.names[i] for i in free]
    request = f"the coordinates and the value of {source.path.name} with --columns X Y VALUE"
    if source.position:
        columns, request = list(source.position), f"the value of {source.path.name} with --values"
        # Attributes often repeat the geometry.
        rest = [i for i in free if i not in columns and direction(source.names[i]) is None]
        is_evident = len(rest) == 1 or not needs_value
    elif pair := horizontal(names):
        columns = [free[i] for i in pair]
        rest = [i for i in free if i not in columns]
        is_evident = len(rest) == 1 or not needs_value
    else:  # by their order, unless a name speaks against that
        columns, rest = free[:2], free[2:]
        in_order = all(direction(name) in (None, place) for place, name in enumerate(names))
        is_evident = in_order and len(free) == (3 if needs_value else 2)
    if not is_evident:
        raise ValueError(f"Name {request}. {source.describe()}")
    return columns, rest


def free_numbers(source: Source, taken: list[int]) -> list[int]:
    """The columns that may hold a coordinate or a value."""
    aside = {*taken, *source.incidental}
    return [i for i in source.numeric if i not in aside and not _is_label(source.names[i], i)]


def _is_label(name: str, place: int) -> bool:
    name = fold(name)
    return bool(_IDENTIFIER.fullmatch(name) or (place == 0 and _LEADING_LABEL.fullmatch(name)))


def _refuse_doubtful_order(source: Source) -> None:
    if doubt := source.doubt_of_order():
        raise ValueError(doubt.replace("as columns", "as --columns"))


def columns_to_predict(source: Source, features: Sequence[str] | None, ndim: int) -> list[Any]:
    """The columns of a file that hold a model's coordinates."""
    if not source.named:
        _refuse_doubtful_order(source)
        return sorted([*source.numeric, *source.dates])[:ndim]
    names = list(features or "xyzt"[:ndim])
    plane = _plane_columns(source, names)
    columns = []
    for axis, name in enumerate(names):
        same = [i for i, own in enumerate(source.names) if fold(own) == fold(name)]
        # A geometry comes before an attribute, as only it is known to be in the file's CRS.
        if axis in plane and (source.position or not same):
            same = [plane[axis]]
        elif not same and direction(name) is not None:
            same = [i for i in source.numeric if direction(source.names[i]) == direction(name)]
        if len(same) != 1:
            raise ValueError(
                f"Name the model's coordinates ({', '.join(names)}) in {source.path.name} with "
                f"--columns. {source.describe()}"
            )
        columns += same
    return columns


def _plane_columns(source: Source, features: list[str]) -> dict[int, int]:
    """For a model's eastward and northward axis, the file's columns that point the same way."""
    axes, columns = horizontal(features), source.position or horizontal(source.names)
    return dict(zip(axes, columns, strict=True)) if axes and columns else {}


def east_and_north(survey: Survey, ndim: int) -> tuple[int, int] | None:
    """Which of the first ``ndim`` columns lie in the plane: by their names, or else the first."""
    plain = [i for i in range(ndim) if i not in survey.columns.dates]
    return horizontal(survey.names[:ndim]) or ((plain[0], plain[1]) if len(plain) > 1 else None)
