"""The coarse-to-fine solve as a graph over chunks, with halos between neighbours only."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from dask.delayed import Delayed

from skspline.distributed.chunks import Chunking, join_rows
from skspline.distributed.graphs import task
from skspline.distributed.shipping import Opaque
from skspline.fitting.solver.active_tiles import Occupancy
from skspline.fitting.solver.levels import solve_tiles
from skspline.fitting.solver.window import Stage
from skspline.fitting.sums.cell_sums import Evidence
from skspline.splines.tensor_product.grid import Index
from skspline.splines.tensor_product.hierarchy import Hierarchy

Group = dict[Index, Evidence]
Solved = tuple[Hierarchy, int]  # tiles, and how many of them fell back


def census(chunking: Chunking, group: Group) -> dict[Index, Occupancy]:
    """The occupied cells of each chunk: all that the client learns before it plans the solve."""
    problem = chunking.problem
    return {c: Occupancy.of_means(problem.grid, problem.means(0, e)) for c, e in group.items()}


def _coarsen(chunking: Chunking, level: int, chunk: Index, group: Group) -> Evidence:
    problem = chunking.problem
    return problem.coarser_evidence(level, [problem.means(level, group[chunk])])


def _join(chunk: Index, parts: Sequence[Evidence]) -> Group:
    return {chunk: join_rows(parts)}


def _halo(chunking: Chunking, level: int, chunk: Index, other: Index, group: Group) -> Evidence:
    return chunking.halo(level, chunk, group[other])


def _trim(chunking: Chunking, level: int, chunk: Index, solved: Solved) -> Hierarchy:
    return solved[0].restricted(level, *chunking.reach(level, chunk))


def _view(
    chunking: Chunking,
    level: int,
    chunk: Index,
    above: Solved | None,
    own: Solved | None,
    halos: Any,
) -> Solved:
    problem = chunking.problem
    empty = Hierarchy(problem.tiling, problem.n_outputs)
    parts = [_trim(chunking, level, chunk, solved) for solved in (above, own) if solved]
    return empty.updated([*parts, *halos]), 0


def _solve(
    chunking: Chunking,
    level: int,
    chunk: Index,
    tiles: Opaque,
    group: Group | None,
    halos: list[Evidence],
    guess: Solved | None,
    pilot: Solved | None,
) -> Solved:
    problem, (own, active) = chunking.problem, tiles.open()
    parts = [group[chunk], *halos] if group else halos
    if not parts:
        ndim, layout = problem.grid.ndim, problem.layout(level)
        nothing = np.empty((0, ndim)), np.empty((0, ndim + layout.n_outputs + 1))
        parts = [Evidence.of_means(layout, [nothing])]
    start = guess[0] if guess else Hierarchy(problem.tiling, problem.n_outputs)
    active = frozenset(map(tuple, active.tolist()))
    stage = Stage(problem, level, active, join_rows(parts), start, pilot[0] if pilot else None)
    return solve_tiles(stage, list(map(tuple, own.tolist())))


class SolveGraph:
    """Builds each task once, when another first needs it."""

    def __init__(
        self,
        chunking: Chunking,
        shipped: Delayed,
        finest: dict[Index, Delayed],
        plan: list[frozenset[Index]],
    ) -> None:
        self.chunking, self.shipped, self.plan = chunking, shipped, plan
        self.problem = chunking.problem
        self.groups = [finest]
        for level in range(len(plan) - 1):
            children = defaultdict(list)
            for chunk, group in self.groups[level].items():
                piece = task("average cells", _coarsen, shipped, level, chunk, group)
                children[chunking.parent(level, chunk)].append(piece)
            self.groups.append({c: task("join cells", _join, c, p) for c, p in children.items()})
        self.tiles: list[dict[Index, list[Index]]] = [defaultdict(list) for _ in plan]
        for owned, tiles in zip(self.tiles, plan, strict=True):
            for tile in sorted(tiles):
                owned[chunking.of_tile(tile)].append(tile)
        self._nodes: dict[tuple[Any, ...], Any] = {}

    def results(self, anisotropic: bool) -> list[Delayed]:
        return [
            self._once(self._solved, anisotropic, level, chunk, self.problem.sweeps(level))
            for level, owned in enumerate(self.tiles)
            for chunk in owned
        ]

    def _once(self, build: Any, *key: Any) -> Any:
        name = (build.__name__, *key)
        if name not in self._nodes:
            self._nodes[name] = build(*key)
        return self._nodes[name]

    def _halos(self, level: int, chunk: Index) -> list[Delayed]:
        groups = self.groups[level]
        others = [other for other in self.chunking.neighbours(level, chunk) if other in groups]
        return [task("cut halo", _halo, self.shipped, level, chunk, o, groups[o]) for o in others]

    def _above(self, steered: bool, level: int, chunk: Index) -> Delayed | None:
        if level == len(self.plan) - 1:
            return None
        parent = self.chunking.parent(level, chunk)
        return self._once(self._view, steered, level + 1, parent, self.problem.sweeps(level + 1))

    def _view(self, steered: bool, level: int, chunk: Index, sweeps: int) -> Delayed:
        """The coefficients of this and all coarser levels within a chunk's reach."""

        def solved(owner: Index) -> Delayed | None:
            if owner not in self.tiles[level]:
                return None
            return self._once(self._solved, steered, level, owner, sweeps)

        where = self.shipped, level, chunk
        others = [
            node for o in self.chunking.neighbours(level, chunk) if (node := solved(o)) is not None
        ]
        halos = [task("cut coefficients", _trim, *where, node) for node in others]
        above = self._above(steered, level, chunk)
        return task("join coefficients", _view, *where, above, solved(chunk), halos)

    def _solved(self, steered: bool, level: int, chunk: Index, sweeps: int) -> Delayed:
        guess = self._above(steered, level, chunk)
        if sweeps > 1:
            guess = self._once(self._view, steered, level, chunk, sweeps - 1)
        pilot = None
        if steered:
            pilot = self._once(self._view, False, level, chunk, self.problem.sweeps(level))
        near = product(*self.problem.tiling.spans(level, *self.chunking.reach(level, chunk)))
        active = [tile for tile in near if tile in self.plan[level]]
        tiles = Opaque((np.array(self.tiles[level][chunk], np.int32), np.array(active, np.int32)))
        evidence = self.groups[level].get(chunk), self._once(self._halos, level, chunk)
        return task(
            "solve tiles", _solve, self.shipped, level, chunk, tiles, *evidence, guess, pilot
        )
