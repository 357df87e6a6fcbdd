"""What the three spline types have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from skspline.support.arrays import Array, State, frozen, mesh
from skspline.support.limits import require_memory
from skspline.support.threads import slices, thread_map

Order = tuple[int, ...]

# The types of spline, by the names that model files know them under. Those must never change.
KINDS: dict[str, type["Spline"]] = {}


def check_order(order: ArrayLike | None, ndim: int) -> Order:
    """A derivative order as one non-negative integer per axis; None is the value."""
    if order is None:
        return (0,) * ndim
    orders = np.atleast_1d(order)
    if orders.shape != (ndim,) or orders.dtype.kind not in "iu" or (orders < 0).any():
        raise ValueError(
            f"order must hold one non-negative integer for each of the {ndim} axes; got {order!r}."
        )
    return tuple(orders.tolist())


def require_finite(points: Array, first_row: int = 0) -> None:
    """Refuse NaN and infinity in points that are the rows of X from ``first_row`` on."""
    if not np.isfinite(points).all():
        row = first_row + np.isfinite(points).all(axis=1).argmin()
        raise ValueError(f"X contains NaN or infinity, first in row {row}.")


def require_grid_memory(shape: Sequence[int], bytes_per_node: int) -> None:
    require_memory(
        bytes_per_node * np.prod(shape, dtype=float),
        f"A grid of {' x '.join(map(str, shape))} nodes",
        "Use a larger spacing, a smaller region, or to_xarray(chunks=...).",
    )


class Spline(ABC):
    """An immutable piecewise polynomial, callable on points.

    Far beyond its bounds it keeps the value at the nearest edge.

    Attributes
    ----------
    bounds : ndarray of shape (ndim, 2)
        Minimum and maximum of each axis.
    spacing : ndarray of shape (ndim,)
        Cell size along each axis.
    value_shape : tuple
        ``()`` for one output, ``(n_outputs,)`` for several.
    """

    bounds: Array
    spacing: Array
    value_shape: tuple[int, ...]
    kind: ClassVar[str]
    # Enough to hide the cost of a call, and few enough for threads to share a million points.
    _points_per_task: ClassVar[int] = 2**16

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind is not None:
            cls.kind, KINDS[kind] = kind, cls

    def _set(self, **fields: object) -> None:
        vars(self).update(fields)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable.")

    def __reduce__(self) -> tuple[object, ...]:
        return self.from_state, (self.state(),)

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in self.state().values())

    @property
    def ndim(self) -> int:
        """Number of coordinates."""
        return len(self.bounds)

    @property
    def n_outputs(self) -> int:
        """Number of values at each point."""
        return self.value_shape[0] if self.value_shape else 1

    def __call__(
        self, X: ArrayLike, order: ArrayLike | None = None, *, n_jobs: int | None = 1
    ) -> Array:
        """Evaluate the spline or one of its partial derivatives.

        Parameters
        ----------
        X : array-like of shape (n_points, ndim)
            Finite coordinates.
        order : sequence of int, optional
            How often to differentiate along each axis.
        n_jobs : int, default=1
            Threads; -1 uses all cores.

        Returns
        -------
        ndarray of shape (n_points, *value_shape)
        """
        points = np.asarray(X)
        if points.ndim != 2 or points.shape[1] != self.ndim:
            raise ValueError(f"X must have shape (n_points, {self.ndim}); got {points.shape}.")
        orders = check_order(order, self.ndim)
        out = np.empty((len(points), self.n_outputs))

        def evaluate(rows: slice) -> None:
            batch = frozen(points[rows])
            require_finite(batch, rows.start)
            self._evaluate(batch, orders, out[rows])

        thread_map(evaluate, slices(len(points), self._points_per_task), n_jobs)
        return out.reshape(len(points), *self.value_shape)

    def gradient(self, X: ArrayLike, *, n_jobs: int | None = 1) -> Array:
        """First derivatives at ``X``, of shape (n_points, *value_shape, ndim)."""
        return np.stack([self(X, o, n_jobs=n_jobs) for o in np.eye(self.ndim, dtype=int)], -1)

    def hessian(self, X: ArrayLike, *, n_jobs: int | None = 1) -> Array:
        """Second derivatives at ``X``, of shape (n_points, *value_shape, ndim, ndim)."""
        unit = np.eye(self.ndim, dtype=int)
        out = np.empty((*np.shape(X)[:1], *self.value_shape, self.ndim, self.ndim))
        for i, j in combinations_with_replacement(range(self.ndim), 2):
            out[..., i, j] = out[..., j, i] = self(X, unit[i] + unit[j], n_jobs=n_jobs)
        return out

    def on_grid(
        self, axes: Sequence[ArrayLike], order: ArrayLike | None = None, *, n_jobs: int | None = 1
    ) -> Array:
        """Evaluate on a lattice, without building its coordinates.

        Parameters
        ----------
        axes : sequence of 1-D array-like
            The coordinates along x, y, ...
        order : sequence of int, optional
            How often to differentiate along each axis.
        n_jobs : int, default=1
            Threads; -1 uses all cores.

        Returns
        -------
        ndarray of shape (len(x), len(y), ..., *value_shape)
        """
        lines = [frozen(axis) for axis in axes]
        if len(lines) != self.ndim or any(a.ndim != 1 or not np.isfinite(a).all() for a in lines):
            raise ValueError(f"axes must be {self.ndim} finite one-dimensional arrays.")
        orders = check_order(order, self.ndim)
        shape = [len(line) for line in lines]
        require_grid_memory(shape, 8 * self.n_outputs)
        out = np.empty((*shape, self.n_outputs))
        rows = max(1, self._points_per_task // max(1, int(np.prod(shape[1:]))))
        thread_map(
            lambda part: self._evaluate_grid([lines[0][part], *lines[1:]], orders, out[part]),
            slices(shape[0], rows),
            n_jobs,
        )
        return out.reshape(*shape, *self.value_shape)

    def holder_of(self, output: int) -> tuple["Spline", int]:
        """The spline, not a stacked one, that holds an output, and the output's number in it."""
        return self, output

    def _evaluate_grid(self, axes: list[Array], order: Order, out: Array) -> None:
        self._evaluate(frozen(mesh(axes)), order, out.reshape(-1, self.n_outputs))

    @abstractmethod
    def _evaluate(self, points: Array, order: Order, out: Array) -> None:
        """Fill ``out`` (n, n_outputs) from finite, contiguous, read-only float64 points."""

    @abstractmethod
    def restrict(self, low: Array, high: Array) -> Self:
        """A spline with the same values in this box, holding only the coefficients it needs."""

    @abstractmethod
    def state(self) -> State:
        """Numeric arrays that describe the spline completely."""

    @classmethod
    @abstractmethod
    def from_state(cls, state: State) -> Self:
        """The inverse of ``state``; inconsistent arrays raise ValueError."""
