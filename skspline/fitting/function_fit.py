"""Continuous least squares: a function as a cloud of Gauss quadrature nodes."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial, reduce
from itertools import product
from math import prod

import numpy as np
from numpy.typing import ArrayLike

from skspline.domains.shapes import WHOLE, Box, Clipped, Domain
from skspline.fitting.clouds.batches import Batches
from skspline.fitting.clouds.cloud import Cloud, Reduction
from skspline.fitting.first_stage import FirstStage, warn_of_doubts
from skspline.fitting.options import Choice, Options
from skspline.fitting.points.rows import Points
from skspline.splines.base import Spline
from skspline.splines.tensor_product.grid import Grid, Index
from skspline.support.arrays import Array, mesh
from skspline.support.limits import require_memory
from skspline.support.threads import single_blas_thread

# By dimension: cells along the side of a batch, parts along the side of a cut cell, and the most
# cells along an axis that spacing="auto" tries.
BATCH_SIDE = (4096, 64, 8, 2)
CUT_PARTS = (16, 4, 2, 1)
MOST_CELLS = (4096, 256, 16, 4)
# spacing="auto" refines until the RMS error is this share of the function's range.
TOLERANCE = 1e-8
# Up to this many nodes the values are kept, so that the function is called once for each.
KEPT_NODES = 2**22


def fit_function(
    function: Callable[[Array], ArrayLike],
    bounds: Array,
    options: Options,
    domain: Domain | None,
    n_jobs: int | None,
    verbose: int,
) -> FirstStage:
    """Fit on the part of the box ``bounds`` that lies in ``domain``."""
    ndim = len(bounds)
    if options.spacing is None:
        counts = 2 ** np.arange(2, MOST_CELLS[ndim - 1].bit_length())
        spacings = list(np.ptp(bounds, axis=1) / counts[:, None])
    else:
        spacings = [options.spacing]
    options = replace(options, weighting="uniform")
    shape = Box(bounds) if domain is None else Clipped(domain, bounds)
    land = options.land(shape, bounds)
    for spacing in spacings:
        choice = Choice(spacing, options.smoothing or 0.0, options.tension or 0.0)
        choice = replace(choice, anisotropy=bool(options.anisotropy and choice.smoothing))
        grid = options.grid(bounds, spacing)
        cloud = _quadrature_cloud(function, grid, shape, n_jobs, verbose)
        problem = options.problem(choice, cloud.summary, bounds, land)
        with single_blas_thread():
            solution = cloud.solve(problem, choice.anisotropy)
            spline = solution.spline(cloud.value_shape, n_jobs)
        if len(spacings) > 1 and _is_within_tolerance(spline, cloud, problem.amplitude):
            break
    warn_of_doubts(tally := solution.tally)
    values = options.value_range(cloud.summary)
    return FirstStage(spline, domain or shape, values, None, choice, problem, tally.n_fallbacks)


def _is_within_tolerance(spline: Spline, cloud: Cloud, amplitude: Array) -> bool:
    """``amplitude`` is half the range of each output."""

    def misses(points: Points) -> Array:
        return (((spline(points.X).reshape(points.y.shape) - points.y) / amplitude) ** 2).sum(
            axis=0
        )

    squares = cloud.reduce(Reduction("measure errors", misses, sum))
    return bool(np.max(squares) <= (2 * TOLERANCE) ** 2 * cloud.summary.size)


def _quadrature_cloud(
    function: Callable[[Array], ArrayLike],
    grid: Grid,
    domain: Domain,
    n_jobs: int | None,
    verbose: int,
) -> Cloud:
    require_memory(
        16.0 * prod(grid.cells) * (2 * grid.degree + 1) ** grid.ndim,
        f"With spacing {grid.step.tolist()}, the sums of {prod(grid.cells):,} cells",
        "Use a larger spacing.",
    )
    side = BATCH_SIDE[grid.ndim - 1]
    corners = list(product(*(range(0, n, side) for n in grid.cells)))
    inside = next((X for low in corners if len(X := _nodes(grid, domain, low)[0])), None)
    if inside is None:
        raise ValueError("The domain covers too little of the region for this spacing.")
    value_shape = np.shape(function(inside[: grid.ndim + 1]))[1:2]

    def load(low: Index) -> Points:
        X, weight = _nodes(grid, domain, low)
        values = np.asarray(function(X)) if len(X) else np.empty((0, *value_shape))
        if values.shape != (len(X), *value_shape) or values.dtype.kind not in "biuf":
            raise ValueError(
                f"The function must map {len(X)} points to as many real values or rows of them; "
                f"it returned {values.dtype} of shape {values.shape}."
            )
        points = Points.of(X, values, weight)
        finite = np.isfinite(points.y).all(axis=1)
        if not finite.all():
            raise ValueError(f"The function is NaN or infinite at {X[finite.argmin()].tolist()}.")
        return points

    kept = prod(grid.cells) * (grid.degree + 2) ** grid.ndim <= KEPT_NODES
    loader: Callable[[Index], Points] = cache(load) if kept else load
    batches = [partial(loader, low) for low in corners]
    return Cloud.of(Batches(batches, n_jobs, verbose), value_shape, sampled=False)


def _nodes(grid: Grid, domain: Domain, low: Index) -> tuple[Array, Array]:
    """A batch's nodes in the domain, and their weights in cell units."""
    ndim = grid.ndim
    high = tuple(min(i + BATCH_SIDE[ndim - 1], n) for i, n in zip(low, grid.cells, strict=True))
    edges = grid.edges(low, high)
    coverage = domain.coverage(edges).ravel()
    edges = [np.clip(edge, *ends) for edge, ends in zip(edges, domain.bounds, strict=True)]
    corners, sizes = mesh([edge[:-1] for edge in edges]), mesh([np.diff(edge) for edge in edges])
    gauss, gauss_weight = np.polynomial.legendre.leggauss(grid.degree + 2)
    nodes, weights = [], []
    whole = coverage >= WHOLE
    for cells, parts in ((whole, 1), ((coverage > 0) & ~whole, CUT_PARTS[ndim - 1])):
        line = np.add.outer(np.arange(parts), (gauss + 1) / 2).ravel() / parts
        rule = reduce(np.multiply.outer, [np.tile(gauss_weight, parts) / (2 * parts)] * ndim)
        nodes.append(corners[cells, None] + sizes[cells, None] * mesh([line] * ndim))
        weights.append(np.outer((sizes[cells] / grid.step).prod(axis=1), rule).ravel())
    X, weight = np.vstack([part.reshape(-1, ndim) for part in nodes]), np.concatenate(weights)
    inside = domain.contains(X) if len(X) else np.zeros(0, dtype=bool)
    return X[inside], weight[inside]
