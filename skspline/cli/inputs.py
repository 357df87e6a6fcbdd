"""Which files the command reads, and which of their columns."""

import argparse
from pathlib import Path
from typing import Any

from skspline._limits import MAX_DIMENSIONS
from skspline._names import direction, fold, horizontal
from skspline.io.readers.source import Source
from skspline.io.readers.survey import open_sources


def open_inputs(args: argparse.Namespace, wanted: list[str]) -> list[Source]:
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(args.delimiter, args.delimiter)
    return open_sources(args.input, wanted, args.classes, args.encoding, delimiter, args.decimal)


def require_separate(inputs: list[Path], outputs: list[Path]) -> None:
    used = {path.resolve() for path in inputs}
    for path in outputs:
        if path.resolve() in used:
            raise ValueError(f"{path} is already an input or an output; choose another name.")
        used.add(path.resolve())


def columns_to_fit(
    source: Source, columns: list[Any] | None, values: list[Any] | None, weights: list[str]
) -> tuple[list[Any], list[Any]]:
    """The coordinates and the values: as given, or else where the file leaves no doubt."""
    if columns and not values:
        columns, values = columns[:-1], columns[-1:]
    elif not columns:
        taken = [source.find(name) for name in (*(values or ()), *weights)]
        free = [i for i in source.numeric if i not in taken]
        if not source.named:  # as GMT reads them
            free = free[: 2 if values else 3]
        pair = horizontal([source.names[i] for i in free])
        columns = [free[i] for i in pair] if pair else free[:2]
        rest = [i for i in free if i not in columns]
        if len(free) < 2 or (bool(rest) and not pair if values else len(rest) != 1):
            raise ValueError(
                f"Name the coordinates and the value of {source.path.name} with --columns X Y "
                f"VALUE. {source.describe()}"
            )
    if not 1 <= len(columns) <= MAX_DIMENSIONS:
        raise ValueError(f"--columns needs 1 to {MAX_DIMENSIONS} coordinates, then the value.")
    return columns, values or rest


def columns_to_predict(source: Source, features: list[str] | None, ndim: int) -> list[Any]:
    """The columns of a file that hold a model's coordinates."""
    if not source.named:
        return source.numeric[:ndim]
    columns = []
    for name in features or "xyzt"[:ndim]:
        same = [i for i, own in enumerate(source.names) if fold(own) == fold(name)]
        if not same and direction(name) is not None:
            same = [i for i in source.numeric if direction(source.names[i]) == direction(name)]
        if len(same) != 1:
            raise ValueError(
                f"Name the model's coordinates ({', '.join(features or 'xyzt'[:ndim])}) in "
                f"{source.path.name} with --columns. {source.describe()}"
            )
        columns += same
    return columns
