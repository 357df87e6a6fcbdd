import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from surfaces import franke

from skspline import TwoStageEBSplineRegressor
from skspline.model_selection import BlockKFold

pytestmark = pytest.mark.filterwarnings("error:BlockKFold")


def folds(splitter, X):
    fold = np.full(len(X), -1)
    for number, (train, test) in enumerate(splitter.split(X)):
        assert (fold[test] == -1).all()
        assert_array_equal(np.union1d(train, test), np.arange(len(X)))
        assert len(train) + len(test) == len(X)
        fold[test] = number
    assert fold.min() == 0
    return fold


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_blocks_stay_whole_and_folds_are_even(rng, ndim):
    X = rng.random((3000, ndim)) ** 1.3
    spacing = [0.02, 0.1, 0.2][ndim - 1]
    fold = folds(BlockKFold(4, spacing=spacing, coordinates=range(ndim)), X)
    _, block = np.unique((X - X.min(axis=0)) // spacing, axis=0, return_inverse=True)
    assert len(set(zip(block, fold, strict=True))) == block.max() + 1
    assert np.ptp(np.bincount(fold)) < 0.15 * 750


def test_folds_ignore_row_order_and_units_but_not_the_seed(rng):
    X, order = rng.random((500, 2)), rng.permutation(500)
    fold = folds(BlockKFold(), X)
    assert_array_equal(folds(BlockKFold(), X[order]), fold[order])
    assert_array_equal(folds(BlockKFold(), X * (1e4, 1) + 5e6), fold)
    assert (folds(BlockKFold(random_state=1), X) != fold).mean() > 0.5


@pytest.mark.parametrize("shape", ["diagonal", "level", "stray", "repeats"])
def test_default_blocks_suit_awkward_clouds(rng, shape):
    t = rng.random(1000)
    X = {
        "diagonal": np.column_stack([t, t]),
        "level": np.column_stack([t, 0 * t]),
        "stray": np.vstack([rng.random((999, 2)), [1e4, 1e4]]),
        "repeats": np.repeat(rng.random((10, 2)), 100, axis=0),
    }[shape]
    assert np.ptp(np.bincount(folds(BlockKFold(), X))) <= 40


def test_buffer_removes_exactly_the_near_points(rng):
    X = rng.random((400, 2))
    for train, test in BlockKFold(3, spacing=0.25, buffer=0.05).split(X):
        assert_array_equal(train, np.flatnonzero(cdist(X, X[test]).min(axis=1) > 0.05))


def test_random_folds_flatter_a_fit_to_tracks(rng):
    X = np.column_stack([rng.random(1500), rng.integers(0, 6, 1500) / 5])
    model = TwoStageEBSplineRegressor(0.04, smoothing=0.01, tension=0, anisotropy=False)
    random, blocks = (
        -cross_val_score(model, X, franke(X), cv=cv, scoring="neg_root_mean_squared_error").mean()
        for cv in (KFold(4), BlockKFold(4, spacing=0.2))
    )
    assert blocks > 5 * random
    search = GridSearchCV(model, {"smoothing": [0.01, 1e4]}, cv=BlockKFold(3)).fit(X, franke(X))
    assert search.best_params_ == {"smoothing": 0.01}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_splits": 1}, "n_splits"),
        ({"buffer": -1}, "buffer"),
        ({"buffer": 9}, "no points to train on"),
        ({"spacing": 0}, "spacing"),
        ({"coordinates": "x"}, "neither the name nor the position"),
        ({"coordinates": [0, 2]}, "has 2"),
        ({"coordinates": [True, False]}, "has True"),
        ({"coordinates": [1, -1]}, "each once"),
        ({"coordinates": []}, "some columns"),
        ({"spacing": 0.5}, "4 blocks, too few"),
    ],
)
def test_errors(rng, options, message):
    with pytest.raises(ValueError, match=message):
        list(BlockKFold(**options).split(rng.random((50, 2))))


def test_layers_and_dates_split_as_their_numbers_do(rng):
    geopandas = pytest.importorskip("geopandas")
    X = rng.integers(0, 100, (200, 3))
    days = pd.to_datetime(X[:, 2], unit="D")
    layer = geopandas.GeoDataFrame({"day": days}, geometry=geopandas.points_from_xy(*X.T[:2]))
    assert_array_equal(folds(BlockKFold(), layer), folds(BlockKFold(coordinates=[0, 1, 2]), X))
    plane = folds(BlockKFold(), X[:, :2])
    assert_array_equal(folds(BlockKFold(coordinates=["x", "y"]), layer), plane)
    with_columns = layer.assign(x=X[:, 0], y=X[:, 1])
    assert_array_equal(folds(BlockKFold(coordinates=["x", "y"]), with_columns), plane)


@pytest.mark.parametrize("kind", ["pandas", "arrow", "polars", "array", "list"])
def test_only_the_named_coordinates_matter(rng, kind):
    P = rng.random((200, 2))
    frame = pd.DataFrame({"soil": "loam", "u": P[:, 0], "rain": np.nan, "v": P[:, 1]})
    X, coordinates = {
        "pandas": (frame, frame.columns[[1, 3]]),
        "arrow": (pa.Table.from_pandas(frame), ("u", "v")),
        "polars": (pytest.importorskip("polars").from_pandas(frame), ["u", 3]),
        "array": (frame.to_numpy(), np.array([1, -1])),
        "list": (frame.assign(soil=0).to_numpy().tolist(), [1, 3]),
    }[kind]
    found = BlockKFold(spacing=0.2, buffer=0.05, coordinates=coordinates).split(X)
    expected = BlockKFold(spacing=0.2, buffer=0.05).split(P)
    for one, other in zip(found, expected, strict=True):
        assert_array_equal(np.concatenate(one), np.concatenate(other))


@pytest.mark.parametrize(
    ("names", "guessed"),
    [
        (["rain", "easting", "northing"], [1, 2]),
        (["lon", "lat", "depth (m)", "salinity"], [0, 1, 2]),
        (["x", "rain"], [0, 1]),
        ([0, 1, 2], [0, 1, 2]),
    ],
)
def test_a_guess_at_the_coordinates_is_told(rng, names, guessed):
    X = pd.DataFrame(rng.random((200, len(names))), columns=names)
    with pytest.warns(UserWarning, match=r"BlockKFold\(coordinates="):
        found = folds(BlockKFold(), X)
    assert_array_equal(found, folds(BlockKFold(coordinates=guessed), X))
