"""What a fit in batches keeps of the rows: the sums of the crowded cells, and the other rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import comb, prod
from typing import Self

import numpy as np

from skspline.domains.footprint import Footprint
from skspline.domains.land import Land
from skspline.fitting.clouds.batches import Batches, cloud_of
from skspline.fitting.clouds.cloud import Cloud, Reduction, Steps
from skspline.fitting.points.rows import Points, site_hash
from skspline.fitting.points.summary import Summary, spanning
from skspline.fitting.problem import Problem
from skspline.fitting.sums.blocks import Layout
from skspline.fitting.sums.cell_sums import Evidence, Placed
from skspline.fitting.sums.merging import merge
from skspline.fitting.sums.sorting import EDGE, cell_indices
from skspline.splines.nesting import part_of, prefixed
from skspline.splines.tensor_product.grid import Grid
from skspline.support.arrays import Array, State, cell_keys, key_cells
from skspline.support.deferred import shapely

# Rows, drawn evenly from all batches, that are not summed, so that errors can be held out on them.
SAMPLE_ROWS = 2048


@dataclass(frozen=True)
class Ledger:
    """All the rows of one output so far, in room that grows only with the cells."""

    grid: Grid
    rows: Points  # with weights
    cells: Array  # (n, ndim): those of the grid that have sums
    sums: Array  # (n, n_sums), of the values less the offset
    offset: float
    size: int
    x_range: Array
    y_range: Array

    @classmethod
    def of(cls, points: Points, grid: Grid) -> Self:
        """With nothing summed yet."""
        rows, summary = Points.of(points.X, points.y, points.counts), Summary.of(points)
        cells = np.empty((0, grid.ndim), np.int64)
        sums = np.empty((0, Layout(grid.cells, grid.degree, 1).n_sums))
        return cls(grid, rows, cells, sums, 0.0, rows.size, summary.x_range, summary.y_range)

    @property
    def is_summed(self) -> bool:
        return bool(len(self.cells))

    def on(self, grid: Grid, offset: float) -> Self:
        """The same on a grid that has the same knots and no fewer, about another offset."""
        shift = np.rint((self.grid.start - grid.start) / grid.step).astype(np.int64)
        sums, lowering = self.sums.copy(), _lowering(grid.degree, grid.ndim)
        weights, values = np.hsplit(sums, [len(lowering)])
        values += (self.offset - offset) * (weights @ lowering)
        # Rounding may have let the former grid reach a cell further than the data.
        cells = np.clip(self.cells + shift, 0, np.subtract(grid.cells, 1))
        return replace(self, grid=grid, cells=cells, sums=sums, offset=offset)

    def with_cloud(self, cloud: Cloud, problem: Problem, keeps_hull: bool) -> "Ledger":
        """After one pass over further rows, on the grid of a problem that holds them all."""
        add = partial(_added, problem, keeps_hull)
        return add([self, cloud.reduce(Reduction("sum cells", partial(_of_batch, add, self), add))])

    def cloud(self, n_jobs: int | None) -> Cloud:
        """One whose passes see the rows, and whose solves see the sums too."""
        if not self.is_summed:
            return replace(cloud_of(self.rows, n_jobs), value_shape=())
        ranges, sample = (self.x_range, self.y_range, np.empty((2, 0))), self.rows.merged()
        summary = Summary(self.size, *ranges, (b"",), None, sample, self.rows)
        return Cloud(_WithSums([lambda: self.rows], n_jobs, ledger=self), summary, ())

    def evidence(self, problem: Problem) -> Evidence:
        """The sums alone."""
        own, layout = self.on(problem.grid, float(problem.offset[0])), problem.layout(0)
        of_cells = cell_keys(own.cells >> layout.bits, layout.blocks)
        keys, blocks = np.unique(of_cells, return_inverse=True)
        sums = np.zeros((len(keys), prod(layout.block_shape), layout.n_sums))
        within = cell_keys(own.cells & ((1 << layout.bits) - 1), layout.block_shape)
        np.add.at(sums, (blocks, within), own.sums)
        rows = np.empty((0, layout.ndim + 2))
        return Evidence(layout, keys[:0], np.zeros(1, np.int64), rows, keys, sums)

    def footprint(self) -> Footprint:
        """The cells that hold data."""
        grid = self.grid
        cells = np.unique(np.vstack([self.cells, _cells_of(self.rows, grid)]), axis=0)
        return replace(Footprint.of_sites(grid.start + (cells + 0.5) * grid.step), step=grid.step)

    def state(self) -> State:
        rows = {"X": self.rows.X, "y": self.rows.y, "weights": self.rows.counts}
        numbers = {"offset": np.array(self.offset), "size": np.array(self.size)}
        ranges = {"x_range": self.x_range, "y_range": self.y_range}
        sums = {"cells": self.cells, "sums": self.sums}
        return prefixed("grid", self.grid.state()) | rows | numbers | ranges | sums

    @classmethod
    def from_state(cls, state: State) -> Self:
        grid = Grid.from_state(part_of("grid", state))
        rows = Points.of(state["X"], state["y"], state["weights"])
        cells, sums = state["cells"], state["sums"]
        n_sums, n = Layout(grid.cells, grid.degree, 1).n_sums, rows.size
        shapes = rows.X.shape, rows.y.shape, rows.counts.shape, cells.shape, sums.shape
        if shapes != ((n, grid.ndim), (n, 1), (n,), (len(sums), grid.ndim), (len(cells), n_sums)):
            raise ValueError("The arrays do not describe the sums of a fit.")
        numbers = float(state["offset"]), int(state["size"])
        return cls(grid, rows, cells, sums, *numbers, state["x_range"], state["y_range"])


@dataclass(frozen=True, kw_only=True)
class _WithSums(Batches):
    ledger: Ledger

    def evidence(self, steps: Steps, problem: Problem) -> Evidence:
        return merge([super().evidence(steps, problem), self.ledger.evidence(problem)])


def _of_batch(add: Callable[[Sequence[Ledger]], Ledger], like: Ledger, points: Points) -> Ledger:
    return add([Ledger.of(points, like.grid)])


def _added(problem: Problem, keeps_hull: bool, parts: Sequence[Ledger]) -> Ledger:
    """One ledger, in which the rows of a cell are summed once that takes less room."""
    grid, offset = problem.grid, float(problem.offset[0])
    parts = [part.on(grid, offset) for part in parts]
    rows = Points.joined([part.rows for part in parts])
    known = cell_keys(np.vstack([part.cells for part in parts]), grid.cells)
    keys, n_sums = cell_keys(_cells_of(rows, grid), grid.cells), parts[0].sums.shape[1]

    free = np.flatnonzero(~_must_stay(rows, problem, keeps_hull))
    occupied, places, counts = np.unique(keys[free], return_inverse=True, return_counts=True)
    is_crowded = (counts * (grid.ndim + 2) > n_sums) | np.isin(occupied, known)
    summed = free[is_crowded[places]]
    cells = np.union1d(known, occupied[is_crowded])
    sums = np.zeros((len(cells), n_sums))
    np.add.at(sums, cells.searchsorted(known), np.vstack([part.sums for part in parts]))
    if len(summed):
        sums += _sums(rows.take(summed), cells.searchsorted(keys[summed]), len(cells), grid, offset)
    return Ledger(
        grid,
        rows.take(np.delete(np.arange(rows.size), summed)),
        key_cells(cells, grid.cells),
        sums,
        offset,
        sum(part.size for part in parts),
        spanning([part.x_range for part in parts]),
        spanning([part.y_range for part in parts]),
    )


def _cells_of(rows: Points, grid: Grid) -> Array:
    return cell_indices(np.clip(grid.locate(rows.X), 0, grid.cells), grid.cells)


def _sums(rows: Points, numbers: Array, count: int, grid: Grid, offset: float) -> Array:
    """The sums of ``count`` cells, laid side by side in a box; ``numbers`` are the rows' cells."""
    side = int(np.ceil(count ** (1 / grid.ndim) - 1e-9))
    box, within = (side,) * grid.ndim, grid.locate(rows.X) - _cells_of(rows, grid)
    places = key_cells(numbers, box) + np.clip(within, 0, 1 - 2 * EDGE)
    placed = Placed((places, np.zeros(grid.ndim), np.ones(grid.ndim)), rows.y, rows.weight)
    evidence = Evidence.of_points(Layout(box, grid.degree, 1), [placed], np.array([offset]))
    return evidence.window((0,) * grid.ndim, box).reshape(prod(box), -1)[:count]


