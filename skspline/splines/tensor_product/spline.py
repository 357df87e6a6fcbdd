"""The tensor-product spline: blocks of coefficients at several levels, and its evaluation."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from math import prod
from typing import Self

import numpy as np

from skspline.splines.base import Order, Spline
from skspline.splines.tensor_product.basis import power_pieces
from skspline.splines.tensor_product.blocks import HELD_BLOCKS, laid_out, stitch, visible_blocks
from skspline.splines.tensor_product.grid import Grid, Index
from skspline.splines.tensor_product.hierarchy import Hierarchy
from skspline.splines.tensor_product.patches import Patches
from skspline.splines.tensor_product.sector import Sector
from skspline.support.arrays import Array, State, frozen, nearest_keys
from skspline.support.compile import kernel
from skspline.support.mapped import is_mapped, let_go
from skspline.support.stores import Store
from skspline.support.vectors import like, polynomials

# Cells along a block's side, as a power of two, by dimension. Model files depend on these.
BLOCK_BITS = (8, 5, 4, 2)
# Cells beyond the bounds over which the edge polynomials continue.
MARGIN = 1.0
# More than any grid has. A block's key is its number times this, plus its level.
_LEVELS = 32
# 2**64 over the golden ratio, which spreads neighbouring keys over a hash table.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class TensorSpline(Spline, kind="tensor"):
    """A tensor-product spline in one to four dimensions.

    Fine coefficients are held only near the data; elsewhere a coarser level stands for the same
    polynomials. The edge polynomials continue for one cell beyond ``bounds``, and further out the
    spline is constant across the edge; one that was fitted within bounds is so from the edge on.
    Cells along a shore or a fault may have a polynomial for each side.

    Attributes
    ----------
    degree : int
        Polynomial degree along each axis.
    """

    degree: int
    grid: Grid
    levels: Array  # (n_blocks,)
    blocks: Array  # (n_blocks, ndim): position, counted in blocks of its level
    _values: Array  # (n_blocks, n_outputs, side + degree, ...)
    _strides: Array
    _slots: Array
    _patches: Patches | None
    _margin: float

    def __init__(
        self,
        grid: Grid,
        levels: Array,
        blocks: Array,
        values: Array,
        value_shape: tuple[int, ...],
        patches: Patches | None = None,
        margin: float = MARGIN,
    ) -> None:
        bits = BLOCK_BITS[grid.ndim - 1]
        counts = [-(-n >> bits) for n in grid.cells]
        strides = [_LEVELS * prod(counts[axis + 1 :]) for axis in range(grid.ndim)]
        self._set(
            bounds=frozen(grid.bounds),
            spacing=frozen(grid.step),
            value_shape=value_shape,
            degree=grid.degree,
            grid=grid,
            _patches=patches,
            _margin=float(margin),
            levels=frozen(levels, np.int64),
            blocks=frozen(blocks, np.int64),
            _values=frozen(values),
            _strides=frozen(strides, np.int64),
            _slots=frozen(_hash_table(blocks @ strides + levels), np.int64),
        )

    def __repr__(self) -> str:
        cells = " x ".join(map(str, self.grid.cells))
        return f"<TensorSpline of degree {self.degree} on {cells} cells>"

    @classmethod
    def of_hierarchy(
        cls,
        hierarchy: Hierarchy,
        offset: Array,
        shape: tuple[int, ...],
        patches: Patches | None = None,
        margin: float = MARGIN,
        sector: Sector | None = None,
    ) -> Self:
        """Lay ``hierarchy + offset`` out in blocks that each hold all that their cells need."""
        grid = hierarchy.tiling.grid
        side = 1 << BLOCK_BITS[grid.ndim - 1]
        visible = visible_blocks(hierarchy, side, sector)
        levels = np.array([level for level, _ in visible])
        blocks = np.array([block for _, block in visible])
        values = laid_out(hierarchy, side, levels, blocks)
        values += offset.reshape(-1, *[1] * grid.ndim)
        return cls(grid, levels, blocks, values, shape, patches, margin)

    @classmethod
    def joined(cls, parts: Iterable[Self], store: Store) -> Self:
        """One spline from those of separate sectors. Each is held only in its turn."""
        first, places, patches = next(rest := iter(parts)), [], []

        def runs() -> Iterator[Array]:
            for part in chain([first], rest):
                places.append(np.column_stack([part.levels, part.blocks]))
                patches.extend([part._patches] if part._patches else [])
                yield part._values

        values = store.joined(runs(), first._values.shape[1:])
        owners, table = np.arange(len(places)).repeat(list(map(len, places))), np.vstack(places)
        levels, blocks = table[:, 0], table[:, 1:]
        stitch(first.grid, np.flatnonzero(levels == 0), blocks, owners, values)
        joint = Patches.joined(patches) if patches else None
        return cls(first.grid, levels, blocks, values, first.value_shape, joint, first._margin)

    @property
    def is_on_file(self) -> bool:
        return is_mapped(self._values)

    def _evaluate(self, points: Array, order: Order, out: Array) -> None:
        if not (len(points) and self.is_on_file):
            return self._evaluate_together(points, order, out)
        for rows in self._on_few_blocks(points):
            values = np.empty_like(out[rows])
            self._evaluate_together(frozen(points[rows]), order, values)
            out[rows] = values
            let_go(self._values)

    def _on_few_blocks(self, points: Array) -> Sequence[Array | slice]:
        """Groups of the points that each touch little of the file."""
        side = self.spacing * (1 << BLOCK_BITS[self.ndim - 1])
        if (
            prod(np.ptp(column) / own + 2 for column, own in zip(points.T, side, strict=True))
            <= HELD_BLOCKS
        ):
            return [slice(None)]
        counts = tuple((np.ptp(self.bounds, axis=1) // side).astype(int) + 1)
        blocks = (np.clip(points, *self.bounds.T) - self.bounds[:, 0]) // side
        keys = nearest_keys(blocks.astype(int), counts)
        rows = np.argsort(keys)
        return np.split(rows, np.flatnonzero(np.diff(keys[rows]))[HELD_BLOCKS::HELD_BLOCKS] + 1)

    def _evaluate_together(self, points: Array, order: Order, out: Array) -> None:
        grid, size = self.grid, self.degree + 1
        rows = 1 if grid.uneven is None else max(grid.cells)
        tables = np.zeros((grid.ndim, rows, size, size))
        for axis, count in enumerate(grid.cells):
            pieces = grid.table(power_pieces, axis, range(count), order[axis])
            tables[axis, : len(pieces)] = pieces.transpose(0, 2, 1)
        # For each level, from a derivative in its cells to one in the data's coordinates.
        steps = grid.step * 2.0 ** np.arange(_LEVELS)[:, None]
        factors = np.prod(steps ** -np.minimum(order, size), axis=1)
        _evaluate(
            *grid.indexing(points),
            grid.cells,
            self._margin,
            order,
            tables,
            self._slots,
            self._strides,
            BLOCK_BITS[grid.ndim - 1],
            self._values.reshape(-1),
            factors,
            (like(1),) * (4 - grid.ndim) + (like(size),) * grid.ndim,  # spare loops run once
            out,
        )
        if self._patches is not None:
            self._patches.overwrite(grid, points, order, self._margin, out)

    def restrict(self, low: Array, high: Array) -> Self:
        indices = self.grid.locate(np.array([low, high], dtype=float))
        cells = np.clip(indices + np.array([[-1], [1]]), 0, np.add(self.grid.cells, -1))
        shift = self.levels[:, None] + BLOCK_BITS[self.ndim - 1]
        first, last = cells.astype(np.int64)
        keep = ((self.blocks >= first >> shift) & (self.blocks <= last >> shift)).all(axis=1)
        parts = self.levels[keep], self.blocks[keep], self._values[keep]
        let_go(self._values)
        patches = self._patches and self._patches.within(self.grid, first, last)
        return type(self)(self.grid, *parts, self.value_shape, patches, self._margin)

    def combined(self, share: float, other: Self, other_share: float) -> Self | None:
        """A weighted sum, unless the two differ in their blocks or are too large to copy."""
        own, others = self.state(), other.state()
        summed = [name for name in own if name.endswith("values")]
        if self.is_on_file or own.keys() != others.keys():
            return None
        if not all(np.array_equal(own[name], others[name]) for name in own.keys() - summed):
            return None
        sums = {name: share * own[name] + other_share * others[name] for name in summed}
        return self.from_state(own | sums)

    def state(self) -> State:
        return {
            **self.grid.state(),
            "levels": self.levels,
            "blocks": self.blocks,
            "values": self._values,
            "value_shape": np.array(self.value_shape, dtype=np.int64),
            "margin": np.array(self._margin),
            **(self._patches.state() if self._patches else {}),
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        grid, levels = Grid.from_state(state), state["levels"]
        shape = tuple(state["value_shape"].tolist())
        side = (1 << BLOCK_BITS[grid.ndim - 1]) + grid.degree
        expected = (len(levels), grid.ndim), (len(levels), prod(shape), *[side] * grid.ndim)
        if (state["blocks"].shape, state["values"].shape) != expected:
            raise ValueError("The arrays do not describe a tensor-product spline.")
        patches = Patches.from_state(state, grid, prod(shape))
        margin = float(state.get("margin", MARGIN))
        return cls(grid, levels, state["blocks"], state["values"], shape, patches, margin)


def _hash_table(keys: Array) -> Array:
    """Rows of (key, position in ``keys``), with linear probing; empty rows hold -1."""
    size = 4 << len(keys).bit_length()
    slots = np.full((size, 2), -1, dtype=np.int64)
    waiting = np.arange(len(keys))
    probe = ((keys.astype(np.uint64) * _GOLDEN) >> np.uint64(32)).astype(np.int64) % size
    while len(waiting):
        free = slots[probe, 1] < 0
        slots[probe[free], 1] = waiting[free]
        placed = slots[probe, 1] == waiting
        slots[probe[placed], 0] = keys[waiting[placed]]
        waiting, probe = waiting[~placed], (probe[~placed] + 1) % size
    return slots


@kernel
def _locate(
    x: float, origin: float, scale: float, cells: int, margin: float, order: int
) -> tuple[float, int, float]:
    """Index coordinate, cell, and 0 where the spline is constant along a differentiated axis."""
    free = (x - origin) * scale
    index = min(max(free, -margin), cells + margin)
    varies = 0.0 if order and abs(index - free) > 1e-6 else 1.0
    return index, min(max(int(index), 0), cells - 1), varies


@kernel
def _evaluate(
    points: Array,
    origin: Array,
    scale: Array,
    cells: Index,
    margin: float,
    order: Order,
    tables: Array,
    slots: Array,
    strides: Array,
    bits: int,
    values: Array,
    factors: Array,
    loops: tuple[Index, ...],
    out: Array,
) -> None:
    # Four axes are spelt out so that everything stays in registers. Spare leading axes read a
    # real one, are multiplied by a constant 0, and vanish when compiled.
    ndim = len(cells)
    like0, like1, like2, like3 = loops
    a0, a1, a2, a3 = 0, max(ndim - 3, 0), max(ndim - 2, 0), ndim - 1
    has0, has1, has2 = int(ndim > 3), int(ndim > 2), int(ndim > 1)
    side, inner = (1 << bits) + len(like3) - 1, (1 << bits) - 1
    block_size = side**ndim
    per_axis = tables.size // ndim
    per_cell = len(like3) ** 2 if tables.shape[1] > 1 else 0
    last_slot = len(slots) - 1
    for i in range(len(points)):
        u0, c0, f0 = _locate(points[i, a0], origin[a0], scale[a0], cells[a0], margin, order[a0])
        u1, c1, f1 = _locate(points[i, a1], origin[a1], scale[a1], cells[a1], margin, order[a1])
        u2, c2, f2 = _locate(points[i, a2], origin[a2], scale[a2], cells[a2], margin, order[a2])
        u3, c3, f3 = _locate(points[i, a3], origin[a3], scale[a3], cells[a3], margin, order[a3])
        c0, c1, c2 = c0 * has0, c1 * has1, c2 * has2
        block, level, shrink = -1, 0, 1.0
        while level < _LEVELS:
            key = (c0 >> bits) * strides[a0] + (c1 >> bits) * strides[a1]
            key += (c2 >> bits) * strides[a2] + (c3 >> bits) * strides[a3] + level
            slot = np.int64((np.uint64(key) * _GOLDEN) >> np.uint64(32)) & last_slot
            while slots[slot, 0] != key and slots[slot, 0] >= 0:
                slot = (slot + 1) & last_slot
            block = slots[slot, 1]
            if block >= 0:
                break
            c0, c1, c2, c3 = c0 >> 1, c1 >> 1, c2 >> 1, c3 >> 1
            level, shrink = level + 1, shrink / 2
        if block < 0:
            for output in range(out.shape[1]):
                out[i, output] = np.nan
            continue
        b0 = polynomials(tables, a0 * per_axis + c0 * per_cell, u0 * shrink - c0, like0)
        b1 = polynomials(tables, a1 * per_axis + c1 * per_cell, u1 * shrink - c1, like1)
        b2 = polynomials(tables, a2 * per_axis + c2 * per_cell, u2 * shrink - c2, like2)
        b3 = polynomials(tables, a3 * per_axis + c3 * per_cell, u3 * shrink - c3, like3)
        corner = (((c0 & inner) * side + (c1 & inner)) * side + (c2 & inner)) * side + (c3 & inner)
        for output in range(out.shape[1]):
            first = (block * out.shape[1] + output) * block_size + corner
            total = 0.0
            for j0 in range(len(b0)):
                for j1 in range(len(b1)):
                    for j2 in range(len(b2)):
                        row = first + ((j0 * side + j1) * side + j2) * side
                        line = 0.0
                        for j3 in range(len(b3)):
                            line += b3[j3] * values[np.uint64(row + j3)]
                        total += b0[j0] * b1[j1] * b2[j2] * line
            out[i, output] = total * factors[level] * f0 * f1 * f2 * f3
