"""Amounts that are often exactly zero, such as rain."""

from skspline.fitting.clouds.cloud import Cloud
from skspline.fitting.likelihood.amounts import LogLinear, LogLoss
from skspline.fitting.likelihood.regions import Regions
from skspline.fitting.objective import Objective


class Tweedie(LogLoss):
    def family(self, objective: Objective, cloud: Cloud, regions: Regions) -> LogLinear:
        return LogLinear.of(cloud, regions, objective.options.power)


LOSS = Tweedie()