def _must_stay(rows: Points, problem: Problem, keeps_hull: bool) -> Array:
    """The sample, the corners of the hull, and the rows in cells that a shore or a line cuts."""
    grid, stays = problem.grid, np.ones(rows.size, bool)
    if rows.size <= SAMPLE_ROWS:
        return stays
    ranks = site_hash(np.hstack([rows.X, rows.y]))
    stays[np.argpartition(ranks, SAMPLE_ROWS)[SAMPLE_ROWS:]] = False
    if keeps_hull:
        stays[_hull_rows(rows.X)] = True
    if splits := problem.splits(0):
        stays[splits.map.find(splits.grid, np.clip(grid.locate(rows.X), 0, grid.cells))[0]] = True
    if isinstance(problem.domain, Land) and problem.domain.faults:
        # A line may cut a cell beyond the box, which may yet grow.
        keys, places = np.unique(cell_keys(_cells_of(rows, grid), grid.cells), return_inverse=True)
        low = grid.start + key_cells(keys, grid.cells) * grid.step
        lines = shapely.GeometryCollection(list(problem.domain.faults))
        shapely.prepare(lines)
        stays |= shapely.intersects(lines, shapely.box(*low.T, *(low + grid.step).T))[places]
    return stays


def _hull_rows(X: Array) -> Array:
    from scipy.spatial import ConvexHull, QhullError

    try:
        return np.asarray(ConvexHull(X - X.mean(axis=0), qhull_options="QJ QbB").vertices)
    except (QhullError, ValueError):  # one coordinate, or all on a line
        return np.r_[X.argmin(axis=0), X.argmax(axis=0)]


def _lowering(degree: int, ndim: int) -> Array:
    """The matrix from a cell's moments of the weight to those of a value of 1."""
    line = np.zeros((2 * degree + 1, degree + 1))
    for k in range(degree + 1):
        line[k : k + degree + 1, k] = [comb(degree, j) for j in range(degree + 1)]
    return line if ndim == 1 else np.kron(line, _lowering(degree, ndim - 1))
