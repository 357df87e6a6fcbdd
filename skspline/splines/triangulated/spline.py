"""What the Powell-Sabin and Sibson-Thomson splines have in common."""

from abc import abstractmethod
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from skspline.splines.base import Order, Spline
from skspline.splines.nesting import part_of
from skspline.splines.tensor_product.spline import TensorSpline
from skspline.splines.triangulated.continuation import Continuation
from skspline.splines.triangulated.functionals import Functionals
from skspline.splines.triangulated.lattice import Lattice
from skspline.splines.triangulated.pieces import Element
from skspline.splines.triangulated.rim import Rim
from skspline.splines.triangulated.stores import Deferred, Layout, Store, Stored
from skspline.support.arrays import Array, State, frozen


class TriangulatedSpline(Spline):
    """A spline on a uniform lattice whose cells are cut into triangles.

    Beyond its bounds it follows its tangent for one cell, and is constant further out. One that
    was fitted within bounds is constant from the edge on.
    """

    node_layout: ClassVar[Layout]  # for one output, without limits
    store: Store

    def __init__(
        self, coefficients: ArrayLike, origin: ArrayLike = 0.0, spacing: ArrayLike = 1.0
    ) -> None:
        values = np.array(coefficients, dtype=float, order="C")
        least, components = 2 + 2 * self.node_layout.margin, self.node_layout.components
        if (
            values.ndim not in (3, 4)
            or values.shape[-1] != components
            or min(values.shape[:2]) < least
            or not values.size
        ):
            raise ValueError(
                f"coefficients must have shape (nx, ny, {components}) or (nx, ny, n_outputs,"
                f" {components}), with nx and ny at least {least}; got {values.shape}."
            )
        lattice = Lattice.of(origin, spacing, np.subtract(values.shape[:2], least - 1))
        layout = self.layout(values.shape[2:-1])
        stored = Stored(lattice, layout, frozen(values.reshape(layout.shape(lattice.cells))))
        self._hold(stored, values.shape[2:-1])

    def __repr__(self) -> str:
        nx, ny = self.store.lattice.cells
        return f"<{type(self).__name__} of {nx} x {ny} cells on {self.bounds.tolist()}>"

    @property
    def coefficients(self) -> Array:
        """The read-only coefficients, in the shape that the constructor takes."""
        block = frozen(self.store.block(self.store.lattice))
        return block.reshape(*block.shape[:2], *self.value_shape, block.shape[-1])

    def crop(self, region: ArrayLike) -> Self:
        """The same spline on the cells that meet a region, with its coefficients in memory.

        Parameters
        ----------
        region : (xmin, xmax, ymin, ymax)
        """
        return self.of_store(self.store.load(self.store.lattice.within(region)), self.value_shape)

    @staticmethod
    @abstractmethod
    def element() -> Element:
        """The basis functions of one cell."""

    @classmethod
    def layout(cls, value_shape: tuple[int, ...], limits: Array | None = None) -> Layout:
        n_outputs = int(np.prod(value_shape))
        if limits is not None:
            limits = np.broadcast_to(limits, (2, n_outputs))
        return cls.node_layout._replace(n_outputs=n_outputs, limits=limits)

    @classmethod
    def of_store(cls, store: Store, value_shape: tuple[int, ...]) -> Self:
        spline = cls.__new__(cls)
        spline._hold(store, value_shape)
        return spline

    def _hold(self, store: Store, value_shape: tuple[int, ...]) -> None:
        lattice = store.lattice
        self._set(
            store=store,
            value_shape=value_shape,
            bounds=frozen(lattice.bounds),
            spacing=frozen(lattice.spacing),
        )

    @property
    def _continuation(self) -> Continuation:
        degree = 1 if self.store.layout.limits is None else 0
        return Continuation(self, self.bounds, degree, reach=self.spacing)

    def _evaluate(self, points: Array, order: Order, out: Array) -> None:
        beyond = False
        for rows, coefficients, corners in self.store.patches(points):
            values = out[rows]
            beyond |= self.element().evaluate(
                self.store.lattice, coefficients, corners, points[rows], order, values
            )
            if not isinstance(rows, slice):
                out[rows] = values
        if beyond:
            self._continuation.patch(points, order, out)

    def _evaluate_grid(self, axes: list[Array], order: Order, out: Array) -> None:
        if not out.size:
            return
        window = self.store.lattice.around([a.min() for a in axes], [a.max() for a in axes])
        held = self.store.cover(window, out[..., 0].size)
        if held is None:
            super()._evaluate_grid(axes, order, out)
        else:
            self.element().evaluate_grid(held.lattice, held.coefficients, axes, order, out)
            self._continuation.patch_grid(axes, order, out)

    def restrict(self, low: Array, high: Array) -> Self:
        window = self.store.lattice.around(low, high)
        return self.of_store(self.store.restrict(window), self.value_shape)

    def __sizeof__(self) -> int:
        return self.store.nbytes

    def __reduce__(self) -> tuple[object, ...]:
        return self.of_store, (self.store, self.value_shape)

    def state(self) -> State:
        lattice, limits = self.store.lattice, self.store.layout.limits
        return {
            "origin": lattice.origin,
            "spacing": lattice.spacing,
            "window": np.array([lattice.first, lattice.stop]),
            "value_shape": np.array(self.value_shape, dtype=np.int64),
            **self.store.state(),
            **({} if limits is None else {"limits": limits}),
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        try:
            value_shape = tuple(map(int, state["value_shape"]))
            first, stop = np.asarray(state["window"], dtype=np.int64).reshape(2, 2)
            lattice = Lattice.of(state["origin"], state["spacing"], stop).window(first, stop)
            layout = cls.layout(value_shape, state.get("limits"))
            read = _read_stored if "coefficients" in state else _read_deferred
            store = read(state, lattice, layout)
        except KeyError as error:
            raise ValueError(f"The spline's array {error} is missing.") from None
        if store is None or (lattice.cells < 1).any() or len(value_shape) > 1:
            raise ValueError("The spline's arrays do not fit together.")
        return cls.of_store(store, value_shape)


def _read_stored(state: State, lattice: Lattice, layout: Layout) -> Store | None:
    coefficients = frozen(state["coefficients"])
    fits = coefficients.shape == layout.shape(lattice.cells)
    return Stored(lattice, layout, coefficients) if fits else None


def _read_deferred(state: State, lattice: Lattice, layout: Layout) -> Store | None:
    functionals, bounds = Functionals(state["functionals"]), frozen(state["sampled_bounds"])
    rim = Rim(frozen(state["rim"], np.int64))
    source = TensorSpline.from_state(part_of("source", state))
    fits = (
        np.isin(functionals.components, range(layout.components)).all()
        and source.bounds.shape == bounds.shape == (2, 2)
        and rim.table.shape[1:] == (4,)
        and source.n_outputs == layout.n_outputs
    )
    return Deferred(lattice, layout, functionals, source, bounds, rim) if fits else None
