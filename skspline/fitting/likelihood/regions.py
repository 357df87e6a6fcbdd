"""The rows that a search looks at: all of a small cloud, and windows into a large one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from skspline.fitting.clouds.cloud import Cloud, Reduction, together
from skspline.fitting.points.rows import Points, column_ranges, site_hash
from skspline.support.arrays import Array, in_unit_box

# Up to so many sites, a search sees them all.
MOST_SITES = 40_000
WINDOWS, WINDOW_SITES = 4, 4000
SAMPLE_SITES = 16_000
# Where sites were measured more often than this, some of their rows stand for all.
MOST_REPEATS = 8
# The rows of greatest value, where a step is likeliest to overshoot unseen by a sample.
PEAKS = 200


@dataclass(frozen=True)
class Regions:
    """Their rows are not merged, since a quantile of means is none of the values."""

    windows: list[Points]  # with all their sites; or one that is the whole
    sample: Points  # of the whole
    probes: Points  # where a step is measured
    n_sites: float

    @classmethod
    def of(cls, cloud: Cloud) -> Self:
        summary, rows = cloud.summary, cloud.summary.rows
        sites = (summary.sample or rows).merged()
        count = summary.n_sites if summary.sample_share < 1 else sites.size
        if summary.points and summary.size <= MOST_SITES:
            return cls([rows], rows, rows, count)
        stride = max(int(summary.size / max(MOST_REPEATS * count, MOST_SITES)), 1)
        share = 1.0 if count <= MOST_SITES else SAMPLE_SITES / count
        cuts = [_Cut(summary.bounds[None], share, stride)]
        if share < 1:
            cuts.append(_Cut(_boxes(sites, count, summary.bounds), 1.0, stride))
        passes = [Reduction("cut windows", cut, _joined) for cut in cuts]
        peaks, *found = cloud.reduce(together([Reduction("peaks", _peaks, _all_peaks), *passes]))
        (sample,) = found[0]
        return cls(found[-1], sample, summary.points or Points.joined([sample, peaks]), count)


def _boxes(sample: Points, count: float, bounds: Array) -> Array:
    """Around random sites of a sample of so many: (windows, ndim, 2)."""
    centres = sample.X[np.argsort(site_hash(sample.X))[:WINDOWS]]
    rank = int(WINDOW_SITES * sample.size / count) + 4
    tree = KDTree(in_unit_box(sample.X, bounds), balanced_tree=False)
    reach = tree.query(in_unit_box(centres, bounds), [rank], p=np.inf)[0] * np.ptp(bounds, axis=1)
    return np.stack([centres - reach, centres + reach], axis=-1)


@dataclass(frozen=True)
class _Cut:
    """Takes a share of the sites in each of some boxes, and one in ``stride`` of their rows."""

    boxes: Array
    share: float
    stride: int

    def __call__(self, points: Points) -> list[Points]:
        if self.share < 1:
            points = points.take(np.flatnonzero(site_hash(points.X) < self.share))
        return [self._within(points, *box.T) for box in self.boxes]

    def _within(self, points: Points, low: Array, high: Array) -> Points:
        rows = np.flatnonzero((points.X[:, 0] >= low[0]) & (points.X[:, 0] <= high[0]))
        points = points.take(rows[((points.X[rows] >= low) & (points.X[rows] <= high)).all(axis=1)])
        if self.stride == 1:
            return points
        kept = points.take(np.argsort(site_hash(points.X), kind="stable")[:: self.stride])
        return kept.changed(weight=self.stride * kept.counts)


def _joined(parts: Sequence[list[Points]]) -> list[Points]:
    return [Points.joined(own) for own in zip(*parts, strict=True)]


def _peaks(points: Points) -> Points:
    """The same however the rows were batched."""
    values = points.y[:, 0]
    if points.size > PEAKS:
        points = points.take(np.flatnonzero(values >= np.partition(values, -PEAKS)[-PEAKS]))
    ranks = site_hash(points.X)
    if points.size > 4 * PEAKS:  # of many that tie, few can be among the first
        is_kept = (points.y[:, 0] > points.y.min()) | (
            ranks <= np.partition(ranks, 2 * PEAKS)[2 * PEAKS]
        )
        points, ranks = points.take(np.flatnonzero(is_kept)), ranks[is_kept]
    return points.take(np.lexsort((ranks, -points.y[:, 0]))[:PEAKS])


def _all_peaks(parts: Sequence[Points]) -> Points:
    return _peaks(Points.joined(parts))


def bounds_of(rows: Points) -> Array:
    return column_ranges(rows.X, "X").T
