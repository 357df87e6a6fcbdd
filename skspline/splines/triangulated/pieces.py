"""Evaluation of splines whose cells are all cut into the same triangles.

On each triangle of either element just twelve basis functions are non-zero, so one pair of
kernels serves both, from a table of those functions' polynomials.
"""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from numpy.polynomial import polynomial

from skspline.splines.base import Order
from skspline.splines.triangulated.lattice import Lattice
from skspline.support.arrays import Array, frozen
from skspline.support.compile import kernel

# The basis functions on a triangle, and the numbers that ``_locate`` can give to triangles.
ACTIVE, SLOTS = 12, 16
# Points whose coefficients are fetched together, so that their cache misses overlap.
BATCH = 64
# Columns of a grid that are evaluated together, so that their coefficients stay in the cache.
STRIP = 512


@dataclass(frozen=True, eq=False)
class Element:
    """The basis functions on the triangles of the unit cell."""

    # Whether the cell is cut along medians (Powell-Sabin) or criss-cross (Sibson-Thomson).
    medians: bool
    # (SLOTS, ACTIVE, 3): row, column and component of each function's coefficient.
    reads: Array = field(default_factory=lambda: np.zeros((SLOTS, ACTIVE, 3), dtype=np.int64))
    # (SLOTS, ACTIVE, 4, 4): its factor of s**a * t**b.
    powers: Array = field(default_factory=lambda: np.zeros((SLOTS, ACTIVE, 4, 4)))

    def add(self, triangle: Array, reads: Array, powers: Array) -> None:
        s, t = triangle.mean(axis=0)
        slot = _locate(self.medians, s, t)
        self.reads[slot], self.powers[slot] = reads, powers

    def offsets(self, shape: tuple[int, ...]) -> Array:
        """``reads`` as offsets into flattened coefficients whose rows have this shape."""
        columns, outputs, components = shape
        strides = (columns * outputs * components, outputs * components, 1)
        return (self.reads @ strides).astype(np.uint64)

    def evaluate(
        self,
        lattice: Lattice,
        coefficients: Array,
        corners: Array,
        points: Array,
        order: Order,
        out: Array,
    ) -> bool:
        """Fill ``out`` from the nearest points of the lattice; say whether any lay beyond it.

        ``corners`` is the cell that ``coefficients`` begin with: one row, or one for each point.
        """
        return _at_points(
            self.medians,
            self.offsets(coefficients.shape[1:]),
            _differentiated(self, order, *lattice.spacing),
            frozen(coefficients),
            frozen(corners, np.int64),
            _frame(lattice),
            frozen(points),
            out,
        )

    def evaluate_grid(
        self, lattice: Lattice, coefficients: Array, axes: list[Array], order: Order, out: Array
    ) -> None:
        """Fill ``out`` (nx, ny, n_outputs) from the nearest points of the lattice."""
        frame, node = _frame(lattice), coefficients.shape[2] * coefficients.shape[3]
        _on_grid(
            self.medians,
            *_distinct_offsets(self, coefficients.shape[1:]),
            _differentiated(self, order, *lattice.spacing),
            frozen(coefficients),
            frame,
            frozen(axes[0]),
            *_sorted_columns(frozen(axes[1]).tobytes(), *frame[:, 1], node),
            out,
        )


