"""Far from the data the surface stays near their range, at no cost among the points."""

import numpy as np
import pytest
import shapely

from skspline import PowellSabinQI
from skspline import TwoStageEBSplineRegressor as Regressor
from skspline.support.arrays import mesh


def corridor(rng, n):
    along, across = rng.random(n), rng.uniform(-1, 1, n)
    return np.column_stack([along + 0.1 * across, along - 0.1 * across]), across


def excess(model, X, y):
    """How far the surface passes the range of the data, as a share of that range."""
    values = model.predict(mesh(np.linspace(X.min(0), X.max(0), 60 if X.shape[1] > 2 else 333).T))
    return max(y.min() - values.min(), values.max() - y.max()) / np.ptp(y)


@pytest.mark.parametrize(
    ("estimator", "n", "params"),
    [
        (Regressor, 150, {}),
        (PowellSabinQI, 150, {}),
        (Regressor, 3000, {"spacing": 0.004}),
        (Regressor, 150, {"faults": shapely.LineString([(0.3, 0.7), (0.6, 0.4)])}),
    ],
)
def test_empty_corners_stay_near_the_data(rng, estimator, n, params):
    X, across = corridor(rng, n)
    y = (across + 1) ** 2 + 0.1 * rng.normal(size=n)
    assert excess(estimator(**params).fit(X, y), X, y) < 0.25


def test_empty_corners_stay_near_the_data_in_space(rng):
    X, across = corridor(rng, 300)
    X, y = np.column_stack([X, rng.random(300)]), across + 0.05 * rng.normal(size=300)
    assert excess(Regressor().fit(X, y), X, y) < 0.25


def test_taming_keeps_a_polynomial_among_the_points_and_can_be_repeated(rng):
    X, across = corridor(rng, 1200)
    model = Regressor().fit(X[200:], across[200:] ** 2 + across[200:])
    assert excess(model, X, across**2 + across) < 0.25
    among = np.flatnonzero(abs(X[:200] - 0.5).max(axis=1) < 0.5)
    np.testing.assert_allclose(model.predict(X[among]), (across**2 + across)[among], atol=1e-4)
    names = "spacing", "smoothing", "tension", "anisotropy"
    again = Regressor(**{name: getattr(model, f"{name}_") for name in names})
    again.fit(X[200:], across[200:] ** 2 + across[200:])
    np.testing.assert_allclose(
        again.predict([[0, 1], [0.7, 0.2]]), model.predict([[0, 1], [0.7, 0.2]])
    )


def test_without_tension_a_plane_goes_on(rng):
    X, across = corridor(rng, 300)
    model = Regressor(0.1, smoothing=1, tension=0, anisotropy=False).fit(X, across)
    assert model.predict([[0.9, 0.1]]) == pytest.approx(4)


def test_anisotropy_leaves_no_streaks_in_a_gap(rng):
    X = rng.random((30_000, 2))
    X = X[np.hypot(*(X - 0.5).T) > 0.3]
    y, middle = 0.05 * rng.normal(size=len(X)), mesh([np.linspace(0.4, 0.6, 60)] * 2)

    def roughness(anisotropy):
        model = Regressor(1 / 120, smoothing=0.1, tension=0.3, anisotropy=anisotropy).fit(X, y)
        return abs(model.spline_.hessian(middle)).max()

    assert roughness(True) < 3 * roughness(False)
