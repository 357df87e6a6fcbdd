"""Taming a surface that runs away where there are no data.

Validation never looks far from the points, so it is free to choose one large polynomial. Near the
points such a surface stays exactly as it is. Further out it goes on under tension, and levels off.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from skspline.domains.extension import touched
from skspline.domains.footprint import Footprint
from skspline.domains.shapes import Domain
from skspline.fitting.problem import Problem
from skspline.fitting.sectors.mosaic import Mosaic
from skspline.fitting.solver import banded, stencils
from skspline.fitting.solver.frames import Frame, strips
from skspline.fitting.solver.refinement import refined
from skspline.fitting.solver.solution import Solution
from skspline.fitting.solver.spaces import RUN_TILES
from skspline.fitting.sums.sorting import cell_indices
from skspline.splines.base import Spline
from skspline.splines.tensor_product.grid import Grid
from skspline.splines.tensor_product.spline import TensorSpline
from skspline.support.arrays import Array, mesh
from skspline.support.deferred import ndimage
from skspline.support.warn import warn

# As shares of the data's range, beyond that range: where a tamed surface starts to flatten, what
# it never passes, and what is promised, since probes can miss a little of a peak.
KNEE = 0.12
CEILING = 0.23
PROMISE = 0.25
PROBES = 40_000
# Of a footprint, in some 100 MB.
MOST_SITES = 2**21
# A change at the points of this share of the held-out error adds 4% to that error. Where it is not
# known, the second share is of the values' half-range.
HARMLESS_ERROR = 0.3
HARMLESS_SHARE = 0.003


@dataclass(frozen=True)
class Corridor:
    """The values that a tame surface may take, from the range (2, n_outputs) of the data."""

    value_range: Array
    width: Array
    ceiling: float = CEILING

    @classmethod
    def of(cls, value_range: Array, problem: Problem) -> "Corridor":
        """Around constant values, it is still wider than the rounding of a fit."""
        rounding = 1e-6 * (abs(value_range).max(axis=0) + problem.amplitude)
        return cls(value_range, np.maximum(np.ptp(value_range, axis=0), rounding))

    def widened(self, share: float) -> Array:
        return self.value_range + np.outer([-share, share], self.width)

    def strays(self, spline: Spline, domain: Domain) -> Array:
        """Those of a lattice of probes in the domain at which the spline leaves it."""
        count = round(PROBES ** (1 / spline.ndim))
        axes = np.linspace(domain.bounds[:, 0], domain.bounds[:, 1], count).T
        values = spline.on_grid(list(axes)).reshape(-1, spline.n_outputs)
        low, high = self.widened(self.ceiling)
        beyond = mesh(axes)[((values < low) | (values > high)).any(axis=1)]
        return beyond[domain.contains(beyond)] if len(beyond) else beyond

    def flattened(self, values: Array) -> Array:
        """Values unchanged up to the knee, and then bent smoothly towards the ceiling."""
        knees = self.widened(KNEE)
        room, within = self.widened(self.ceiling)[1] - knees[1], np.clip(values, *knees)
        return within + room * np.tanh((values - within) / room)


def tamed(
    solution: Mosaic,
    spline: TensorSpline,
    corridor: Corridor,
    domain: Domain,
    footprint: Footprint,
    cv_error: Array | None,
) -> TensorSpline:
    """The solution's ``spline`` within the corridor, as far as that leaves the fit as good."""
    sites, promised = footprint.sites(MOST_SITES), replace(corridor, ceiling=PROMISE)
    sites = sites[:: len(sites) // PROBES + 1]

    def levelled(sparing: bool) -> TensorSpline:
        change = partial(_levelled, corridor, footprint, sparing)
        return solution.map(change).spline(spline.value_shape)

    if not len(promised.strays(gentle := levelled(sparing=True), domain)):
        return gentle
    firm = levelled(sparing=False)
    change = np.sqrt(np.mean((firm(sites) - spline(sites)) ** 2, axis=0))
    if np.all(
        change
        <= (
            HARMLESS_SHARE * solution.problem.amplitude
            if cv_error is None
            else HARMLESS_ERROR * cv_error
        )
    ):
        return firm
    warn(
        "The surface strays beyond the range of the data by more than a quarter of that range. "
        "Use a smaller spacing, more tension, or bounds.",
        RuntimeWarning,
    )
    return gentle


def _reach(tree: KDTree) -> float:
    """The radius of the widest gaps that even sampling would leave among some sites by chance."""
    sites = tree.data[:: tree.n // PROBES + 1]
    return float(np.quantile(tree.query(sites, [min(13, tree.n)])[0], 0.9))


def in_gaps(points: Array, footprint: Footprint, spacing: Array) -> bool:
    """Whether any of the points is far from the data, and not merely between them."""
    tree = KDTree(footprint.sites(MOST_SITES) / spacing, balanced_tree=False)
    return bool(tree.query(points / spacing)[0].max() > _reach(tree))


def _levelled(
    corridor: Corridor, footprint: Footprint, sparing: bool, solution: Solution
) -> Solution:
    """A surface that levels off: everywhere, or if ``sparing`` only away from the data."""
    problem, finer = solution.problem, refined(solution)
    corridor = replace(corridor, value_range=corridor.value_range - problem.offset)
    if finer is None:
        spared = _near_data(solution)
    else:
        grid, values = finer.problem.grid, finer.stack[0]
        occupied = np.zeros(grid.cells, dtype=bool)
        cells = cell_indices(np.maximum(grid.locate(footprint.sites()), 0), grid.cells)
        occupied[tuple(cells.T)] = True
        if not problem.division:  # values must not cross the water
            values = _continued(grid, values, occupied)
        solution, spared = replace(finer, stack=[values]), [touched(occupied, grid.degree).ravel()]
    stack = [
        np.where(own[:, None] & sparing, values, corridor.flattened(values))
        for own, values in zip(spared, solution.stack, strict=True)
    ]
    solution.spaces.join(stack)
    return replace(solution, stack=stack)


def _continued(grid: Grid, values: Array, occupied: Array) -> Array:
    """Away from the data, the coefficients of least energy, under tension."""
    reach = max(_reach(KDTree(np.argwhere(occupied))), 2)
    pad = min(int(reach) + 1, max(grid.cells))
    near = ndimage.distance_transform_edt(np.pad(~occupied, pad, constant_values=True)) <= reach
    among = (ndimage.distance_transform_edt(near) > 0.5 * reach)[(slice(pad, -pad),) * grid.ndim]
    free = ~touched(among | occupied, grid.degree).ravel()
    if not free.any():
        return values
    field = stencils.penalty_field(grid.ndim, np.ones(grid.cells), (4 / reach) ** 2)
    stencil = stencils.penalty_term(grid, (0,) * grid.ndim, field)
    load = stencils.residual(stencil, grid.degree, np.zeros_like(values), values)
    return values + banded.factorise(stencil, grid.degree, free).solve(load)


def _near_data(solution: Solution) -> list[Array]:
    """For each level, the B-splines that have data in their support."""
    stack, occupancy, problem = [], solution.occupancy, solution.problem
    for space in solution.spaces.levels:
        spared = np.zeros(space.size, dtype=bool)
        for strip in strips(space.active, RUN_TILES):
            frame, leaves = (
                Frame.of_cells(problem, space.level, strip),
                solution.spaces.leaves(space.level, strip),
            )
            occupied = occupancy.window(frame.low, frame.high) & (leaves is None or leaves)
            reached = touched(occupied, problem.grid.degree)
            copies = reached[tuple((frame.copied - frame.low).T)]
            spared[space.rows(frame)] |= np.append(reached, copies)
        stack.append(spared)
        occupancy = occupancy.coarser()[0]
    return stack
