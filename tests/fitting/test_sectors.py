"""A plane that is solved in sectors is the same surface, from any holder and any store."""

import shutil
from collections import namedtuple

import dask
import dask.array as da
import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from surfaces import NOISE, county, ground, in_sectors

import skspline
from skspline import PowellSabinQI
from skspline import TwoStageEBSplineRegressor as Regressor
from skspline.fitting.clouds.batches import Batches
from skspline.fitting.problem import Adaptation
from skspline.fitting.sectors import summed
from skspline.fitting.solver import levels
from skspline.fitting.solver.schedule import Schedule
from skspline.io.models import archive
from skspline.model import per_output

FIXED = {"spacing": 1.0, "smoothing": 0.05, "tension": 0.0, "anisotropy": False}
FIXED["uncertainty"] = False
X, Z = county()
AXES = [np.arange(0.5, 512, 1.7), np.arange(0.5, 256, 1.7)]
FAULT = shapely.LineString([(250, -5), (265, 130), (420, 150)])
BREAKLINE = shapely.LineString([(x, 200, ground(x, 200)) for x in range(240, 400, 4)])
INLET = shapely.box(-1, -1, 513, 257) - shapely.box(250, 180.2, 520, 180.4)


@pytest.fixture
def solved(monkeypatch):
    """The sectors that are solved, in a plane that is cut however small it is."""
    in_sectors(monkeypatch)
    sectors, solve = [], summed.SectorSolver.__call__
    monkeypatch.setattr(
        summed.SectorSolver, "__call__", lambda *own: sectors.append(own[2]) or solve(*own)
    )
    return sectors


def fit(X=X, Z=Z, **parameters):
    return Regressor(**FIXED | parameters).fit(X, Z)


def surface(model):
    return model.spline_.on_grid(AXES)


