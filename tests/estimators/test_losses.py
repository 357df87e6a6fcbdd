"""Counts, amounts and quantiles."""

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy.special import ndtri
from sklearn.base import clone

import skspline
from skspline import PowellSabinQI, TwoStageEBSplineRegressor
from skspline.fitting.likelihood import loss as likelihood
from skspline.fitting.likelihood import regions
from skspline.fitting.points import summary

FIXED = {"spacing": 0.15, "smoothing": 0.5, "tension": 0.2, "n_jobs": 1}


def field(X):
    return np.sin(4 * X[:, 0]) * np.cos(3 * X[:, 1])


def fixed(loss, **parameters):
    return TwoStageEBSplineRegressor(loss=loss, **FIXED | parameters)


def draw(loss, mean, rng):
    if loss == "poisson":
        return rng.poisson(mean * rng.gamma(2, 0.5, mean.shape))
    if loss == "gamma":
        return rng.gamma(3, mean / 3)
    return rng.gamma(rng.poisson(np.sqrt(mean) / 2), 2 * np.sqrt(mean))


@pytest.fixture
def X(rng):
    return rng.random((1500, 2))


def test_a_search_finds_rates_and_is_repeated_by_its_result(X, rng):
    rate, effort = np.exp(1.5 * field(X)), rng.uniform(0.2, 3, len(X))
    y = rng.poisson(rate * effort) / effort
    model = TwoStageEBSplineRegressor(loss="poisson", n_jobs=1).fit(X, y, effort)
    assert np.std(np.log(model.predict(X) / rate)) < 0.15
    assert model.predict(X) @ effort == pytest.approx(y @ effort, rel=0.002)
    chosen = {name: getattr(model, f"{name}_") for name in ("spacing", "smoothing", "tension")}
    assert_allclose(
        clone(model).set_params(**chosen).fit(X, y, effort).predict(X), model.predict(X)
    )


@pytest.mark.parametrize("loss", ["poisson", "gamma", "tweedie"])
def test_quantiles_chances_and_draws_follow_the_loss(loss, X, rng, tmp_path):
    first, *again = draw(loss, np.tile(np.exp(2 + field(X)), (9, 1)), rng)
    skspline.save(fixed(loss, smoothing=3).fit(X, first), tmp_path / "model")
    model = skspline.load(tmp_path / "model")
    high, draws = model.predict_quantiles(X, [0.9])[:, 0], model.sample_y(X, 20, noise=True)
    assert np.mean(again <= high) == pytest.approx(0.9, abs=0.025)
    assert np.mean(high >= draws.T) == pytest.approx(0.9, abs=0.025)
    assert draws.mean() == pytest.approx(first.mean(), rel=0.04) and draws.min() >= 0
    assert (draws == draws.round()).all() == (loss == "poisson")
    mean, std = model.predict(X, return_std=True)
    assert np.std((again - mean) / std) == pytest.approx(1, abs=0.1)
    chances = model.to_xarray(0.05, exceedance=[0, 10]).value_exceedance.mean(["x", "y"])
    assert_allclose(chances, [np.mean(np.array(again) > own) for own in (0, 10)], atol=0.03)
    own = model.predict(X, return_std=True, noise=False)[1]
    assert np.mean(abs(mean - np.exp(2 + field(X))) < 1.96 * own) > 0.8


def test_a_weight_is_a_repeated_row_and_units_do_not_matter(X, rng):
    y, weight = draw("tweedie", np.exp(field(X)), rng), rng.integers(1, 4, len(X))
    expected = fixed("tweedie").fit(X, y, weight).predict(X)
    found = fixed("tweedie").fit(X.repeat(weight, 0), 1e9 * y.repeat(weight)).predict(X)
    assert_allclose(found, 1e9 * expected, rtol=1e-6)


def test_derivatives_contours_and_peaks_are_those_of_the_mean(X, rng):
    model = fixed("gamma").fit(X, draw("gamma", np.exp(field(X)), rng))
    step = np.array([1e-5, 0])
    for lower, order in (((0, 0), (1, 0)), ((1, 1), (2, 1))):
        ahead, behind = (model.derivative(X[:9] + own, lower) for own in (step, -step))
        assert_allclose(model.derivative(X[:9], order), (ahead - behind) / 2e-5, rtol=1e-4)
    grid = model.to_xarray(0.25, (0.25, 0.75, 0.25, 0.75), derivatives=["dx"], chunks=2)
    assert_allclose(grid.value_dx.sel(x=0.5, y=0.25), model.gradient([[0.5, 0.25]])[0, 0])
    none, lines = model.contours([-1, 1.5])
    assert none == []
    assert_allclose(model.predict(np.vstack(lines)), 1.5)
    found = model.critical_points()
    assert_allclose(found.values, model.predict(found.points))


def test_a_mean_does_not_run_away_in_a_gap(X, rng):
    X = X[X[:, 0] < 0.3]
    y = rng.poisson(np.exp(15 * X[:, 0]))
    model = TwoStageEBSplineRegressor(loss="poisson", domain=shapely.box(0, 0, 1, 1), n_jobs=1)
    assert model.fit(X, y).to_xarray().value.max() < 2.5 * y.max()


def test_one_giant_count_stays_where_it_is(X, rng):
    y = rng.poisson(2, 400) + 10**6 * (np.arange(400) == 0)
    model = TwoStageEBSplineRegressor(loss="poisson", n_jobs=1).fit(X[:400], y)
    assert np.median(model.predict(X)) < 4


