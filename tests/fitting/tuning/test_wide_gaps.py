"""What the cloud's own wide gaps tell the search."""

import numpy as np
import pytest

from skspline import TwoStageEBSplineRegressor
from skspline.fitting.tuning import choose, density


def test_only_gaps_beyond_chance_are_wide(rng):
    X = rng.random((3000, 2))
    cell = density.size_for_cells(X, np.ones(2), len(X) / 2)
    assert density.gap_size(X, cell, None) is None
    outside = np.hypot(*(X - 0.5).T) > 0.25
    assert 0.15 < density.gap_size(X[outside], cell, None)[0] < 0.5
    assert density.gap_size(X[outside], cell, lambda P: np.hypot(*(P - 0.5).T) > 0.25) is None


def test_rough_ground_on_a_broad_hill_is_not_flattened_in_a_gap(rng, monkeypatch):
    X = rng.random((1800, 2))
    waves = rng.normal(size=(2, 300)) * rng.uniform(5, 120, 300)
    rough = np.sin(X @ waves + rng.uniform(0, 7, 300)) @ (1 / np.hypot(*waves) ** 0.6)
    y = 6 * np.sin(5 * X[:, 0]) * np.sin(4 * X[:, 1]) + rough
    hole = np.hypot(*(X - (0.32, 0.4)).T) < 0.25

    def error():
        model = TwoStageEBSplineRegressor(anisotropy=False).fit(X[~hole], y[~hole])
        return np.sqrt(np.mean((model.predict(X[hole]) - y[hole]) ** 2))

    found = error()
    monkeypatch.setattr(choose, "tension_for_gaps", lambda search, step, setting: step.tension)
    assert found < 0.95 * error()


@pytest.mark.parametrize("width", [0.1, 0.01])
def test_a_plane_is_reproduced_on_a_thin_diagonal_strip(rng, width):
    X, probes = rng.random((80, 2)) @ [[1, 1], [0, width]], rng.random((50, 2))
    model = TwoStageEBSplineRegressor(0.1, smoothing=1, tension=0, anisotropy=False)
    assert abs(model.fit(X, X @ (3, -1)).predict(probes) - probes @ (3, -1)).max() < 1e-3
