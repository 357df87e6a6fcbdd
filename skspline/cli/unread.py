"""What the columns that a job does not read tell of those that it does."""

import argparse
import re
from itertools import pairwise, takewhile

import numpy as np

from skspline.cli.job import Job
from skspline.io.readers.angles import parse_angle
from skspline.io.readers.source import Source, listing
from skspline.io.readers.stand_ins import CUSTOMARY
from skspline.io.readers.text import TextSource
from skspline.support.arrays import Array
from skspline.support.names import direction, horizontal, is_degrees, is_time, words_of
from skspline.support.warn import warn

# With fewer columns than this, only their likeness from row to row tells a matrix from a table.
WIDE, NARROWEST_MATRIX = 12, 5
FEWEST_ROWS = 4
_SIDES = {"E": 0, "W": 0, "EW": 0, "N": 1, "S": 1, "NS": 1}
_PACKED = re.compile(r"\d{2,3}[0-5]\d[.,]\d+")  # NMEA's 4807.038 is 48° 7.038'
_WEST_OR_SOUTH = re.compile(r"(?<![A-Za-z/])(?i:[ws]|west|south)[)\]]?$")
# WKT, two numbers or angles in one cell, or a number with a letter, as NMEA's 4807.038N.
_POSITION = re.compile(
    r"(?i:point) ?Z? ?\(.*|[(\[]?-?\d+\.\d+[,; ]+-?\d+\.\d+[)\]]?|\d{3,}(\.\d+)? ?[NSEW]"
    r"|\d[^A-Za-z]*[NS][ ,;]*\d[^A-Za-z]*[EW]"
)


def check_columns(args: argparse.Namespace, job: Job) -> None:
    """Question the choice of columns: by their names, and in text by the first rows too."""
    source, used = job.survey.sources[0], job.survey.positions[0]
    coordinates = used[: len(job.coordinates)]
    is_told = args.columns or source.position or (source.named and horizontal(job.coordinates))
    if args.columns and all(name.isdecimal() for name in args.columns):
        _check_counting(source, coordinates)
    if (plane := job.position()) and source.position == (used[plane[1]], used[plane[0]]):
        warn("The northward coordinate was taken for x. Swap the two in --columns.")
    if not is_told and source.named and (pair := horizontal(source.names)):
        _warn_of_others(source, coordinates, {i: source.names[i] for i in pair})
        is_told = True
    if not isinstance(source, TextSource) or len(source.first_rows) < FEWEST_ROWS:
        return
    cells = [list(column) for column in zip(*source.first_rows, strict=True)]
    for axis in plane or ():
        _check_parts(source, used[axis], cells, used)
    if is_told:
        return
    numbers = {
        i: np.array([source.dialect.degrees(i, cell) for cell in cells[i]], float)
        for i in source.numeric
    }
    if not source.named and _is_matrix(np.array(list(numbers.values()))):
        warn(
            f"{source.path.name} looks like a matrix: its {len(numbers)} columns are all alike, "
            "yet the first were taken for x, y and the value. Give it the header of an Esri ASCII "
            "grid to read it as a raster, or confirm the choice with --columns 0 1 2."
        )
    elif likely := _likelier_coordinates(source, cells, numbers, used):
        _warn_of_others(source, coordinates, {i: cells[i][0] for i in likely})


def _warn_of_others(source: Source, coordinates: list[int], examples: dict[int, str]) -> None:
    others = ", ".join(f"{i} ({example[:40]!r})" for i, example in examples.items())
    warn(
        f"Columns {coordinates[0]} and {coordinates[1]} of {source.path.name} were taken for the "
        f"coordinates, but these look like coordinates and were passed over: {others}. Choose "
        "with --columns, which counts from 0. Each needs one column of numbers or angles."
    )


def _check_counting(source: Source, coordinates: list[int]) -> None:
    """Numbers that count from 1 pass over the first coordinate."""
    pair = horizontal(source.names)
    if pair and coordinates[:2] in ([i + 1 for i in pair], sorted(i + 1 for i in pair)):
        warn(
            f"--columns counts from 0, so it passes over {source.names[min(pair)]!r} and takes "
            f"{listing([source.names[i] for i in coordinates])} for the coordinates. "
            "Give their names if that is meant."
        )


