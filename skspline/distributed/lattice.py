"""Quasi-interpolants of Dask-backed grids: each block of cells is formed where it is needed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import ClassVar

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from numpy.typing import ArrayLike

from skspline.distributed.shipping import ship
from skspline.quasi.fits import grid_plan
from skspline.quasi.grids import Samples, to_points, value_range
from skspline.quasi.operators import Operator
from skspline.splines.base import require_finite, require_grid_memory
from skspline.splines.powell_sabin.spline import PowellSabinSpline
from skspline.splines.sibson_thomson.spline import SibsonThomsonSpline
from skspline.splines.triangulated.functionals import Functionals, Sampler
from skspline.splines.triangulated.lattice import Lattice
from skspline.splines.triangulated.spline import TriangulatedSpline
from skspline.splines.triangulated.stores import GridRoom, Layout, Store, Stored
from skspline.support.arrays import Array, frozen, rows_by_label

# The side of a task's block follows the grid's chunks, within these numbers of cells.
BLOCK_CELLS = (128, 2048)

Sites = Array | tuple[Array, Array]  # points, or the axes of a grid


@dataclass(frozen=True, eq=False)
class Chunked(Store):
    """Functionals of a Dask array (nx, ny, n_outputs), which is read anew for each request."""

    lattice: Lattice
    layout: Layout
    functionals: Functionals
    room: GridRoom
    values: da.Array

    @property
    def nbytes(self) -> int:
        return self.functionals.table.nbytes

    @property
    def block_size(self) -> Array:
        return np.clip(np.floor_divide(self.values.chunksize[:2], self.room.stride), *BLOCK_CELLS)

    @cached_property
    def _chunks(self) -> tuple[Array, list[Array]]:
        ends = [np.cumsum((0, *sizes)) for sizes in self.values.chunks[:2]]
        return self.values.to_delayed()[:, :, 0], ends

    def __reduce__(self) -> tuple[object, ...]:
        return Chunked, (self.lattice, self.layout, self.functionals, self.room, self.values)

    def block(self, window: Lattice, n_jobs: int | None = 1) -> Array:
        return self.delayed(window).compute().coefficients

    def delayed(self, window: Lattice) -> Delayed:
        """The window's ``Stored``. Chunks are cut where they lie, so only halos travel."""
        self.layout.require_memory(window.cells)
        low, last = self.room.sample_at(self.functionals.sites(*self.layout.nodes(window)))
        chunks, ends = self._chunks
        rows, columns = map(_overlaps, ends, low.tolist(), (last + 1).tolist())
        cut = dask.delayed(_cut, name="cut-grid", pure=False)
        parts = [[cut(chunks[i, j], down, along) for j, along in columns] for i, down in rows]
        room = self.room._replace(start=tuple((self.room.start - low).tolist()))
        form = partial(_form, partial(self.layout.form, window, self.functionals), room)
        return dask.delayed(form, name="quasi-interpolate", pure=False)(parts)


def _overlaps(ends: Array, start: int, stop: int) -> list[tuple[int, slice]]:
    """The chunks that meet a run of samples, and the part of each."""
    first, after = np.searchsorted(ends, start, "right") - 1, np.searchsorted(ends, stop)
    return [
        (n, slice(max(start - int(ends[n]), 0), stop - int(ends[n]))) for n in range(first, after)
    ]


def _cut(chunk: Array, rows: slice, columns: slice) -> Array:
    # A copy, so that a halo does not keep its whole chunk in memory.
    return np.array(chunk[rows, columns])


def _form(form: Callable[[Sampler], Stored], room: GridRoom, parts: list[list[Array]]) -> Stored:
    values = np.concatenate([np.concatenate(row, axis=1) for row in parts])
    value_range(values)
    return form(room.sampler(values))


