"""The compiled kernels against slow, plain versions."""

import gc
import os
import subprocess
import sys
from functools import reduce
from math import prod

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba import typeof
from scipy.interpolate import BSpline
from surfaces import fixed

from skspline import TwoStageEBSplineRegressor
from skspline.fitting.clouds import batches
from skspline.fitting.points.rows import BadRow, column_ranges
from skspline.fitting.solver import banded, row_terms, stencils
from skspline.fitting.sums import moments, sorting
from skspline.fitting.sums.blocks import Layout
from skspline.fitting.sums.cell_sums import Evidence, Placed
from skspline.fitting.sums.filed import FiledEvidence, Round
from skspline.fitting.sums.merging import merge
from skspline.splines.tensor_product.grid import Grid
from skspline.support.arrays import mesh
from skspline.support.compile import subkernel
from skspline.support.scratch import Scratch

seeds = st.integers(0, 2**32 - 1)
SHAPES = [((300,), 5), ((21, 35), 3), ((35, 18), 2), ((17, 5), 1), ((9, 4, 10), 3)]


def outer_rows(factors):
    return reduce(lambda a, b: np.einsum("ni,nj->nij", a, b).reshape(len(a), -1), factors)


def plain_sums(layout, X, y, weight):
    cells, t = np.divmod(X, 1)

    def basis(degree):
        k = np.arange(degree + 1)
        return outer_rows([c[:, None] ** k * (1 - c[:, None]) ** (degree - k) for c in t.T])

    terms = np.hstack([basis(2 * layout.degree), outer_rows([y, basis(layout.degree)])])
    sums = np.zeros((*layout.cells, layout.n_sums))
    np.add.at(sums, tuple(cells.astype(int).T), terms * weight[:, None])
    return sums


def evidence_of(layout, X, y, weight):
    indexing = X, np.zeros(layout.ndim), np.ones(layout.ndim)
    return merge([Evidence.of_points(layout, [Placed(indexing, y, weight)], np.zeros(y.shape[1]))])


def dense(stencil, degree):
    shape = stencil.shape[:-1]
    matrix = np.zeros((prod(shape),) * 2)
    sites = mesh([np.arange(n) for n in shape])
    for offset, entries in zip(
        stencils.stencil_offsets(degree, len(shape)), stencil.reshape(len(sites), -1).T, strict=True
    ):
        inside = ((sites + offset >= 0) & (sites + offset < shape)).all(axis=1)
        matrix[inside, np.ravel_multi_index((sites + offset)[inside].T, shape)] = entries[inside]
    return matrix


