"""Dates and durations as numbers of days, and back. Dates count from 1970 in UTC."""

from __future__ import annotations

import datetime
import re
import warnings
from typing import Any, Literal

import numpy as np

from skspline.support.arrays import Array
from skspline.support.deferred import pd

Kind = Literal["date", "duration"]
Kinds = tuple[Kind | None, ...]  # for each axis; None is a plain number

DAY = np.timedelta64(1, "D")
MICROSECONDS = 86_400e6  # in a day
# Days on either side of zero that nanoseconds can count.
NANOSECOND_RANGE = 106_000
_ISO_DATE = re.compile(r"\s*\d{4}-\d\d(-\d\d|\s*$)")


def kind_of_value(value: Any) -> Kind | None:
    if isinstance(value, datetime.date | np.datetime64) or type(value).__name__ == "Period":
        return "date"
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return "duration"
    return "date" if isinstance(value, str) and _ISO_DATE.match(value) else None


def kind_of_type(dtype: Any) -> Kind | None:
    """By name, which NumPy, pandas, polars and Arrow agree on."""
    name = str(getattr(getattr(dtype, "categories", None), "dtype", dtype)).lower()
    if name.startswith(("timedelta", "duration")):
        return "duration"
    return "date" if name.startswith(("date", "timestamp", "period")) else None


def is_untyped(dtype: Any) -> bool:
    """Whether only the values of a column tell what it holds."""
    return str(dtype).lower().startswith(("object", "str", "large_string", "categor", "<u", "utf8"))


def kind_of_column(column: pd.Series) -> Kind | None:
    if kind_of_type(column.dtype) or not is_untyped(column.dtype):
        return kind_of_type(column.dtype)
    return next(map(kind_of_value, column.dropna()), None)


def to_days(values: Any, kind: Kind, name: str) -> Array:
    """A column of dates or durations as days, with NaN for a missing one.

    The result is the same bit for bit in whichever unit and zone the times are kept.
    """
    column = pd.Series(values)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.dtype.categories.dtype)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    try:
        if kind == "duration":
            times = pd.to_timedelta(column).to_numpy(na_value=np.timedelta64("NaT"))
        else:
            dates = pd.DatetimeIndex(pd.to_datetime(column, utc=True, format="ISO8601"))
            times = dates.tz_localize(None).to_numpy() - np.datetime64(0, "D")
    except (TypeError, ValueError) as error:
        cause = str(error).splitlines()[0].partition(" You might")[0]
        raise ValueError(
            f"{name} must hold {kind}s throughout, and as text in ISO 8601 form: {cause}"
        ) from None
    whole = times.astype("m8[D]")
    return np.asarray(whole / DAY + (times - whole) / DAY)


def axis_in_days(values: Array, kind: Kind | None, name: str) -> Array:
    """The coordinates of a grid as numbers. They must be of the kind that the model has there."""
    found = kind_of_column(pd.Series(values))
    if found != kind or (kind is None and values.dtype.kind not in "iuf"):
        raise ValueError(f"{name} must hold {kind or 'number'}s; got {found or values.dtype}s.")
    return values.astype(float) if kind is None else to_days(values, kind, name)


def from_days(days: Any, kind: Kind) -> Array:
    """Days as datetime64 or timedelta64, to the microsecond."""
    whole = np.floor(days)
    ticks = (days - whole) * MICROSECONDS
    # Days resolve no finer than this, and a node that is meant to be on the hour must be on it.
    rounded = ticks.round(-3)
    noise = 4 * np.spacing(abs(np.asarray(days))) * MICROSECONDS
    ticks = np.where(abs(ticks - rounded) <= noise, rounded, ticks.round())
    counts = whole.astype(np.int64) * int(MICROSECONDS) + ticks.astype(np.int64)
    letter = "M" if kind == "date" else "m"
    times = counts.astype(f"{letter}8[us]")
    return times.astype(f"{letter}8[ns]") if abs(days).max() < NANOSECOND_RANGE else times


def span_of(days: float) -> pd.Timedelta:
    """A length of time, with all the digits that it can keep."""
    if days < NANOSECOND_RANGE:
        return pd.Timedelta(round(days * MICROSECONDS * 1000), "ns")
    return pd.Timedelta(np.timedelta64(round(days * MICROSECONDS), "us"))


def number_for(value: Any, axis: Kind | None, wanted: Kind | None, name: str) -> Any:
    """One entry of a parameter as a number. It must be a time just if its axis is."""
    if wanted == "duration" and isinstance(value, str | pd.offsets.BaseOffset):
        value = _parsed_span(value)
    if kind_of_value(value) != wanted:
        examples = {
            None: "a plain number",
            "date": "a date such as '2021-03-14'",
            "duration": "a time span of fixed length such as '7D' or '12h'",
        }
        along = f"{axis}s" if axis else "numbers"
        raise ValueError(f"{name} needs {examples[wanted]} for an axis of {along}; got {value!r}.")
    if isinstance(value, np.timedelta64) and np.datetime_data(value.dtype)[0] in ("Y", "M"):
        raise ValueError(f"{name} cannot be in months or years, whose lengths vary. Give days.")
    return value if wanted is None else float(to_days([value], wanted, name)[0])


def _parsed_span(value: Any) -> Any:
    """A Timedelta from "7D" or an offset; anything else as it is. A bare number has no unit."""
    if isinstance(value, pd.offsets.Day):
        return pd.Timedelta(days=value.n)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pandas frowns on "7d"
            return pd.Timedelta(value) if re.search("[A-Za-z:]", str(value)) else value
    except ValueError:
        return value