@pytest.mark.parametrize("loss", ["poisson", "tweedie"])
def test_all_zeros_give_nothing(loss, X):
    model = fixed(loss).fit(X[:60], np.zeros(60))
    assert model.predict(X, return_std=True)[1].max() < 1e-3
    assert model.predict(X).max() < 1e-9 and model.predict_quantiles(X, [0.99]).max() < 1e-9


def test_one_point_gives_its_value_and_no_error():
    model = TwoStageEBSplineRegressor(loss="gamma").fit([[0, 0]], [2])
    assert_allclose(model.predict([[0, 0]]), 2)
    with pytest.raises(ValueError, match="at least 5 points"):
        model.predict([[0, 0]], return_std=True)


def test_bounds_hold_the_mean(X, rng):
    model = fixed("poisson", bounds=(0.6, 2)).fit(X, rng.poisson(np.exp(field(X))))
    for values in (model.predict(X), model.sample_y(X, 3)):
        assert 0.6 <= values.min() < 0.65 and 1.9 < values.max() <= 2


def test_a_quantile_follows_the_local_spread(rng):
    X = rng.random((5000, 2))
    spread = 0.1 + 0.5 * X[:, 0]
    y = rng.normal(field(X), spread)
    model = fixed("quantile", quantile=0.1, smoothing=0.3).fit(X, y)
    assert np.sqrt(np.mean((model.predict(X) - field(X) - ndtri(0.1) * spread) ** 2)) < 0.07
    with pytest.raises(ValueError, match="loss='quantile' fits one quantile"):
        model.predict_quantiles(X, [0.5])


@pytest.mark.parametrize("side", [-1, 1])
def test_no_point_crosses_an_envelope(side, X, rng):
    y = field(X) - side * rng.exponential(0.5, len(X)) * (rng.random(len(X)) < 0.7)
    model = fixed("quantile", quantile=max(side, 0)).fit(X, y)
    assert (side * (model.predict(X) - y)).min() >= 0
    assert abs(model.predict(X) - field(X)).mean() < 0.02
    with pytest.raises(ValueError, match="An envelope rests on single points"):
        model.predict(X, return_std=True)


def test_blunders_do_not_move_a_median(X, rng):
    y = field(X) + rng.normal(0, 0.05, len(X)) + 1e7 * (rng.random(len(X)) < 0.01)
    assert np.std(fixed("quantile", quantile=0.5).fit(X, y).predict(X) - field(X)) < 0.03


@pytest.mark.parametrize("waves", [1, 12])
def test_a_large_cloud_is_searched_in_windows_or_as_squares(waves, rng, monkeypatch):
    monkeypatch.setattr(summary, "FEW_POINTS", 5000)
    for name, value in {"MOST_SITES": 5000, "SAMPLE_SITES": 3000, "WINDOW_SITES": 500}.items():
        monkeypatch.setattr(regions, name, value)
    X = rng.random((20_000, 2))
    y = draw("gamma", np.exp(field(waves * X)), rng)
    model = TwoStageEBSplineRegressor(loss="gamma", n_jobs=1).fit(X, y)
    assert np.std(np.log(model.predict(X)) - field(waves * X)) < 0.03 + 0.012 * waves


def test_a_fit_that_does_not_converge_says_so(X, rng, monkeypatch):
    y = draw("gamma", np.exp(6 * field(X)), rng)
    monkeypatch.setattr(likelihood, "MOST_STEPS", 1)
    with pytest.raises(np.linalg.LinAlgError, match="did not converge"):
        fixed("gamma").fit(X, y)


@pytest.mark.parametrize(
    ("parameters", "shift", "message"),
    [
        ({"loss": "poisson"}, -1, "no negative values"),
        ({"loss": "gamma"}, 0, "above zero"),
        ({"loss": "binomial"}, 0, "shares from 0 to 1"),
        ({"loss": "tweedie", "power": 2}, 0, "power must be"),
        ({"loss": "quantile"}, 0, "needs a quantile"),
        ({"quantile": 0.9}, 0, "needs loss='quantile'"),
        ({"loss": "quantile", "quantile": 1, "bounds": (0, 5)}, 0, "cannot limit it from above"),
        ({"loss": "poisson", "smoothing": 0}, 0, "smoothing=0"),
        ({"loss": "poisson", "adaptive": True}, 0, "adaptive=True"),
        ({"loss": "poisson", "offsets": True}, 0, "offsets cannot"),
        ({"loss": "poisson", "bounds": (None, 0)}, 0, "leave no mean"),
        ({"period": 360, "loss": "huber"}, 0, "period cannot be used with loss='huber'"),
        ({"period": 0}, 0, "period must be"),
        ({"offsets": True}, 0, "needs groups"),
    ],
)
def test_refusals(parameters, shift, message, X):
    with pytest.raises(ValueError, match=message):
        TwoStageEBSplineRegressor(**parameters).fit(X[:20], np.arange(20) + shift)


def test_other_ways_to_fit_refuse_these_losses(X):
    with pytest.raises(ValueError, match="does not take loss='gamma'"):
        PowellSabinQI(loss="gamma").fit(X, X[:, 0])
    with pytest.raises(ValueError, match="fit_function cannot"):
        fixed("gamma").fit_function(field, (0, 1, 0, 1))
    with pytest.raises(ValueError, match="cannot add to this model"):
        fixed("gamma").fit(X, X[:, 0]).set_params(loss="squared").partial_fit(X, X[:, 0])
