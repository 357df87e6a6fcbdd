"""Least squares."""

from skspline.fitting.objective import Loss, Objective, Working
from skspline.fitting.points.cloud import Cloud


class Squared(Loss):
    is_quadratic = True

    def settle(self, objective: Objective, cloud: Cloud) -> Working:
        return Working(cloud, objective.choose(cloud))


LOSS = Squared()
