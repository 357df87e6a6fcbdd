"""An operator applied to each kind of input: a grid, a function, or a first-stage spline."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from skspline.domains.shapes import Box, Domain
from skspline.quasi.grids import Samples
from skspline.quasi.operators import Operator
from skspline.splines.base import Order
from skspline.splines.tensor_product.spline import TensorSpline
from skspline.splines.triangulated.functionals import Functionals
from skspline.splines.triangulated.lattice import Lattice
from skspline.splines.triangulated.rim import Rim
from skspline.splines.triangulated.spline import TriangulatedSpline
from skspline.splines.triangulated.stores import Deferred, GridRoom
from skspline.support.arrays import Array, mesh
from skspline.support.limits import memory_limit

# Coefficients are all formed at once if they take no more than this, or than this many times the
# first stage's; a sparse survey's are formed where they are asked for.
STORED_BYTES = 2**26
STORED_RATIO = 16


def grid_plan(operator: Operator, samples: Samples) -> tuple[Lattice, Functionals, GridRoom]:
    """The cells on a grid, their functionals, and where these find the samples."""
    shape, step, margin = samples.values.shape, samples.step, operator.margin
    lattice = Lattice.of(
        samples.bounds[:, 0] + margin * step, operator.stride * step, operator.grid_cells(shape)
    )
    return lattice, operator.grid_functionals(shape), GridRoom(operator.stride, (margin, margin))


def of_grid(operator: Operator, samples: Samples, n_jobs: int | None) -> TriangulatedSpline:
    """The quasi-interpolant of a grid in memory."""
    lattice, functionals, room = grid_plan(operator, samples)
    layout = operator.layout(samples.value_shape)
    store = layout.form(lattice, functionals, room.sampler(samples.values), n_jobs)
    return operator.spline.of_store(store, samples.value_shape)


def of_spline(
    operator: Operator, source: TensorSpline, domain: Domain, split: int, n_jobs: int | None
) -> TriangulatedSpline:
    """The quasi-interpolant of a first stage, with ``split`` cells along a side of each of its own.

    They are split further if the operator needs more cells.
    """
    cells = np.array(source.grid.cells)
    parts = np.maximum(split, -(-operator.least_cells // cells))
    lattice = Lattice.of(source.bounds[:, 0], source.spacing / parts, cells * parts)
    layout = operator.layout(source.value_shape)
    functionals = operator.functionals(lattice.cells)
    reach = int(np.ceil((abs(functionals.offsets).max() + layout.margin) / split))
    rim = Rim.empty()
    if reach and not isinstance(domain, Box):
        rim = Rim.around(source, domain.coverage, reach)
    store = Deferred(lattice, layout, functionals, source, source.bounds, rim)
    affordable = min(max(STORED_BYTES, STORED_RATIO * store.nbytes), memory_limit() / 4)
    if layout.nbytes(lattice.cells) > affordable:
        return operator.spline.of_store(store, source.value_shape)
    return operator.spline.of_store(store.load(lattice, n_jobs), source.value_shape)


def _name(order: Order) -> str:
    return f"The derivative {order}" if any(order) else "The function"


class Function:
    """A user's function and its derivatives, read on a lattice and checked."""

    def __init__(
        self,
        callables: Mapping[Order, Callable[[Array], ArrayLike]],
        lattice: Lattice,
        region: Array,
    ) -> None:
        self.callables, self.lattice, self.region = callables, lattice, region
        self.value_shape = self._call((0, 0), region.mean(axis=1)[None].repeat(3, 0)).shape[1:]
        # Of the values read so far; NaN until there are some.
        self.value_range = np.full((2, *(self.value_shape or (1,))), np.nan)

    def _call(self, order: Order, points: Array) -> Array:
        values = np.asarray(self.callables[order](points.copy()))
        expected = (len(points), *getattr(self, "value_shape", values.shape[1:2]))
        if values.shape != expected or values.dtype.kind not in "biuf" or not values.size:
            raise ValueError(
                f"{_name(order)} must map points of shape {points.shape} to real values of shape "
                f"{expected}; it returned {values.dtype} of shape {values.shape}."
            )
        return values

    def __call__(self, x: Array, y: Array, order: Order) -> Array:
        lattice, axes = self.lattice, []
        for axis, (index, (low, high)) in enumerate(zip((x, y), self.region, strict=True)):
            line = lattice.position(index, axis)
            # Rounding must not carry an edge out of the region, where f may be undefined.
            nearest = np.clip(line, low, high)
            axes.append(np.where(abs(line - nearest) < 1e-6 * lattice.spacing[axis], nearest, line))
        points = mesh(axes)
        values = self._call(order, points).reshape(len(points), -1)
        if not np.isfinite(values).all():
            point = points[np.isfinite(values).all(axis=1).argmin()]
            outside = ((point < self.region[:, 0]) | (point > self.region[:, 1])).any()
            note = ", which is read although outside the region" if outside else ""
            raise ValueError(f"{_name(order)} is NaN or infinite at {point.tolist()}{note}.")
        if not any(order):
            low, high = self.value_range
            self.value_range = np.array([np.fmin(low, values.min(0)), np.fmax(high, values.max(0))])
        return values.reshape(len(x), len(y), -1) * (lattice.spacing**order).prod()


def of_function(operator: Operator, function: Function) -> TriangulatedSpline:
    """The quasi-interpolant of a function."""
    lattice = function.lattice
    missing = [order for order in operator.orders if order not in function.callables]
    differences = operator.differences and len(function.callables) == 1
    if missing and not differences:
        raise ValueError(
            f"{operator.label} reads derivatives of the function: give derivatives={{order: "
            f"callable}} with the orders {', '.join(map(str, missing))}."
        )
    least = operator.least_samples - 1 if differences else operator.least_cells
    if lattice.cells.min() < least:
        raise ValueError(
            f"The grid is too small: {operator.label} needs at least {least} cells along each "
            f"axis, and this spacing gives {lattice.cells[0]} x {lattice.cells[1]}."
        )
    layout = operator.layout(function.value_shape)
    layout.require_memory(lattice.cells)
    if differences:
        functionals = operator.grid_functionals(tuple((lattice.cells + 1).tolist()))
    else:
        functionals = operator.functionals(lattice.cells)
    # One thread, as the function need not be safe to call from several.
    store = layout.form(lattice, functionals, function)
    return operator.spline.of_store(store, function.value_shape)
