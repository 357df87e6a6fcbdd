"""A peek at the columns of a table that the job does not read, and what they tell of those it does."""

import argparse
import re
from itertools import pairwise

import numpy as np

from skspline.cli.job import Job
from skspline.io.readers.angles import parse_angle
from skspline.io.readers.source import Source, listing
from skspline.io.readers.text import TextSource
from skspline.support.arrays import Array
from skspline.support.names import direction, horizontal, is_time, words_of
from skspline.support.warn import warn

# With fewer columns than this, only their likeness from row to row tells a matrix from a table.
WIDE, NARROWEST_MATRIX = 12, 5
FEWEST_ROWS = 5
# WKT, two numbers in one cell, or one with a letter, as NMEA's 4807.038N.
_POSITION = re.compile(
    r"(?i:point) ?Z? ?\(.*|[(\[]?-?\d+\.\d+[,; ]+-?\d+\.\d+[)\]]?|\d{3,}(\.\d+)? ?[NSEW]"
)


def check_columns(args: argparse.Namespace, job: Job) -> None:
    """Question the choice of columns from a table of text, by its first rows."""
    source, used = job.survey.sources[0], job.survey.positions[0]
    coordinates = used[: len(job.coordinates)]
    if args.columns and all(name.isdecimal() for name in args.columns):
        _check_counting(source, coordinates)
    if not isinstance(source, TextSource) or len(source.first_rows) < FEWEST_ROWS:
        return
    cells = [list(column) for column in zip(*source.first_rows, strict=True)]
    numbers = {
        i: np.array([source.dialect.degrees(i, cell) for cell in cells[i]], float)
        for i in source.numeric
    }
    for column in set(coordinates) & set(numbers):
        _check_parts(source, column, numbers[column], cells, used)
    if args.columns or source.position or (source.named and horizontal(job.coordinates)):
        return
    if not source.named and _is_matrix(np.array(list(numbers.values()))):
        warn(
            f"{source.path.name} looks like a matrix: its {len(numbers)} columns are all alike, yet "
            "the first were taken for x, y and the value. Give it the header of an Esri ASCII grid "
            "to read it as a raster, or confirm the choice with --columns 0 1 2."
        )
    elif likely := _likelier_coordinates(source, cells, numbers, used):
        examples = ", ".join(f"{i} ({cells[i][0][:40]!r})" for i in likely)
        remedy = (
            "Choose with --columns, which counts from 0."
            if set(likely) <= set(numbers) or all(parse_angle(cells[i][0]) for i in likely)
            else "Write them as two columns of numbers, or confirm the choice with --columns."
        )
        warn(
            f"Columns {coordinates[0]} and {coordinates[1]} of {source.path.name} were taken for "
            f"the coordinates, but these look like coordinates and were passed over: {examples}. "
            f"{remedy}"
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


def _check_parts(
    source: Source, column: int, degrees: Array, cells: list[list[str]], used: list[int]
) -> None:
    """Question a coordinate whose minutes or hemisphere are in the columns that follow it."""
    if not np.all((degrees >= 0) & (degrees <= 360) | np.isnan(degrees)):
        return
    for other in range(column + 1, min(column + 4, len(cells))):
        name, letters = source.names[other], {cell.upper() for cell in cells[other]} - {""}
        is_minutes = other == column + 1 and {"min", "minutes"} & set(words_of(name))
        is_side = letters in ({"S"}, {"W"}, {"N", "S"}, {"E", "W"})
        if other not in used and (is_side or (is_minutes and not np.any(degrees % 1 > 0))):
            warn(
                f"{name!r} of {source.path.name} seems to hold the "
                f"{'hemisphere' if is_side else 'minutes'} of {source.names[column]!r}, and was "
                "passed over. Write each coordinate in one column, as in 12:30:15W or -12.504."
            )
            return
        if other in used or direction(name) is not None:
            return


def _is_matrix(columns: Array) -> bool:
    """Whether each column goes on from the one before. The first may number the rows."""
    columns = columns[1:, np.isfinite(columns).all(axis=0)]
    if len(columns) + 1 < NARROWEST_MATRIX or columns.shape[1] < FEWEST_ROWS:
        return False
    steps = np.abs(np.diff(columns, axis=0)).mean(axis=1)
    if len(columns) + 1 >= WIDE:  # in a table, y stands apart from the values after it
        return bool(
            steps[0] <= 4 * np.quantile(steps[1:], 0.9) and steps.max() <= 50 * steps.mean()
        )
    return bool(steps.max() < 0.7 * columns.std())


def _likelier_coordinates(
    source: Source, cells: list[list[str]], numbers: dict[int, Array], used: list[int]
) -> list[int]:
    """Columns that look more like a position than the first two that are used."""
    words = [i for i in range(len(cells)) if i not in numbers and not is_time(source.names[i])]
    if named := [i for i in words if source.named and direction(source.names[i]) is not None]:
        return named
    if whole := [
        i
        for i in words
        if all(_POSITION.fullmatch(cell) for cell in cells[i] if cell) and cells[i][0]
    ]:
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
    is_angle = (
        np.abs(degrees).max() <= 360
        and parts.min() >= 0
        and seconds.max(axis=1).min() > 45
        and parts.max() <= 60
    )
    return first if are_whole and is_angle else []
