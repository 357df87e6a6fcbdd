"""Least squares."""

from skspline.fitting.clouds.cloud import Cloud
from skspline.fitting.objective import Loss, Objective, Working


class Squared(Loss):
    is_quadratic = True

    def settle(self, objective: Objective, cloud: Cloud) -> Working:
        return Working(cloud, objective.choose(cloud))


LOSS = Squared()