def single_solve(**parameters):
    """Every tile takes part in cycles that go on until nothing changes."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(summed, "may_be_cut", lambda _: False)
        patch.setattr(Schedule, "_final", frozenset())
        patch.setattr(levels, "TOLERANCE", 1e-5)
        return fit(**parameters)


@pytest.mark.parametrize(
    "parameters",
    [
        {},
        pytest.param({"smoothing": 30.0, "tension": 0.01}, marks=pytest.mark.slow),
        pytest.param({"bounds": (95.71, None)}, marks=pytest.mark.slow),
        pytest.param({"faults": FAULT, "breaklines": BREAKLINE}, marks=pytest.mark.slow),
        pytest.param({"domain": INLET}, marks=pytest.mark.slow),
    ],
    ids=lambda parameters: "-".join(parameters),
)
def test_sectors_give_the_single_solve_in_lakes_too(solved, parameters):
    rows = shapely.contains_xy(parameters.get("domain", INLET.envelope), *X.T)
    parameters = parameters | {"X": X[rows], "Z": Z[rows]}
    found = surface(fit(**parameters))
    assert len(solved) > 4 and sum(len(own.tiles) for own in solved) == np.prod(solved[0].counts)
    assert abs(found - surface(single_solve(**parameters))).max() < 0.1 * NOISE


def test_a_lake_is_solved_as_far_on_high_ground_as_on_low(solved):
    # Without tension, a plane that is added to the data is added to the fit.
    tilt = 20.0
    searched = per_output.adapted(0.0, np.array(Adaptation(least_step=24 * NOISE)))
    steep = surface(fit(Z=Z + tilt * X[:, 0], tension=searched)) - tilt * AXES[0][:, None]
    assert_allclose(steep, surface(fit(tension=searched)), rtol=0, atol=NOISE / 300)


@pytest.mark.parametrize("smoothing", [0.05, 5e-4], ids=["smooth", "ringing"])
def test_wide_margins_bridge_narrow_gaps(monkeypatch, smoothing):
    land = X[:, 0] > 300
    if smoothing > 0.01:  # then no tile is left to the cycles
        monkeypatch.setattr(levels, "Cycles", None)
    found = fit(X[land], Z[land], smoothing=smoothing)
    monkeypatch.undo()
    axes = [AXES[0][AXES[0] > 300], AXES[1]]
    expected = single_solve(X=X[land], Z=Z[land], smoothing=smoothing).spline_.on_grid(axes)
    assert abs(found.spline_.on_grid(axes) - expected).max() < 0.1 * NOISE


def test_an_anisotropic_surface_is_smooth_across_sectors(solved):
    spline = fit(anisotropy=True).spline_
    assert len(solved) > 4
    knots = spline.bounds[:, :1] + 32 * np.arange(1, 16)
    for axis, order in ((0, (2, 0)), (1, (0, 2))):
        below, above = (
            [*AXES[:axis], knots[axis] + step, *AXES[axis + 1 :]] for step in (-1e-7, 1e-7)
        )
        assert_allclose(spline.on_grid(below, order), spline.on_grid(above, order), atol=1e-6)
    assert abs(spline(X) - ground(*X.T)).std() < 0.6 * NOISE


@pytest.mark.slow
def test_slopes_outputs_and_errors_are_those_of_the_whole(solved, monkeypatch, rng):
    monkeypatch.setattr("skspline.fitting.points.summary.FEW_POINTS", 20_000)
    monkeypatch.setattr("skspline.fitting.points.summary.SAMPLE_SITES", 2000)
    height = rng.normal(size=len(X))
    table, values = np.column_stack([X, height]), np.column_stack([Z + 2 * height, -Z])
    parameters = {"X": table, "Z": values, "covariates": [2], "uncertainty": True}
    probes = np.column_stack([rng.random((500, 2)) * (512, 256), np.zeros(500)])
    model = fit(**parameters)
    assert solved
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(summed, "may_be_cut", lambda _: False)
        whole = fit(**parameters)
    assert_allclose(model.coef_, whole.coef_, atol=0.01 * NOISE)
    (mean, std), expected = (own.predict(probes, return_std=True) for own in (model, whole))
    assert_allclose(mean, expected[0], atol=0.1 * NOISE)
    assert_allclose(std, expected[1], rtol=0.2)
    masks = (own.to_xarray(4, max_distance=3, covariates={2: 0}).value_0 for own in (model, whole))
    assert_array_equal(*(mask.isnull() for mask in masks))


@pytest.mark.slow
def test_a_surface_that_runs_away_is_tamed_in_its_sector(solved):
    x = np.vstack([X, X + np.array([512, 0])])
    bank = np.maximum(x[:, 1] - 236, 0) * (x[:, 0] > 900)
    model = fit(x, bank, tension=1e-9, domain=shapely.box(0, 0, 1024, 400))
    beyond = model.spline_.on_grid([np.arange(1024), np.arange(260, 400)])
    assert solved and bank.max() < beyond.max() < 1.25 * bank.max()


def test_dask_gives_the_same_and_shares_a_store(solved, tmp_path):
    lazy = da.from_array(X, (60_000, 2)), da.from_array(Z, 60_000)
    with dask.config.set(scheduler="threads"):
        found = surface(fit(*lazy, store=tmp_path))
    count = len(solved)
    assert_allclose(found, surface(fit()), atol=1e-6)
    assert_allclose(found, surface(fit(store=tmp_path)), atol=1e-12)
    assert len(solved) == 2 * count


def test_coefficients_on_file_predict_and_are_saved_and_loaded(solved, monkeypatch, tmp_path):
    held = fit()
    monkeypatch.setattr(Batches, "held_bytes", 0)
    monkeypatch.setattr(archive, "HELD_BYTES", 1000)
    monkeypatch.setattr("skspline.splines.tensor_product.spline.HELD_BLOCKS", 20)
    skspline.save(filed := fit(), tmp_path / "m.skspline")
    loaded = skspline.load(tmp_path / "m.skspline")
    assert [own.spline_.is_on_file for own in (held, filed, loaded)] == [False, True, True]
    for model in (filed, loaded):
        assert_array_equal(model.predict(X), held.predict(X))
        assert_array_equal(model.to_xarray(2, chunks=64).value, held.to_xarray(2).value)
    data = bytearray((tmp_path / "m.skspline").read_bytes())
    data[len(data) // 3] ^= 1
    (tmp_path / "m.skspline").write_bytes(data)
    with pytest.raises(ValueError, match="damaged"):
        skspline.load(tmp_path / "m.skspline")


def test_a_quasi_interpolant_reads_the_sectors(solved):
    model = PowellSabinQI(**FIXED).fit(X, Z)
    assert solved and abs(model.predict(X[::50]) - ground(*X[::50].T)).std() < 0.6 * NOISE


@pytest.mark.filterwarnings("error")
def test_an_interrupted_fit_goes_on_from_its_store(solved, tmp_path, monkeypatch):
    expected, count = surface(fit()), len(solved)
    solve = summed.SectorSolver.__call__
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(
            summed.SectorSolver,
            "__call__",
            lambda *own: 1 / (count + 3 - len(solved)) and solve(*own),
        )
        fit(store=tmp_path / "work", n_jobs=1)
    model = fit(store=tmp_path / "work")
    assert len(solved) == 2 * count
    shutil.rmtree(tmp_path / "work")
    assert_allclose(surface(model), expected, atol=1e-6)


def test_only_the_sectors_near_a_change_are_done_again(solved, tmp_path):
    fit(store=tmp_path)
    count, changed = len(solved), Z + 0.5 * (X > (490, 235)).all(axis=1)
    with pytest.warns(UserWarning, match="of earlier input. They were neither used nor removed"):
        found = surface(fit(Z=changed, store=tmp_path))
    assert 0 < len(solved) - count <= count / 3
    assert_allclose(found, surface(fit(Z=changed)), atol=1e-6)


@pytest.mark.parametrize(
    "change",
    [
        {"smoothing": 0.2},
        {"anisotropy": True},
        {"bounds": (0, 101)},
        {"faults": shapely.LineString([(20, -1), (20, 70)])},
        {"origin": (0.3, 0.3)},
        {"domain": "hull"},
    ],
    ids=lambda change: next(iter(change)),
)
def test_the_store_of_another_job_is_neither_used_nor_emptied(tmp_path, change):
    rows = (X < 60).all(axis=1)
    fit(X[rows], Z[rows], store=tmp_path)
    before = set(tmp_path.iterdir())
    with pytest.warns(UserWarning, match="another job"):
        found = fit(X[rows], Z[rows], store=tmp_path, **change).predict(X[rows])
    assert_allclose(found, fit(X[rows], Z[rows], **change).predict(X[rows]), atol=1e-6)
    assert before <= set(tmp_path.iterdir())


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("ndim", "parameters"),
    [
        (1, {}),
        (3, {}),
        (2, {"smoothing": 0}),
        (2, {"weighting": "thinned"}),
        (2, {"loss": "huber"}),
    ],
)
def test_what_is_solved_whole_is_stored_whole(tmp_path, monkeypatch, rng, ndim, parameters):
    x = 6 * rng.random((1500, ndim))
    z, parameters = np.sin(x).sum(axis=1), parameters | {"store": tmp_path}
    first = fit(x, z, **parameters).predict(x)
    assert_allclose(first, fit(x, z, **parameters | {"store": None}).predict(x), atol=1e-9)
    count = len(list(tmp_path.glob("*.npz")))
    assert_array_equal(fit(x, z, **parameters).predict(x), first)
    assert len(list(tmp_path.glob("*.npz"))) == count > 0


@pytest.mark.parametrize("damage", ["cut", "flipped", "swapped"])
def test_a_damaged_store_is_mended_with_a_word(solved, tmp_path, damage):
    expected, count = surface(fit(store=tmp_path)), len(solved)
    first, second, *_ = sorted(tmp_path.glob("*.npz"))
    data = bytearray(first.read_bytes())
    data[len(data) // 3] ^= 1
    first.write_bytes({"cut": data[:999], "flipped": data, "swapped": second.read_bytes()}[damage])
    with pytest.warns(UserWarning, match="damaged"):
        assert_array_equal(surface(fit(store=tmp_path)), expected)
    assert len(solved) == count + 1


def test_what_cannot_be_a_store_is_refused(tmp_path, monkeypatch):
    (tmp_path / "draft.txt").write_text("keep")
    for parameters, message in [
        ({"store": tmp_path}, "holds other files, such as draft.txt"),
        ({"store": tmp_path / "draft.txt"}, "is a file"),
        ({"store": 3}, "name of a folder"),
        ({"store": tmp_path / "new", "domain": lambda X: X[:, 0] > 0}, "function"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(**parameters)
    assert [path.name for path in tmp_path.iterdir()] == ["draft.txt"]
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(10**5))
    with pytest.raises(ValueError, match=r"GB of disk in .*work"):
        fit(store=tmp_path / "work")
