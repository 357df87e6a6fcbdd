"""One fit with every parameter settled, and how its levels are derived from the finest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from math import prod
from typing import NamedTuple

import numpy as np

from skspline.domains.land import Division, Land
from skspline.domains.shapes import WHOLE, Domain
from skspline.domains.splitting import Splits
from skspline.fitting.points.rows import Points
from skspline.fitting.sums.blocks import Layout
from skspline.fitting.sums.cell_sums import Evidence, Placed, Sums
from skspline.fitting.sums.sorting import EDGE
from skspline.fitting.sums.subcells import join_subcells
from skspline.splines.tensor_product.grid import Grid, Index, Indexing
from skspline.splines.tensor_product.hierarchy import Tiling
from skspline.support.arrays import Array
from skspline.support.deferred import shapely
from skspline.support.threads import thread_map

# By dimension, in cells. A solve's cost grows with the square of its band's width, and so the more
# axes there are, the smaller a tile and its halo must be.
TILE_SIZE = (256, 32, 8, 4)
HALO = (32, 2, 0, 0)

# In cells, along a strip and across it: what a margin needs more to bridge a gap such as a house.
# Along a strip that costs little, as it does not widen the band.
BRIDGING = (11, 7)

# Measured against single solves: the smoothings of ``halo_for`` at which ringing starts, and below
# which only correction cycles end it.
RINGING, LEAST_SETTLING = 0.005, 1e-4

# Four tiles in one solve save most of the margins between them; each thread holds so many bytes.
STRIP_TILES = 4
STRIP_BYTES = 2**27

# Floating-point operations up to which a level is solved in one piece: hundredths of a second.
DIRECT_WORK = 2.5e8
# In more than two dimensions a tile is mostly margin, and its cycles are many. One solve is then
# the cheaper for as long as its band fits in so many bytes.
DIRECT_BYTES = 2**29
# Beyond this many cells along an axis, one solve across a gap loses too many digits.
DIRECT_CELLS = 400
# About the give of a thin plate over one cell. The cycles converge fastest from here to 0.02.
SOFTNESS = 0.005


def halo_for(relative_smoothing: float) -> float:
    """The halo within which a window's edges fade among dense data, by smoothing over cell weight.

    A fit that nearly interpolates rings, and its ringing halves with each cell. With still less
    smoothing no halo is enough.
    """
    if relative_smoothing < LEAST_SETTLING:
        return np.inf
    return HALO[1] + max(np.ceil(1.5 * np.log(RINGING / relative_smoothing)), 0)


def solve_work(coefficients: Index, degree: int) -> tuple[float, float]:
    """Floating-point operations and bytes of one solve on a box of coefficients."""
    sizes = sorted(coefficients)
    size = float(prod(sizes))
    width = min(size, degree * sum(prod(sizes[:axis]) for axis in range(len(sizes))) + 1)
    return size * width**2, 8 * size * (width + 4 * (2 * degree + 1) ** len(sizes))


def _suits_one_solve(grid: Grid) -> bool:
    work, size = solve_work(grid.coefficients, grid.degree)
    return work <= DIRECT_WORK or (grid.ndim > 2 and size <= DIRECT_BYTES)


class Adaptation(NamedTuple):
    """How the penalty varies from place to place. Each number is 0 if its part is off."""

    lakes: bool = False  # whether gaps with a level rim are taut
    usual_bending: float = 0.0  # ground that bends less is stiffer, and other ground freer
    least_step: float = 0.0  # higher ones do not ring


@dataclass(frozen=True)
class Problem:
    """The estimator's parameters as numbers. ``domain`` is None where it fills the grid."""

    grid: Grid
    domain: Domain | None
    offset: Array
    amplitude: Array
    smoothing: float
    tension: float
    weighting: str = "uniform"
    subcells: int = 2
    tile_size: int | None = None
    halo: int | None = None
    limits: Array | None = None  # (2, n_outputs): the least and the greatest value allowed
    breaklines: "shapely.Geometry | None" = None  # lines with heights
    trial: bool = False  # whether the first guess is enough, as it is for comparing parameters
    adaptation: Adaptation = Adaptation()  # noqa: RUF009  it is immutable

    def __sizeof__(self) -> int:
        domain = self.domain.domain if isinstance(self.domain, Land) else self.domain
        arrays = vars(domain).values() if domain else ()
        return sum(getattr(array, "nbytes", 0) for array in arrays) + self.division.__sizeof__()

    @property
    def n_outputs(self) -> int:
        return len(self.offset)

    def of_outputs(self, outputs: Sequence[int]) -> "Problem":
        own = list(outputs)
        limits = None if self.limits is None else self.limits[:, own]
        return replace(self, offset=self.offset[own], amplitude=self.amplitude[own], limits=limits)

    @cached_property
    def division(self) -> Division | None:
        return self.domain.division(self.grid) if isinstance(self.domain, Land) else None

    def splits(self, level: int) -> Splits | None:
        """The split B-splines of a level, if it has any."""
        splits = self.division[level] if self.division else None
        return splits if splits and len(splits.splines) else None

    @cached_property
    def tiling(self) -> Tiling:
        size = self.tile_size or TILE_SIZE[self.grid.ndim - 1]
        if self.smoothing:
            size += size % 2  # correction cycles need tiles made of whole coarser cells
        grid = self.grid
        while max(grid.cells) > size and (
            (grid.level == 0 and self.tile_size is not None)
            or max(grid.cells) > DIRECT_CELLS
            or not _suits_one_solve(grid)
        ):
            grid = grid.at_level(grid.level + 1)
        return Tiling(self.grid, size, grid.level)

    def margin(self) -> int:
        """Coefficients solved for on each side of a tile."""
        usual = HALO[self.grid.ndim - 1]
        if self.smoothing == 0:
            usual = max(usual, 2 if self.grid.ndim < 4 else 0)
        return self.grid.degree + (usual if self.halo is None else self.halo)

    @property
    def wide_margins(self) -> Index:
        """In the plane, for tiles among narrow gaps."""
        return tuple(self.margin() + more for more in BRIDGING)

    def window_shape(self, level: int) -> Index:
        """The most coefficients that one solve of a level has."""
        whole = self.grid.at_level(level).coefficients
        reach = self.tiling.size + 2 * self.margin()
        return whole if level == self.tiling.top else tuple(min(n, reach) for n in whole)

    def window_bytes(self) -> float:
        """The memory that the solve of one tile of the finest level needs."""
        window, grid = self.window_shape(0), self.grid
        sums = 8.0 * prod(window) * self.subcells_of(0) ** grid.ndim * self.layout(0).n_sums
        return solve_work(window, grid.degree)[1] + 2 * sums

    @cached_property
    def strip(self) -> int:
        """The most tiles along the first axis that are solved as one.

        The band is no wider than one tile's, and the margins between them are saved. Without
        smoothing a wild fit would spoil them all.
        """
        length = STRIP_TILES if self.smoothing and self.tile_size is None else 1
        most = min(STRIP_BYTES / self.window_bytes(), DIRECT_CELLS / self.tiling.size)
        while length > max(most, 1):
            length //= 2
        return length

    def subcells_of(self, level: int) -> int:
        """Subcells along each side of a cell in this level's evidence."""
        return self.subcells if level == 0 and self.weighting != "uniform" else 1

    def layout(self, level: int) -> Layout:
        cells = tuple(n * self.subcells_of(level) for n in self.grid.at_level(level).cells)
        thinned = level == 0 and self.weighting == "thinned"
        return Layout(cells, self.grid.degree, self.n_outputs, thinned)

    def penalty(self, level: int) -> tuple[float, float]:
        """Smoothing and tension in a level's own cell units."""
        tension = self.tension * 4.0**level
        # Within a cell, a spline of degree 1 has no curvature to penalise.
        tension = max(tension, 1.0) if self.grid.degree == 1 else tension
        return self.smoothing * 2.0 ** (level * (self.grid.ndim - 4)), tension

    def place(self, level: int, indexing: Indexing, values: Array, weight: Array | None) -> Placed:
        """Points in a level's index coordinates, each in the cell and on the sheet of its piece."""
        (x, origin, scale), sheets = indexing, None
        if splits := self.splits(level):
            x, origin, scale = (x - origin) * scale, np.zeros_like(origin), np.ones_like(scale)
            # The sums count a point just below a knot line for the cell above.
            x = np.minimum(x, np.floor(x) + (1 - 2 * EDGE))
            rows, pieces = splits.map.find(splits.grid, x)
            if len(rows):
                cells = splits.cells[pieces]
                x[rows] = np.clip(x[rows], cells, cells + 1 - 2 * EDGE)
                sheets = np.zeros(len(x), dtype=np.int32)
                sheets[rows] = splits.sheets[pieces]
        return Placed((x, origin, scale * self.subcells_of(level)), values, weight, sheets)

    def evidence(
        self, batches: Sequence[Points], n_jobs: int | None = 1, spare: Array | None = None
    ) -> Evidence:
        """The finest level's evidence, as rows."""

        def place(points: Points) -> Placed:
            return self.place(0, self.grid.indexing(points.X), points.y, points.weight)

        placed = thread_map(place, batches, n_jobs if self.splits(0) else 1)
        return Evidence.of_points(self.layout(0), placed, self.offset, n_jobs, spare)

    def means(self, level: int, evidence: Evidence) -> Array:
        """``Evidence.cell_means`` in the level's index coordinates, weighted as in the fit."""
        means, ndim = evidence.cell_means(), self.grid.ndim
        if level == 0 and self.weighting != "uniform":
            means[:, :ndim] /= self.subcells
            means[:, -1] = self.subcells**-ndim
        return means

    def coarser_evidence(
        self, level: int, batches: Sequence[Array], n_jobs: int | None = 1
    ) -> Evidence:
        """The next level is fitted to this level's cell means."""
        grid = self.grid.at_level(level)

        def place(means: Array) -> Placed:
            fine = np.ascontiguousarray(means[:, : grid.ndim])
            # Halving must not bring a mean so near an edge that it counts for the next cell.
            ends = np.floor((fine + EDGE) / 2) + (1 - 2 * EDGE)
            indices = np.minimum(grid.coarser_indices(fine), ends)
            indexing = indices, np.zeros(grid.ndim), np.ones(grid.ndim)
            return self.place(level + 1, indexing, means[:, grid.ndim : -1], means[:, -1])

        placed, offset = thread_map(place, batches, n_jobs), np.zeros(self.n_outputs)
        return Evidence.of_points(self.layout(level + 1), placed, offset, n_jobs)

    def sums(self, level: int, evidence: Sums, low: Index, high: Index, sheet: int) -> Array:
        """The sums of a box of cells, weighted as in the fit."""
        if level > 0:
            return evidence.window(low, high, sheet, self.softness(level))
        if self.weighting == "uniform":
            return evidence.window(low, high, sheet)
        first, last = (tuple(i * self.subcells for i in corner) for corner in (low, high))
        return join_subcells(evidence.layout, evidence.window(first, last, sheet), self.subcells)

    def softness(self, level: int) -> float:
        """The variance of the detail that a coarse level cannot show, per unit of weight.

        Without it, a coarse level bends to reach every mean and overshoots in gaps.
        """
        smoothing, tension = self.penalty(level)
        return SOFTNESS / (smoothing * (1 + tension / 10)) if smoothing else 0.0

    def is_whole(self, level: int, high: Index) -> bool:
        """Whether the cells below ``high`` are known to be whole, without a look at each."""
        ends = zip(high, self.grid.fine_cells, strict=True)
        return self.domain is None and all(j << level <= n for j, n in ends)

    def coverage(self, level: int, low: Index, high: Index) -> Array:
        """The share of each cell of a box that belongs to the domain."""
        grid = self.grid.at_level(level)
        if self.domain is not None:
            if self.division and not self.domain.probed:
                shares = self.division[level].cuts.window(low, high)[0]
            else:
                shares = self.domain.coverage(grid.edges(low, high))
            # A boundary on a knot line must not claim the next cell.
            return np.where(shares > 1 - WHOLE, shares, 0)
        ends = zip(low, high, grid.fine_cells, strict=True)
        lines = [np.minimum(n / 2.0**level - np.arange(i, j), 1) for i, j, n in ends]
        return reduce(np.multiply.outer, lines)
