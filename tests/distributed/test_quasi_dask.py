import pickle

import dask
import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from quasi_tools import Polynomial, grid_of, points_in, sampled
from surfaces import franke

import skspline
from skspline import PowellSabinQI, SibsonThomsonQI
from skspline.fitting.points import summary
from skspline.support.arrays import mesh

both = pytest.mark.parametrize("QI", [PowellSabinQI, SibsonThomsonQI])
x, y = np.linspace(0, 1, 300), np.linspace(1, 0, 141)
GRID = sampled(franke, x, y).T
PROBES = points_in([[-0.1, 1.1], [-0.1, 1.1]], 500)


def refuse(*args, **kwargs):
    raise AssertionError("Something was computed.")


@pytest.mark.parametrize(
    "model",
    [
        PowellSabinQI(),
        PowellSabinQI(operator="plane_wide"),
        SibsonThomsonQI(),
        SibsonThomsonQI(scheme="five_point"),
        SibsonThomsonQI(scheme="two_point"),
    ],
    ids=repr,
)
@pytest.mark.parametrize("chunks", [(50, 70), (139, 149)])
def test_a_chunked_grid_gives_the_same_surface(model, chunks):
    holed = GRID.where(abs(GRID - 0.8) > 1e-3)
    eager = model.fit_grid(holed).spline_
    with dask.config.set(scheduler=refuse):
        lazy = pickle.loads(pickle.dumps(model.fit_grid(holed.chunk(y=chunks[0], x=chunks[1]))))
    assert_allclose(lazy.spline_(PROBES), eager(PROBES), atol=1e-12)
    assert_allclose(lazy.derivative(PROBES, (0, 1)), eager(PROBES, (0, 1)), atol=1e-10)
    axes = [np.linspace(1.1, -0.1, 50), np.linspace(0, 1, 31)]
    assert_allclose(lazy.spline_.on_grid(axes), eager.on_grid(axes), atol=1e-12)
    assert_allclose(lazy.spline_.coefficients, eager.coefficients, atol=1e-12)


@both
def test_a_grid_larger_than_memory_is_read_only_where_asked(QI):
    p, axis, read = Polynomial(2), np.linspace(0, 1, 200_000), []

    def chunk(block_info=None):
        (a, b), (c, d) = block_info[None]["array-location"]
        read.append((a, c))
        return np.polynomial.polynomial.polygrid2d(axis[a:b], axis[c:d], p.factors)

    values = da.map_blocks(chunk, chunks=((2000,) * 100,) * 2, meta=np.empty((0, 0)))
    model = QI().fit_grid(grid_of(values, axis, axis))
    X = np.array([[0.305, 0.715], [1, 1]])
    assert_allclose(model.predict(X), p(X), atol=1e-10)
    assert sorted(read) == [(60_000, 142_000), (198_000, 198_000)]
    assert list(model.to_xarray(0.01, (0, 0.02, 0, 0.02), chunks=2)) == ["value"]
    with pytest.raises(ValueError, match="memory"):
        model.spline_.coefficients  # noqa: B018
    assert len(read) == 2


@both
def test_lazy_output_from_a_chunked_grid(QI):
    eager, lazy = QI().fit_grid(GRID), QI().fit_grid(GRID.chunk(100))
    inside = points_in([[0, 1], [0, 1]])
    with dask.config.set(scheduler=refuse):
        grid = lazy.to_xarray(0.01, chunks=40)
        values = lazy.predict(da.from_array(inside, chunks=(100, 2)))
    assert_allclose(grid["value"], eager.to_xarray(0.01)["value"], atol=1e-12)
    assert_allclose(lazy.to_xarray(0.01)["value"], grid["value"], atol=1e-12)
    assert_allclose(values, eager.predict(inside), atol=1e-12)


def test_searches_and_curvatures_work_on_dask():
    one, other = (PowellSabinQI().fit_grid(grid) for grid in (GRID, GRID.chunk(100)))
    assert_allclose(other.critical_points().points, one.critical_points().points)
    X = da.from_array(PROBES, chunks=(200, 2))
    assert_allclose(one.hessian(X).compute(), one.hessian(PROBES))
    assert_allclose(one.curvatures(X).maximum.compute(), one.curvatures(PROBES).maximum)
    one, other = (SibsonThomsonQI().fit_grid(grid) for grid in (GRID, GRID.chunk(100)))
    assert_allclose(np.vstack(other.contours(0.5)), np.vstack(one.contours(0.5)))


@both
def test_infinity_in_a_chunk_is_refused_when_read(QI):
    model = QI().fit_grid(GRID.where(GRID < 1.2, np.inf).chunk(100))
    with pytest.raises(ValueError, match="infinity"):
        model.predict(PROBES)


@both
@pytest.mark.parametrize("chunked", [False, True])
def test_saved_models_predict_the_same(QI, chunked, tmp_path):
    model = QI(outside="nan").fit_grid(GRID.chunk(100) if chunked else GRID)
    skspline.save(model, tmp_path / "model.skspline")
    assert_allclose(
        skspline.load(tmp_path / "model.skspline").predict(PROBES), model.predict(PROBES), 0
    )


def test_a_saved_sparse_survey_keeps_its_own_scheme(rng, tmp_path):
    local = rng.random((1000, 2))
    X = local + np.repeat([[0, 0], [3000, 5000]], 500, axis=0)
    fixed = {"smoothing": 0.01, "tension": 0, "anisotropy": False}
    model = SibsonThomsonQI(0.1, scheme=mesh([[-0.5, 0, 0.5]] * 2), **fixed).fit(X, franke(local))
    skspline.save(model, tmp_path / "model.skspline")
    loaded = skspline.load(tmp_path / "model.skspline")
    assert_allclose(loaded.predict(X), model.predict(X), 0)
    assert_allclose(loaded.fit(X, franke(local)).predict(X), model.predict(X), 0)
    region = (3000.2, 3000.8, 5000.2, 5000.8)
    assert_allclose(
        model.to_xarray(0.05, region, chunks=5)["value"], model.to_xarray(0.05, region)["value"]
    )


@both
def test_scattered_dask_points_give_the_same_surface(QI, rng):
    X, model = rng.random((3000, 2)), QI(0.05, smoothing=0.1, tension=0, anisotropy=False)
    expected = model.fit(X, franke(X)).predict(PROBES)
    model.fit(da.from_array(X, chunks=(700, 2)), da.from_array(franke(X), chunks=1100))
    assert_allclose(model.predict(PROBES), expected, atol=1e-9)


@both
def test_smoothing_a_chunked_grid(QI):
    model, holed = QI(0.05, smoothing=1.0, tension=0, anisotropy=False), GRID.where(GRID < 1.2)
    expected = model.fit_grid(holed).predict(PROBES)
    assert_allclose(model.fit_grid(holed.chunk(100)).predict(PROBES), expected, atol=1e-8)


@both
def test_a_lattice_among_dask_points_is_recognised(QI, rng, monkeypatch):
    monkeypatch.setattr(summary, "FEW_POINTS", 1000)
    X = rng.permutation(mesh([x, y]))
    model = QI().fit(da.from_array(X, chunks=(9000, 2)), da.from_array(franke(X), chunks=7000))
    assert_allclose(model.predict(PROBES), QI().fit_grid(GRID).predict(PROBES), atol=1e-12)
