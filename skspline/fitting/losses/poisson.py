"""Counts over their exposure, which may scatter more than Poisson's."""

import numpy as np
from scipy.spatial import KDTree
from scipy.special import betaln

from skspline.fitting.clouds.cloud import Cloud
from skspline.fitting.likelihood.amounts import LogLinear, LogLoss
from skspline.fitting.likelihood.regions import Regions, bounds_of
from skspline.fitting.objective import Objective
from skspline.fitting.points.rows import Points
from skspline.support.arrays import in_unit_box
from skspline.support.deferred import optimize


class Poisson(LogLoss):
    def family(self, objective: Objective, cloud: Cloud, regions: Regions) -> LogLinear:
        excess = _excess(Points.joined(regions.windows).merged())
        return LogLinear.of(cloud, regions, 1.0, excess)


def _excess(sites: Points) -> float:
    """The negative binomial's, from how nearest neighbours share their total count.

    That share is beta-binomial whatever their mean is, so no fit is needed.
    """
    if sites.size < 2 or not sites.y.any():
        return 0.0
    X = in_unit_box(sites.X, bounds_of(sites))
    other = KDTree(X, balanced_tree=False).query(X, [2])[1][:, 0]
    exposure, counts = sites.counts, sites.counts * sites.y[:, 0]

    def cost(logarithm: float) -> float:
        size = exposure / np.exp(logarithm)
        both = betaln(counts + size, (counts + size)[other]) - betaln(size, size[other])
        return -float(both.sum())

    # From an excess that is lost in the scatter of the greatest count, to one that swamps all.
    ends = np.log([1e-3 / sites.y.max(), 1e2 * np.median(exposure)])
    found = optimize.minimize_scalar(cost, bounds=np.sort(ends), options={"xatol": 1e-3})
    return float(np.exp(found.x))


LOSS = Poisson()
