"""Automatic parameters and robust losses."""

import numpy as np
import pytest
from matplotlib import cbook
from surfaces import fixed, franke, rmse

from skspline import PowellSabinQI, SibsonThomsonQI
from skspline import TwoStageEBSplineRegressor as Regressor
from skspline.fitting.clouds.batches import Batches, Table
from skspline.fitting.clouds.cloud import Cloud
from skspline.fitting.first_stage import fit_cloud
from skspline.fitting.options import Options
from skspline.fitting.solver.cycles import Cycles
from skspline.fitting.tuning.choose import choose

QUERY = np.random.default_rng(5).random((5000, 2))


def cloud_of(X, y):
    return Cloud.of(Batches.of_table(Table(X, y)), ())


def noisy(rng, count, noise=0.05):
    X = rng.random((count, 2))
    return X, franke(X) + noise * rng.normal(size=count)


@pytest.mark.parametrize(
    ("count", "limit"), [(10, 0.17), (300, 0.03), (3000, 0.011), (10**6, 0.0015)]
)
def test_noise_is_averaged_out(rng, count, limit):
    model = Regressor().fit(*noisy(rng, count))
    assert rmse(model.predict(QUERY), franke(QUERY)) < limit
    # Among ten points the error is mostly the surface's own. A constant would miss by 0.29.
    low, high = (0.045, 0.065) if count > 10 else (0.05, 0.2)
    assert low < model.cv_error_ < high


def test_exact_data_converge_at_nearly_the_full_order(rng):
    counts = np.array([3000, 30_000, 300_000])
    fits = (Regressor().fit(*noisy(rng, count, 0)) for count in counts)
    errors = [rmse(model.predict(QUERY), franke(QUERY)) for model in fits]
    assert -2 * np.polyfit(np.log(counts), np.log(errors), 1)[0] > 3.4


def test_fine_detail_in_a_large_cloud_is_not_taken_for_noise(rng):
    def rippled(X):
        return franke(X) + 0.05 * np.sin(400 * X[:, 0]) * np.sin(370 * X[:, 1])

    X = rng.random((250_000, 2))
    model = Regressor().fit(X, rippled(X) + 0.005 * rng.normal(size=len(X)))
    assert rmse(model.predict(QUERY), rippled(QUERY)) < 0.005


@pytest.mark.parametrize("count", [300, 2000])
def test_axes_in_different_units(rng, count):
    (X, y), units = noisy(rng, count), np.array([1e5, 1e-3])
    plain = rmse(Regressor().fit(X, y).predict(QUERY), franke(QUERY))
    assert rmse(Regressor().fit(X * units, y).predict(QUERY * units), franke(QUERY)) < 1.2 * plain


@pytest.mark.parametrize(
    "given", [{"spacing": 0.004}, {"smoothing": 0.5}, {"smoothing": 0}, {"tension": 0.3}]
)
def test_given_values_are_kept(rng, given):
    model = Regressor(**given).fit(*noisy(rng, 2000))
    for name, value in given.items():
        assert np.all(getattr(model, f"{name}_") == value)
    assert rmse(model.predict(QUERY), franke(QUERY)) < 0.025


def test_a_steep_bank_is_not_taken_for_outliers(rng):
    X = rng.random((6000, 2))
    y = np.tanh(60 * (X[:, 0] - 0.5)) + 0.01 * rng.normal(size=len(X))
    wrong = rng.random(len(y)) < 0.05
    spoilt = y + wrong * rng.uniform(3, 6, len(y))
    found = Regressor(loss="tukey").fit(X, spoilt).find_outliers(X, spoilt)
    assert found[wrong].all()
    assert found[~wrong].sum() < 10


def test_the_reported_choice_repeats_the_fit(rng):
    X, y = noisy(rng, 400)
    model = Regressor().fit(X, y)
    names = "spacing", "smoothing", "tension", "anisotropy"
    again = Regressor(**{name: getattr(model, f"{name}_") for name in names}).fit(X, y)
    np.testing.assert_array_equal(again.predict(QUERY), model.predict(QUERY))
    assert again.cv_error_ is None


@pytest.mark.parametrize("loss", ["huber", "tukey"])
@pytest.mark.parametrize(
    ("kind", "params"),
    [(Regressor, {}), (Regressor, fixed(0.03, 0.5)), (PowellSabinQI, {}), (SibsonThomsonQI, {})],
)
def test_gross_outliers_are_found_and_ignored(rng, loss, kind, params):
    X, y = noisy(rng, 1200, 0.02)
    wrong = rng.random(len(y)) < 0.05
    spoilt = y + wrong * rng.uniform(1, 5, len(y))
    clean = rmse(kind(**params).fit(X, y).predict(QUERY), franke(QUERY))
    model = kind(**params, loss=loss).fit(X, spoilt)
    assert rmse(model.predict(QUERY), franke(QUERY)) < 1.3 * clean
    np.testing.assert_array_equal(model.find_outliers(X, spoilt), wrong)


@pytest.mark.parametrize(("count", "least"), [(4, 0.5), (500, 0.11), (3000, 0.07), (250_000, 0.03)])
def test_an_automatic_spacing_stops_at_the_least(rng, count, least):
    X = rng.random((count, 2))
    cloud = cloud_of(X, np.sin(25 * X[:, 0]) * np.sin(23 * X[:, 1]))
    spacing = choose(cloud, Options(least_spacing=np.full(2, least)), None).spacing
    assert spacing.min() == least


@pytest.mark.parametrize("seed", [1, 4])  # with these, the best score has next to no smoothing
def test_dense_rough_ground_on_coarse_cells_needs_no_cycle(monkeypatch, seed):
    X = np.random.default_rng(seed).random((700_000, 2))
    waves = np.geomspace(15, 2250, 30)
    y = sum(np.sin(k * (X @ [np.cos(k), np.sin(k)])) * k**-0.8 for k in waves)
    cloud, options = cloud_of(X, y), Options(least_spacing=np.full(2, 1 / 150))
    plain = Regressor(**fixed(1 / 150, 1e-5)).fit(X, y)
    monkeypatch.setattr(Cycles, "solve", None)
    assert rmse(fit_cloud(cloud, [options], None)[0].spline(X), y) < 1.01 * rmse(
        plain.predict(X), y
    )


def test_exact_data_are_not_smoothed_to_spare_the_cycles(rng):
    X = rng.random((300_000, 2))
    cloud = cloud_of(X, np.sin(9 * X[:, 0]) * np.sin(8 * X[:, 1]))
    assert choose(cloud, Options(least_spacing=np.full(2, 0.01)), None).cv_error < 1e-7


def test_ridges_get_the_lighter_smoothing_that_anisotropy_allows():
    heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)
    X, y = np.indices(heights.shape).reshape(2, -1).T.astype(float), heights.ravel()
    kept = np.random.default_rng(1).random(len(y)) < 0.15
    model = Regressor().fit(X[kept], y[kept])
    assert rmse(model.predict(X[~kept]), y[~kept]) < 11.6  # 12.1 with the isotropic fit's


def test_windows_of_mere_noise_do_not_flatten_the_whole_surface(rng):
    cloud = cloud_of(*noisy(rng, 250_000, 1.0))
    stage = fit_cloud(cloud, [Options(least_spacing=np.full(2, 0.002))], None)[0]
    assert rmse(stage.spline(QUERY), franke(QUERY)) < 0.05
