"""The values of options: numbers, dates and spans of time. Each function is an argparse type."""

import os
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

_SECONDS = {
    **dict.fromkeys(("w", "week"), 7 * 86400),
    **dict.fromkeys(("d", "day"), 86400),
    **dict.fromkeys(("h", "hour"), 3600),
    **dict.fromkeys(("min", "minute"), 60),
    **dict.fromkeys(("s", "second"), 1),
    "ms": 1e-3,
}


def step(text: str) -> float | timedelta:
    """A number, or a span such as 7d, 1.5h or 10min."""
    span = re.fullmatch(r"([\d.]+) ?([a-z]+?)(?:(?<=[a-z]{3})s)?", text.lower())
    if span and span[2] in _SECONDS:
        return timedelta(seconds=float(span[1]) * _SECONDS[span[2]])
    return float(text)


def limit(text: str) -> float | datetime:
    """A number, or an ISO date. One with a time zone is put in UTC, as the points' dates are."""
    if not re.match(r"\d{4}-\d\d-\d\d", text):
        return float(text)
    moment = datetime.fromisoformat(text)
    return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment


def file_and_layer(text: str) -> tuple[Path, str | None]:
    """From FILE or FILE:LAYER. Both may have colons of their own, as a drive and a time do."""
    parts = os.path.expanduser(text).split(":")
    for count in range(len(parts), 0, -1):
        if (file := ":".join(parts[:count])) and os.path.exists(file):
            return Path(file), ":".join(parts[count:]) or None
    return Path(":".join(parts)), None


def bound(text: str) -> float | None:
    """A number, or None for an open side."""
    return None if text.lower().lstrip("+-") in ("none", "inf") else float(text)


def stand_in(text: str) -> float | str:
    return text if text == "keep" else float(text)


def las_class(text: str) -> int | str:
    return text if text == "all" else int(text)
