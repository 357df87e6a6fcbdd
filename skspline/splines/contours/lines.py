"""What all contour tracers share: checking a request, and joining, clipping and cutting lines."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from skspline.support.arrays import Array, find_keys, ranges
from skspline.support.compile import kernel
from skspline.support.deferred import shapely
from skspline.support.limits import require_memory

# Tolerances in cells: one that no drawing shows, and one that rounding still allows.
DEFAULT_TOLERANCE = 1 / 200
LEAST_TOLERANCE = 1e-9

# Given the arc, the start and the end of each chord: the positions of those chords that are to be
# halved, and for each of them a point of its arc about halfway along.
Halve = Callable[[Array, Array, Array], tuple[Array, Array]]


class Arcs(NamedTuple):
    """Polylines, each within one piece of a lattice, in its steps from its origin."""

    keys: Array  # (n, 2): names of the first and last point, shared with the neighbouring arcs
    counts: Array  # (n,): points of each arc, without its last
    points: Array
    ends: Array  # (n, 2): the last points


def check_levels(levels: ArrayLike) -> Array:
    """One level or several, as a one-dimensional array."""
    heights = np.asarray(levels, dtype=float)
    if heights.ndim > 1 or not np.isfinite(heights).all():
        raise ValueError(f"levels must be a finite number or a sequence of them; got {levels!r}.")
    return heights.reshape(-1)


def check_tolerance(tolerance: float | None, cell: float) -> float:
    """The tolerance in cells."""
    within = DEFAULT_TOLERANCE if tolerance is None else tolerance / cell
    if not within >= LEAST_TOLERANCE:
        raise ValueError(
            f"tolerance must be at least {LEAST_TOLERANCE * cell:.1e}; got {tolerance!r}."
        )
    return within


def require_room(n_points: float) -> None:
    require_memory(100.0 * n_points, "These contours", "Use a larger tolerance or fewer levels.")


def leftwards(starts: Array, ends: Array) -> Array:
    """The chords, as vectors turned a quarter turn to the left."""
    return (ends - starts) @ np.array([(0, 1), (-1, 0)])


def flatten(starts: Array, ends: Array, halve: Halve, most_halvings: int) -> tuple[Array, Array]:
    """Follow arcs by chords, halving these until ``halve`` picks none.

    Returns the arc and the first point of every chord, in order.
    """
    # A chord's place runs from 0 to 1 along its arc, and serves only to sort the points.
    arcs, places = np.arange(len(starts)), np.zeros(len(starts))
    found = [(arcs, places, starts)]
    for depth in range(1, most_halvings + 1):
        split, halfway = halve(arcs, starts, ends)
        if not len(split):
            break
        arcs, places = arcs[split], places[split]
        later_places = places + 0.5**depth
        found.append((arcs, later_places, halfway))
        arcs, places = np.tile(arcs, 2), np.concatenate([places, later_places])
        starts, ends = np.vstack([starts[split], halfway]), np.vstack([halfway, ends[split]])
    arcs, places, points = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort((places, arcs))
    return arcs[order], points[order]


def join(parts: list[Arcs]) -> list[Array]:
    """The lines that arcs form, end to start."""
    if not parts:
        return []
    keys, counts, points, ends = map(np.concatenate, zip(*parts, strict=True))
    by_start = np.argsort(keys[:, 0])
    places, goes_on = find_keys(keys[by_start, 0], keys[:, 1])
    successors = np.where(goes_on, by_start[places], -1)
    # Open lines must be walked from their heads; a loop may be entered anywhere.
    heads_first = np.argsort(np.isin(np.arange(len(keys)), successors), kind="stable")
    order, is_last = _walk(successors, heads_first)
    stops = np.cumsum(counts[order])
    ordered = points[ranges((counts.cumsum() - counts)[order], counts[order])]
    lines = []
    for line, last in zip(np.split(ordered, stops[is_last][:-1]), order[is_last], strict=True):
        line = np.vstack([line, line[0] if successors[last] >= 0 else ends[last]])
        # A contour through a vertex crosses all of the edges that meet there.
        moves = np.flatnonzero(abs(np.diff(line, axis=0)).max(axis=1) > LEAST_TOLERANCE / 10)
        if len(moves):
            lines.append(line[[0, *moves[1:], -1]])
    return lines


@kernel
def _walk(successors: Array, entries: Array) -> tuple[Array, Array]:
    """The arcs line by line, and which of them ends its line."""
    order = np.empty(len(entries), np.int64)
    is_last, seen = np.zeros(len(entries), np.bool_), np.zeros(len(entries), np.bool_)
    count = 0
    for arc in entries:
        while arc >= 0 and not seen[arc]:
            seen[arc], order[count] = True, arc
            arc = successors[arc]
            count += 1
        is_last[count - 1] = True
    return order, is_last


def clip(lines: list[Array], contains: Callable[[Array], Array]) -> list[Array]:
    """The parts of lines within a set, cut by bisection where a segment leaves it."""
    if not lines:
        return []
    points = np.vstack(lines)
    stops = np.cumsum([len(line) for line in lines])
    inside = contains(points)
    crossings = np.setdiff1d(np.flatnonzero(inside[1:] != inside[:-1]) + 1, stops)
    if len(crossings):
        leaving = inside[crossings - 1]
        inner, outer = points[crossings - leaving], points[crossings - ~leaving]
        for _ in range(40):  # to 1e-12 of the segment's length
            middle = (inner + outer) / 2
            kept = contains(middle)[:, None]
            inner, outer = np.where(kept, middle, inner), np.where(kept, outer, middle)
        points, inside = np.insert(points, crossings, inner, 0), np.insert(inside, crossings, True)
        stops += np.searchsorted(crossings, stops)
    return runs(points, stops, inside)


def runs(points: Array, stops: Array, keep: Array) -> list[Array]:
    """The stretches of kept points, in lines that are strung together and end at ``stops``."""
    found = []
    for line, kept in zip(np.split(points, stops[:-1]), np.split(keep, stops[:-1]), strict=True):
        own = np.split(line, np.flatnonzero(kept[1:] != kept[:-1]) + 1)[int(not kept[0]) :: 2]
        if len(own) > 1 and kept[0] and (line[0] == line[-1]).all():
            own = [np.vstack([own[-1], own[0][1:]]), *own[1:-1]]
        found += [run for run in own if len(run) > 1]
    return found


def cut(lines: list[Array], barriers: "shapely.Geometry") -> list[Array]:
    """The lines, broken wherever they meet a shapely geometry of lines, such as faults."""
    if not lines:
        return []
    points, stops = np.vstack(lines), np.cumsum([len(line) for line in lines])
    starts = np.setdiff1d(np.arange(len(points)), stops - 1)
    segments = shapely.linestrings(np.stack([points[starts], points[starts + 1]], axis=1))
    met = np.sort(shapely.STRtree(segments).query(barriers, predicate="intersects"))
    places, inserted = [], []
    for start, segment in zip(starts[met], segments[met], strict=True):
        meetings = shapely.get_coordinates(shapely.intersection(segment, barriers))
        for meeting in sorted(meetings, key=lambda point: abs(point - points[start]).sum()):
            # The end of one line, a gap, and the start of the next.
            inserted += [meeting, (np.nan, np.nan), meeting]
            places += [start + 1] * 3
    if places:
        points = np.insert(points, places, inserted, axis=0)
        stops += np.searchsorted(places, stops)
    pieces = runs(points, stops, ~np.isnan(points[:, 0]))
    return [piece for piece in pieces if np.ptp(piece, axis=0).any()]
