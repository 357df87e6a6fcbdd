"""Contour lines of a Sibson-Thomson spline: the arcs of its triangles, joined into lines."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from skspline._arrays import Array, parse_region
from skspline._compile import kernel
from skspline._limits import require_memory
from skspline._threads import slices
from skspline.splines.search_limits import BLOCK_CELLS, check_output, require_searchable
from skspline.splines.sibson_thomson import conics
from skspline.splines.triangulated import bezier
from skspline.splines.triangulated.lattice import Lattice
from skspline.splines.triangulated.pieces import barycentric
from skspline.splines.triangulated.stores import Store

# Tolerances in cells.
DEFAULT_TOLERANCE = 1 / 200
LEAST_TOLERANCE = 1e-9
# Cells traced together: their 96 ordinates each stay in the cache.
BATCH_CELLS = 2048

CORNERS = bezier.TRIANGLES / 8
WEIGHTS = np.array([barycentric(triangle) for triangle in CORNERS])
# The place of each of the six ordinates in the form of barycentric coordinates.
FORM = np.array([(0, 3, 5), (3, 1, 4), (5, 4, 2)])
# Of the two triangles on an edge, one runs along it forwards and the other backwards.
FORWARD = (np.roll(bezier.TRIANGLES, -1, axis=1) - bezier.TRIANGLES) @ (16, 1) > 0


class Arcs(NamedTuple):
    """Polylines, each within one triangle, in cells from the lattice's origin."""

    keys: Array  # (n, 2): names of the first and last point, shared with the neighbouring arcs
    counts: Array  # (n,): points of each arc, without its last
    points: Array
    ends: Array  # (n, 2): the last points


def trace(
    store: Store,
    levels: ArrayLike,
    tolerance: float | None,
    region: ArrayLike | None,
    output: int,
    contains: Callable[[Array], Array] | None = None,
) -> list[Any]:
    """The lines of one level, or of each of several, within a region and a domain."""
    heights = np.asarray(levels, dtype=float)
    if heights.ndim > 1 or not np.isfinite(heights).all():
        raise ValueError(f"levels must be a finite number or a sequence of them; got {levels!r}.")
    check_output(output, store.layout.n_outputs)
    window = store.lattice.within(region)
    require_searchable(window.cells, "Tracing contours")
    cell = window.spacing.max()
    within = DEFAULT_TOLERANCE if tolerance is None else tolerance / cell
    if not within >= LEAST_TOLERANCE:
        raise ValueError(
            f"tolerance must be at least {LEAST_TOLERANCE * cell:.1e}; got {tolerance!r}."
        )
    found: list[list[Arcs]] = [[] for _ in heights.flat]
    n_points = 0.0
    for block in window.blocks(BLOCK_CELLS):
        vertices = store.block(block)[:, :, output]
        low, high = _cell_ranges(vertices)
        for arcs, level in zip(found, heights.flat, strict=True):
            crossed = np.argwhere((low <= level) & (level <= high))
            for part in slices(len(crossed), BATCH_CELLS):
                cells = crossed[part]
                n_points += len(cells) * (4 + within**-0.5)
                require_memory(
                    100 * n_points, "These contours", "Use a larger tolerance or fewer levels."
                )
                corners = bezier.cell_corners(vertices)[:, :, cells[:, 0], cells[:, 1]]
                arcs.extend(_arcs(corners, level, cells + block.first, window, within))
    lines = [[window.position(line) for line in _join(arcs)] for arcs in found]
    if region is not None:
        low, high = parse_region(region, 2).T
        lines = [clip(own, lambda X: ((low <= X) & (high >= X)).all(axis=1)) for own in lines]
    if contains is not None:
        lines = [clip(own, contains) for own in lines]
    return lines if heights.ndim else lines[0]


def _cell_ranges(vertices: Array) -> tuple[Array, Array]:
    """Bounds on the ordinates of each cell; NaN where data are missing."""
    values = vertices[..., 0]
    spread = (abs(vertices[..., 1]) + abs(vertices[..., 2])) / 4 + 1e-12 * abs(values)
    spread[~np.isfinite(spread)] = np.nan
    low, high = bezier.cell_corners(values - spread), bezier.cell_corners(values + spread)
    return np.minimum.reduce([*low[0], *low[1]]), np.maximum.reduce([*high[0], *high[1]])


