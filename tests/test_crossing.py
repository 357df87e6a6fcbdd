"""Every feature meets every other, in every holder and on both sides of the size thresholds.

A new feature joins by a name in FEATURES and its effect in `survey`.
"""

import tempfile
from contextlib import closing, contextmanager
from itertools import combinations, product
from typing import NamedTuple

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone

import skspline
from skspline.distributed import shuffle
from skspline.estimators import base, classes, fitted, inputs
from skspline.fitting.clouds import batches, filed
from skspline.fitting.points import summary
from skspline.model.fit import fit_model
from skspline.model.holding import open_cloud
from skspline.model.settings import Settings
from skspline.support.pile import Pile, Selection

FEATURES = (
    *("weights", "groups", "covariates", "outputs", "gaps", "bounds", "faults", "dates", "globe"),
    *("robust", "domain", "search", "quasi", "adaptive"),
    *("link", "quantile", "classes", "period", "offsets"),
)
# These say what the values are, and exclude each other.
KINDS = ("link", "quantile", "classes", "period", "robust")
# Of a pair that is refused, the second is left out.
REFUSED = (("covariates", "bounds"), ("dates", "faults"), ("quasi", "faults"), ("globe", "dates"))
REFUSED += tuple(combinations(KINDS, 2))
REFUSED += tuple(product(("link", "quantile", "classes"), ("quasi", "adaptive")))
REFUSED += tuple((kind, "offsets") for kind in ("link", "classes", "period"))
REFUSED += (("period", "bounds"), ("period", "covariates"))
REFUSED += (("classes", "bounds"), ("classes", "outputs"), ("classes", "gaps"))
ROWS, NOISE, SLOPE, LOW = 900, 0.05, 0.3, -0.8
DEGREES = 40  # of a direction, for each unit of the truth


class Survey(NamedTuple):
    estimator: object
    table: pd.DataFrame
    columns: list[str]
    values: list[str] | str
    probes: pd.DataFrame
    truth: np.ndarray  # at the probes
    features: set[str]

    def answers(self, model):
        """The mean and the error of a measurement at the probes, on the scale of the truth."""
        if "classes" in self.features:
            return model.decision_function(self.probes) / 4, np.full(len(self.probes), NOISE)
        mean, std = model.predict(self.probes, return_std=True)
        if "link" in self.features:
            return np.log(mean), std / mean
        if "period" in self.features:
            return (mean + 180) % 360 / DEGREES - 180 / DEGREES, std / DEGREES
        return mean, std

    def inputs(self, table):
        optional = (table[name] if name in table.columns else None for name in ("weight", "track"))
        return table[self.columns], table[self.values], *optional


