"""Dask inputs give the in-memory result, on the local schedulers."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import shapely
from dask.callbacks import Callback
from hypothesis import given
from hypothesis import strategies as st
from surfaces import franke

from skspline import TwoStageEBSplineRegressor as Regressor
from skspline.distributed import shuffle

FIXED = {"spacing": 0.01, "smoothing": 0.05, "tension": 0.1, "anisotropy": False}
NOTCHED = shapely.box(0, 0, 1, 1) - shapely.box(0.45, 0.3, 0.55, 1)

RNG = np.random.default_rng(1)
X = RNG.random((6000, 2))
X = X[shapely.contains_xy(NOTCHED, *X.T)]
Y = franke(X) + 0.01 * RNG.normal(size=len(X))
QUERY = RNG.random((500, 2))


def assert_same(lazy, eager, query=QUERY):
    np.testing.assert_allclose(lazy.predict(query), eager.predict(query), rtol=0, atol=1e-9)


class CountingScheduler:
    def __init__(self):
        self.calls = 0

    def __call__(self, graph, keys, **options):
        self.calls += 1
        return dask.get(graph, keys, **options)


@pytest.fixture(params=["tree", "direct", "shuffle"])
def route(request, monkeypatch):
    if request.param != "tree":
        monkeypatch.setattr(shuffle, "MOST_MEETINGS", 0 if request.param == "shuffle" else np.inf)
        monkeypatch.setattr(shuffle, "TREE_BYTES", 0)
        monkeypatch.setattr(shuffle, "CHUNK_BYTES", 50_000)


@pytest.fixture(scope="module")
def eager():
    return Regressor(**FIXED).fit(X, Y)


@pytest.mark.parametrize(
    "params",
    [
        {},
        {"anisotropy": True},
        {"anisotropy": True, "spacing": (0.0035, 0.007)},  # several chunks of strips
        {"domain": NOTCHED, "tile_size": 16, "spacing": 0.02},
        {"domain": "hull", "tile_size": 8, "halo": 12, "spacing": 0.03},
        {"domain": "data", "spacing": 0.02},
        {"domain": NOTCHED, "smoothing": 0, "spacing": 0.05, "tile_size": 8},
        {"weighting": "thinned", "tile_size": 16, "spacing": 0.02},
        {"knots": [np.linspace(0, 1, 70) ** 1.5] * 2, "spacing": "auto", "tile_size": 16},
    ],
    ids=lambda params: "-".join(params),
)
def test_every_kind_of_fit_matches_memory(route, params):
    weight = np.arange(len(X)) % 3
    y = np.c_[Y, X[:, 0] ** 2]
    lazy = Regressor(**FIXED | params).fit(
        da.from_array(X, (1500, 1)), da.from_array(y, (1100, 2)), da.from_array(weight, 4000)
    )
    assert_same(lazy, Regressor(**FIXED | params).fit(X, y, weight))


@pytest.mark.parametrize("params", [{}, {"loss": "tukey"}])
def test_automatic_parameters_match_memory(params):
    rows = slice(1200)
    lazy = Regressor(**params).fit(da.from_array(X[rows][::-1], 500), Y[rows][::-1])
    assert_same(lazy, Regressor(**params).fit(X[rows], Y[rows]))


@pytest.mark.parametrize("noise", [0.05, pytest.param(0.0, marks=pytest.mark.slow)])
def test_large_clouds_are_judged_alike_however_they_are_cut(rng, noise):
    big = rng.random((450_000, 2))
    y = franke(big) + noise * rng.normal(size=len(big))
    lazy = Regressor().fit(da.from_array(big[::-1], (210_000, 2)), da.from_array(y[::-1], 70_000))
    eager = Regressor().fit(big, y)
    np.testing.assert_array_equal(lazy.spacing_, eager.spacing_)
    assert_same(lazy, eager)


def test_three_dimensions(route, rng):
    sites = rng.random((3000, 3)) * [3, 1, 0.3]
    y, params = np.sin(sites).sum(axis=1), FIXED | {"spacing": 0.1, "tile_size": 8}
    lazy = Regressor(**params).fit(da.from_array(sites, (700, 3)), y)
    assert_same(lazy, Regressor(**params).fit(sites, y), sites)


def test_far_apart_patches(route, rng):
    sites = np.vstack([rng.random((1500, 2)) + corner for corner in ([0, 0], [900, 400])])
    y, params = np.sin(3 * sites).sum(axis=1), FIXED | {"spacing": 0.04}
    lazy = Regressor(**params).fit(da.from_array(sites, (700, 2)), y)
    assert_same(lazy, Regressor(**params).fit(sites, y), sites)


@given(st.lists(st.integers(0, len(X)), max_size=5), st.integers(0, 99))
def test_partitioning_and_row_order_do_not_matter(eager, cuts, seed):
    sizes = tuple(np.diff([0, *sorted(cuts), len(X)]).tolist())
    order = np.random.default_rng(seed).permutation(len(X))
    lazy = Regressor(**FIXED).fit(da.from_array(X[order], (sizes, 2)), da.from_array(Y[order], 999))
    assert_same(lazy, eager)


@pytest.mark.parametrize("source", ["array", "parquet"])
def test_a_partition_is_read_in_the_task_that_uses_it(source, tmp_path):
    table = da.from_array(np.c_[X, Y], (1000, 3)).map_blocks(np.copy)
    inputs = table[:, :2], table[:, 2]
    if source == "parquet":
        dd.from_dask_array(table, columns=["x", "y", "z"]).to_parquet(tmp_path)
        frame = dd.read_parquet(tmp_path)
        inputs = frame[["x", "y"]], frame["z"]
    made = []
    with Callback(posttask=lambda key, result, *_: made.append(result)):
        Regressor(**FIXED).fit(*inputs)
    # The array's own chunks are literals in the graph, which no task returns.
    assert made and not any(isinstance(item, np.ndarray | pd.DataFrame) for item in made)


@pytest.mark.parametrize("values", ["z", ["z", "x"]])
def test_columns_of_one_table_need_no_extra_pass(values, tmp_path):
    table = pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "z": Y, "w": np.arange(len(Y)) % 3})
    dd.from_pandas(table.assign(note="unused"), npartitions=7).to_parquet(tmp_path)
    frame, passes = dd.read_parquet(tmp_path), []
    for source in (frame, table):
        inputs = source[["x", "y"]], source[values], source["w"]
        if source is table:
            inputs = [da.from_array(part.to_numpy(), 1000) for part in inputs]
        with dask.config.set(scheduler=(scheduler := CountingScheduler())):
            passes.append((Regressor(**FIXED).fit(*inputs).spline_(QUERY), scheduler.calls))
    assert passes[0][1] == passes[1][1]
    np.testing.assert_allclose(passes[0][0], passes[1][0], rtol=0, atol=1e-9)


def test_parquet_with_filtered_and_empty_partitions(tmp_path, eager):
    table = pd.DataFrame({"east": X[:, 0], "north": X[:, 1], "depth": Y, "keep": True})
    table = pd.concat([table.assign(keep=False, depth=np.nan)[:3000], table], ignore_index=True)
    dd.from_pandas(table.convert_dtypes(), npartitions=7).to_parquet(tmp_path)
    frame = dd.read_parquet(tmp_path)
    frame = frame[frame["keep"]]
    model = Regressor(**FIXED).fit(frame[["east", "north"]], frame["depth"])
    assert list(model.feature_names_in_) == ["east", "north"]
    assert list(model.to_xarray(0.5)) == ["depth"]
    np.testing.assert_allclose(model.predict(frame[["east", "north"]]), eager.predict(X), atol=1e-9)
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame[["north", "east"]])


@pytest.mark.parametrize("y_chunks", [(100, 2000, len(X) - 2100), 1000])
def test_unknown_sizes_that_differ_are_lined_up(eager, y_chunks):
    sites, y = da.from_array(X, (-(-len(X) // 3), 2)), da.from_array(Y, (y_chunks,))
    sites, y = sites[sites[:, 0] > -1], y[y > -9]
    assert_same(Regressor(**FIXED).fit(sites, y), eager)
    assert eager.score(sites, y) == pytest.approx(eager.score(X, Y), abs=1e-12)
    assert np.isnan(sites.shape[0])


def test_a_fixed_fit_reads_each_partition_twice(route):
    reads = []

    def read(block):
        reads.append(len(block))
        return block

    sites = da.from_array(X, (1000, 2)).map_blocks(read, meta=X[:0])
    Regressor(**FIXED).fit(sites, sites[:, 0] + sites[:, 1])
    assert sum(reads) == 2 * len(X)


def test_prediction_is_lazy():
    model = Regressor(**FIXED | {"spacing": 0.1}).fit(X, np.c_[Y, -Y])
    query, scheduler = da.from_array(QUERY, (120, 1)), CountingScheduler()
    with dask.config.set(scheduler=scheduler):
        lazy = model.predict(query), model.derivative(query, (1, 1)), model.gradient(query)
    assert scheduler.calls == 0
    expected = model.predict(QUERY), model.derivative(QUERY, (1, 1)), model.gradient(QUERY)
    for result, values in zip(lazy, expected, strict=True):
        assert result.shape == values.shape
        np.testing.assert_array_equal(result.compute(), values)


def test_weighted_score_matches_memory(eager):
    weight = np.arange(len(X)) % 4
    lazy = eager.score(da.from_array(X, (700, 2)), da.from_array(Y, 900), weight)
    assert lazy == pytest.approx(eager.score(X, Y, weight), abs=1e-12)


def test_errors_name_the_partition(eager):
    y, sites = Y.copy(), X.copy()
    y[2345], sites[4001] = np.nan, np.inf
    with pytest.raises(ValueError, match="y contains NaN, in row 345 of partition 2"):
        Regressor(**FIXED).fit(da.from_array(X, (1000, 2)), da.from_array(y, 1000))
    with pytest.raises(ValueError, match="partition 4: X contains NaN or infinity"):
        eager.predict(da.from_array(sites, (1000, 2))).compute()


@pytest.mark.parametrize(
    ("sites", "y", "message"),
    [
        (da.ones((10, 2)), da.ones(9), "inconsistent numbers"),
        (da.ones(10), da.ones(10), "2D array"),
        (da.ones((10, 5)), da.ones(10), "n_features=5"),
        (da.ones((10, 2)), da.ones(10, dtype=complex), "real numbers"),
        (da.ones((0, 2)), da.ones(0), "nothing to fit"),
    ],
)
def test_bad_input(sites, y, message):
    with pytest.raises(ValueError, match=message):
        Regressor().fit(sites, y)


@pytest.mark.parametrize("lazy", [False, True])
def test_verbose_shows_progress(capsys, lazy):
    Regressor(**FIXED).fit(X, Y)
    assert capsys.readouterr().err == ""
    Regressor(**FIXED, verbose=1).fit(da.from_array(X, (2000, 2)) if lazy else X, Y)
    assert "solve tiles: 100%" in capsys.readouterr().err
