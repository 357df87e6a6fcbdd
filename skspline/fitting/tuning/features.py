"""Points that a robust fit misses, but that agree with their neighbours: wrecks, roofs, ditches."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from skspline.fitting.clouds.cloud import Cloud, Reduction
from skspline.fitting.points.rows import Points, site_hash
from skspline.fitting.tuning.outliers import FENCE, Threshold
from skspline.splines.base import Spline
from skspline.support.arrays import Array, find_keys
from skspline.support.warn import warn

# The heart of a feature agrees with so many of its nearest sites. With a fifth of all points wrong
# by the same amount, chance does that to one in a thousand.
NEIGHBOURS, AGREEING = 10, 7
# Its edge agrees with this many sites of the feature, or of the ground on one side of a step.
ON_FEATURE = 2
# A step takes this share of the range of the values near it. On a slope, chance seldom does.
STEP_SHARE = 0.7
# Rows of sites by which a feature grows from its heart to its corners.
GROWTH = 3
# Two points agree if they differ by less than this share of the miss.
ALIKE = 1 / 3
# Of a large cloud, the worst misses that are looked at, in some 200 MB.
MOST_MISSES = 2**21
# In distances to the last neighbour: how close misses must crowd to be worth a second pass, and how
# far around them that reads.
CROWDED, SURROUNDINGS = 1.5, 6


@dataclass(frozen=True)
class Misfit:
    """How a fit that ignores outliers misses rows of one output. It is ``spacing`` to a cell."""

    spline: Spline
    threshold: Threshold
    plausible: Array  # (2, 1): the values that were fitted at all
    spacing: Array

    def __sizeof__(self) -> int:
        return self.spline.__sizeof__()

    def of(self, points: Points) -> tuple[Array, Array]:
        """The residuals, and their sizes as shares of the threshold."""
        residuals = points.y - self.spline(points.X)
        with np.errstate(over="ignore"):
            return residuals[:, 0], (abs(residuals) / self.threshold.of(points.weight))[:, 0]

    def candidates(self, points: Points) -> Points:
        """The rows that may be real. A small feature is in no median, and may seem implausible."""
        far = FENCE * np.ptp(self.plausible) * np.array([-1, 1]) + self.plausible[:, 0]
        return points.take((points.y[:, 0] >= far[0]) & (points.y[:, 0] <= far[1]))


class Features(NamedTuple):
    """The rows at the hearts of the features, and all rows around them."""

    hearts: Points
    around: Points
    keys: Array  # the sorted hashes of the sites that are kept: their own, and the ground beside
    values: Array
    tolerance: float

    @classmethod
    def of(cls, cloud: Cloud, misfit: Misfit) -> Self | None:
        """One pass over a large cloud, and a second if its misses crowd anywhere."""
        rows = cloud.summary.points or _around_crowds(cloud, misfit)
        if rows is None or len((sites := _middle_rows(misfit.candidates(rows))).X) <= NEIGHBOURS:
            return None
        is_heart, is_kept = _agreeing(sites, misfit)
        if not is_kept.any():
            return None
        kept = sites.take(is_kept)
        order = np.argsort(keys := site_hash(kept.X))
        tolerance = float(misfit.threshold.common[0])
        return cls(sites.take(is_heart), rows, keys[order], kept.y[order, 0], tolerance)

    def without_rows(self) -> Self:
        """All that `hold` needs."""
        return self._replace(hearts=self.hearts.take(slice(0)), around=self.around.take(slice(0)))

    def hold(self, points: Points) -> Array:
        """Which rows belong to them. A repeat at a kept site may still be a blunder."""
        places, present = find_keys(self.keys, site_hash(points.X))
        return np.asarray(present & (abs(points.y[:, 0] - self.values[places]) < self.tolerance))


def _middle_rows(rows: Points) -> Points:
    """For each site, the row of the middle one of its distinct values."""
    keys = site_hash(rows.X)
    order = np.lexsort((rows.y[:, 0], keys))
    is_new = np.diff(keys[order], prepend=-1) != 0
    is_distinct = is_new | (np.diff(rows.y[order, 0], prepend=0) != 0)
    order, firsts = order[is_distinct], np.flatnonzero(is_new[is_distinct])
    return rows.take(order[firsts + (np.diff(firsts, append=len(order)) - 1) // 2])


def _alike(sites: Points, residuals: Array, own: Array, near: Array) -> Array:
    """Whether each of some sites agrees with those near it: in value, or on a slope in residual."""
    values, room = sites.y[:, 0], ALIKE * abs(residuals[own, None])
    by_value = abs(values[near] - values[own, None]) < room
    return np.asarray(by_value | (abs(residuals[near] - residuals[own, None]) < room))


def _agreeing(sites: Points, misfit: Misfit) -> tuple[Array, Array]:
    """The hearts of features; and all sites that are missed but real, with the ground beside."""
    (residuals, shares), values = misfit.of(sites), sites.y[:, 0]
    # A loss lowers weights well within its threshold.
    is_ground, is_real, is_beside = shares < 0.5, *np.zeros((2, sites.size), dtype=bool)
    missed, places = np.flatnonzero(~is_ground), (sites.X - sites.X[0]) / misfit.spacing
    near = KDTree(places, balanced_tree=False).query(places[missed], NEIGHBOURS + 1)[1][:, 1:]
    alike = _alike(sites, residuals, missed, near)
    # A patch of one implausible value stands for "no data".
    is_implausible = values[missed] != np.clip(values[missed], *misfit.plausible[:, 0])
    alike &= ~(is_implausible[:, None] & (values[near] == values[missed, None]))

    is_real[missed] = alike.sum(axis=1) >= AGREEING
    is_heart = is_real.copy()
    for _ in range(GROWTH):
        trusted = np.where((is_ground | is_real)[near], values[near], np.nan)
        is_real[missed] |= (alike & is_real[near]).sum(axis=1) >= ON_FEATURE
        is_real[missed] |= _is_on_a_side(values[missed], trusted, misfit.threshold.common[0])
    is_beside[near[is_real[missed]]] = True
    return is_heart, is_real | (is_beside & is_ground)


def _is_on_a_side(values: Array, near: Array, threshold: float) -> Array:
    """Whether the values near each have a step among them, and it is level with one of its sides.

    A blunder on a slope is level with some of its neighbours too, but those have no step.
    """
    steps = np.nan_to_num(np.diff(np.sort(near, axis=1), axis=1))
    height = steps.max(axis=1, initial=0)
    is_step = (height > threshold) & (height > STEP_SHARE * steps.sum(axis=1))
    level = abs(near - values[:, None]) < ALIKE / 2 * height[:, None]
    return np.asarray(is_step & (level.sum(axis=1) >= ON_FEATURE))


def _around_crowds(cloud: Cloud, misfit: Misfit) -> Points | None:
    """The rows of a large cloud near any misses that are alike, and as dense as its sites."""
    gather = Reduction("find misses", partial(_misses, misfit), partial(_worst, misfit))
    misses, summary = cloud.reduce(gather), cloud.summary
    if misses.size >= MOST_MISSES:
        warn(
            f"The robust fit misses over {MOST_MISSES:,} points. Only the worst of them were "
            "compared with their neighbours, so low steps may be rounded off."
        )
    if (sites := _middle_rows(misses)).size <= AGREEING:
        return None
    corner, sample = summary.x_range[0], summary.sample or summary.rows
    places, ranks = (sites.X - corner) / misfit.spacing, min(NEIGHBOURS, sites.size - 1)
    distances, near = KDTree(places, balanced_tree=False).query(places, ranks + 1)
    alike = _alike(sites, misfit.of(sites)[0], np.arange(sites.size), near[:, 1:])
    hearts = np.flatnonzero(alike.sum(axis=1) >= AGREEING)
    in_sample = KDTree((sample.X - corner) / misfit.spacing).query(places[hearts], [NEIGHBOURS])[0]
    usual = in_sample[:, 0] * (sample.size / summary.n_sites) ** (1 / len(corner))
    hearts = hearts[distances[hearts, AGREEING] <= CROWDED * usual]
    if not len(hearts):
        return None
    tree, reach = KDTree(places[hearts]), SURROUNDINGS * float(np.median(distances[hearts, -1]))
    near_hearts = partial(_within_reach, tree, reach, corner, misfit.spacing)
    return cloud.reduce(Reduction("look around misses", near_hearts, Points.joined))


def _misses(misfit: Misfit, points: Points) -> Points:
    points = misfit.candidates(points)
    return _worst(misfit, [points.take(misfit.of(points)[1] > 1)])


def _worst(misfit: Misfit, parts: Sequence[Points]) -> Points:
    misses = Points.joined(parts)
    if misses.size <= MOST_MISSES:
        return misses
    return misses.take(np.argpartition(-misfit.of(misses)[1], MOST_MISSES)[:MOST_MISSES])


def _within_reach(
    tree: KDTree, reach: float, corner: Array, spacing: Array, points: Points
) -> Points:
    distances = tree.query((points.X - corner) / spacing, distance_upper_bound=reach)[0]
    return points.take(np.isfinite(distances))
