"""Model files: exact round trips, old files, and damaged ones."""

import io
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from surfaces import franke

import skspline
from skspline import PowellSabinQI, SibsonThomsonQI, TwoStageEBSplineRegressor
from skspline.support import limits

KINDS = [TwoStageEBSplineRegressor, PowellSabinQI, SibsonThomsonQI]
FIXED = {"smoothing": 0.01, "tension": 0.1, "anisotropy": False}
SAVED = Path(__file__).parents[2] / "saved_models"
AXIS = np.linspace(0, 1, 12)
X = np.random.default_rng(0).random((400, 2))
PROBES = np.random.default_rng(1).uniform(-0.5, 1.5, (300, 2))


def round_trip(model, folder, probes=PROBES):
    skspline.save(model, folder / "a.skspline")
    loaded = skspline.load(folder / "a.skspline")
    assert type(loaded) is type(model)
    assert vars(loaded).keys() == vars(model).keys()
    for name, value in vars(model).items():
        if name.endswith("_") and name != "spline_":
            assert_array_equal(getattr(loaded, name), value)
    assert_array_equal(loaded.predict(probes), model.predict(probes))
    assert_array_equal(loaded.gradient(probes), model.gradient(probes))
    grids = (m.to_xarray(0.1, max_distance=0.04) for m in (loaded, model))
    xr.testing.assert_identical(*grids)
    return loaded


@pytest.fixture(scope="module")
def model():
    return TwoStageEBSplineRegressor(0.25, **FIXED).fit(X, franke(X))


@pytest.mark.parametrize("kind", KINDS)
def test_automatic_robust_fit_with_names(tmp_path, kind):
    frame = pd.DataFrame(X, columns=["Länge", "y"])
    values = pd.DataFrame({"=a": franke(X), "$type": X[:, 0]})
    model = kind(loss="huber").fit(frame, values)
    loaded = round_trip(model, tmp_path, pd.DataFrame(PROBES, columns=frame.columns))
    assert loaded.get_params() == model.get_params()
    assert_array_equal(loaded.find_outliers(frame, values), model.find_outliers(frame, values))


@pytest.mark.parametrize("kind", KINDS[1:])
@pytest.mark.parametrize("lazy", [False, True])
def test_fitted_to_a_grid(tmp_path, kind, lazy):
    grid = xr.DataArray(X[:144, 0].reshape(12, 12), {"y": AXIS, "x": AXIS})
    model = kind().fit_grid(grid.chunk(5) if lazy else grid)
    names = getattr(model, "feature_names_in_", None)
    round_trip(model, tmp_path, PROBES if names is None else pd.DataFrame(PROBES, columns=names))


@pytest.mark.parametrize("ndim", [1, 3])
def test_other_dimensions(tmp_path, rng, ndim):
    model = TwoStageEBSplineRegressor(0.5, degree=2)
    model.fit_function(lambda X: np.sin(X.sum(axis=1)), (0, 1) * ndim)
    round_trip(model, tmp_path, rng.random((50, ndim)))


@pytest.mark.parametrize(
    "parameters",
    [
        {"domain": "hull", "outside": "nan"},
        {"domain": "data", "spacing": np.array([0.1, 0.2]), "origin": (0, np.float32(0.5))},
        {"domain": shapely.Point(0.5, 0.5).buffer(0.8), "outside": "nan"},
        {"domain": xr.DataArray(np.add.outer(AXIS, AXIS) < 3, {"y": AXIS[::-1], "x": AXIS})},
        {"knots": [AXIS**1.2, [0, 0.2, 0.4, 0.5, 0.8, 1]], "spacing": "auto"},
    ],
    ids=["hull", "data", "polygon", "mask", "knots"],
)
def test_parameters_survive_and_refit_alike(tmp_path, parameters):
    model = TwoStageEBSplineRegressor(**FIXED | {"spacing": 0.2} | parameters).fit(X, franke(X))
    loaded = round_trip(model, tmp_path)
    for name, value in parameters.items():
        assert type(getattr(loaded, name)) is type(value)
    assert_array_equal(clone(loaded).fit(X, franke(X)).predict(PROBES), model.predict(PROBES))


@pytest.mark.parametrize("kind", KINDS)
def test_files_of_format_1_still_load(kind):
    expected = json.loads((SAVED / "expected.json").read_text())
    model = skspline.load(SAVED / f"{kind.__name__}.skspline")
    assert type(model) is kind
    points = pd.DataFrame(expected["points"], columns=["east", "north"])
    # Other processors fuse other multiplications, so across machines the last bits may differ.
    assert_allclose(model.predict(points), expected[kind.__name__], rtol=1e-12)
    assert model.to_xarray(0.25, max_distance=0.3).height.notnull().any()


