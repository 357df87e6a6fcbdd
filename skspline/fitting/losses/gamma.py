"""Amounts above zero, whose scatter is in proportion to their mean."""

from skspline.fitting.clouds.cloud import Cloud
from skspline.fitting.likelihood.amounts import LogLinear
from skspline.fitting.likelihood.loss import Likelihood
from skspline.fitting.likelihood.regions import Regions
from skspline.fitting.objective import Objective


class Gamma(Likelihood):
    def family(self, objective: Objective, cloud: Cloud, regions: Regions) -> LogLinear:
        return LogLinear.of(cloud, regions.scales[-1][0], 2.0)


LOSS = Gamma()
