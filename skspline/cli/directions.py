"""Values that are directions, whose mean of 359° and 1° would come out as south."""

import re

import numpy as np

from skspline.support.arrays import Array
from skspline.support.names import words_of
from skspline.support.warn import warn

# All pairs of so many points are compared.
COMPARED_POINTS, NEIGHBOURS = 600, 4
# Directions stay in their range, but for codes such as 990 for a variable wind.
IN_RANGE = 0.9
# Where no name tells, values must come within this share of a turn of both ends of their range,
# and so many neighbours must leap from one end to the other.
NEAR_END, FEWEST_LEAPS = 0.03, 6
_NAME = re.compile(
    r"\w*(direction|richtung)|direccion|(wind|wave|curr?|dip|w)?dir|azimuth?|azi?|bearing|heading|"
    "hdg|aspect|strike|course|cog|yaw|phase|angle|orientation|wd|wdr|mwd|drct|dd"
)
_RANGES = [(0, 2 * np.pi), (-np.pi, np.pi), (0, 360), (-180, 180)]


def check_direction(name: str, coordinates: Array, values: Array) -> None:
    """Warn if the values of a sample wrap round, from one end of a turn to the other."""
    words = words_of(name)
    is_named = any(map(_NAME.fullmatch, words)) and "ratio" not in words
    known = np.flatnonzero(np.isfinite(values))
    if len(known) <= NEIGHBOURS:
        return
    extremes = known[[values[known].argmin(), values[known].argmax()]]  # only a few may wrap
    known = np.union1d(known[:: len(known) // COMPARED_POINTS + 1], extremes)
    for low, high in _RANGES + [(0, 180)] * ("strike" in words):  # a strike points both ways
        turns = (values[known] - low) / (high - low)
        inside = np.abs(turns - 0.5) <= 0.501  # 6.2832 is a rounded turn
        if inside.mean() < (IN_RANGE if is_named else 1):
            continue
        if _wraps(coordinates[:, known[inside]], turns[inside], is_named):
            warn(
                f"{name!r} seems to hold directions that wrap round from {high:.3g} to {low:.3g}. "
                "They were fitted as plain numbers, so the map points the opposite way where the "
                f"two meet. Give --period {high - low:.7g}, which fits their two components."
            )
            return


def _wraps(coordinates: Array, turns: Array, is_named: bool) -> bool:
    if np.ptp(turns) < (0.7 if is_named else 1 - 2 * NEAR_END):
        return False
    scaled = (own / (np.ptp(own) or 1) for own in coordinates)
    distances = np.sum([np.square(own[:, None] - own) for own in scaled], axis=0)
    count = min(NEIGHBOURS, len(turns) - 1)
    others = turns[np.argpartition(distances, count, axis=1)[:, : count + 1]]
    steps = np.abs(others - turns[:, None])
    leaps = steps > 0.7
    if is_named:
        return bool(leaps.any())
    # Rough ground has more steps of middle size than leaps, and a cliff has one height at its foot.
    ends = (np.minimum(others, turns[:, None])[leaps], np.maximum(others, turns[:, None])[leaps])
    return bool(
        leaps.sum() >= max(FEWEST_LEAPS, 2 * np.sum((steps > 0.25) & ~leaps))
        and all(len(np.unique(end)) > 2 for end in ends)
        and np.median(1 - steps[leaps]) < 2 * NEAR_END + 3 * np.median(steps[~leaps])
    )
