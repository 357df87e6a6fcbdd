"""Validation that holds out whole groups."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from surfaces import franke, rmse

from skspline import TwoStageEBSplineRegressor
from skspline.distributed.cloud import DaskHolder, lazy_group_codes
from skspline.fitting.clouds.batches import Batches, Table
from skspline.fitting.clouds.cloud import Cloud
from skspline.fitting.first_stage import fit_cloud
from skspline.fitting.options import Options
from skspline.fitting.points.groups import group_codes

OFFSET = 0.1


def tracks(rng, count, length, reach=1.0):
    """Straight tracks in the unit square, each with an offset of its own."""
    start = rng.random((count, 1, 2))
    end = start + reach * (rng.random((count, 1, 2)) - start)
    X = (start + (end - start) * rng.random((count, length, 1))).reshape(-1, 2)
    track = np.repeat(np.arange(count), length)
    offsets = OFFSET * rng.permutation(np.resize([-1, 1], count))
    return X, franke(X) + offsets[track] + 0.005 * rng.normal(size=len(X)), track


def fit(X, y, groups, **options):
    cloud = Cloud.of(Batches.of_table(Table(X, y, None, group_codes(groups))), ())
    return fit_cloud(cloud, [Options(**options)], None)[0]


@pytest.mark.parametrize(
    ("count", "length", "reach", "loss"),
    [
        (40, 12, 1, "squared"),
        (30, 15, 1, "huber"),
        (40, 6000, 1, "squared"),
        (6000, 40, 0.02, "squared"),
    ],
)
def test_the_error_is_that_of_a_new_track(rng, count, length, reach, loss):
    X, y, track = tracks(rng, count, length, reach)
    stage = fit(X, y, track, loss=loss, anisotropy=False)
    new, values, _ = tracks(rng, 200, 20)
    real = rmse(stage.spline(new), values)
    assert real < 1.35 * OFFSET
    assert stage.choice.cv_error[0] == pytest.approx(real, rel=0.2)


def test_groups_may_share_all_their_sites(rng):
    X, day = np.tile(rng.random((100, 2)), (10, 1)), np.repeat(np.arange(10), 100)
    stage = fit(X, franke(X) + OFFSET * (-1) ** day, day)
    assert stage.choice.cv_error[0] == pytest.approx(OFFSET * 10 / 9, rel=0.1)


def test_partitions_and_labels_do_not_change_the_choice(rng):
    X, y, track = tracks(rng, 12, 30)
    table = pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "z": y, "ship": [f"s{t}" for t in track]})
    lazy = dd.from_pandas(table.sample(frac=1, random_state=0, ignore_index=True), npartitions=3)
    table = Table(lazy[["x", "y"]], lazy.z, None, lazy_group_codes(lazy.ship))
    (stage,) = fit_cloud(Cloud.of(DaskHolder(table, 1, 0), ()), [Options()], None)
    choice, expected = stage.choice, fit(X, y, track).choice
    assert choice.key == expected.key
    np.testing.assert_allclose(choice.cv_error, expected.cv_error)


def test_a_code_depends_on_its_label_alone():
    np.testing.assert_array_equal(group_codes([7, 2**60 + 1, 3])[::2], group_codes([7.0, 3.0]))
    assert group_codes(pd.Categorical(["b", "a"]))[1] == group_codes(np.array(["a"]))[0]
    assert len(set(group_codes([2**60, 2**60 + 1]))) == 2


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (["a"] * 20, "needs at least 2"),
        (["a", None] * 10, "10 missing"),
        ([1, 2], "2 labels, but X has 20"),
        (np.ones((20, 2)), "one label a row"),
    ],
)
def test_bad_groups_are_refused(rng, groups, message):
    with pytest.raises(ValueError, match=message):
        TwoStageEBSplineRegressor().fit(rng.random((20, 2)), rng.random(20), groups=groups)
