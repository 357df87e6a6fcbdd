"""Telling outliers from data: by their size alone, and by their residuals."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from skspline.fitting.points.rows import Points, least_rows
from skspline.support.arrays import Array, in_unit_box

# The standard deviation of normal errors, over their median size.
NORMAL_SPREAD = 1.4826
# A median of this many neighbours survives seven outliers among them.
NEIGHBOURS = 15
# Plausible values lie within this many times the range of the local medians. It is generous since
# a narrow peak is in no median; lesser outliers are found from the residuals of a fit.
FENCE = 30
# A few distinct values that are this many times further out than all others stand for "no data".
STAND_IN_GAP, MOST_STAND_INS = 1000, 4


class Threshold(NamedTuple):
    """For each output, the residual beyond which a point is an outlier."""

    common: Array
    # If lighter points proved noisier: that of a point of weight 1, which falls as 1 / √weight.
    at_unit_weight: Array | None = None
    # Rows of a site's hash and an output: the features, which are none however far they lie.
    kept: Array | None = None

    def of(self, weight: Array | None) -> Array:
        """The threshold of each row, or of all."""
        if weight is None or self.at_unit_weight is None:
            return self.common
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.fmax(self.common, self.at_unit_weight / np.sqrt(weight)[:, None])


def weighted_median(values: Array, weight: Array) -> Array:
    """Of each column; the same for a weight of 2 as for a repeated row."""
    order = np.argsort(values, axis=0)
    totals = weight[order].cumsum(axis=0)
    middle = (totals < totals[-1] / 2).sum(axis=0, keepdims=True)
    return np.take_along_axis(values, np.take_along_axis(order, middle, 0), 0)[0]


def plausible_range(rows: Points, bounds: Array) -> Array:
    """(2, n_outputs): limits on the values, found with no arithmetic that an outlier can upset."""
    rows = least_rows(_distinct(rows))
    limits = []
    with np.errstate(over="ignore", invalid="ignore"):
        for values in rows.y.T:
            real = ~_are_stand_ins(values)
            sites, values = in_unit_box(rows.X[real], bounds), values[real]
            near = KDTree(sites).query(sites, np.arange(min(NEIGHBOURS, len(sites))) + 1)[1]
            # The second median removes what chance clusters of outliers leave of the first.
            local = _median(_median(values[near])[near])
            margin = FENCE * max(np.ptp(local), _median(abs(values - local)))
            # A level surface gives no scale to judge by, other than that of its own values.
            margin = margin or FENCE * (abs(local[0]) or 1.0)
            limits.append((local.min() - margin, local.max() + margin))
    return np.transpose(limits)


def _distinct(rows: Points) -> Points:
    table = np.unique(np.hstack([rows.X, rows.y]), axis=0)
    return Points.of(*np.hsplit(table, [rows.X.shape[1]]))


def _median(values: Array) -> Array:
    """Along the last axis, and always one of the values."""
    return np.quantile(values, 0.5, axis=-1, method="lower")


def _are_stand_ins(values: Array) -> Array:
    """Fill values, which may cover whole areas and so outvote their neighbours."""
    distance = abs(values - _median(values))
    steps = np.unique(distance[distance > 0])
    # Among very few distinct values, such as classes, a gap means nothing.
    steps = steps[max(len(steps) - MOST_STAND_INS - 1, NEIGHBOURS) :]
    gaps = np.flatnonzero(steps[1:] / STAND_IN_GAP > steps[:-1])
    return distance > (steps[gaps[0]] if len(gaps) else np.inf)
