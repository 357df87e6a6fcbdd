"""What values and axes say of themselves: their units, their names and their time."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

Attrs = dict[str, str]

# "time" and "selection" say which slice of a variable the values are.
_KEPT = ("units", "standard_name", "long_name", "positive", "time", "selection")
_METRES = {
    **dict.fromkeys(("m", "metre", "meter"), 1.0),
    **dict.fromkeys(("km", "kilometre", "kilometer"), 1e3),
    **dict.fromkeys(("dm", "decimetre", "decimeter"), 0.1),
    **dict.fromkeys(("cm", "centimetre", "centimeter"), 0.01),
    **dict.fromkeys(("mm", "millimetre", "millimeter"), 1e-3),
    **dict.fromkeys(("ft", "foot", "feet", "internationalfoot", "internationalfeet"), 0.3048),
    **dict.fromkeys(("ussurveyfoot", "ussurveyfeet", "usft", "ftus", "footus"), 1200 / 3937),
    **dict.fromkeys(("mi", "mile"), 1609.344),
    **dict.fromkeys(("nmi", "nauticalmile"), 1852.0),
    "fathom": 1.8288,
}


class Attributes(NamedTuple):
    """Those of each coordinate and of each output of a model; empty where none are known."""

    axes: Sequence[Attrs] = ()
    outputs: Sequence[Attrs] = ()

    def axis(self, number: int) -> Attrs:
        return self.axes[number] if self.axes else {}

    def output(self, number: int) -> Attrs:
        return self.outputs[number] if self.outputs else {}


UNSTATED = Attributes()


def kept(attrs: Mapping[Hashable, object] | Mapping[str, object]) -> Attrs:
    """The attributes that still hold for a surface that was fitted to the values."""
    found = {key: attrs.get(key) for key in _KEPT}
    return {key: text for key, text in found.items() if isinstance(text, str) and text.strip()}


def metres_in(unit: object) -> float | None:
    """The length of a unit such as "km", "US survey feet" or "100 m"; None if it is no length."""
    parts = re.fullmatch(r"\s*(\d+\.?\d*(?:e[-+]?\d+)?)?([a-z _-]+)", str(unit).lower())
    if parts is None:
        return None
    word = re.sub("[ _-]", "", parts[2])
    metres = _METRES.get(word) or (_METRES.get(word[:-1]) if re.search("....s$", word) else None)
    return metres and metres * float(parts[1] or 1)


def per(unit: str, divisors: Sequence[tuple[str, int]]) -> str:
    """A unit over powers of others, as UDUNITS reads it: "K m-2"."""
    powers: dict[str, int] = {unit: 1}
    for divisor, power in divisors:
        powers[divisor] = powers.get(divisor, 0) - power
    terms = [
        own if power == 1 else f"{own}{power}" if own.isidentifier() else f"({own}){power}"
        for own, power in powers.items()
        if power and own != "1"
    ]
    return " ".join(terms) or "1"
