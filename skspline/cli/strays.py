"""Rows that lie far from all the rest, as those without a fix or with a lost sign do."""

import argparse
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skspline.cli.job import Job
from skspline.coordinates.crs import can_be_degrees
from skspline.io.readers.las import LasSource
from skspline.io.readers.stand_ins import StandIns
from skspline.support.arrays import Array
from skspline.support.pile import Piece, Pile
from skspline.support.warn import warn

JUDGED_ROWS = 10_000
FEWEST_PLACES = 6
# At least this share of the places is the survey itself.
BODY = 0.8
# Or this share, if the rest is its mirror image: a whole batch of rows may have lost their sign.
MAJORITY = 0.5
# In radii of the survey, from its centre. A place that a common slip explains need not be as far as
# one that may be an island: 0, 0 lies two radii from the middle of Europe.
FAR_IF_EXPLAINED, FAR = 1.8, 6
# Beyond this even an area is a mistake, such as degrees among metres: the survey would be a dot.
OFF_THE_MAP = 500
# So many places together, or this share of all, are an area of their own.
PLACES_IN_AREA, SHARE_IN_AREA = 5, 5e-5
# More lonely places than so many, or than this share, are a sparse survey around a dense one.
MOST_LONELY, SHARE_LONELY = 5, 2e-3
LISTED_ROWS = 5
_SIGN = "have the wrong sign"


@dataclass(frozen=True)
class Body:
    """Where most of a survey lies. Places are complex numbers, east + i north."""

    centre: complex
    wraps: bool  # whether east may be a longitude
    radius: float = 0.0
    low: complex = 0j  # the corners of its box
    high: complex = 0j

    @classmethod
    def of(cls, places: Array, wraps: bool) -> Self | None:
        """From a sample. A gap parts it from any strays, but not from other areas with data."""
        places = np.unique(places)
        if len(places) < FEWEST_PLACES:
            return None
        heading = np.angle(np.exp(1j * np.radians(places.real)).sum(), deg=True) if wraps else 0
        east = np.median(cls(complex(heading), wraps).unwrapped(places).real)
        east += 360 * np.rint((np.median(places.real) - east) / 360) if wraps else 0
        body = cls(complex(east, np.median(places.imag)), wraps)
        places = places[np.argsort(body.distance(places))]
        distances = body.distance(places)
        gaps = np.flatnonzero(distances[1:] > FAR_IF_EXPLAINED * distances[:-1]) + 1
        for gap in gaps[(gaps > MAJORITY * len(places)) & (gaps >= FEWEST_PLACES)]:
            if (most := body._around(places[:gap])).slips(places[gap:])[_SIGN].mean() >= BODY:
                return most
        near, far = np.split(
            places, [min(gaps[gaps >= int(BODY * len(places))], default=len(places))]
        )
        is_stray = body._around(near).strays_among(far, len(places))
        return body._around(np.append(near, far[~is_stray]))

    def _around(self, places: Array) -> Self:
        east, north = self.unwrapped(places).real, places.imag
        low, high = complex(east.min(), north.min()), complex(east.max(), north.max())
        return replace(self, radius=self.distance(places).max(), low=low, high=high)

    def unwrapped(self, places: Array) -> Array:
        """With longitudes on the centre's side of the date line."""
        turns = np.rint((places.real - self.centre.real) / 360)
        return places - 360 * turns * (np.abs(turns) == 1) if self.wraps else places

    def distance(self, places: Array) -> Array:
        offsets = self.unwrapped(places) - self.centre
        scale = np.cos(np.radians(self.centre.imag)) if self.wraps else 1
        return np.maximum(np.abs(offsets.real * scale), np.abs(offsets.imag))

    def is_far(self, places: Array) -> Array:
        return self.distance(places) > FAR_IF_EXPLAINED * self.radius

    def may_have_far(self, ranges: Array) -> bool:
        """From the least and the greatest east and north of some rows, shape (2, 2)."""
        corners = ranges[:, 0] + 1j * ranges[:, 1]
        is_cut = np.ptp((self.unwrapped(corners) - corners).real) > 180
        return bool(self.is_far(np.append(corners, self.centre + 180 * is_cut)).any())

    def slips(self, places: Array) -> dict[str, Array]:
        """For each common slip, which places it explains."""
        mirrored = (places.conj(), -places.conj(), -places)
        return {
            "have no position": (places.real == 0) | (places.imag == 0),
            _SIGN: np.any([self._holds(own) for own in mirrored], axis=0),
            "have their coordinates swapped": self._holds(1j * places.conj()),
        }

    def _holds(self, places: Array) -> Array:
        # With a margin, as the box was drawn without these places.
        offsets, half = (
            self.unwrapped(places) - (self.low + self.high) / 2,
            0.6 * (self.high - self.low),
        )
        return (np.abs(offsets.real) <= half.real) & (np.abs(offsets.imag) <= half.imag)

    def strays_among(self, far: Array, n_places: int) -> Array:
        """Which of these distinct far places are mistakes, and no islands or other areas."""
        distances, flat = self.distance(far), self.unwrapped(far)
        is_explained = np.any(list(self.slips(far).values()), axis=0)
        is_slip, is_lonely, is_judged = np.zeros((3, len(far)), bool)
        while not is_judged.all():
            seed = is_judged.argmin()
            group = np.abs(flat - flat[seed]) <= abs(flat[seed] - self.centre) / 3
            is_slip[group] = is_explained[group] & (is_explained[group].mean() >= BODY)
            is_lonely[group & ~is_judged] = group.sum() < max(
                PLACES_IN_AREA, SHARE_IN_AREA * n_places
            )
            is_judged |= group
        are_few = (is_lonely & ~is_slip).sum() <= max(MOST_LONELY, SHARE_LONELY * n_places)
        limits = np.where(is_lonely & are_few, FAR, OFF_THE_MAP)
        return is_slip | (distances > limits * self.radius)


