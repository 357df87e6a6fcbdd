"""What a quasi-interpolation operator is, and its form for a grid of values."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import product
from math import factorial, floor, prod
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import polynomial

from skspline.fitting.options import limits_of
from skspline.splines.base import Order
from skspline.splines.triangulated.functionals import Functionals, Term
from skspline.splines.triangulated.spline import TriangulatedSpline
from skspline.splines.triangulated.stores import Layout
from skspline.support.arrays import Array

Cells: TypeAlias = tuple[int, int]


class Read(NamedTuple):
    """One summand of a coefficient, the same at every node."""

    component: int
    offset: tuple[float, float]
    order: Order
    weight: float


def everywhere(reads: Iterable[Read], ring: int, cells: Cells) -> Iterator[Term]:
    """The same functionals at each vertex, and at ``ring`` rings of nodes beyond."""
    rows, columns = (range(-ring, count + 1 + ring) for count in cells)
    return (Term(rows, columns, *read) for read in reads)


@dataclass(frozen=True)
class Operator:
    """A rule that gives a spline's coefficients from a function's values and derivatives."""

    label: str  # as the user named it, for messages
    spline: type[TriangulatedSpline]
    terms: Callable[[Cells], Iterable[Term]]
    least_cells: int = 1
    # On a grid: the samples along an axis that stand in for a derivative or for a value that the
    # grid lacks, the samples from one node to the next, and those given up along each edge.
    width: int = 1
    stride: int = 1
    margin: int = 0
    # Whether a function given without derivatives may be treated as the grid of its vertices.
    differences: bool = False
    limits: Array | None = None  # the user's bounds, as in ``Options``

    def layout(self, value_shape: tuple[int, ...]) -> Layout:
        return self.spline.layout(value_shape, limits_of(self.limits, prod(value_shape)))

    @property
    def orders(self) -> list[Order]:
        """The derivatives that are read, without the value."""
        terms = self.terms((self.least_cells,) * 2)
        return sorted({term.order for term in terms} - {(0, 0)}, reverse=True)

    @property
    def least_samples(self) -> int:
        return max(self.width, self.least_cells * self.stride + 1 + 2 * self.margin)

    def functionals(self, cells: Array) -> Functionals:
        """For a function that can be read anywhere."""
        return Functionals.of(self.terms((int(cells[0]), int(cells[1]))))

    def grid_cells(self, shape: tuple[int, ...]) -> Array:
        """The cells that cover a grid of samples."""
        if min(shape[:2]) < self.least_samples:
            raise ValueError(
                f"The grid is too small: {self.label} needs at least {self.least_samples} samples "
                f"along each axis; got {shape[0]} x {shape[1]}."
            )
        return -((1 + 2 * self.margin - np.array(shape[:2])) // self.stride)

    def grid_functionals(self, shape: tuple[int, ...]) -> Functionals:
        """For a grid: whatever is not a sample comes from the polynomial through the nearest."""
        cells = self.grid_cells(shape)
        if self.width == 1:  # it reads samples only
            return self.functionals(cells)
        nx, ny = cells.tolist()
        return Functionals.of(
            Term(rows, columns, term.component, (dx, dy), (0, 0), term.weight * wx * wy)
            for term in self.terms((nx, ny))
            for (rows, dx, wx), (columns, dy, wy) in product(
                self._along(term.rows, term.offset[0], term.order[0], shape[0]),
                self._along(term.columns, term.offset[1], term.order[1], shape[1]),
            )
        )

    def _along(
        self, nodes: range, offset: float, order: int, count: int
    ) -> Iterator[tuple[range, float, float]]:
        """Runs of nodes, each with the offset and the weight of a sample that it reads."""
        stride, width, site = self.stride, self.width, offset * self.stride
        centred = floor(site - width / 2 + 1)
        # The nodes whose centred samples are all on the grid.
        start = max(nodes.start, -((self.margin + centred) // stride))
        stop = max(start, min(nodes.stop, (count - width - self.margin - centred) // stride + 1))
        edges = [*range(nodes.start, min(start, nodes.stop)), *range(stop, nodes.stop)]
        for run in filter(None, [range(start, stop), *(range(n, n + 1) for n in edges)]):
            own = self.margin + run.start * stride
            first = min(max(own + centred, 0), count - width) - own
            for number, weight in enumerate(_lagrange(width, site - first, order)):
                if abs(weight) > 1e-13:
                    yield run, (first + number) / stride, weight * stride**order


@cache
def _lagrange(width: int, site: float, order: int) -> list[float]:
    """Weights of the samples 0, 1, ... for a derivative of their interpolant at ``site``."""
    samples = np.arange(width)
    weights = []
    for sample in samples:
        others = samples[samples != sample]
        about_site = polynomial.polyfromroots(others - site) / np.prod(sample - others)
        weights.append(factorial(order) * float(about_site[order]))
    return weights