def _check_parts(source: TextSource, column: int, cells: list[list[str]], used: list[int]) -> None:
    """Question a coordinate whose minutes or hemisphere are beside it, or in its name."""
    name, texts = source.names[column], list(filter(None, cells[column]))
    is_packed = all(map(_PACKED.fullmatch, texts))
    numbers = np.array([source.dialect.number(text) for text in texts], float)
    if column in source.dialect.angles or (not is_packed and np.any(abs(numbers - 180) > 180)):
        return
    # Without a header, letters may also show that the latitude comes first.
    axis = direction(name) if source.named else None
    after = range(column + 1, min(column + 4, len(cells)))
    beside = list(takewhile(lambda i: i not in used and direction(source.names[i]) is None, after))
    for other in beside + [column - 1] * (column > 0 and axis is not None):
        letters = {cell.upper() for cell in cells[other]} - {""}
        side = _SIDES.get("".join(sorted(letters)))
        if side is not None and axis in (None, side):
            is_swapped = axis is None and used.index(column) == 1 - side
            part = "hemisphere" if is_packed or is_swapped or letters & {"S", "W"} else None
        else:
            is_minutes = other == column + 1 and {"min", "minutes"} & {
                *words_of(source.names[other])
            }
            part = "minutes" if is_minutes and not np.any(numbers % 1 > 0) else None
        if part:
            warn(
                f"{source.names[other]!r} of {source.path.name} seems to hold the {part} of "
                f"{name!r}, and was passed over. Write each coordinate in one column, as in "
                "12:30:15W or -12.504."
            )
            return
    if is_degrees(name) and _WEST_OR_SOUTH.search(name):
        warn(f"{name!r} seems to count west or south, but was read as it is. Give it a minus sign.")


def _is_matrix(columns: Array) -> bool:
    """Whether each column goes on from the one before. The first may number the rows."""
    known = np.ma.masked_invalid(np.where(np.isin(columns, CUSTOMARY), np.nan, columns))[1:]
    steps = np.abs(np.diff(known, axis=0)).mean(axis=1).compressed()
    if len(steps) + 2 < NARROWEST_MATRIX:
        return False
    if len(steps) + 2 >= WIDE:  # in a table, y stands apart from the values after it
        is_alike = steps[0] <= 4 * np.quantile(steps[1:], 0.9)
        return bool(is_alike and steps.max() <= 50 * steps.mean())
    return bool(steps.max() < 0.7 * known.std())


def _likelier_coordinates(
    source: Source, cells: list[list[str]], numbers: dict[int, Array], used: list[int]
) -> list[int]:
    """Columns that look more like a position than the first two that are used."""
    words = [i for i in range(len(cells)) if i not in numbers and not is_time(source.names[i])]
    if whole := [i for i in words if all(map(_POSITION.fullmatch, cells[i][:FEWEST_ROWS]))]:
        return whole
    first, second = (numbers[i] for i in used[:2])
    if _is_projected(first, second) or _is_geographic(first, second):
        return []
    angles = [i for i in words if parse_angle(cells[i][0]) and i - 1 not in source.dates]
    if len(angles) > 1:
        return angles
    for pair in pairwise(numbers):
        one, other = (numbers[i] for i in pair)
        if list(pair) != used[:2] and (_is_projected(one, other) or _is_geographic(one, other)):
            return list(pair)
    return _sexagesimal(numbers)


def _is_projected(one: Array, other: Array) -> bool:
    """Whether both are large beside their spread, as eastings and northings are."""
    return all(
        1e5 < np.nanmin(own) < np.nanmax(own) < min(1e7, 2 * np.nanmin(own)) for own in (one, other)
    )


def _is_geographic(one: Array, other: Array) -> bool:
    """Whether both can be degrees away from 0, 0, and have more decimals than measurements do."""
    sizes = np.abs([one, other])[:, np.isfinite(one + other)]
    if not sizes.size or sizes.max() > 360 or sizes.max(axis=1).min() > 90:
        return False
    is_fine = (np.abs(sizes - sizes.round(3)) > 1e-9).any(axis=1)
    return bool(
        is_fine.all() and (sizes.max(axis=1) < 2 * sizes.min(axis=1)).all() and sizes.min() > 1
    )


def _sexagesimal(numbers: dict[int, Array]) -> list[int]:
    """The first six columns, if they are degrees, minutes and seconds twice over."""
    first = list(numbers)[:6]
    if len(numbers) <= 6:
        return []
    degrees, minutes, seconds = (
        np.array([numbers[i] for i in first]).reshape(2, 3, -1).swapaxes(0, 1)
    )
    parts = np.array([minutes, seconds])
    are_whole = not np.any(np.array([degrees, minutes]) % 1)
    in_range = np.abs(degrees).max() <= 360 and 0 <= parts.min() <= parts.max() <= 60
    return first if are_whole and in_range and seconds.max(axis=1).min() > 45 else []