class LazySpline(TriangulatedSpline):
    """Evaluates by one Dask computation for each call, which reads only the chunks it needs."""

    _eager: ClassVar[type[TriangulatedSpline]]
    store: Chunked

    @classmethod
    def of_store(cls, store: Store, value_shape: tuple[int, ...]) -> TriangulatedSpline:  # type: ignore[override]
        if isinstance(store, Chunked):
            return super().of_store(store, value_shape)
        return cls._eager.of_store(store, value_shape)

    def delayed_piece(self, low: ArrayLike, high: ArrayLike) -> Delayed:
        """A spline in memory that has the same values in this box."""
        held = self.store.delayed(self.store.lattice.around(low, high))
        return dask.delayed(self._eager.of_store, name="spline", pure=False)(held, self.value_shape)

    def _compute(self, shares: Sequence[Sites], order: ArrayLike | None) -> tuple[Array, ...]:
        run = dask.delayed(partial(_evaluate, order), name="evaluate-spline", pure=False)
        axes = (sites if isinstance(sites, tuple) else sites.T for sites in shares)
        pieces = (self.delayed_piece(*np.transpose([(a.min(), a.max()) for a in x])) for x in axes)
        return dask.compute(*map(run, pieces, ship(shares, "sites")))

    def __call__(
        self, X: ArrayLike, order: ArrayLike | None = None, *, n_jobs: int | None = 1
    ) -> Array:
        points = np.asarray(X)
        if points.shape[1:] != (2,) or not len(points):
            return super().__call__(points, order)
        points = frozen(points)
        require_finite(points)
        _, members = self.store.lattice.group(points, self.store.block_size)
        groups = rows_by_label(members).values()
        results = self._compute([points[rows] for rows in groups], order)
        out = np.empty((len(points), *self.value_shape))
        for rows, values in zip(groups, results, strict=True):
            out[rows] = values
        return out

    def on_grid(
        self, axes: Sequence[ArrayLike], order: ArrayLike | None = None, *, n_jobs: int | None = 1
    ) -> Array:
        lines = [frozen(axis) for axis in axes]
        usable = all(a.ndim == 1 and a.size and np.isfinite(a).all() for a in lines)
        if len(lines) != 2 or not usable:
            return super().on_grid(lines, order)
        # The values are held twice: block by block, and put together.
        require_grid_memory([len(line) for line in lines], 16 * self.n_outputs)
        lattice, size = self.store.lattice, self.store.block_size
        blocks = [lattice.cell_of(line, a) // size[a] for a, line in enumerate(lines)]
        tiles = list(product(*(rows_by_label(own).values() for own in blocks)))
        results = self._compute([(lines[0][i], lines[1][j]) for i, j in tiles], order)
        out = np.empty((*map(len, lines), *self.value_shape))
        for tile, values in zip(tiles, results, strict=True):
            out[np.ix_(*tile)] = values
        return out


class LazyPowellSabinSpline(LazySpline, PowellSabinSpline):
    _eager = PowellSabinSpline


class LazySibsonThomsonSpline(LazySpline, SibsonThomsonSpline):
    _eager = SibsonThomsonSpline


_LAZY: dict[type[TriangulatedSpline], type[LazySpline]] = {
    lazy._eager: lazy for lazy in (LazyPowellSabinSpline, LazySibsonThomsonSpline)
}


def _evaluate(order: ArrayLike | None, spline: TriangulatedSpline, sites: Sites) -> Array:
    return spline.on_grid(sites, order) if isinstance(sites, tuple) else spline(sites, order)


def of_grid(operator: Operator, samples: Samples) -> TriangulatedSpline:
    """The quasi-interpolant of a Dask-backed grid. Nothing is read yet."""
    lattice, functionals, room = grid_plan(operator, samples)
    layout = operator.layout(samples.value_shape)
    store = Chunked(lattice, layout, functionals, room, samples.values.rechunk({2: -1}))
    return _LAZY[operator.spline].of_store(store, samples.value_shape)


def to_lazy_points(samples: Samples, keep: Callable[[Array], Array] | None) -> da.Array:
    """``to_points`` chunk by chunk."""
    values = samples.values.rechunk({2: -1})
    axes = [
        np.split(axis, np.cumsum(sizes)[:-1])
        for axis, sizes in zip(samples.axes, values.chunks, strict=False)
    ]
    convert = dask.delayed(partial(to_points, keep=keep), name="grid-to-points", pure=False)
    parts = [
        da.from_delayed(convert(chunk, sites), (np.nan, 2 + values.shape[2]), float)
        for chunk, sites in zip(values.to_delayed().ravel(), product(*axes), strict=True)
    ]
    return da.concatenate(parts, allow_unknown_chunksizes=True)
