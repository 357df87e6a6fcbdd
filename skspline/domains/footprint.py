"""Where the data were, kept so that grids can be masked by distance."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from skspline.support.arrays import Array, State, key_cells


@dataclass(frozen=True)
class Footprint:
    """Blocks of cells with one bit for each cell that held data.

    Exact sites are blocks of a single cell of size zero.
    """

    corners: Array  # (n_blocks, ndim): centre of each block's first cell
    step: Array  # (ndim,): cell size
    shape: Array  # (ndim,): cells in a block
    bits: Array  # (n_blocks, bytes): packed occupancy

    @classmethod
    def of_sites(cls, sites: Array) -> Self:
        ndim = sites.shape[1]
        bits = np.packbits(np.ones((len(sites), 1), dtype=bool), axis=1)
        return cls(np.array(sites), np.zeros(ndim), np.ones(ndim, dtype=np.int64), bits)

    def restrict(self, low: Array, high: Array) -> Self:
        """The blocks that reach into a box."""
        last = self.corners + self.step * (self.shape - 1)
        keep = ((last >= low) & (self.corners <= high)).all(axis=1)
        return replace(self, corners=self.corners[keep], bits=self.bits[keep])

    def sites(self, most: float = np.inf) -> Array:
        """The data's sites or, for a large cloud, the centres of the cells that held them.

        If the blocks have more than ``most`` cells, only the first site of each is given.
        """
        if len(self.bits) * self.shape.prod() > most:
            byte = (self.bits > 0).argmax(axis=1)
            bit = np.unpackbits(np.take_along_axis(self.bits, byte[:, None], 1), axis=1).argmax(1)
            return self.corners + key_cells(8 * byte + bit, tuple(self.shape)) * self.step
        occupied = np.unpackbits(self.bits, axis=1, count=int(self.shape.prod()))
        block, *cell = np.nonzero(occupied.reshape(-1, *self.shape))
        return self.corners[block] + np.stack(cell, axis=1) * self.step

    def state(self) -> State:
        return {field.name: getattr(self, field.name) for field in fields(self)}
