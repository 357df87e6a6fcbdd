"""Amounts above zero, whose scatter is in proportion to their mean."""

from skspline.fitting.clouds.cloud import Cloud
from skspline.fitting.likelihood.amounts import LogLinear, LogLoss
from skspline.fitting.likelihood.regions import Regions
from skspline.fitting.objective import Objective
from skspline.fitting.options import Options
from skspline.fitting.points.summary import Summary


class Gamma(LogLoss):
    def admitted(self, options: Options, summary: Summary) -> Options:
        if summary.y_range[0, 0] == 0:
            raise ValueError("loss='gamma' needs values above zero, but y has 0. Use 'tweedie'.")
        return super().admitted(options, summary)

    def family(self, objective: Objective, cloud: Cloud, regions: Regions) -> LogLinear:
        return LogLinear.of(cloud, regions, 2.0)


LOSS = Gamma()