@pytest.mark.parametrize(("cells", "degree"), SHAPES)
@pytest.mark.parametrize("n_outputs", [1, 3])
def test_any_window_holds_the_sums_of_its_cells(rng, cells, degree, n_outputs):
    layout = Layout(cells, degree, n_outputs)
    # One cell crowded enough for its block to be held as sums, and to take several runs.
    crowd = 4 * moments.RUN + 11
    X = np.vstack([rng.random((900, len(cells))) * cells, rng.random((crowd, len(cells))) * 0.99])
    y, weight = rng.normal(size=(len(X), n_outputs)), rng.random(len(X))
    evidence, expected = evidence_of(layout, X, y, weight), plain_sums(layout, X, y, weight)
    assert len(evidence.keys) and len(evidence.sum_keys)
    boxes = [((0,) * len(cells), cells)]
    for _ in range(20):
        low = rng.integers(0, cells)
        boxes.append((tuple(low.tolist()), tuple((rng.integers(low, cells) + 1).tolist())))
    for low, high in boxes:
        own = expected[tuple(map(slice, low, high))]
        np.testing.assert_allclose(evidence.window(low, high), own, rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize("crowd", [0, 2000, 5000], ids=["rows", "sums once merged", "sums"])
def test_rounds_in_a_file_hold_the_sums_of_all_their_points(rng, crowd):
    layout, scratch = Layout((70, 50), 3, 1), Scratch()
    rounds, expected = [], 0
    for west, east in ((0, 40), (30, 70), (0, 70)):
        X = rng.uniform([west, 0], [east, 50], (900, 2))
        X = np.vstack([X, 33 + rng.random((crowd, 2))])
        y, weight = rng.normal(size=(len(X), 1)), rng.random(len(X))
        rounds.append(Round.written(scratch, evidence_of(layout, X, y, weight)))
        expected += plain_sums(layout, X, y, weight)
    filed = FiledEvidence(layout, rounds)
    for low, high in (((0, 0), (70, 50)), ((20, 17), (45, 40)), ((50, 0), (70, 15))):
        own = expected[tuple(map(slice, low, high))]
        for evidence in (filed, filed.near(low, high)):
            np.testing.assert_allclose(evidence.window(low, high), own, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("count", [500, 3])  # the second leaves most cells empty
@pytest.mark.parametrize(("cells", "degree"), SHAPES)
def test_normal_equations_are_those_of_the_design_matrix(rng, cells, degree, count):
    ndim, low = len(cells), (0,) * len(cells)
    grid, layout = Grid(np.zeros(ndim), np.ones(ndim), cells, degree), Layout(cells, degree, 2)
    X, y = rng.random((count, ndim)) * cells, rng.normal(size=(count, 2))
    weight = rng.random(count)
    design = outer_rows(
        BSpline.design_matrix(x, np.arange(-degree, n + degree + 1), degree).toarray()
        for x, n in zip(X.T, cells, strict=True)
    )
    sums, weighted = plain_sums(layout, X, y, weight), design.T * weight
    stencil = stencils.data_term(grid, low, sums, None, sums.any(axis=-1))
    sides = stencils.right_sides(grid, low, layout, sums, sums.any(axis=-1))
    np.testing.assert_allclose(dense(stencil, degree), weighted @ design, atol=1e-13)
    np.testing.assert_allclose(sides.reshape(-1, 2), weighted @ y, atol=1e-13)
    values = rng.normal(size=sides.shape)
    np.testing.assert_allclose(
        stencils.residual(stencil, degree, sides, values).reshape(-1, 2),
        weighted @ (y - design @ values.reshape(-1, 2)),
        atol=1e-12,
    )


@pytest.mark.parametrize(("degree", "softness"), [(3, 0.0), (3, 0.7), (2, 0.0)])
@pytest.mark.parametrize("is_even", [True, False])
def test_equations_from_rows_are_those_from_sums(rng, degree, softness, is_even):
    cells, low, high = (37, 21), (5, 2), (34, 19)
    knots = None if is_even else tuple(np.cumsum(rng.uniform(0.5, 1.5, n + 1)) for n in cells)
    grid, layout = Grid(np.zeros(2), np.ones(2), cells, degree, knots), Layout(cells, degree, 2)
    crowd = 7 + rng.random((2 * row_terms.BATCH + 3, 2))
    X = np.vstack([rng.random((900, 2)) * cells, crowd])
    evidence = evidence_of(layout, X, rng.normal(size=(len(X), 2)), rng.random(len(X)))
    sums = evidence.window(low, high, softness=softness)
    scales = rng.random(sums.shape[:-1]).round(1)
    expected = stencils.data_term(grid, low, sums * scales[..., None], None)
    expected_sides = stencils.right_sides(grid, low, layout, sums * scales[..., None])

    stencil, sides = np.zeros_like(expected), np.zeros((2, prod(expected.shape[:-1])))
    (runs,), weights = evidence.few_rows(low, high), np.zeros_like(scales)
    row_terms.add_terms(runs, grid, layout, low, softness, scales, (stencil, sides))
    row_terms.add_weights(runs, layout, low, softness, weights)
    np.testing.assert_allclose(stencil, expected, atol=1e-12)
    np.testing.assert_allclose(sides.T, expected_sides.reshape(-1, 2), atol=1e-12)
    np.testing.assert_allclose(weights, layout.weights(sums), atol=1e-12)


@pytest.mark.parametrize(("cells", "degree"), [*SHAPES, ((1, 4), 3), ((5, 2), 3)])
def test_the_penalty_of_even_cells_is_the_general_one(cells, degree):
    ndim = len(cells)
    grid = Grid(np.zeros(ndim), np.ones(ndim), cells, degree)
    field = stencils.penalty_field(ndim, np.full(cells, 0.3), 0.5)
    expected = stencils.penalty_term(grid, (0,) * ndim, field)
    for _ in range(2):  # the solver adds to it in place
        stencil = stencils.even_penalty(degree, cells, 0.3, 0.5)
        np.testing.assert_allclose(stencil, expected, atol=1e-12)
        stencil += 1


@pytest.mark.parametrize(("cells", "degree"), [((4,), 5), ((3, 4), 3), ((2, 3, 2), 2)])
def test_cells_assembled_one_by_one_add_up_to_the_stencil(rng, cells, degree):
    ndim, low = len(cells), (0,) * len(cells)
    knots = tuple(np.cumsum(rng.uniform(0.5, 1.5, n + 1)) for n in cells)
    grid = Grid(np.zeros(ndim), np.ones(ndim), cells, degree, knots)
    layout = Layout(cells, degree, 2)
    sums = plain_sums(layout, rng.random((99, ndim)) * cells, rng.random((99, 2)), np.ones(99))
    metric = rng.random((ndim, ndim, *cells))
    field = stencils.penalty_field(ndim, rng.random(cells), metric, metric)
    each = mesh([np.arange(n) for n in cells])
    matrices, sides = stencils.piece_terms(
        grid, each, layout, sums.reshape(len(each), -1), field.reshape(len(each), -1)
    )
    matrix, side = np.zeros((prod(grid.coefficients),) * 2), np.zeros((prod(grid.coefficients), 2))
    for cell, own, own_side in zip(each, matrices, sides, strict=True):
        rows = np.ravel_multi_index((cell + mesh([range(degree + 1)] * ndim)).T, grid.coefficients)
        matrix[np.ix_(rows, rows)] += own
        side[rows] += own_side
    stencil = stencils.data_term(grid, low, sums, stencils.penalty_term(grid, low, field))
    np.testing.assert_allclose(matrix, dense(stencil, degree), atol=1e-10)
    np.testing.assert_allclose(side, stencils.right_sides(grid, low, layout, sums).reshape(-1, 2))


@pytest.mark.parametrize("narrow_band", [0, banded.NARROW_BAND], ids=["lapack", "kernel"])
@given(seed=seeds, cells=st.tuples(st.integers(1, 14), st.integers(1, 14)), share=st.floats(0, 1))
def test_banded_solve_is_the_dense_one(narrow_band, seed, cells, share):
    rng, grid = np.random.default_rng(seed), Grid(np.zeros(2), np.ones(2), cells, 3)
    stencil = stencils.penalty_term(grid, (0, 0), stencils.penalty_field(2, rng.random(cells), 0.5))
    stencil[..., stencil.shape[-1] // 2] += 0.1
    free = rng.random(prod(grid.coefficients)) <= share
    free.flat[rng.integers(free.size)] = True
    loads = rng.normal(size=(*free.shape, 3))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(banded, "NARROW_BAND", narrow_band)
        factor = banded.factorise(stencil, 3, free)
    expected = np.linalg.solve(dense(stencil, 3)[np.ix_(free, free)], loads[free])
    solved, half = factor.solve(loads), factor.half_solve(loads.reshape(-1, 3))
    np.testing.assert_allclose(solved[free], expected, atol=1e-10)
    assert not solved[~free].any()
    np.testing.assert_allclose(half.T @ half, loads[free].T @ expected, atol=1e-9)


@given(seed=seeds, rows=st.integers(1, 200), columns=st.integers(1, 5))
def test_ranges_see_every_value(seed, rows, columns):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(rows, columns))
    np.testing.assert_array_equal(column_ranges(values, "X"), [values.min(0), values.max(0)])
    row = rng.integers(rows)
    values[row, rng.integers(columns)] = rng.choice([np.nan, np.inf, -np.inf])
    with pytest.raises(BadRow) as raised:
        column_ranges(values, "X")
    assert raised.value.row == row


@pytest.mark.parametrize("cells", [4, 20, 40])
@pytest.mark.parametrize("weighting", ["uniform", "thinned"])
def test_summing_in_rounds_changes_nothing(monkeypatch, rng, cells, weighting):
    X, y = rng.random((60_000, 2)) ** 3, rng.normal(size=60_000)
    weight = rng.integers(0, 3, len(X))  # zeros make the rounds differ in size
    model = TwoStageEBSplineRegressor(**fixed(1 / cells, weighting=weighting))
    expected = model.fit(X, y, weight).predict(X[:500])
    monkeypatch.setattr(batches, "BATCH_ROWS", 1000)
    monkeypatch.setattr(batches, "ROUND_ROWS", 4000)
    np.testing.assert_allclose(model.fit(X, y, weight).predict(X[:500]), expected, atol=1e-9)


def test_compiling_leaves_the_garbage_collector_as_it_was():
    for enabled, values in ((False, np.zeros(3, np.int8)), (True, np.zeros(3, np.int16))):
        (gc.enable if enabled else gc.disable)()
        subkernel(sorting.count_buckets.py_func).compile((typeof(values), typeof(values)))
        assert gc.isenabled() == enabled


@pytest.mark.slow
def test_a_processor_without_wide_registers_gives_the_same(tmp_path):
    settings = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": tmp_path}
    chosen = "banded or cells1 or ranges"
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        "-k",
        chosen,
        __file__,
    ]
    run = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout
