"""Column and coordinate names: comparing them, and telling east from north."""

import re
import unicodedata
from collections.abc import Sequence

_EAST = {"x", "lon", "long", "lng", "longitude", "east", "easting"}
_NORTH = {"y", "lat", "latitude", "north", "northing"}


def fold(name: str) -> str:
    """A name without the differences of case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def direction(name: object) -> int | None:
    """0 for a name such as "x" or "Longitude (deg)", 1 for its northward twin, else None."""
    word = re.sub(r"(\s*[(\[].*|_(m|ft|deg|dd))$", "", fold(str(name)))
    return 0 if word in _EAST else 1 if word in _NORTH else None


def horizontal(names: Sequence[object]) -> tuple[int, int] | None:
    """The positions of the eastward and the northward name, if there is one of each."""
    directions = [direction(name) for name in names]
    if directions.count(0) == directions.count(1) == 1:
        return directions.index(0), directions.index(1)
    return None


def distinct(names: Sequence[str]) -> list[str]:
    """The names, with ``_2``, ``_3``, ... added to repeats."""
    result: list[str] = []
    for name in names:
        free, count = name, 1
        while free in result:
            count += 1
            free = f"{name}_{count}"
        result.append(free)
    return result
