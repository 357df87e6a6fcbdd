"""From the numbers that a file stores to the values and the dates that they stand for."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping

import numpy as np

from skspline.support.arrays import Array
from skspline.support.deferred import xr
from skspline.support.warn import warn

_MARKERS = ("_FillValue", "missing_value", "nodata", "nodatavals")
_LIMITS = ("valid_range", "valid_min", "valid_max")
_PACKING = ("scale_factor", "add_offset", "scales", "offsets", "_Unsigned")


def decoded(array: xr.DataArray) -> xr.DataArray:
    """With NaN for missing values and with packing undone, where a reader has left that to do."""
    attrs, stored = array.attrs, array.dtype
    if stored.kind not in "iuf" or not any(key in attrs for key in _MARKERS + _LIMITS + _PACKING):
        return array
    is_unsigned = str(attrs.get("_Unsigned")).lower()
    letter = {"true": "u", "false": "i"}.get(is_unsigned) if stored.kind != "f" else None
    meant = np.dtype(f"{letter}{stored.itemsize}") if letter else stored
    values = array.variable.astype(meant, copy=False)
    marks = [_as_stored(_numbers(attrs, key), stored, meant) for key in _MARKERS]
    for mark in np.unique(np.concatenate(marks)):
        values = values if np.isnan(mark) else values.where(values != mark)
    scale, offset = _packing(attrs)
    if (scale, offset) != (1, 0):
        # Attributes outlive arithmetic, which may have unpacked the values; the encoding does not.
        if stored.kind == "f" and "dtype" not in array.encoding:
            warn(
                f"The grid's attributes have a scale of {scale:g} and an offset of {offset:g}, "
                "which are applied. If its values are unpacked already, delete those attributes."
            )
        values = values.astype(float) * scale + offset
    if limits := _limits(array, meant):
        values = values.where((values >= limits[0]) & (values <= limits[1]))
    result = array.copy(deep=False, data=values.data)
    result.attrs = {k: v for k, v in attrs.items() if k not in _MARKERS + _LIMITS + _PACKING}
    return result


def _numbers(attrs: Mapping[Hashable, object], key: str) -> Array:
    """An attribute's numbers. Some writers give them as text."""
    given = np.ravel(np.asarray(attrs.get(key, ())))
    try:
        return given if given.dtype.kind in "iuf" else given.astype(float)
    except (TypeError, ValueError):
        return np.empty(0)


def _as_stored(numbers: Array, stored: np.dtype[np.generic], meant: np.dtype[np.generic]) -> Array:
    """Numbers as they compare with the data: in their precision, and without a false sign."""
    with np.errstate(over="ignore", invalid="ignore"):
        return (numbers.astype(meant) if stored != meant or meant.kind == "f" else numbers) * 1.0


def _packing(attrs: Mapping[Hashable, object]) -> tuple[float, float]:
    scales = np.unique([*_numbers(attrs, "scale_factor"), *_numbers(attrs, "scales")] or [1])
    offsets = np.unique([*_numbers(attrs, "add_offset"), *_numbers(attrs, "offsets")] or [0])
    if len(scales) > 1 or len(offsets) > 1:
        raise ValueError(
            "The grid's bands have different scales. Open it with mask_and_scale=True."
        )
    return float(scales[0]), float(offsets[0])


def _limits(array: xr.DataArray, meant: np.dtype[np.generic]) -> tuple[float, float] | None:
    """The least and the greatest valid value, unpacked."""
    attrs, encoding = array.attrs, array.encoding
    # Arithmetic drops the encoding but may keep the attributes, whose range then no longer holds.
    if "dtype" not in encoding or not any(key in attrs for key in _LIMITS):
        return None
    stored, both = np.dtype(encoding["dtype"]), _numbers(attrs, "valid_range")
    if str(encoding.get("_Unsigned")).lower() == "true":
        meant = np.dtype(f"u{stored.itemsize}")
    elif stored != array.dtype:
        meant = stored
    scale, offset = _packing({**encoding, **attrs})
    ends, slack = [-np.inf, np.inf], 0.0
    for end, key in enumerate(("valid_min", "valid_max")):
        given = both[end : end + 1] if len(both) == 2 else _numbers(attrs, key)
        if not len(given):
            continue
        if stored.kind != "f" and given.dtype.kind == "f":  # written in the unpacked unit
            ends[end] = float(given[0])
        else:
            ends[end if scale > 0 else 1 - end] = (
                _as_stored(given, stored, meant)[0] * scale + offset
            )
        slack = abs(scale) / 2 * (stored.kind != "f")
    return (ends[0] - slack, ends[1] + slack) if ends[0] < ends[1] else None


def is_time(array: xr.DataArray) -> bool:
    """Whether a variable holds dates, or counts from one."""
    if array.dtype.kind == "O":
        return bool(array.size) and hasattr(array.values.flat[0], "calendar")
    return array.dtype.kind == "M" or " since " in str(array.attrs.get("units"))


def dates_of(array: xr.DataArray) -> Array | None:
    """As datetime64, or as cftime's dates in other calendars. None if it holds no dates."""
    if not is_time(array):
        return None
    if array.dtype.kind in "MO":
        return array.values
    try:
        with warnings.catch_warnings(action="ignore"):  # of falling back on cftime
            return (
                xr.coders.CFDatetimeCoder()
                .decode(decoded(array).variable.to_base_variable())
                .values
            )
    except (OverflowError, ValueError):  # such as "months since", which have no fixed length
        return None


def as_text(dates: Array) -> Array:
    """In ISO 8601 to the second, in whichever calendar."""
    if dates.dtype.kind == "M":  # fractions of a day fall a hair short of the hour
        return np.asarray((dates + np.timedelta64(500, "ms")).astype("datetime64[s]").astype(str))
    return np.reshape([date.isoformat()[:19] for date in dates.flat], dates.shape)


def slice_attrs(array: xr.DataArray) -> dict[str, str]:
    """The date and the level that a slice was taken at, from its coordinates of one value."""
    attrs, levels = {}, []
    for name, own in array.coords.items():
        if own.ndim or name in ("spatial_ref", "band") or "grid_mapping_name" in own.attrs:
            continue
        if (dates := dates_of(own)) is not None:
            if "time" not in attrs or name in ("time", "valid_time"):
                attrs["time"] = str(as_text(dates).item()).removesuffix("T00:00:00")
        elif own.dtype.kind in "iufU" and "crs_wkt" not in own.attrs:
            levels.append(f"{name}={own.values.flat[0]}")
    return attrs | ({"selection": ",".join(levels)} if levels else {})
