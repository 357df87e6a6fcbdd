"""The model's variances and draws against the dense inverse of its matrix."""

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from skspline.fitting.clouds.batches import cloud_of
from skspline.fitting.options import Choice, Options
from skspline.fitting.points.rows import Points
from skspline.fitting.points.summary import Summary
from skspline.fitting.solver import banded, stencils
from skspline.fitting.uncertainty.inverse import quadratic_forms
from skspline.fitting.uncertainty.leverage import leverage
from skspline.fitting.uncertainty.simulation import simulate
from skspline.splines.tensor_product.grid import Grid
from skspline.support.arrays import mesh

NODES = mesh([np.linspace(0.03, 0.97, 40)] * 2)


@given(seed=st.integers(0, 999), cells=st.tuples(st.integers(1, 12), st.integers(1, 12)))
def test_quadratic_forms_are_those_of_the_inverse(seed, cells):
    rng, grid = np.random.default_rng(seed), Grid(np.zeros(2), np.ones(2), cells, 3)
    stencil = stencils.penalty_term(grid, (0, 0), stencils.penalty_field(2, rng.random(cells), 1))
    stencil[..., stencil.shape[-1] // 2] += 0.1
    free = np.append(True, rng.random(np.prod(grid.coefficients) - 1) < 0.9)
    factor = banded.factorise(stencil, 3, free)
    splines = rng.integers(0, cells, (30, 1, 2)) + mesh([range(4)] * 2)
    unknowns = np.ravel_multi_index(splines.T, grid.coefficients).T
    weights, rows = rng.normal(size=unknowns.shape), np.zeros((30, len(free)))
    np.put_along_axis(rows, unknowns, weights, axis=1)
    expected = np.einsum("ni,in->n", rows, factor.solve(rows.T))
    np.testing.assert_allclose(quadratic_forms(factor, len(free), unknowns, weights), expected)


def variance(problem, points):
    with cloud_of(points, 1).summed(problem) as summed:
        return leverage(summed)


def model(rng, tension, **options):
    X = rng.random((1200, 2))
    X = X[np.hypot(*(X - 0.4).T) > 0.25]
    points, options = Points.of(X, np.zeros(len(X)), np.full(len(X), 3.0)), Options(**options)
    summary, choice = Summary.of(points), Choice(np.full(2, 1 / 40), 0.5, tension)
    land = options.land(None, summary.bounds)
    return options.problem(choice, summary, summary.bounds, land), points


@pytest.mark.parametrize("tension", [0, 1])
def test_variances_by_levels_are_near_the_exact_ones(tension):
    fits = (model(np.random.default_rng(0), tension, tile_size=size) for size in (10, 99))
    tiled, exact = (variance(own, points)(NODES) for own, points in fits)
    assert exact.max() > 4 * np.median(exact)
    assert abs(np.log((1 / 3 + tiled) / (1 / 3 + exact))).max() / 2 < 0.3


@pytest.mark.parametrize("faults", [None, shapely.LineString([(0.3, -1), (0.6, 2)])])
def test_draws_have_the_posterior_variance(faults):
    (whole, points), (tiled, _) = (
        model(np.random.default_rng(0), 0.1, tile_size=size, faults=faults) for size in (99, 20)
    )
    exact = variance(whole, points)(NODES)
    ratios = simulate(tiled, points, 150, 0, 1)(NODES).var(axis=1) / exact
    for chosen in (exact < np.median(exact), exact > np.quantile(exact, 0.9)):
        assert ratios[chosen].mean() == pytest.approx(1, abs=0.2)
