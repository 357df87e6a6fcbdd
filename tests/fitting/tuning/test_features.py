"""A robust fit keeps what agrees with its neighbours, and rejects what does not."""

import dask.array as da
import numpy as np
import pytest

import skspline
from skspline import TwoStageEBSplineRegressor
from skspline.fitting.points import summary
from skspline.fitting.tuning import choose


def soundings(rng, n, side, height):
    X = side * rng.random((n, 2))
    wreck, wrong = (abs(X - 15) < (1.5, 4)).all(axis=1), rng.random(n) < 0.01
    bed = -20 + 0.3 * np.sin(X[:, 1] / 4)
    blunders = wrong * rng.choice([-1, 1], n) * rng.uniform(1.5, 10, n)
    return X, bed + height * wreck + blunders + rng.normal(0, 0.05, n), bed, wreck, wrong


@pytest.mark.parametrize(("loss", "height"), [("tukey", 3), ("huber", -2)])
def test_a_wreck_or_a_scour_is_kept_and_is_no_outlier(rng, tmp_path, loss, height):
    X, z, bed, wreck, wrong = soundings(rng, 2000, 30, height)
    model = TwoStageEBSplineRegressor(loss=loss, uncertainty=False).fit(X, z)
    relief = model.predict(X) - bed
    assert np.median(relief[wreck]) == pytest.approx(height, rel=0.15)
    assert abs(relief[(abs(X - 15) > (4, 7)).any(axis=1)]).max() < 0.2
    skspline.save(model, tmp_path / "m")
    found = skspline.load(tmp_path / "m").find_outliers(X, z)
    assert found[wrong & ~wreck].all() and found[~wrong].sum() <= 3


def test_a_wreck_that_no_window_of_a_large_cloud_sees(rng, monkeypatch):
    monkeypatch.setattr(summary, "FEW_POINTS", 10_000)
    monkeypatch.setattr(choose, "MOST_SITES", 10_000)
    monkeypatch.setattr(choose, "SOME_SITES", 5_000)
    X, z, bed, wreck, _ = soundings(rng, 25_000, 110, 2)
    lazy = da.from_array(X, (9000, 2)), da.from_array(z, 9000)
    model = TwoStageEBSplineRegressor(loss="tukey", anisotropy=False).fit(*lazy)
    assert np.median((model.predict(X) - bed)[wreck]) == pytest.approx(2, rel=0.2)


def test_a_shoal_of_fish_with_the_bed_among_it_is_rejected(rng):
    X, z, bed, *_ = soundings(rng, 2000, 30, 0)
    fish = (np.hypot(*(X - 15).T) < 5) & (rng.random(len(X)) < 0.2)
    model = TwoStageEBSplineRegressor(loss="tukey").fit(X, z + fish * rng.uniform(2, 6, len(X)))
    assert abs(model.predict(X) - bed).max() < 0.2