@pytest.mark.parametrize(
    "name",
    ["fault_and_bounds", "lattice_with_bounds", "covariate", "dates_and_outputs_apart", "globe"],
)
def test_files_of_format_2_still_load(name):
    expected = json.loads((SAVED / "format_2" / "expected.json").read_text())[name]
    model = skspline.load(SAVED / "format_2" / f"{name}.skspline")
    points = pd.DataFrame(expected["points"])
    mean, std = model.predict(points, return_std=True)
    assert_allclose([mean, std], [expected["mean"], expected["std"]], rtol=1e-11)
    # The surfaces lack the noise, so they vary by a part of std. Bounds may cut some off.
    draws = model.sample_y(points, 60)
    shares = draws.std(axis=-1) / std
    assert shares.max() < 1.2 and np.median(shares) > 0.1
    assert (abs(draws.mean(axis=-1) - mean) < 0.5 * std).all()


@pytest.mark.parametrize("name", ["counts", "classes", "directions", "series", "wreck", "updated"])
def test_files_of_format_3_still_load(name):
    expected = json.loads((SAVED / "format_3" / "expected.json").read_text())
    model, points = skspline.load(SAVED / "format_3" / f"{name}.skspline"), expected["points"]
    found = model.predict_proba(points) if name == "classes" else model.predict(points, True)
    assert_allclose(found, expected[name], rtol=1e-10)
    if name == "updated":
        assert model.partial_fit([[0.5, 0.5]], [9.0]).predict([[0.5, 0.5]]) > 1
    if name == "wreck":
        assert model.offsets_.keys() == {0, 1}


def test_the_file_is_plain_and_repeatable(tmp_path, model):
    for name in "ab":
        skspline.save(model, tmp_path / name)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    with np.load(tmp_path / "a", allow_pickle=False) as members:
        assert json.loads(members["model.json"])["version"] == 3
        assert all(members[name].dtype.kind in "biuf" for name in set(members) - {"model.json"})


def test_truncated_or_flipped_bytes(tmp_path, model):
    path = tmp_path / "a"
    skspline.save(model, path)
    data = path.read_bytes()
    for size in [0, 2, *range(10, len(data), 197), len(data) - 1]:
        path.write_bytes(data[:size])
        with pytest.raises(ValueError, match="truncated or damaged"):
            skspline.load(path)
    for place in range(4, len(data), len(data) // 600):
        path.write_bytes(data[:place] + bytes([data[place] ^ 16]) + data[place + 1 :])
        try:
            loaded = skspline.load(path)
        except ValueError:
            continue
        assert_array_equal(loaded.predict(PROBES), model.predict(PROBES))


def edited(model, folder, name, change):
    skspline.save(model, folder / "a")
    with zipfile.ZipFile(folder / "a") as old, zipfile.ZipFile(folder / "b", "w") as new:
        for member in old.namelist():
            new.writestr(member, change(old.read(member)) if member == name else old.read(member))
    return folder / "b"


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"version": 4, "spline": {"$type": "future"}}, r"version 4 .* Upgrade skspline"),
        ({"format": "other"}, "not a skspline model"),
        ({"estimator": "load"}, "estimator 'load' is unknown"),
        ({"feature_names": ["x"]}, "do not fit together"),
        ({"spline": {}}, "damaged"),
    ],
)
def test_other_documents(tmp_path, model, entries, message):
    path = edited(model, tmp_path, "model.json", lambda old: json.dumps(json.loads(old) | entries))
    with pytest.raises(ValueError, match=message):
        skspline.load(path)


def test_pickles_are_never_read(tmp_path, model):
    (tmp_path / "p").write_bytes(pickle.dumps(model))
    with pytest.raises(ValueError, match="not a skspline model"):
        skspline.load(tmp_path / "p")
    stream = io.BytesIO()
    np.save(stream, np.array([{}], dtype=object))
    with pytest.raises(ValueError, match="does not hold the numbers"):
        skspline.load(edited(model, tmp_path, "spline/values.npy", lambda _: stream.getvalue()))


def test_more_than_memory_is_refused(tmp_path, model, monkeypatch):
    path = edited(model, tmp_path, "spline/values.npy", lambda _: bytes(2**26 + 1))
    monkeypatch.setattr(limits, "memory_limit", lambda: 2**26)
    with pytest.raises(ValueError, match=r"^Loading b would need"):
        skspline.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, model, monkeypatch):
    path = tmp_path / "a"
    path.write_text("old")
    by_function = clone(model).set_params(domain=lambda X: X[:, 0] < 2).fit(X, franke(X))
    with pytest.raises(ValueError, match="function cannot be saved"):
        skspline.save(by_function, path)
    with pytest.raises(NotFittedError):
        skspline.save(clone(model), path)
    with pytest.raises(TypeError, match="got a Pipeline"):
        skspline.save(make_pipeline(model), path)

    def fail(*args, **kwargs):
        raise OSError("No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises(OSError, match="No space"):
        skspline.save(model, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
