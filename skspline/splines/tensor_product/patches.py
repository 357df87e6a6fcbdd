"""The polynomials of the pieces of cells that carry split B-splines."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from math import prod
from typing import Self

import numpy as np

from skspline.splines.nesting import prefixed
from skspline.splines.tensor_product.grid import Grid, Index
from skspline.splines.tensor_product.pieces import PieceMap
from skspline.support.arrays import Array, State, key_cells


@dataclass(frozen=True)
class Patches:
    """They take the place of a spline's own coefficients in their cells."""

    map: PieceMap
    values: Array  # (n_pieces, B-splines on a cell, n_outputs)

    def overwrite(self, grid: Grid, points: Array, order: Index, margin: float, out: Array) -> None:
        """Evaluate at those of the points that lie in the pieces."""
        free = grid.locate(points)
        indices = np.clip(free, -margin, np.add(grid.cells, margin))
        rows, pieces = self.map.find(grid, indices)
        basis = grid.basis(indices[rows], key_cells(self.map.keys[pieces], grid.cells), order)
        constant = ((abs(indices[rows] - free[rows]) > 1e-6) & np.greater(order, 0)).any(axis=1)
        basis *= ~constant[:, None] * np.prod(grid.step ** -np.minimum(order, grid.degree + 1))
        out[rows] = np.einsum("nb,nbo->no", basis, self.values[pieces])

    def within(self, grid: Grid, first: Array, last: Array) -> Self:
        """The patches that serve the cells from ``first`` to ``last``."""

        def near(keys: Array, reach: int) -> Array:
            cells = key_cells(keys, grid.cells)
            return np.all((cells >= first - reach) & (cells <= last + reach), axis=1)

        kept = np.flatnonzero(near(self.map.keys, 1))
        doubtful = self.map.doubtful[near(self.map.doubtful, 0)]
        return type(self)(self.map.take(kept, doubtful), self.values[kept])

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """From the patches of separate cells."""
        maps = [part.map for part in parts]
        doubtful, keys, edges = (
            np.concatenate([getattr(own, name) for own in maps])
            for name in ("doubtful", "keys", "edges")
        )
        starts = np.append(0, np.concatenate([np.diff(own.starts) for own in maps]).cumsum())
        order = np.argsort(keys, kind="stable")
        values = np.concatenate([part.values for part in parts])[order]
        return cls(PieceMap(doubtful, keys, starts, edges).take(order, np.sort(doubtful)), values)

    def state(self) -> State:
        arrays = {field.name: getattr(self.map, field.name) for field in fields(self.map)}
        return prefixed("piece", arrays | {"values": self.values})

    @classmethod
    def from_state(cls, state: State, grid: Grid, n_outputs: int) -> Self | None:
        """None if the state has no patches."""
        if "piece_values" not in state:
            return None
        found = PieceMap(*(state[f"piece_{field.name}"] for field in fields(PieceMap)))
        values, count = state["piece_values"], len(found.keys)
        if not (
            values.shape == (count, (grid.degree + 1) ** grid.ndim, n_outputs)
            and found.starts.shape == (count + 1,)
            and (np.diff(found.starts, prepend=0) >= 0).all()
            and found.edges.shape == (found.starts[-1], 4)
            and (grid.ndim == 2 or not len(found.edges))
            and ((found.keys >= 0) & (found.keys < prod(grid.cells))).all()
        ):
            raise ValueError("The arrays do not describe the pieces of a spline's cells.")
        return cls(found, values)
