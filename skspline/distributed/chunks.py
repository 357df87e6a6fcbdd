"""Chunks of grid tiles: the unit in which evidence is held and solved on a cluster."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from math import lcm, prod

import numpy as np

from skspline.fitting.problem import Problem
from skspline.fitting.sums.cell_sums import Evidence
from skspline.splines.tensor_product.grid import Index, shifted, widened
from skspline.support.arrays import key_cells, nearest_keys, rows_by_label

Group = Mapping[Index, Evidence]  # by chunk

# Of evidence in a chunk. Each thread of a worker holds one, with its neighbours' halos.
CHUNK_BYTES = 2**26
# Cells in a chunk, by dimension: about a second of solving.
CHUNK_CELLS = (2**20, 2**18, 2**15, 2**8)


def evidence_bytes(problem: Problem, n_rows: int) -> float:
    """A bound on the finest level's evidence: the rows, or the sums of every cell."""
    layout = problem.layout(0)
    return 8.0 * min(n_rows * (layout.ndim + layout.n_outputs), prod(layout.cells) * layout.n_sums)


@dataclass(frozen=True)
class Chunking:
    """Chunks have the same side in cells at every level; the top level is one chunk."""

    problem: Problem
    side: int

    def __sizeof__(self) -> int:
        return self.problem.__sizeof__()

    @classmethod
    def of(cls, problem: Problem, n_rows: int) -> "Chunking":
        grid = problem.grid
        per_cell = evidence_bytes(problem, n_rows) / prod(grid.cells)
        cells = min(
            CHUNK_CELLS[grid.ndim - 1], CHUNK_BYTES / max(per_cell, 1), prod(grid.cells) / 8
        )
        side = lcm(problem.tiling.size * problem.strip, problem.layout(0).block_shape[0])
        while side < max(grid.cells) and prod(min(2 * side, n) for n in grid.cells) <= cells:
            side *= 2
        return cls(problem, side)

    def counts(self, level: int) -> Index:
        tiles = self.side // self.problem.tiling.size
        return tuple(-(-n // tiles) for n in self.problem.tiling.counts(level))

    def of_tile(self, tile: Index) -> Index:
        return tuple(t * self.problem.tiling.size // self.side for t in tile)

    def parent(self, level: int, chunk: Index) -> Index:
        return tuple(min(c // 2, n - 1) for c, n in zip(chunk, self.counts(level + 1), strict=True))

    def reach(self, level: int, chunk: Index) -> tuple[Index, Index]:
        """A box around all the cells that the chunk's tiles read."""
        problem, degree = self.problem, self.problem.grid.degree
        ends = problem.grid.at_level(level).coefficients
        if level == problem.tiling.top:
            return (0,) * len(chunk), ends
        low = tuple(c * self.side for c in chunk)
        margin = max(problem.wide_margins) if len(ends) == 2 else problem.margin()
        return widened(low, shifted(low, self.side), margin + degree, ends)

    def neighbours(self, level: int, chunk: Index) -> Iterator[Index]:
        """The other chunks that overlap its reach."""
        ends = zip(*self.reach(level, chunk), self.counts(level), strict=True)
        spans = [range(i // self.side, min(-(-j // self.side), n)) for i, j, n in ends]
        return (other for other in product(*spans) if other != chunk)

    def split(self, evidence: Evidence) -> dict[Index, Evidence]:
        """The finest level's evidence, by chunk."""
        counts, side = self.counts(0), self.side * self.problem.subcells_of(0)
        rows, sums = (
            rows_by_label(nearest_keys(evidence.layout.corners(keys) // side, counts))
            for keys in (evidence.keys, evidence.sum_keys)
        )
        used, none = sorted(rows | sums), np.empty(0, dtype=int)
        chunks = key_cells(np.array(used, dtype=int), counts).tolist()
        return {
            tuple(chunk): evidence.select(rows.get(key, none), sums.get(key, none))
            for key, chunk in zip(used, chunks, strict=True)
        }
