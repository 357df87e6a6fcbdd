"""Small stand-ins for a large cloud: its cell means, and windows into it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import cycle
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from skspline.fitting.clouds.cloud import Cloud, Reduction, together
from skspline.fitting.options import Options
from skspline.fitting.points.rows import Points, column_ranges, least_sites, site_hash
from skspline.fitting.sums.blocks import Layout
from skspline.fitting.sums.cell_sums import Evidence, Placed
from skspline.fitting.tuning.density import ODD_OFFSET
from skspline.fitting.tuning.folds import PARTS, count_groups
from skspline.fitting.tuning.judge import ERROR_FLOOR
from skspline.splines.base import Spline
from skspline.splines.tensor_product.grid import Grid
from skspline.support.arrays import Array, frozen
from skspline.support.compile import kernel

WINDOWS = 6
WINDOW_SITES = 4000
# Each scale of means has cells this many times smaller than the one before.
SCALE_RATIO = 4
# By dimension, the cells along a window's side.
WINDOW_CELLS = (1024, 40, 16, 8)
PROBES = 500
# Means of fewer points than this are no smaller than the points.
LEAST_POINTS_PER_CELL = 12
# More would leave a window fewer than ten cells across.
MOST_SITES_PER_CELL = WINDOW_SITES / 100
# Windows with too few groups to validate on are widened, by taking one site in so many.
THINNING = 8
LEAST_WINDOW_GROUPS = 2 * PARTS


@dataclass(frozen=True)
class Digest:
    """Cell means of one or more regions, and for each some of its sites."""

    cell: Array
    means: list[Points]
    probes: list[Points]


class Residuals(NamedTuple):
    """How fits to a digest's means miss, for each output."""

    squares: Array  # mean squared error at the probes
    probes: Array  # the same, times their weights
    means: Array  # the same at held-out means
    shared: Array  # correlation of the signs of neighbouring probes' errors

    @classmethod
    def of(cls, digest: Digest, splines: Sequence[Spline], held: Sequence[Points]) -> "Residuals":
        columns = []
        for spline, means, probes in zip(splines, held, cycle(digest.probes)):
            probes = probes.take(slice(None, None, probes.size // 2000 or 1))
            errors, sites = spline(probes.X) - probes.y, probes.X / digest.cell
            nearest = KDTree(sites, balanced_tree=False).query(sites, [min(2, len(sites))])[1][:, 0]
            missed = (spline(means.X) - means.y) ** 2 * means.counts[:, None]
            weighted = errors**2 * probes.counts[:, None]
            signs = np.sign(errors - np.median(errors, axis=0))
            columns.append((errors**2, weighted, missed, signs * signs[nearest]))
        return cls(*(np.vstack(column).mean(axis=0) for column in zip(*columns, strict=True)))

    def are_noise(self, amplitude: Array) -> bool:
        """Neighbours share no noise, and averaging divides its variance by the count."""
        floor = (ERROR_FLOOR * amplitude) ** 2
        ratio = (self.means + floor) / (self.probes + floor)
        return bool(
            ((ratio > 0.6) & (ratio < 1.5) & ((self.shared < 0.12) | (self.squares < floor))).all()
        )


def cell_means(grid: Grid, offset: Array, points: Points) -> Points:
    """For each occupied cell, its centroid, mean values and total weight."""
    layout, ndim = Layout(grid.cells, 1, len(offset)), grid.ndim
    batch = Placed(grid.indexing(points.X), points.y, points.weight)
    rows = Evidence.of_points(layout, [batch], offset).cell_means()
    return Points.of(
        grid.start + rows[:, :ndim] * grid.step, rows[:, ndim:-1] + offset, rows[:, -1]
    )


def _joint_means(grid: Grid, offset: Array, parts: Sequence[Points]) -> Points:
    return cell_means(grid, offset, Points.joined(parts))


def _grid(bounds: Array, cell: Array) -> Grid:
    return Options(origin=bounds[:, 0] - ODD_OFFSET * cell).grid(bounds, cell)


def averaging(cloud: Cloud, cell: Array) -> Reduction[Points]:
    """The pass that gives the means of the whole cloud."""
    place = _grid(cloud.summary.bounds, cell), cloud.summary.offset
    return Reduction("average cells", partial(cell_means, *place), partial(_joint_means, *place))


@kernel
def _in_boxes(X: Array, centres: Array, reach: Array, out: Array) -> None:
    for i in range(len(X)):
        found = False
        for k in range(len(centres)):
            a = 0
            while a < X.shape[1] and abs(X[i, a] - centres[k, a]) <= reach[k, a]:
                a += 1
            found |= a == X.shape[1]
        out[i] = found


@dataclass(frozen=True)
class Windows:
    """One pass that takes, around each centre, the nearest sites and means at several scales."""

    centres: Array
    shape: Array
    radii: Array  # in units of ``shape``, within which the nearest sites are sure to lie
    cells: list[Array]
    offset: Array
    share: float = 1.0  # of the sites, which alone are looked at

    @classmethod
    def around(
        cls, cloud: Cloud, sample: Points, cells: list[Array], share: float = 1.0
    ) -> "Windows":
        """Around random sites. The first of the ``cells`` only gives the windows their shape."""
        shape = cells[0]
        centres = sample.X[np.argsort(site_hash(sample.X))[:WINDOWS]]
        neighbours = 8 + int(1.3 * WINDOW_SITES * sample.size / (share * cloud.summary.n_sites))
        tree = KDTree((sample.X - centres[0]) / shape, balanced_tree=False)
        radii = tree.query((centres - centres[0]) / shape, [neighbours], p=np.inf)[0][:, 0]
        return cls(centres, shape, radii, cells[1:], cloud.summary.offset, share)

    @property
    def cutting(self) -> Reduction[list[list[Points]]]:
        return Reduction("cut windows", self.of, self.combine)

    def _distance(self, centre: Array, X: Array) -> Array:
        return np.max([abs(x - c) / s for x, c, s in zip(X.T, centre, self.shape, strict=True)], 0)

    def _half_side(self, cell: Array) -> float:
        return WINDOW_CELLS[len(cell) - 1] / 2 * cell[0] / self.shape[0]

    def _condensed(self, centre: Array, parts: list[Points]) -> list[Points]:
        """From rows for the nearest sites, then for each scale's means and probes."""
        out = [least_sites(parts[0], partial(self._distance, centre), WINDOW_SITES)]
        for cell, means, probes in zip(self.cells, parts[1::2], parts[2::2], strict=True):
            side = self._half_side(cell) * self.shape
            grid = Options().grid(np.stack([centre - side, centre + side], axis=1), cell)
            out += [cell_means(grid, self.offset, means), least_sites(probes, site_hash, PROBES)]
        return out

    def of(self, points: Points) -> list[list[Points]]:
        if self.share < 1:
            points = points.take(np.flatnonzero(site_hash(points.X) < self.share))
        halves = [self._half_side(cell) for cell in self.cells]
        reach = np.outer(np.maximum(self.radii, max(halves, default=0)), self.shape)
        near, reach = np.empty(points.size, dtype=bool), reach * (1 + 1e-9)
        # A batch of a survey's file lies in one place, and meets few windows.
        low, high = column_ranges(points.X, "X")
        meets = ((self.centres + 2 * reach >= low) & (self.centres - 2 * reach <= high)).all(axis=1)
        _in_boxes(points.X, frozen(self.centres[meets]), frozen(reach[meets]), near)
        points, out = points.take(np.flatnonzero(near)), []
        for centre, radius in zip(self.centres, self.radii, strict=True):
            distance = self._distance(centre, points.X)
            limits = [radius, *np.repeat(halves, 2)]
            parts = [points.take(np.flatnonzero(distance <= limit)) for limit in limits]
            out.append(self._condensed(centre, parts))
        return out

    def combine(self, results: Sequence[list[list[Points]]]) -> list[list[Points]]:
        return [
            self._condensed(centre, [Points.joined(parts) for parts in zip(*own, strict=True)])
            for centre, own in zip(self.centres, zip(*results, strict=True), strict=True)
        ]


def digests(
    cloud: Cloud, sample: Points, cell: Array, per_cell: float, has_overview: bool
) -> tuple[Digest | None, list[Digest], list[Points]]:
    """The means of the whole on ``cell``, those of windows on ever finer cells, and raw windows."""
    cells, ndim, overview = [cell], len(cell), None
    while (per_cell := per_cell / SCALE_RATIO**ndim) >= LEAST_POINTS_PER_CELL:
        cells.append(cells[-1] / SCALE_RATIO)
    plan = Windows.around(cloud, sample, cells)
    if has_overview:
        found, means = cloud.reduce(together([plan.cutting, averaging(cloud, cell)]))
        overview = Digest(cell, [means], [sample])
    else:
        found = cloud.reduce(plan.cutting)
    raw, *scales = zip(*found, strict=True)
    pairs = zip(plan.cells, scales[::2], scales[1::2], strict=True)
    finer = [Digest(cell, list(means), list(probes)) for cell, means, probes in pairs]
    return overview, finer, [window.merged() for window in raw]


def thinned_windows(cloud: Cloud, sample: Points, shape: Array, share: float) -> list[Points]:
    """Wider windows, which hold only this share of the sites."""
    # A window holds no more than part of the cloud.
    share = max(share, cloud.summary.sample_share)
    plan = Windows.around(cloud, sample, [shape], share)
    found = cloud.reduce(plan.cutting)
    return [_standing_for_all(window, share) for (window,) in found]


def windows_of_groups(cloud: Cloud, sample: Points, shape: Array) -> list[Points]:
    """The smallest windows that each hold enough groups, or else the sample of the whole cloud."""
    plans, share = [], 1.0
    while share > cloud.summary.sample_share:
        plans.append(Windows.around(cloud, sample, [shape], share))
        share /= THINNING
    cut = together([plan.cutting for plan in plans])
    for plan, found in zip(plans, cloud.reduce(cut), strict=True):
        if min(count_groups(window) for (window,) in found) >= LEAST_WINDOW_GROUPS:
            return [_standing_for_all(window, plan.share) for (window,) in found]
    return [_standing_for_all(sample, cloud.summary.sample_share)]


def _standing_for_all(sites: Points, share: float) -> Points:
    """With the weight of the sites that were left out, so that a smoothing means the same."""
    return sites._replace(weight=sites.counts / share).merged_in_groups()
