"""Column and coordinate names: comparing them, and telling east from north."""

import re
import unicodedata
from collections.abc import Sequence

_LONGITUDE = {"lon", "long", "lng", "longitude", "longitud", "longitudes", "lons", "xlong"}
_LATITUDE = {"lat", "latitude", "latitud", "latitudes", "lats", "xlat"}
_EAST = _LONGITUDE | {"x", "e", "east", "easting", "eastings", "rechtswert", "ostwert"}
_NORTH = _LATITUDE | {"y", "n", "north", "northing", "northings", "hochwert", "nordwert"}
# These name an axis only among words of _PLACE, since "wind_east" and "x_velocity" are values.
_SHORT = {"x", "y", "e", "n", "east", "north", "long"}
_DEGREES = {"deg", "degree", "degrees", "dd", "dec", "decimal"}
_PLACE = _DEGREES | {
    *("coord", "coords", "coordinate", "location", "loc", "pos", "position", "point", "pt"),
    *("station", "site", "well", "collar", "centre", "center", "centroid", "grid", "map", "gps"),
    *("utm", "wgs", "nad", "etrs", "gda", "mga", "bng", "lv", "rd", "proj", "projected", "local"),
    *("m", "km", "ft", "feet", "metres", "meters", "metre", "meter", "in", "va"),
}
# "latitude_error" is about a coordinate, and is none.
_ABOUT = {
    *("err", "error", "std", "sd", "stdev", "sigma", "unc", "uncertainty", "accuracy", "precision"),
    *("qc", "flag", "offset", "delta", "diff", "residual", "velocity", "gradient", "bnds"),
    *("min", "minutes", "sec", "seconds", "hemisphere"),
}


def fold(name: str) -> str:
    """A name without the differences of case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def words_of(name: object) -> list[str]:
    """The words of "decimalLatitude", "Xlocation" or "UTM_X (m)", less what is in brackets."""
    text = re.sub(r"[(\[].*", "", unicodedata.normalize("NFKC", str(name)))
    text = fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text))
    text = re.sub(r"^([xy])(?=coord|loc|pos|utm)|(?<=utm)(?=[xyen]$)", r"\1 ", text)
    # The number of "wgs84" or "utm33n" belongs to that word, but "x1" is not "x".
    return re.findall(r"[^\W_]+", re.sub(r"(wgs|nad|etrs|gda|mga|lv|utm)_?\d+[ns]?", r"\1", text))


def _axis_word(name: object) -> str | None:
    """The word that makes a name that of an eastward or a northward coordinate."""
    words = words_of(name)
    if _ABOUT.intersection(words):
        return None
    found = [word for word in words if word in _EAST | _NORTH]
    if plain := [word for word in found if word not in _SHORT]:
        return plain[0] if len({word in _EAST for word in plain}) == 1 else None
    others = [word for word in words if word not in found]
    if len(found) != 1 or not _PLACE.issuperset(others):
        return None
    # On its own, "n" is more often a count.
    return found[0] if others or found[0] not in ("e", "n") else None


def direction(name: object) -> int | None:
    """0 for a name such as "x" or "station_longitude_deg", 1 for its northward twin, else None."""
    word = _axis_word(name)
    return None if word is None else int(word in _NORTH)


def is_degrees(name: object) -> bool:
    """Whether a name is that of a longitude or a latitude, as "lon" and "y_deg" are."""
    word = _axis_word(name)
    units = re.findall(r"[^\W_]+|°", fold(str(name)))
    return word in _LONGITUDE | _LATITUDE or bool(word and (_DEGREES | {"°"}).intersection(units))


def is_time(name: object) -> bool:
    """Whether a name is that of a time of day or a duration."""
    return bool(re.search("time|zeit|heure|hora|hour|utc|gmt|duration|elapsed", fold(str(name))))


def horizontal(names: Sequence[object]) -> tuple[int, int] | None:
    """The positions of the eastward and the northward name, if there is one of each."""
    directions = [direction(name) for name in names]
    if directions.count(0) == directions.count(1) == 1:
        return directions.index(0), directions.index(1)
    # Surveyors write E and N, which tell a direction only as a pair.
    letters = ["".join(words_of(name)) for name in names]
    if set(directions) == {None} and letters.count("e") == letters.count("n") == 1:
        return letters.index("e"), letters.index("n")
    return None


def in_degrees(names: Sequence[object]) -> bool:
    """Whether the names hold one longitude and one latitude."""
    pair = horizontal(names)
    return pair is not None and all(is_degrees(names[i]) for i in pair)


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
