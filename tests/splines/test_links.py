"""The derivatives of a mean, from those of its spline."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skspline.splines.links import Angle, Log, Logit, Odds, Shares


@pytest.mark.parametrize("link", [Log(), Logit(), Odds(), Shares(), Angle(360)])
def test_each_derivative_is_the_slope_of_a_lower_one(link, rng):
    count = 1 if isinstance(link, Odds) else 4
    rates, X = rng.normal(size=(2, count)), rng.random((5, 2))

    def derivative(X, order):
        def of_waves(own):
            factor = np.prod(rates.T**own, axis=1)
            return factor * np.sin(X @ rates + 1 + sum(own) * np.pi / 2)

        return link.derivative(of_waves, order)

    step = np.array([0, 1e-6])
    for lower, order in (((0, 0), (0, 1)), ((2, 1), (2, 2))):
        slope = (derivative(X + step, lower) - derivative(X - step, lower)) / 2e-6
        assert_allclose(derivative(X, order), slope, rtol=1e-5, atol=1e-6)
