"""Contours of any spline: found on a lattice of probes, then followed to a tolerance.

Only values are read, and every search is bracketed, so creases and jumps do no harm.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from skspline.splines.base import Spline
from skspline.splines.contours import lines
from skspline.splines.contours.lines import Arcs
from skspline.splines.search_limits import BLOCK_CELLS, check_output, probe_lattice
from skspline.splines.triangulated.lattice import Lattice
from skspline.support.arrays import Array, ranges
from skspline.support.threads import thread_map

# As a share of the heights: ground this close to a level counts as just above it.
ROUNDING = 1e-13
# A root is closed in on to this share of its bracket, in at most so many steps.
PRECISION, ROOT_STEPS = 1e-11, 80
# Beside a jump, halving a chord need never bring it within the tolerance.
MOST_HALVINGS = 23
# Anticlockwise around a square of probes; edge k runs from corner k to the next.
CORNERS = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])

# The height at points that are given in probe steps.
Height = Callable[[Array], Array]


def trace(
    spline: Spline,
    levels: ArrayLike,
    tolerance: float | None,
    region: ArrayLike | None,
    output: int,
    n_jobs: int | None = 1,
) -> list[list[Array]]:
    """For each level, its lines within a region. They end where the spline jumps."""
    heights = lines.check_levels(levels)
    check_output(output, spline.n_outputs)
    cell = spline.spacing.max()
    in_cells = lines.check_tolerance(tolerance, cell)
    probes = probe_lattice(spline, region, "Tracing contours")
    if probes is None or not heights.size:
        return [[] for _ in heights]
    # Along the axis where a step is longest, both in cells and in the units of the coordinates.
    within = in_cells / max(probes.spacing.max() / cell, (probes.spacing / spline.spacing).max())
    distinct, places = np.unique(heights, return_inverse=True)
    coarse = [np.linspace(low, high, 17) for low, high in probes.bounds]  # for the size of heights
    overview = _select(spline.on_grid(coarse), spline, output)
    scale = max(abs(overview[np.isfinite(overview)]).max(initial=0), abs(distinct).min())
    lowered = distinct - ROUNDING * np.maximum(scale, abs(distinct))

    search = partial(_block_arcs, spline, output, probes, lowered, within, [])
    blocks = thread_map(search, probes.blocks(BLOCK_CELLS), n_jobs)
    found = []
    for number, level in enumerate(distinct):
        joined = lines.join([arcs[number] for arcs in blocks if number in arcs])
        placed = [probes.position(line) for line in joined]
        found.append(_without_jumps(placed, spline, output, level, scale))
    return [found[place] for place in places]


def _select(values: Array, spline: Spline, output: int) -> Array:
    return values[..., output] if spline.value_shape else values


def _block_arcs(
    spline: Spline,
    output: int,
    probes: Lattice,
    levels: Array,
    tolerance: float,
    n_chords: list[int],
    block: Lattice,
) -> dict[int, Arcs]:
    """The arcs of each of the ascending levels that crosses a block of probes.

    All blocks add to ``n_chords``, which bounds their memory together.
    """
    piece = spline.restrict(block.position(block.first - 2), block.position(block.stop + 2))

    def height(points: Array) -> Array:
        return _select(piece(probes.position(points)), piece, output)

    axes = [probes.position(np.arange(block.first[a], block.stop[a] + 1), a) for a in range(2)]
    places, values, numbers = _crossed(_select(piece.on_grid(axes), piece, output), levels)
    if not len(places):
        return {}
    n_chords.append(len(numbers))
    lines.require_room(sum(n_chords) * (1 + tolerance**-0.5))
    corners = block.first + places[:, None] + CORNERS
    rows, falls, rises = _chords(height, corners, values, levels[numbers])
    numbers, level = numbers[rows], levels[numbers[rows]]
    # Each edge runs from its high end to its low one, in both of the squares that share it.
    edges = [(falls, (falls + 1) % 4), ((rises + 1) % 4, rises)]
    keys, ends = [], []
    for high, low in edges:
        above, below = corners[rows, high], corners[rows, low]
        keys.append((above + below) @ (2 * probes.cells[1] + 1, 1))
        excess = values[rows, high] - level, values[rows, low] - level
        ends.append(_root(height, level, above, below, *excess))
    chord, points = _flatten(height, level, ends[0], ends[1], tolerance, probes)
    counts, names = np.bincount(chord, minlength=len(rows)), np.column_stack(keys)
    arcs = {}
    for number in np.unique(numbers):
        own = numbers == number
        arcs[int(number)] = Arcs(names[own], counts[own], points[own[chord]], ends[1][own])
    return arcs


def _crossed(values: Array, levels: Array) -> tuple[Array, Array, Array]:
    """For every square of probes and level that crosses it: its place, corners, and the level."""
    nx, ny = np.subtract(values.shape, 1)
    stack = np.stack([values[i : i + nx, j : j + ny] for i, j in CORNERS])
    # NaN sorts above all levels, so squares with missing values are crossed by none.
    lowest: Array = np.searchsorted(levels, stack.min(axis=0), side="right")
    highest: Array = np.searchsorted(levels, stack.max(axis=0), side="right")
    i, j = np.nonzero(highest > lowest)
    counts = (highest - lowest)[i, j]
    lines.require_room(counts.sum())
    numbers = ranges(lowest[i, j], counts)
    i, j = i.repeat(counts), j.repeat(counts)
    return np.column_stack([i, j]), stack[:, i, j].T, numbers


def _chords(
    height: Height, corners: Array, values: Array, levels: Array
) -> tuple[Array, Array, Array]:
    """The square of each chord, the edge where it enters, and the edge where it leaves.

    With higher ground on the left, a contour enters by an edge that falls, going anticlockwise.
    """
    above = values >= levels[:, None]
    following = np.roll(above, -1, axis=1)
    rows, falls = np.nonzero(above & ~following)
    rising = following & ~above
    rises = np.asarray(rising.argmax(axis=1))[rows]
    # In a saddle, the height of the middle decides which corners are joined.
    saddle = rising[rows].sum(axis=1) == 2
    middle_is_high = height(corners[rows[saddle], 0] + 0.5) >= levels[rows[saddle]]
    rises[saddle] = (falls[saddle] + np.where(middle_is_high, 1, -1)) % 4
    return rows, falls, rises


def _root(
    height: Height, levels: Array, start: Array, end: Array, at_start: Array, at_end: Array
) -> Array:
    """Where the height passes the level between points whose excesses over it differ in sign.

    This is regula falsi in its Illinois form, with every fourth step a bisection.
    """
    shares, active = np.zeros(len(start)), np.flatnonzero(at_start != 0)
    at_a, at_b = at_start[active], at_end[active]
    a, b = np.zeros_like(at_a), np.ones_like(at_b)
    negligible = PRECISION * abs(at_start - at_end)
    for step in range(ROOT_STEPS):
        if not len(active):
            break
        new = (a + b) / 2 if step % 4 == 3 else (a * at_b - b * at_a) / (at_b - at_a)
        shares[active] = new
        points = start[active] + new[:, None] * (end[active] - start[active])
        at_new = height(points) - levels[active]
        passed = (at_new > 0) != (at_b > 0)
        a, at_a = np.where(passed, b, a), np.where(passed, at_b, at_a / 2)
        going = (abs(at_new) > negligible[active]) & (abs(new - a) > PRECISION)
        active, a, b = active[going], a[going], new[going]
        at_a, at_b = at_a[going], at_new[going]
    return start + shares[:, None] * (end - start)


def _flatten(
    height: Height, levels: Array, starts: Array, ends: Array, tolerance: float, probes: Lattice
) -> tuple[Array, Array]:
    """``lines.flatten``, until the chords are within ``tolerance`` of the contour."""

    def halve(arcs: Array, starts: Array, ends: Array) -> tuple[Array, Array]:
        length = np.hypot(*(ends - starts).T)
        left = lines.leftwards(starts, ends) / np.maximum(length, 1e-300)[:, None]
        near = np.ones(len(arcs), dtype=bool)
        for share in (0.25, 0.5, 0.75):
            # The peak of the error may lie between these places, hence the margin.
            point, aside = starts + share * (ends - starts), 0.75 * tolerance * left
            near &= height(point + aside) >= levels[arcs]
            near &= height(point - aside) < levels[arcs]
        rough = np.flatnonzero(~near & (length > tolerance))
        middles = (starts[rough] + ends[rough]) / 2
        halfway = _beside(height, levels[arcs[rough]], middles, left[rough], length[rough])
        # A contour that leaves the region between two probes is cut short by its chord.
        usable = ((halfway >= 0) & (halfway <= probes.cells)).all(axis=1)
        return rough[usable], halfway[usable]

    return lines.flatten(starts, ends, halve, MOST_HALVINGS)


def _beside(height: Height, levels: Array, middles: Array, left: Array, length: Array) -> Array:
    """The contour's point square to the middle of each chord; NaN if there is none near."""
    found, excess = np.full(middles.shape, np.nan), height(middles) - levels
    towards = np.where(excess[:, None] >= 0, -left, left)
    waiting = np.flatnonzero(np.isfinite(excess))
    for reach in (0.05, 0.25, 0.75):  # in chords, and so that the pieces are always shorter
        far = middles[waiting] + reach * length[waiting, None] * towards[waiting]
        at_far = height(far) - levels[waiting]
        passed = np.where(excess[waiting] >= 0, at_far < 0, at_far >= 0)
        own = waiting[passed]
        found[own] = _root(
            height, levels[own], middles[own], far[passed], excess[own], at_far[passed]
        )
        waiting = waiting[~passed]
    return found


def _without_jumps(
    found: list[Array], spline: Spline, output: int, level: float, scale: float
) -> list[Array]:
    """Drop the points at which the spline jumps over the level, rather than passing through it."""
    if not found:
        return []
    points = np.vstack(found)
    miss = abs(_select(spline(points), spline, output) - level)
    on_level = miss <= np.sqrt(ROUNDING) * scale
    if not on_level.all():
        # Far from the origin, rounding the coordinates alone moves a point off the level.
        slopes = spline.gradient(points[~on_level]).reshape(-1, spline.n_outputs, 2)[:, output]
        slack = (abs(slopes) * 4 * np.spacing(abs(points[~on_level]))).sum(axis=1)
        on_level[~on_level] = miss[~on_level] <= slack
    return lines.runs(points, np.cumsum([len(line) for line in found]), on_level)
