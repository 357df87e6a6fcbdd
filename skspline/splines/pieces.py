"""Evaluation of splines whose cells are all cut into the same triangles.

On each triangle of either element just twelve basis functions are non-zero, so one pair of
kernels serves both, from a table of those functions' polynomials.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial import polynomial

from skspline._arrays import Array, frozen
from skspline._compile import kernel
from skspline.splines.base import Order
from skspline.splines.lattice import Lattice

ACTIVE = 12
SLOTS = 16
# Points whose coefficients are fetched together, so that their cache misses overlap.
BATCH = 64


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

    def tables(self, coefficients: Array, order: Order, spacing: Array) -> tuple[Array, Array]:
        """Offsets into the flattened coefficients, and the differentiated polynomials."""
        _, columns, outputs, components = coefficients.shape
        offsets = self.reads @ (columns * outputs * components, outputs * components, 1)
        powers = np.zeros_like(self.powers)
        if sum(order) <= 3:
            part = polynomial.polyder(self.powers, order[0], 1 / spacing[0], axis=2)
            part = polynomial.polyder(part, order[1], 1 / spacing[1], axis=3)
            powers[:, :, : 4 - order[0], : 4 - order[1]] = part
        return offsets.astype(np.uint64), powers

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
            *self.tables(coefficients, order, lattice.spacing),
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
        _on_grid(
            self.medians,
            *self.tables(coefficients, order, lattice.spacing),
            frozen(coefficients),
            _frame(lattice),
            frozen(axes[0]),
            frozen(axes[1]),
            out,
        )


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
def _split(x: float, frame: Array, axis: int) -> tuple[int, float, bool]:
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
    powers: Array,
    coefficients: Array,
    frame: Array,
    x: Array,
    y: Array,
    out: Array,
) -> None:
    _, columns, outputs, components = coefficients.shape
    flat = coefficients.reshape(-1)
    starts, local = np.empty(len(y), np.uint64), np.empty(len(y))
    for n in range(len(y)):
        j, local[n], _beyond = _split(y[n], frame, 1)
        starts[n] = (j - np.int64(frame[2, 1])) * outputs * components
    # Along a row of the grid every basis function is a cubic in t alone.
    cubics = np.empty((SLOTS, ACTIVE, 4))
    for row in range(len(x)):
        i, s, _beyond = _split(x[row], frame, 0)
        for slot in range(SLOTS):
            for k in range(ACTIVE):
                for b in range(4):
                    total = 0.0
                    for a in range(3, -1, -1):
                        total = total * s + powers[slot, k, a, b]
                    cubics[slot, k, b] = total
        for output in range(outputs):
            base = ((i - np.int64(frame[2, 0])) * columns * outputs + output) * components
            for n in range(len(y)):
                t, start = local[n], np.uint64(base) + starts[n]
                piece = np.uint64(_locate(medians, s, t))
                c0 = c1 = c2 = c3 = 0.0
                for k in range(ACTIVE):
                    value = flat[start + offsets[piece, k]]
                    c0 += value * cubics[piece, k, 0]
                    c1 += value * cubics[piece, k, 1]
                    c2 += value * cubics[piece, k, 2]
                    c3 += value * cubics[piece, k, 3]
                out[row, n, output] = c0 + t * (c1 + t * (c2 + t * c3))
