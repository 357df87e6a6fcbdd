"""Every feature meets every other, in every holder and on both sides of the size thresholds.

A new feature joins by a name in FEATURES and its effect in `survey`.
"""

import tempfile
from contextlib import closing, contextmanager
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
from skspline.estimators import base, fitted, inputs
from skspline.fitting.clouds import batches, filed
from skspline.fitting.points import summary
from skspline.model.fit import fit_model
from skspline.model.holding import open_cloud
from skspline.support.pile import Pile, Selection

FEATURES = (
    *("weights", "groups", "covariates", "outputs", "gaps", "bounds", "faults", "dates", "globe"),
    *("robust", "domain", "search", "quasi"),
)
# Of a pair that is refused, the second is left out.
REFUSED = (("covariates", "bounds"), ("dates", "faults"), ("quasi", "faults"), ("globe", "dates"))
ROWS, NOISE, SLOPE, LOW = 900, 0.05, 0.3, -0.8


class Survey(NamedTuple):
    estimator: object
    table: pd.DataFrame
    columns: list[str]
    values: list[str] | str
    probes: pd.DataFrame
    truth: np.ndarray  # at the probes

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
    if "covariates" in on:
        table["height"], parameters["covariates"] = height, ["height"]
    if "faults" in on:
        parameters["faults"] = shapely.LineString(
            corner + size * np.array([[0.6, -0.1], [0.6, 1.1]])
        )
    if "bounds" in on:
        parameters["bounds"] = (LOW, None)
    if "robust" in on:
        parameters["loss"] = "huber"
    if "domain" in on:
        parameters["domain"] = ("hull", "data")[seed % 2]
    smoothing = "auto" if "search" in on else 0.1
    parameters |= {"spacing": spacing, "smoothing": smoothing, "tension": 0, "anisotropy": False}

    kind = skspline.PowellSabinQI if "quasi" in on else skspline.TwoStageEBSplineRegressor
    columns = ["x", "y", *parameters.get("covariates", ())]
    is_several = bool(on & {"outputs", "gaps"})
    inner = np.flatnonzero((abs(unit - 0.5) < 0.4).all(axis=1) & (abs(unit[:, 0] - 0.6) > 0.02))[
        :80
    ]
    values, truth = (["a", "b"], truth[inner]) if is_several else ("a", truth[inner, 0])
    return Survey(kind(**parameters), table, columns, values, table[columns].iloc[inner], truth)


def in_memory(case, tmp_path):
    return case.estimator.fit(*case.inputs(case.table))


def on_dask(case, tmp_path):
    with dask.config.set(scheduler="synchronous"):
        return case.estimator.fit(*case.inputs(dd.from_pandas(case.table, npartitions=3)))


def on_file(case, tmp_path):
    estimator = case.estimator
    table, labels, ndim = inputs.table_of(
        *case.inputs(case.table), estimator.covariates, estimator.crs
    )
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
        own = base.settings_of(estimator, labels, ndim)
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
@example(features=set(FEATURES) - {"quasi", "dates", "search", "robust"}, seed=0)
@example(features={"robust", "covariates", "weights", "globe", "domain"}, seed=3)
@example(features={"weights", "groups", "bounds", "faults", "domain", "search"}, seed=1)
@example(features=set(FEATURES) - {"globe", "gaps", "robust", "search"}, seed=2)
def test_features_cross_holders_and_sizes(tmp_path, features, seed):
    case, answers = survey(features, seed), []
    for lowered in (False, True):
        with thresholds(lowered=lowered):
            expected = in_memory(case, tmp_path).predict(case.probes, return_std=True)
            # A small cloud is held whole after its first pass, wherever that was.
            for holder in (on_file, on_dask, saved_and_loaded) if lowered else (on_dask,):
                found = holder(case, tmp_path).predict(case.probes, return_std=True)
                assert_allclose(found, expected, atol=1e-6, err_msg=holder.__name__)
        mean, std = expected
        assert np.sqrt(np.mean((mean - case.truth) ** 2)) < NOISE
        assert 0.7 * NOISE < np.median(std) < 1.7 * NOISE
        answers.append(expected)

    (mean, std), (mean_of_many, std_of_many) = answers
    # Without a search or outliers the surface is the same. With them, a sample decides.
    assert abs(mean_of_many - mean).max() < (NOISE if features & {"search", "robust"} else 1e-6)
    assert_allclose(np.median(std_of_many), np.median(std), rtol=0.2)