def survey(features, seed):
    on, rng = set(features), np.random.default_rng(seed)
    for first, second in REFUSED:
        on -= {second} if first in on else set()
    unit, height = rng.random((ROWS, 2)), rng.normal(size=ROWS)
    truth = np.sin([3, 5] * unit[:, :1] + 1) * np.cos(2 * unit[:, 1:])
    truth += ("faults" in on) * (unit[:, :1] > 0.6) + ("covariates" in on) * SLOPE * height[:, None]
    truth = np.maximum(truth, LOW) if "bounds" in on else truth
    y = truth + NOISE * rng.normal(size=truth.shape)
    if "robust" in on:
        y[rng.random(y.shape) < 0.02] += 20
    track = rng.integers(0, 12, ROWS) if "offsets" in on else None
    if "offsets" in on:
        y += np.linspace(-0.5, 0.5, 12)[track, None]
    if "link" in on:
        y = np.exp(y)
    if "period" in on:
        y = DEGREES * y % 360
    if "classes" in on:
        y = 4 * truth > rng.logistic(size=y.shape)
    if "gaps" in on:
        y[rng.random(y.shape) < 0.2] = np.nan

    # On the globe the survey lies across the date line.
    corner, size = ((150, 20), (60, 40)) if "globe" in on else ((5e5, 4e6), (900, 600))
    table = pd.DataFrame(corner + size * unit, columns=["x", "y"]).assign(a=y[:, 0], b=y[:, 1])
    spacing = [size[0] / 10, size[1] / 10]
    parameters = {"uncertainty": True, "n_jobs": 1}
    if "globe" in on:
        table["x"], parameters["crs"] = (table.x + 180) % 360 - 180, 4326
    if "dates" in on:
        table["y"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(100 * unit[:, 1], "D")
        spacing[1] = "10D"
    if "weights" in on:
        table["weight"] = rng.choice([0.0, 1.0, 2.0, 3.0], ROWS)
    if "groups" in on:
        table["track"] = rng.choice(list("abcdefghijkl"), ROWS)
    if "offsets" in on:
        table["track"], parameters["offsets"] = np.array(list("abcdefghijkl"))[track], True
    if "covariates" in on:
        table["height"], parameters["covariates"] = height, ["height"]
    if "faults" in on:
        parameters["faults"] = shapely.LineString(
            corner + size * np.array([[0.6, -0.1], [0.6, 1.1]])
        )
    if "bounds" in on:
        parameters["bounds"] = (np.exp(LOW) if "link" in on else LOW, None)
    if "link" in on:
        parameters["loss"] = ("gamma", "tweedie")[seed % 2]
    if "quantile" in on:
        parameters |= {"loss": "quantile", "quantile": 0.5}
    if "period" in on:
        parameters["period"] = 360
    if "robust" in on:
        parameters["loss"] = "huber"
    if "domain" in on:
        parameters["domain"] = ("hull", "data")[seed % 2]
    if "adaptive" in on:
        parameters["adaptive"] = True
    smoothing = "auto" if "search" in on else 0.1
    parameters |= {"spacing": spacing, "smoothing": smoothing, "tension": 0, "anisotropy": False}

    kind = skspline.PowellSabinQI if "quasi" in on else skspline.TwoStageEBSplineRegressor
    kind = skspline.TwoStageEBSplineClassifier if "classes" in on else kind
    columns = ["x", "y", *parameters.get("covariates", ())]
    is_several = bool(on & {"outputs", "gaps"})
    inner = np.flatnonzero((abs(unit - 0.5) < 0.4).all(axis=1) & (abs(unit[:, 0] - 0.6) > 0.02))[
        :80
    ]
    values, truth = (["a", "b"], truth[inner]) if is_several else ("a", truth[inner, 0])
    return Survey(kind(**parameters), table, columns, values, table[columns].iloc[inner], truth, on)


def in_memory(case, tmp_path):
    return case.estimator.fit(*case.inputs(case.table))


def on_dask(case, tmp_path):
    with dask.config.set(scheduler="synchronous"):
        return case.estimator.fit(*case.inputs(dd.from_pandas(case.table, npartitions=3)))


def on_file(case, tmp_path):
    estimator = case.estimator
    X, y, *others = case.inputs(case.table)
    y, found = classes.numbered(y) if "classes" in case.features else (y, None)
    table, labels, ndim = inputs.table_of(X, y, *others, estimator.covariates, estimator.crs)
    held = [column for column in table[:4] if column is not None]
    rows = np.column_stack(held).astype(float)
    with closing(Pile(rows.shape[1], room=0)) as pile:
        pile.pieces += [pile.store(part.T.copy()) for part in np.array_split(rows, 4)]
        assert pile.scratch is not None
        places, selections = iter(range(pile.width)), []
        for column in table[:4]:
            if column is not None and column.ndim == 2:
                column = Selection(pile, [next(places) for _ in column.T])
            elif column is not None:
                column = Selection(pile, next(places))
            selections.append(column)
        if found is None:
            own = base.settings_of(estimator, labels, ndim)
        else:
            own = Settings.of(vars(estimator), labels._replace(classes=found), ndim)
        with open_cloud(batches.Table(*selections, table.n_covariates), own) as cloud:
            fitted.set_model(estimator, fit_model(cloud, own))
    return estimator


def saved_and_loaded(case, tmp_path):
    """Where it can be, it is fitted through a store."""
    if "store" in case.estimator.get_params():
        stored = clone(case.estimator).set_params(store=tempfile.mkdtemp(dir=tmp_path))
        case = case._replace(estimator=stored)
    skspline.save(in_memory(case, tmp_path), tmp_path / "model.skspline")
    return skspline.load(tmp_path / "model.skspline")


@contextmanager
def thresholds(*, lowered):
    """Lowered, the survey is a large cloud: in many batches, with its sums on file or shuffled."""
    with pytest.MonkeyPatch.context() as patch:
        if lowered:
            patch.setattr(summary, "FEW_POINTS", ROWS // 2)
            patch.setattr(batches, "BATCH_ROWS", 200)
            patch.setattr(filed, "BATCH_ROWS", 200)
            patch.setattr(filed, "HELD_SUMS_BYTES", 0)
            patch.setattr(shuffle, "TREE_BYTES", 0)
        yield


@settings(max_examples=2, phases=(Phase.explicit, Phase.generate))  # shrinking takes minutes
@given(features=st.sets(st.sampled_from(FEATURES), min_size=3), seed=st.integers(0, 99))
@example(
    features=set(FEATURES) - {"quasi", "dates", "search", "offsets", "adaptive", *KINDS}, seed=0
)
@example(features={"robust", "covariates", "weights", "globe", "domain"}, seed=3)
@example(features={"weights", "groups", "bounds", "faults", "domain", "search", "adaptive"}, seed=1)
@example(
    features=set(FEATURES) - {"globe", "gaps", "search", "offsets", "adaptive", *KINDS}, seed=2
)
@example(features={"link", "covariates", "weights", "groups", "globe"}, seed=1)
@example(features={"quantile", "offsets", "dates"}, seed=0)
@example(features={"classes", "faults", "domain"}, seed=0)
@example(features={"period", "gaps", "quasi"}, seed=0)
def test_features_cross_holders_and_sizes(tmp_path, features, seed):
    case, answers = survey(features, seed), []
    on = case.features
    for lowered in (False, True):
        with thresholds(lowered=lowered):
            expected = case.answers(in_memory(case, tmp_path))
            # A small cloud is held whole after its first pass, wherever that was.
            for holder in (on_file, on_dask, saved_and_loaded) if lowered else (on_dask,):
                found = case.answers(holder(case, tmp_path))
                assert_allclose(found, expected, atol=1e-6, err_msg=holder.__name__)
        mean, std = expected
        assert np.sqrt(np.mean((mean - case.truth) ** 2)) < (10 if "classes" in on else 1) * NOISE
        # A quantile's error is that of the surface alone.
        assert (0.1 if "quantile" in on else 0.7) * NOISE < np.median(std) < 1.7 * NOISE
        answers.append(expected)

    (mean, std), (mean_of_many, std_of_many) = answers
    # Without a search or any steps the surface is the same. With them, a sample decides.
    is_sampled = on & {"search", "adaptive", "robust", "link", "quantile", "classes", "offsets"}
    assert abs(mean_of_many - mean).max() < (NOISE if is_sampled else 1e-6)
    assert_allclose(np.median(std_of_many), np.median(std), rtol=0.2)
