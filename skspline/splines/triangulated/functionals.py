"""Local linear functionals, as a table that turns samples into spline coefficients."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from skspline.splines.base import Order
from skspline.support.arrays import Array, frozen
from skspline.support.compile import kernel

# Maps x and y in cell units and a derivative order to samples of shape (nx, ny, n_outputs),
# which are differentiated in cell units too.
Sampler: TypeAlias = Callable[[Array, Array, Order], Array]


class Term(NamedTuple):
    """One summand of one coefficient at each node of a rectangle of nodes."""

    rows: range
    columns: range
    component: int
    offset: tuple[float, float]  # from the node to the site that is read, in cells
    order: Order
    weight: float


class Functionals:
    """The terms of all coefficients of one lattice.

    ``table`` has a row for each ``Term``: its first node (2 columns), the node past its last (2),
    the component, the offset (2), the order (2) and the weight. Model files hold it as it is.
    """

    def __init__(self, table: Array) -> None:
        if table.ndim != 2 or table.shape[1] != 10 or not table.size:
            raise ValueError(f"A table of functionals has 10 columns; got shape {table.shape}.")
        if not np.isfinite(table).all():
            raise ValueError("A table of functionals must be finite.")
        self.table = frozen(table)
        self.low, self.high = table[:, 0:2].astype(np.int64), table[:, 2:4].astype(np.int64)
        self.components = table[:, 4].astype(np.int64)
        self.offsets, orders, self.weights = self.table[:, 5:7], table[:, 7:9], self.table[:, 9]
        self.shifts = np.floor(self.offsets).astype(np.int64)
        # Terms whose sites differ by whole cells read one shared array of samples.
        kinds = np.column_stack([self.offsets - self.shifts, orders])
        self.layers, members = np.unique(kinds, axis=0, return_inverse=True)
        self.members = members.ravel()

    @classmethod
    def of(cls, terms: Iterable[Term]) -> Self:
        """Add up like terms, and drop those that cancel: they would spread a NaN."""
        weights: dict[tuple[float, ...], float] = {}
        for rows, columns, component, offset, order, weight in terms:
            if rows and columns:
                nodes = (rows.start, columns.start, rows.stop, columns.stop)
                key = (*nodes, component, *offset, *order)
                weights[key] = weights.get(key, 0.0) + weight
        return cls(np.array([(*key, w) for key, w in weights.items() if abs(w) > 1e-13], float))

    def interior(self) -> Array:
        """(2, 2): the start and stop of the longest run of like nodes, along each axis."""
        runs = []
        for low, high in zip(self.low.T, self.high.T, strict=True):
            breaks = np.union1d(low, high)
            longest = np.diff(breaks).argmax()
            runs.append(breaks[longest : longest + 2])
        return np.array(runs).T

    def sites(self, low: Array, high: Array) -> Array:
        """(2, 2): the corners of the box that the nodes from ``low`` up to ``high`` read."""
        first, stop = np.maximum(self.low, low), np.minimum(self.high, high)
        used, offsets = (first < stop).all(axis=1), self.offsets
        return np.array([(first + offsets)[used].min(0), (stop - 1 + offsets)[used].max(0)])

    def apply(self, sample: Sampler, low: Array, out: Array) -> None:
        """Fill ``out`` (rows, columns, n_outputs, components), whose first node is ``low``."""
        first, stop = np.maximum(self.low, low), np.minimum(self.high, low + out.shape[:2])
        used = (first < stop).all(axis=1)
        layers = np.unique(self.members[used])
        if not len(layers):
            out[:] = 0
        for layer in layers:
            own = np.flatnonzero(used & (self.members == layer))
            shifts = self.shifts[own]
            begin, end = (first[own] + shifts).min(axis=0), (stop[own] + shifts).max(axis=0)
            x, y = (np.arange(begin[a], end[a]) + self.layers[layer, a] for a in range(2))
            samples = frozen(sample(x, y, tuple(map(int, self.layers[layer, 2:]))))
            terms = np.column_stack([first[own] - low, stop[own] - low, shifts + low - begin])
            terms[:, 1::2] *= out.shape[2]
            _accumulate(
                samples.reshape(len(x), -1),
                frozen(terms, np.int64),
                self.components[own],
                self.weights[own],
                layer == layers[0],
                out.reshape(len(out), -1, out.shape[3]),
            )


@kernel
def _accumulate(
    samples: Array, terms: Array, components: Array, weights: Array, fresh: bool, out: Array
) -> None:
    # A row is summed with its components apart, where every term is one vectorised loop.
    rows, columns, width = out.shape
    sums = np.empty((width, columns))
    for row in range(rows):
        for component in range(width):
            for column in range(columns):
                sums[component, column] = 0.0 if fresh else out[row, column, component]
        for term in range(len(terms)):
            if terms[term, 0] <= row < terms[term, 2]:
                first, weight = terms[term, 1], weights[term]
                target = sums[components[term], first : terms[term, 3]]
                source = samples[row + terms[term, 4], first + terms[term, 5] :]
                for column in range(len(target)):
                    target[column] += weight * source[column]
        for component in range(width):
            for column in range(columns):
                out[row, column, component] = sums[component, column]
