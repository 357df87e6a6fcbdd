"""Naming and choosing the dates and the levels of a netCDF variable."""

import re
from collections.abc import Hashable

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


def ruler(data: xr.DataArray | xr.Dataset, dim: Hashable) -> Hashable:
    """The coordinate that tells the steps of a dimension apart; without any, the dimension."""
    along = [name for name, own in data.coords.items() if own.dims == (dim,)]
    return dim if dim in along else next(iter(along), dim)


def labels(array: xr.DataArray) -> list[str]:
    """The values of a coordinate as they are chosen: "2020-01-02" or "depth=50"."""
    texts = _texts(array).ravel().tolist()
    if dates_of(array) is None:
        return [f"{array.name}={text}" for text in texts]
    is_daily = all(text.endswith("T00:00:00") for text in texts)
    return [text.removesuffix("T00:00:00" * is_daily) for text in texts]


def _texts(array: xr.DataArray) -> Array:
    if (dates := dates_of(array)) is not None:
        return as_text(dates)
    if array.dtype.kind in "iuf":
        # 7 digits, so that 0.1 is found among float32.
        values = decoded(array).values
        return np.char.mod("%.7g" if array.dtype == np.float32 else "%.15g", values)
    return np.char.strip(array.values.astype(str))


def chosen(dataset: xr.Dataset, variable: Hashable, choice: str, file: str) -> xr.Dataset:
    """The part of a dataset at a date, which may be cut short, or at a NAME=VALUE."""
    array = dataset[variable]
    name, _, value = (part.strip() for part in choice.rpartition("="))
    known = [str(own) for own in (*array.dims, *array.coords) if array[own].ndim < 2]
    if not name:
        timed = [own for own in known if is_time(array[own])]
        # A forecast also has the date of its run.
        timed.sort(
            key=lambda own: (
                array[own].size == 1,
                "time" not in (own, array[own].attrs.get("standard_name")),
            )
        )
        if not timed:
            raise ValueError(f"{variable!r} of {file} has no axis of dates to find {choice!r} in.")
        name = timed[0]
    if name not in known:
        raise ValueError(
            f"{variable!r} of {file} has no coordinate {name!r} to choose by. It has "
            f"{listing(list(dict.fromkeys(known)))}."
        )
    coordinate = array[name]
    texts = _texts(coordinate)
    if dates_of(coordinate) is not None:
        start = re.escape(value.replace(" ", "T").removesuffix("Z"))
        found = np.array([bool(re.match(rf"{start}(?!\d)", text)) for text in texts.flat], bool)
    elif coordinate.dtype.kind in "iuf" and re.fullmatch(r"[-+]?\.?\d+\.?\d*(e[-+]?\d+)?", value):
        found = np.isclose(texts.astype(float), float(value), rtol=1e-9, atol=0)
    else:
        found = texts == value
    if not found.any():
        raise ValueError(f"{file} has no {name} {value!r}. It has {span(labels(coordinate))}.")
    return dataset.isel({dim: np.flatnonzero(found) for dim in coordinate.dims})


def span(texts: list[str]) -> str:
    """A few labels, or the first and the last of many."""
    texts = list(dict.fromkeys(texts))
    return (
        listing(texts) if len(texts) < 7 else f"{len(texts):,} from {texts[0]!r} to {texts[-1]!r}"
    )
