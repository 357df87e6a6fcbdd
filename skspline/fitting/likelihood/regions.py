"""The rows that a search looks at: all of a small cloud, and windows into a large one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from skspline.fitting.clouds.cloud import Cloud, Reduction, together
from skspline.fitting.points.rows import Points, column_ranges, site_hash
from skspline.support.arrays import Array, in_unit_box

# Up to so many sites, a search sees them all.
MOST_SITES = 40_000
WINDOWS, WINDOW_SITES = 4, 4000
# Each wider set of windows takes one in so many of the sites.
THINNING = 24
# Of a site that was measured very often, so many rows stand for all.
MOST_REPEATS = 8
# The rows of greatest value, where a step is likeliest to overshoot unseen by a sample.
PEAKS = 200


@dataclass(frozen=True)
class Regions:
    """``scales`` go from the narrowest windows, with all their sites, to a sample of the whole.

    The rows are not merged, since a quantile of means is none of the values.
    """

    scales: list[list[Points]]
    probes: Points

    @classmethod
    def of(cls, cloud: Cloud) -> "Regions":
        summary = cloud.summary
        rows = summary.rows
        if summary.points is not None and summary.size <= MOST_SITES:
            return cls([[rows]], rows)
        sites = (summary.sample or rows).merged()
        count = sites.size if summary.points else summary.n_sites
        stride = max(int(summary.size / count / MOST_REPEATS), 1) if count * MOST_REPEATS > MOST_SITES else max(summary.size // MOST_SITES, 1)
        whole = 1.0 if count <= MOST_SITES else WINDOWS * WINDOW_SITES / count
        shares = [own for own in THINNING ** -np.arange(9.0) if own > 3 * whole or own == 1 > whole]
        cuts = [_Cut.around(sites, count, summary.bounds, share, stride) for share in shares]
        cuts.append(_Cut(summary.bounds[None], whole, stride))
        passes = [Reduction("cut windows", cut, _joined) for cut in cuts]
        *scales, peaks = cloud.reduce(together([*passes, Reduction("peaks", _peaks, _all_peaks)]))
        probes = rows if summary.points else Points.joined([*scales[-1], peaks])
        return cls(scales, probes)


@dataclass(frozen=True)
class _Cut:
    """Takes a share of the sites in each of some boxes, and one in ``stride`` of their rows."""

    boxes: Array  # (n, ndim, 2)
    share: float
    stride: int

    @classmethod
    def around(cls, sample: Points, count: float, bounds: Array, share: float, stride: int) -> "_Cut":
        centres = sample.X[np.argsort(site_hash(sample.X))[:WINDOWS]]
        rank = min(int(WINDOW_SITES * sample.size / (share * count)) + 8, sample.size)
        tree = KDTree(in_unit_box(sample.X, bounds), balanced_tree=False)
        radii = tree.query(in_unit_box(centres, bounds), [rank], p=np.inf)[0]
        reach = radii * np.ptp(bounds, axis=1)
        return cls(np.stack([centres - reach, centres + reach], axis=-1), share, stride)

    def __call__(self, points: Points) -> list[Points]:
        if self.share < 1:
            points = points.take(np.flatnonzero(site_hash(points.X) < self.share))
        return list(map(partial(self._within, points), self.boxes))

    def _within(self, points: Points, box: Array) -> Points:
        first = points.X[:, 0]
        rows = np.flatnonzero((first >= box[0, 0]) & (first <= box[0, 1]))
        rows = rows[((points.X[rows] >= box[:, 0]) & (points.X[rows] <= box[:, 1])).all(axis=1)]
        if self.stride == 1:
            return points.take(rows)
        kept = points.take(rows[np.argsort(site_hash(points.X[rows]), kind="stable")][:: self.stride])
        return kept.changed(weight=self.stride * kept.counts)


def _joined(parts: Sequence[list[Points]]) -> list[Points]:
    return [Points.joined(own) for own in zip(*parts, strict=True)]


def _peaks(points: Points) -> Points:
    """Without ties, so that they are the same however the rows were batched."""
    if points.size <= PEAKS:
        return points
    values = points.y[:, 0]
    return points.take(np.flatnonzero(values > np.partition(values, -PEAKS - 1)[-PEAKS - 1]))


def _all_peaks(parts: Sequence[Points]) -> Points:
    return _peaks(Points.joined(parts))


def bounds_of(rows: Points) -> Array:
    return column_ranges(rows.X, "X").T