# A grid is evaluated in many bands of rows, which share the results of the next three functions.
@lru_cache(4)
def _sorted_columns(
    y: bytes, origin: float, spacing: float, first: float, stop: float, node: int
) -> tuple[Array, Array, Array]:
    """By strip and place in a cell: each column's number, its cell's offset, and that place."""
    with np.errstate(over="ignore"):
        index = np.clip((np.frombuffer(y) - origin) / spacing, first, stop)
    cells = np.minimum(np.floor(index), stop - 1)
    columns = np.lexsort((index - cells, np.arange(len(index)) // STRIP))
    starts = (cells[columns] - first) * node
    return columns.astype(np.uint64), starts.astype(np.uint64), (index - cells)[columns]


@lru_cache(64)
def _distinct_offsets(element: Element, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The coefficients that a cell reads, and which of them each triangle takes."""
    offsets, members = np.unique(element.offsets(shape), return_inverse=True)
    return offsets, members.reshape(SLOTS, ACTIVE).astype(np.uint64)


@lru_cache(64)
def _differentiated(element: Element, order: Order, width: float, height: float) -> Array:
    powers = np.zeros_like(element.powers)
    if sum(order) <= 3:
        part = polynomial.polyder(element.powers, order[0], 1 / width, axis=2)
        part = polynomial.polyder(part, order[1], 1 / height, axis=3)
        powers[:, :, : 4 - order[0], : 4 - order[1]] = part
    return frozen(powers)


def linear_product(*factors: Array) -> Array:
    """The (4, 4) power form of a product of up to three factors ``c[0] + c[1] s + c[2] t``."""
    powers = np.zeros((4, 4))
    powers[0, 0] = 1
    for constant, of_s, of_t in factors:
        powers = constant * powers + of_s * np.roll(powers, 1, 0) + of_t * np.roll(powers, 1, 1)
    return powers


def barycentric(triangle: Array) -> Array:
    """Row k holds the constant and the two slopes of corner k's barycentric coordinate."""
    lifted = np.column_stack([np.ones(3), triangle])
    normals = np.cross(np.roll(lifted, -1, axis=0), np.roll(lifted, -2, axis=0))
    return normals / (normals[0] @ lifted[0])


def _frame(lattice: Lattice) -> Array:
    return np.array([lattice.origin, lattice.spacing, lattice.first, lattice.stop], dtype=float)


@kernel
def _locate(medians: bool, s: float, t: float) -> int:
    """The slot of the triangle that holds (s, t), without a branch to mispredict."""
    if medians:
        u, v, w = 1 - max(s, t), abs(s - t), min(s, t)
        return 8 * (s >= t) + 4 * (u >= v) + 2 * (v >= w) + (u >= w)
    right, top = s >= 0.5, t >= 0.5
    s, t = s - 0.5 * right, t - 0.5 * top
    return 8 * right + 4 * top + 2 * (s >= t) + (s + t >= 0.5)


@kernel
def _split(x: float, frame: Array, axis: int) -> tuple[np.int64, float, bool]:
    """The nearest cell, the position within it, and whether x lies beyond the lattice."""
    index = (x - frame[0, axis]) / frame[1, axis]
    nearest = min(max(index, frame[2, axis]), frame[3, axis])
    cell = min(np.floor(nearest), frame[3, axis] - 1)
    return np.int64(cell), nearest - cell, nearest != index


@kernel
def _at_points(
    medians: bool,
    offsets: Array,
    powers: Array,
    coefficients: Array,
    corners: Array,
    frame: Array,
    points: Array,
    out: Array,
) -> bool:
    _, columns, outputs, components = coefficients.shape
    flat = coefficients.reshape(-1)
    table = powers.reshape(-1)
    starts, slots = np.empty(BATCH, np.int64), np.empty(BATCH, np.int64)
    local, fetched = np.empty((BATCH, 2)), np.empty((BATCH, ACTIVE))
    beyond = False
    for begin in range(0, len(points), BATCH):
        count = min(BATCH, len(points) - begin)
        for n in range(count):
            i, s, beyond_x = _split(points[begin + n, 0], frame, 0)
            j, t, beyond_y = _split(points[begin + n, 1], frame, 1)
            beyond |= beyond_x | beyond_y
            own = min(begin + n, len(corners) - 1)
            node = (i - corners[own, 0]) * columns + j - corners[own, 1]
            starts[n], slots[n] = node * outputs * components, _locate(medians, s, t)
            local[n, 0], local[n, 1] = s, t
        for output in range(outputs):
            for n in range(count):
                start, slot = np.uint64(starts[n] + output * components), np.uint64(slots[n])
                for k in range(ACTIVE):
                    fetched[n, k] = flat[start + offsets[slot, k]]
            for n in range(count):
                s, t = local[n, 0], local[n, 1]
                total = 0.0
                for k in range(ACTIVE):
                    p = table[np.uint64(16 * (slots[n] * ACTIVE + k)) :]
                    total += fetched[n, k] * (
                        (p[0] + t * (p[1] + t * (p[2] + t * p[3])))
                        + s * (p[4] + t * (p[5] + t * p[6]) + s * (p[8] + t * p[9] + s * p[12]))
                    )
                out[begin + n, output] = total
    return beyond


@kernel
def _on_grid(
    medians: bool,
    offsets: Array,
    members: Array,
    powers: Array,
    coefficients: Array,
    frame: Array,
    x: Array,
    columns: Array,
    cells: Array,
    local: Array,
    out: Array,
) -> None:
    # Within a strip the columns come in the order of their place in a cell. So along a row those
    # in like triangles form one run, on which every basis function is one cubic in t.
    _, width, outputs, components = coefficients.shape
    flat = coefficients.reshape(-1)
    fetched, sums = np.empty((len(offsets), STRIP)), np.empty(STRIP)
    for begin in range(0, len(local), STRIP):
        t, starts = local[begin : begin + STRIP], cells[begin : begin + STRIP]
        places = columns[begin : begin + STRIP]
        for output in range(outputs):
            held = -1
            for row in range(len(x)):
                i, s, _beyond = _split(x[row], frame, 0)
                base = ((i - np.int64(frame[2, 0])) * width * outputs + output) * components
                if base != held:
                    held = base
                    for k in range(len(offsets)):
                        shift = np.uint64(base) + offsets[k]
                        for n in range(len(t)):
                            fetched[k, n] = flat[shift + starts[n]]
                for n in range(len(t)):
                    sums[n] = 0.0
                first = 0
                while first < len(t):
                    slot, last, stop = _locate(medians, s, t[first]), first, len(t)
                    while stop - last > 1:
                        middle = (last + stop) >> 1
                        if _locate(medians, s, t[middle]) == slot:
                            last = middle
                        else:
                            stop = middle
                    for k in range(0, ACTIVE, 3):
                        a, b = _cubic(powers, slot, k, s), _cubic(powers, slot, k + 1, s)
                        c = _cubic(powers, slot, k + 2, s)
                        ka, kb, kc = members[slot, k], members[slot, k + 1], members[slot, k + 2]
                        for step in range(stop - first):
                            m = np.uint64(first + step)
                            u = t[m]
                            sums[m] += (
                                fetched[ka, m] * (a[0] + u * (a[1] + u * (a[2] + u * a[3])))
                                + fetched[kb, m] * (b[0] + u * (b[1] + u * (b[2] + u * b[3])))
                                + fetched[kc, m] * (c[0] + u * (c[1] + u * (c[2] + u * c[3])))
                            )
                    first = stop
                for n in range(len(t)):
                    out[row, places[n], output] = sums[n]


@kernel
def _cubic(powers: Array, slot: int, k: int, s: float) -> tuple[float, float, float, float]:
    """A basis function at a fixed s, as the factors of 1, t, t² and t³."""
    p = powers[slot, k]
    return (
        p[0, 0] + s * (p[1, 0] + s * (p[2, 0] + s * p[3, 0])),
        p[0, 1] + s * (p[1, 1] + s * p[2, 1]),
        p[0, 2] + s * p[1, 2],
        p[0, 3],
    )