def _arcs(
    corners: Array, level: float, cells: Array, window: Lattice, tolerance: float
) -> Iterator[Arcs]:
    ordinates = bezier.ordinates(corners - (level, 0, 0))
    # Ground at the level, to rounding, counts as just above it. No zero is left to break ties.
    noise = max(32 * float(np.spacing(abs(level))), 1e-100)
    ordinates[abs(ordinates) < noise] = noise
    triangle, cell = np.nonzero((ordinates.min(axis=1) < 0) & (ordinates.max(axis=1) > 0))
    nets, cells = ordinates[triangle, :, cell], cells[cell]
    scaled = nets / abs(nets).max(axis=1, keepdims=True)
    forms = WEIGHTS[triangle].swapaxes(1, 2) @ scaled[:, FORM] @ WEIGHTS[triangle]
    exists, roots = conics.edge_crossings(nets[:, :3], nets[:, 3:], nets[:, [1, 2, 0]])

    # A crossing is named by the middle of its edge, and by which way it rises.
    sites = 8 * (cells - window.first)[:, None] + bezier.SITES[triangle]
    names = 2 * (sites @ (8 * window.cells[1] + 1, 1))
    keys = names[:, 3:, None] + (FORWARD[triangle, :, None] ^ np.array([False, True]))

    def build(rows: Array, keys: Array, starts: Array, ends: Array) -> Arcs:
        arcs, points = conics.flatten(forms[rows], starts, ends, tolerance)
        counts = np.bincount(arcs, minlength=len(rows))
        return Arcs(keys, counts, points + cells[rows[arcs]], ends + cells[rows])

    # Anticlockwise, an edge that starts above zero falls before it rises.
    slots = np.arange(6).reshape(3, 2) ^ (nets[:, :3, None] > 0)
    in_order = np.take_along_axis(exists.reshape(-1, 6), slots.reshape(-1, 6), axis=1)
    around = (roots + np.arange(3)[:, None]).reshape(-1, 6)
    count = in_order.sum(axis=1) // 2
    for k in (1, 2, 3):
        rows = np.flatnonzero(count == k)
        if len(rows):
            order = slots.reshape(-1, 6)[rows][in_order[rows]].reshape(-1, 2 * k)
            order = np.where(order[:, :1] % 2, np.roll(order, -1, axis=1), order)
            own, shapes = rows[:, None], CORNERS[triangle[rows]]
            partner = conics.pair_crossings(forms[rows], shapes, around[own, order])
            pairs = order[:, 1::2], np.take_along_axis(order[:, 0::2], partner, axis=1)
            yield build(
                rows.repeat(k),
                np.column_stack([keys.reshape(-1, 6)[own, side].ravel() for side in pairs]),
                *(conics.on_boundary(shapes, around[own, side]).reshape(-1, 2) for side in pairs),
            )
    rows = np.flatnonzero(count == 0)
    ringed, opposite = conics.islands(forms[rows], CORNERS[triangle[rows]])
    if len(ringed):
        # The side opposite the first corner and that corner together identify a triangle.
        name = -2 * (sites[rows[ringed]][:, [0, 4]].sum(axis=1) @ (16 * window.cells[1] + 1, 1))
        halves = name[:, None, None] - np.array([(1, 2), (2, 1)])
        starts, ends = opposite.reshape(-1, 2), opposite[:, ::-1].reshape(-1, 2)
        yield build(rows[ringed].repeat(2), halves.reshape(-1, 2), starts, ends)


def _join(parts: list[Arcs]) -> list[Array]:
    if not parts:
        return []
    keys, counts, points, ends = map(np.concatenate, zip(*parts, strict=True))
    by_start = np.argsort(keys[:, 0])
    nearest = by_start[np.searchsorted(keys[by_start, 0], keys[:, 1]) % len(keys)]
    successors = np.where(keys[nearest, 0] == keys[:, 1], nearest, -1)
    # Open lines must be walked from their heads; a loop may be entered anywhere.
    heads_first = np.argsort(np.isin(np.arange(len(keys)), successors), kind="stable")
    order, is_last = _walk(successors, heads_first)
    stops = np.cumsum(counts[order])
    ordered = points[
        np.arange(len(points)) + (np.cumsum(counts)[order] - stops).repeat(counts[order])
    ]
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
        for _ in range(40):
            middle = (inner + outer) / 2
            kept = contains(middle)[:, None]
            inner, outer = np.where(kept, middle, inner), np.where(kept, outer, middle)
        points, inside = np.insert(points, crossings, inner, 0), np.insert(inside, crossings, True)
        stops += np.searchsorted(crossings, stops)
    clipped = []
    for line, kept in zip(np.split(points, stops[:-1]), np.split(inside, stops[:-1]), strict=True):
        runs = np.split(line, np.flatnonzero(kept[1:] != kept[:-1]) + 1)[int(not kept[0]) :: 2]
        if len(runs) > 1 and kept[0] and (line[0] == line[-1]).all():
            runs = [np.vstack([runs[-1], runs[0][1:]]), *runs[1:-1]]
        clipped += runs
    return clipped