def check_strays(
    args: argparse.Namespace, job: Job, pile: Pile, sample: Array, *, is_whole: bool
) -> bool:
    """Warn of stray rows, and take them out of the pile if they lie outside ``--region``.

    The pile holds all rows if ``is_whole``, and else a glimpse. Return whether it has changed.
    """
    position = job.position()
    if position is None or args.domain not in (None, "hull", "data"):  # polygons leave them out
        return False
    axes = list(position)

    def places_of(values: Array) -> Array:
        return values[axes[0]] + 1j * values[axes[1]]

    sample = sample[:, :: sample.shape[1] // JUDGED_ROWS + 1]
    middle = np.quantile(sample[axes], [1 - BODY, BODY], axis=1).ravel().tolist()
    body = Body.of(places_of(sample), job.on_globe or (job.crs is None and can_be_degrees(middle)))
    if body is None:
        return False

    # The sample may lack a few among millions, but the range of their piece shows them.
    def concerns(piece: Piece) -> bool:
        return bool(piece.size) and body.may_have_far(piece.ranges[:, axes])

    rows, values = pile.find(lambda values: body.is_far(places_of(values)), concerns)
    far, which = np.unique(places_of(values), return_inverse=True)
    is_stray = body.strays_among(far, len(pile))[which]
    if not is_stray.any():
        return False
    strays = places_of(values)[is_stray]
    report = _report(job, body, strays, rows[is_stray] if is_whole else None)
    are_outside = args.region and not _in_region(body, strays, args.region, axes).any()
    if are_outside and is_whole:
        pile.select(lambda values: ~np.isin(places_of(values), strays), concerns)
        warn(f"{report} What lies that far outside --region was left out of the fit.")
        return True
    flags = [_region_flag(body, job, axes)] if is_whole else ["--domain with a file of polygons"]
    flags += ["--nodata 0"] * _nodata_cures(job, sample, values[:, is_stray])
    remedy = f"Mend them, or leave them out with {' or '.join(flags)}."
    if are_outside:  # the fit would span them all, at the region's resolution
        raise ValueError(f"{report} {remedy}")
    warn(f"{report} They stretch the map. {remedy}")
    return False


def _report(job: Job, body: Body, strays: Array, rows: Array | None) -> str:
    survey, count, source = job.survey, len(strays), job.survey.sources[0]
    places = [f"{place.real:.10g}, {place.imag:.10g}" for place in strays[: 20 * LISTED_ROWS]]
    where = f"at {_some([f'({place})' for place in dict.fromkeys(places)])}"
    # Only in one table does a row's number lead to it.
    has_rows = not (isinstance(source, LasSource) or getattr(source, "has_lines", False))
    if rows is not None and len(survey.sources) == 1 and has_rows and not survey.filters:
        numbers = _some([str(row + 1) for row in rows[: LISTED_ROWS + 1]])
        where = f"data row{'s' * (count > 1)} {numbers}, {where}"
    slips = body.slips(strays)
    causes = [cause for cause, explains in slips.items() if explains.any()]
    subject = (
        f"{count:,} rows of {survey.label} lie" if count > 1 else f"1 row of {survey.label} lies"
    )
    guess = f" Such rows may {' or '.join(causes)}." if causes else ""
    return f"{'At least ' * (rows is None)}{subject} far from all the rest: {where}.{guess}"


def _some(items: list[str]) -> str:
    return ", ".join(items[:LISTED_ROWS]) + " and more" * (len(items) > LISTED_ROWS)


def _in_region(body: Body, places: Array, region: list[float], axes: list[int]) -> Array:
    (west, east), (south, north) = (region[2 * axis : 2 * axis + 2] for axis in axes)
    beyond_west = (places.real - west) % 360 if body.wraps else places.real - west
    within = (beyond_west >= 0) & (beyond_west <= east - west)
    return within & (places.imag >= south) & (places.imag <= north)


def _region_flag(body: Body, job: Job, axes: list[int]) -> str:
    """``--region``, with round limits that hold the survey."""
    size = body.high - body.low
    if len(job.coordinates) != 2:
        return "--region"
    step = 10 ** np.floor(np.log10(max(size.real, size.imag) / 20))
    ends = np.array([[body.low.real, body.high.real], [body.low.imag, body.high.imag]]) / step
    limits = step * np.column_stack([np.floor(ends[:, 0]), np.ceil(ends[:, 1])])
    return "--region " + "/".join(f"{limit + 0:.12g}" for limit in limits[np.argsort(axes)].flat)


def _nodata_cures(job: Job, sample: Array, strays: Array) -> bool:
    """Whether ``--nodata 0`` would drop all these rows, and no others of the sample."""
    trial, before = Pile(len(sample)), np.hstack([strays, sample])
    trial.append(before.copy())
    for column in range(len(sample)):
        StandIns((0.0,), False).blank(trial, column, column < len(job.coordinates))
    is_dropped = (np.isnan(trial.joined()) & ~np.isnan(before)).any(axis=0)
    is_stray = np.isin(before[0] + 1j * before[1], strays[0] + 1j * strays[1])
    return bool((is_dropped == is_stray).all())
