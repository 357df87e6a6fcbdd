"""How a grid is cut into blocks of cells, and what a cell's sums hold.

Where a shore or a fault divides a cell, each piece has sums of its own: the k-th piece's lie on
*sheet* k, a further copy of the grid whose blocks are numbered after those of the sheets before.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache, reduce
from math import comb, prod
from typing import NamedTuple

import numpy as np

from skspline.splines.tensor_product.basis import powers_in_bernstein
from skspline.splines.tensor_product.grid import Index
from skspline.support.arrays import Array, cell_keys, find_keys, key_cells, mesh

# Cells along a block's side, as a power of two, by dimension: a block's sums fit the L2 cache.
BLOCK_BITS = (8, 4, 3, 2)


@cache
def _power_functional(degree: int, powers: Index) -> Array:
    return reduce(np.multiply.outer, powers_in_bernstein(degree)[list(powers)]).ravel()


class Runs(NamedTuple):
    """Runs of cells that are consecutive both in a block and in a box."""

    block: Array  # which of the box's blocks
    first: Array  # the first cell in the block
    length: Array
    target: Array  # the first cell in the box


@lru_cache(256)
def _cover(blocks: Index, bits: int, inset: Index, shape: Index) -> tuple[Array, Runs]:
    """``Layout.cover`` for a box that starts ``inset`` cells into the first block."""
    block, cell = np.divmod(mesh(map(np.arange, shape)) + inset, 1 << bits)
    target = np.flatnonzero((cell[:, -1] == 0) | (np.arange(len(cell)) % shape[-1] == 0))
    keys, which = np.unique(cell_keys(block[target], blocks), return_inverse=True)
    first = cell_keys(cell[target], (1 << bits,) * len(shape))
    return keys, Runs(which, first, np.diff(target, append=len(cell)), target)


@dataclass(frozen=True)
class Layout:
    """The cells that evidence is summed on."""

    cells: Index
    degree: int
    n_outputs: int
    thinned: bool = False  # keep only the site nearest the centre of each cell

    @property
    def ndim(self) -> int:
        return len(self.cells)

    @property
    def bits(self) -> int:
        return BLOCK_BITS[self.ndim - 1]

    @cached_property
    def block_shape(self) -> Index:
        return (1 << self.bits,) * self.ndim

    @cached_property
    def blocks(self) -> Index:
        return tuple(-(-n >> self.bits) for n in self.cells)

    @cached_property
    def n_weight_sums(self) -> int:
        return (2 * self.degree + 1) ** self.ndim

    @cached_property
    def n_sums(self) -> int:
        return self.n_weight_sums + self.n_outputs * (self.degree + 1) ** self.ndim

    def is_smaller_as_sums(self, counts: Array, width: int) -> Array:
        """Of blocks with so many rows of this width."""
        return counts * width > prod(self.block_shape) * self.n_sums

    def corners(self, keys: Array) -> Array:
        """The first cell of each block."""
        return key_cells(keys % prod(self.blocks), self.blocks) << self.bits

    def find(self, keys: Array, wanted: Array) -> Array:
        """The places in sorted ``keys`` of some blocks of the first sheet, and of those above."""
        sheets = np.arange(keys[-1:].sum() // prod(self.blocks) + 1)
        places, present = find_keys(keys, np.add.outer(sheets * prod(self.blocks), wanted).ravel())
        return places[present]

    def weights(self, sums: Array) -> Array:
        """Each cell's total weight."""
        return self.power_sums(sums, [0] * self.ndim)

    def power_sums(self, sums: Array, powers: Sequence[int] | Array) -> Array:
        """Each cell's sum of weight times t^powers, with t the position within the cell."""
        functional = _power_functional(2 * self.degree, tuple(powers))
        flat = sums.reshape(-1, sums.shape[-1])[:, : len(functional)]
        return (flat @ functional).reshape(sums.shape[:-1])

    def mean_functionals(self) -> Array:
        """Matrix from a cell's sums to the sums of weight times (position, values, 1)."""
        ndim, split = self.ndim, self.n_weight_sums
        matrix = np.zeros((self.n_sums, ndim + self.n_outputs + 1))
        for column, powers in zip([-1, *range(ndim)], np.eye(ndim + 1, ndim, -1, int), strict=True):
            matrix[:split, column] = _power_functional(2 * self.degree, tuple(powers))
        unit = _power_functional(self.degree, (0,) * ndim)
        matrix[split:, ndim:-1] = np.kron(np.eye(self.n_outputs), unit.reshape(-1, 1))
        return matrix

    def even_sums(self, values: Array) -> Array:
        """The sums of cells over which weight 1 is spread evenly, with these constant values."""

        def integrals(degree: int) -> Array:
            line = np.array([1 / ((degree + 1) * comb(degree, k)) for k in range(degree + 1)])
            return reduce(np.multiply.outer, [line] * self.ndim).ravel()

        weights = np.tile(integrals(2 * self.degree), (len(values), 1))
        return np.hstack([weights, np.kron(values, integrals(self.degree))])

    def cover(self, low: Index, shape: Index, sheet: int = 0) -> tuple[Array, Runs]:
        """The keys of the blocks that a box overlaps, and the runs in which they fill it."""
        first = sheet
        for i, count in zip(low, self.blocks, strict=True):
            first = first * count + (i >> self.bits)
        inset = tuple([i % (1 << self.bits) for i in low])
        keys, runs = _cover(self.blocks, self.bits, inset, shape)
        return keys + first, runs
