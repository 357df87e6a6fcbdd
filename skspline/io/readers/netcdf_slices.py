"""Naming and choosing the dates and the levels of a netCDF variable."""

import re
from collections.abc import Hashable
from contextlib import suppress

import numpy as np
import xarray as xr

from skspline.coordinates.decoding import as_text, dates_of, decoded, is_time
from skspline.io.readers.source import listing
from skspline.support.arrays import Array


def split_layer(layer: str | None) -> tuple[str | None, list[str]]:
    """The variable and the choices of "t:2020-01-02,depth=50". Either may be left out."""
    name, _, choices = (layer or "").partition(":")
    if layer and re.match(r"\d{4}-\d\d|.*=", name):
        name, choices = "", layer
    return name or None, [choice.strip() for choice in choices.split(",") if choice]


def ruler(array: xr.DataArray, dim: Hashable) -> Hashable:
    """The coordinate that tells the steps of a dimension apart; without any, the dimension."""
    along = [name for name, own in array.coords.items() if dim in own.dims]
    return min(along, key=lambda name: (name != dim, array[name].ndim), default=dim)


def labels(array: xr.DataArray) -> list[str]:
    """The values of a coordinate as they are chosen: "2020-01-02" or "depth=50"."""
    texts = texts_of(array).ravel().tolist()
    if dates_of(array) is None:
        return [f"{array.name}={text}" for text in texts]
    is_daily = all(text.endswith("T00:00:00") for text in texts)
    return [text.removesuffix("T00:00:00" * is_daily) for text in texts]


def texts_of(array: xr.DataArray) -> Array:
    """Dates, numbers or names as text."""
    if (dates := dates_of(array)) is not None:
        return as_text(dates)
    if array.dtype.kind in "iuf":
        # float32 has 7 digits, and would show 0.1 as 0.10000000149.
        return np.char.mod("%.7g" if array.dtype == np.float32 else "%.15g", decoded(array).values)
    values = array.values
    return np.char.strip(
        np.char.decode(values, "utf-8", "replace")
        if values.dtype.kind == "S"
        else values.astype(str)
    )


def chosen(dataset: xr.Dataset, variable: Hashable, choice: str, file: str) -> xr.Dataset:
    """The part of a dataset at a date, which may be cut short, or at a NAME=VALUE."""
    array = dataset[variable]
    name, _, value = (part.strip() for part in choice.rpartition("="))
    known = list(dict.fromkeys(map(str, (*array.dims, *array.coords))))
    name = name or _clock(array) or "time"
    if name not in known:
        raise ValueError(
            f"{variable!r} of {file} has no coordinate {name!r} to choose by. It has "
            f"{listing(known)}."
        )
    coordinate = array[name]
    found = _matching(coordinate, value)
    if not found.any():
        raise ValueError(f"{file} has no {name} {value!r}. It has {span(labels(coordinate))}.")
    if coordinate.ndim < 2:
        return dataset.isel({dim: np.flatnonzero(found) for dim in coordinate.dims})
    # Each profile has its own depths, so that what is left of them is a list.
    places = zip(coordinate.dims, np.nonzero(found), strict=True)
    dataset = dataset.drop_indexes(coordinate.dims, errors="ignore")
    return dataset.isel({dim: xr.Variable(coordinate.dims[0], own) for dim, own in places})


def _clock(array: xr.DataArray) -> str | None:
    """The coordinate of the dates that the values hold for. A forecast also has that of its run."""

    def rank(own: xr.DataArray) -> tuple[bool, bool, bool]:
        return own.size > 1, own.attrs.get("standard_name") == "time", own.name == "time"

    timed = [own for own in array.coords.values() if is_time(own)]
    return str(max(timed, key=rank).name) if timed else None


def _matching(coordinate: xr.DataArray, value: str) -> Array:
    texts = texts_of(coordinate)
    if dates_of(coordinate) is not None:
        start = re.compile(re.escape(value.replace(" ", "T").removesuffix("Z")) + r"(?!\d)")
        return np.reshape([bool(start.match(text)) for text in texts.flat], texts.shape)
    if coordinate.dtype.kind in "iuf":
        with suppress(ValueError):
            return np.asarray(texts.astype(float) == float(value))
    return np.asarray(texts == value)


def span(texts: list[str]) -> str:
    """A few labels, or the first and the last of many."""
    texts = list(dict.fromkeys(texts))
    return (
        listing(texts) if len(texts) < 7 else f"{len(texts):,} from {texts[0]!r} to {texts[-1]!r}"
    )
