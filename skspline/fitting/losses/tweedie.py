"""Amounts that are often exactly zero, such as rain."""

from skspline.fitting.clouds.cloud import Cloud
from skspline.fitting.likelihood.amounts import LogLinear
from skspline.fitting.likelihood.loss import Likelihood
from skspline.fitting.likelihood.regions import Regions
from skspline.fitting.objective import Objective


class Tweedie(Likelihood):
    def family(self, objective: Objective, cloud: Cloud, regions: Regions) -> LogLinear:
        return LogLinear.of(cloud, regions.scales[-1][0], objective.options.power)


LOSS = Tweedie()
