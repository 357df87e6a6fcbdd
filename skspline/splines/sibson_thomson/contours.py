"""Contour lines of a Sibson-Thomson spline: the arcs of its triangles, joined into lines."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from skspline.splines.contours import lines
from skspline.splines.contours.lines import Arcs
from skspline.splines.search_limits import BLOCK_CELLS, check_output, require_searchable
from skspline.splines.sibson_thomson import conics
from skspline.splines.triangulated import bezier
from skspline.splines.triangulated.lattice import Lattice
from skspline.splines.triangulated.pieces import barycentric
from skspline.splines.triangulated.stores import Store
from skspline.support.arrays import Array, parse_region
from skspline.support.threads import slices

# Cells traced together: their 96 ordinates each stay in the cache.
BATCH_CELLS = 2048

CORNERS = bezier.TRIANGLES / 8
WEIGHTS = np.array([barycentric(triangle) for triangle in CORNERS])
# The place of each of the six ordinates in the form of barycentric coordinates.
FORM = np.array([(0, 3, 5), (3, 1, 4), (5, 4, 2)])
# Of the two triangles on an edge, one runs along it forwards and the other backwards.
FORWARD = (np.roll(bezier.TRIANGLES, -1, axis=1) - bezier.TRIANGLES) @ (16, 1) > 0


def trace(
    store: Store, levels: ArrayLike, tolerance: float | None, region: ArrayLike | None, output: int
) -> list[list[Array]]:
    """For each level, its lines within a region."""
    heights = lines.check_levels(levels)
    check_output(output, store.layout.n_outputs)
    window = store.lattice.within(region)
    require_searchable(window.cells, "Tracing contours")
    within = lines.check_tolerance(tolerance, window.spacing.max())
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
                lines.require_room(n_points)
                corners = bezier.cell_corners(vertices)[:, :, cells[:, 0], cells[:, 1]]
                arcs.extend(_arcs(corners, level, cells + block.first, window, within))
    traced = [[window.position(line) for line in lines.join(arcs)] for arcs in found]
    if region is None:
        return traced
    low, high = parse_region(region, 2).T
    return [lines.clip(own, lambda X: ((low <= X) & (high >= X)).all(axis=1)) for own in traced]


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
    """The arcs of a level in some cells, from the data (2, 2, n_cells, 3) at their corners."""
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
    edge_names = 2 * (sites[:, 3:] @ (8 * window.cells[1] + 1, 1))
    keys = edge_names[:, :, None] + (FORWARD[triangle, :, None] ^ np.array([False, True]))
    # A triangle has six slots for crossings: a rising (even) and a falling (odd) one on each edge.
    keys, exists = keys.reshape(-1, 6), exists.reshape(-1, 6)
    around = (roots + np.arange(3)[:, None]).reshape(-1, 6)
    # Anticlockwise, an edge that starts above zero falls before it rises.
    slots = (np.arange(6).reshape(3, 2) ^ (nets[:, :3, None] > 0)).reshape(-1, 6)
    is_crossed = np.take_along_axis(exists, slots, axis=1)
    n_arcs = is_crossed.sum(axis=1) // 2

    def flattened(rows: Array, keys: Array, starts: Array, ends: Array) -> Arcs:
        arcs, points = conics.flatten(forms[rows], starts, ends, tolerance)
        counts = np.bincount(arcs, minlength=len(rows))
        return Arcs(keys, counts, points + cells[rows[arcs]], ends + cells[rows])

    for count in (1, 2, 3):
        rows = np.flatnonzero(n_arcs == count)
        if not len(rows):
            continue
        own, shapes = rows[:, None], CORNERS[triangle[rows]]
        crossed = slots[rows][is_crossed[rows]].reshape(-1, 2 * count)
        begins_falling = crossed[:, :1] % 2 == 1
        crossed = np.where(begins_falling, np.roll(crossed, -1, axis=1), crossed)
        partners = conics.pair_crossings(forms[rows], shapes, around[own, crossed])
        first, last = crossed[:, 1::2], np.take_along_axis(crossed[:, 0::2], partners, axis=1)
        yield flattened(
            rows.repeat(count),
            np.column_stack([keys[own, first].ravel(), keys[own, last].ravel()]),
            conics.on_boundary(shapes, around[own, first]).reshape(-1, 2),
            conics.on_boundary(shapes, around[own, last]).reshape(-1, 2),
        )

    # An ellipse within a triangle is two arcs, whose names are negative and so no crossing's.
    rows = np.flatnonzero(n_arcs == 0)
    ringed, opposite = conics.islands(forms[rows], CORNERS[triangle[rows]])
    if len(ringed):
        # The side opposite the first corner and that corner together identify a triangle.
        name = -2 * (sites[rows[ringed]][:, [0, 4]].sum(axis=1) @ (16 * window.cells[1] + 1, 1))
        halves = name[:, None, None] - np.array([(1, 2), (2, 1)])
        starts, ends = opposite.reshape(-1, 2), opposite[:, ::-1].reshape(-1, 2)
        yield flattened(rows[ringed].repeat(2), halves.reshape(-1, 2), starts, ends)
