"""Which blocks of coefficients a spline holds, and how those of different sectors meet."""

from collections.abc import Iterator
from itertools import product
from math import prod

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from skspline.splines.tensor_product.grid import Grid, Index
from skspline.splines.tensor_product.hierarchy import Hierarchy
from skspline.splines.tensor_product.sector import TILE_BITS, Sector
from skspline.support.arrays import Array, cell_keys, distinct, find_keys, rows_by_label
from skspline.support.limits import require_memory
from skspline.support.mapped import let_go
from skspline.support.threads import slices

# Blocks of a file that are read before its pages are let go. The system maps 64 kB around each.
HELD_BLOCKS = 256
# By dimension, the blocks along a side that are cut from one window. A window costs as much as a
# few blocks, and in a larger one the subdivision's dense matrices waste more than that.
GROUP_BLOCKS = (2, 4, 2, 2)


def laid_out(hierarchy: Hierarchy, side: int, levels: Array, blocks: Array) -> Array:
    """The coefficients (n_blocks, n_outputs, side + degree, ...) of blocks."""
    grid = hierarchy.tiling.grid
    shape = (side + grid.degree,) * grid.ndim
    values = np.empty((len(levels), hierarchy.n_outputs, *shape))
    _, groups = distinct(np.column_stack([levels, blocks // GROUP_BLOCKS[grid.ndim - 1]]))
    for rows in rows_by_label(groups).values():
        level, first = int(levels[rows[0]]), blocks[rows].min(axis=0)
        low, high = side * first, side * blocks[rows].max(axis=0) + shape
        end = np.minimum(high, grid.at_level(level).coefficients)
        box = hierarchy.window(level, tuple(low.tolist()), tuple(end.tolist()))
        if (end < high).any():
            box = np.pad(box, [*((0, more) for more in high - end), (0, 0)])
        windows = sliding_window_view(box, shape, tuple(range(grid.ndim)))
        values[rows] = windows[tuple(side * (blocks[rows] - first).T)]
    return values


def stitch(grid: Grid, finest: Array, blocks: Array, owners: Array, values: Array) -> None:
    """A block ends with the first coefficients of the next ones. Make that hold across sectors."""
    side, counts = 1 << TILE_BITS, tuple((n >> TILE_BITS) + 2 for n in grid.cells)
    finest = finest[np.argsort(cell_keys(blocks[finest], counts))]
    keys = cell_keys(blocks[finest], counts)
    at_seam = np.zeros(len(finest), dtype=bool)
    for step in ((0, 1), (1, 0), (1, 1)):  # the corner last, as the sides overwrite it
        places, present = find_keys(keys, cell_keys(blocks[finest] + step, counts))
        at_seam |= present & (owners[finest] != owners[finest[places]])
        pairs = np.array([finest, finest[places]])[:, present & at_seam]
        ends = tuple(slice(side, None) if s else slice(None) for s in step)
        starts = tuple(slice(grid.degree) if s else slice(None) for s in step)
        for run in slices(pairs.shape[1], HELD_BLOCKS // 2):
            values[pairs[0, run], :, *ends] = values[pairs[1, run], :, *starts]
            let_go(values)


def visible_blocks(
    hierarchy: Hierarchy, side: int, sector: Sector | None
) -> list[tuple[int, Index]]:
    """The blocks that some tile changes and that finer blocks do not hide."""
    tiling = hierarchy.tiling
    grid = tiling.grid
    if grid.uneven is not None:
        # Only level 0's knots are at hand when evaluating.
        require_memory(
            16.0 * hierarchy.n_outputs * prod(grid.coefficients), "These knots", "Use fewer."
        )
        return [(0, block) for block in product(*(range(-(-n // side)) for n in grid.cells))]
    changed: list[set[Index]] = [set() for _ in range(tiling.top + 1)]
    for level, tile in hierarchy.tiles:
        ends = zip(*tiling.box(level, tile), grid.at_level(level).cells, strict=True)
        spans = [range(max(i - grid.degree, 0) // side, -(-min(j, n) // side)) for i, j, n in ends]
        changed[level].update(product(*spans))
    visible: list[tuple[int, Index]] = []
    for level, blocks in enumerate(changed):
        finer = changed[level - 1] if level else set()
        counts = [-(-n // side) for n in grid.at_level(max(level - 1, 0)).cells]
        for block in sorted(blocks):
            halves = [range(2 * b, min(2 * b + 2, n)) for b, n in zip(block, counts, strict=True)]
            if not (finer and finer.issuperset(product(*halves))):
                visible.append((level, block))
    if sector is None:
        return visible
    hidden = {(level, block) for level, own in enumerate(changed) for block in own} - set(visible)

    def within_sector(level: int, block: Index) -> Iterator[tuple[int, Index]]:
        has_any, has_all = sector.under(level, block)
        if has_all and (level, block) not in hidden:
            yield level, block
        elif has_any and not has_all:
            for half in product(*((2 * b, 2 * b + 1) for b in block)):
                yield from within_sector(level - 1, half)

    finest = [(0, block) for block in changed[0] & sector.tiles]
    return sorted({*finest, *(own for v in visible if v[0] for own in within_sector(*v))})
