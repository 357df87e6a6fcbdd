"""A tensor-product spline whose coefficients are on a cluster's workers."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Self

import numpy as np
from dask.delayed import Delayed

from skspline.distributed.graphs import in_waves, task
from skspline.distributed.shipping import Opaque, ship
from skspline.splines.base import Order
from skspline.splines.tensor_product.grid import Grid
from skspline.splines.tensor_product.sector import TILE_BITS, Sector
from skspline.splines.tensor_product.spline import TensorSpline
from skspline.support.arrays import Array, State, cell_keys, frozen, rows_by_label
from skspline.support.caching import cached_unlocked
from skspline.support.stores import Store, TemporaryStore

if TYPE_CHECKING:
    from distributed import Client

# Points on a square of so many tiles a side are evaluated together, from 10 MB of coefficients.
WINDOW_TILES = 32


def _piece(box: Opaque[Array], parts: Sequence[Callable[[], TensorSpline]]) -> TensorSpline:
    """The spline on the first two corners of ``box``, joined from the parts up to the third."""
    low, high, beyond = box.open()
    joined = TensorSpline.joined((part().restrict(low, beyond) for part in parts), Store())
    return joined.restrict(low, high)


def _values(piece: TensorSpline, points: Array, order: Order) -> Array:
    return piece(points, order).reshape(len(points), -1)


def _opened(part: Callable[[], TensorSpline]) -> TensorSpline:
    return part()


class WorkerSpline(TensorSpline):
    """The workers hold a part for each sector, and the client only which tile is in which.

    It is evaluated on the workers. To be saved or pickled it is fetched, into a temporary file.
    """

    _points_per_task = 2**20  # each batch is a round of tasks
    _client: "Client"
    _parts: Sequence[Delayed]
    _owners: Array

    def __init__(
        self,
        client: "Client",
        grid: Grid,
        value_shape: tuple[int, ...],
        sectors: Sequence[Sector],
        parts: Sequence[Delayed],
    ) -> None:
        owners = np.zeros(sectors[0].counts, dtype=np.int32)
        for number, sector in enumerate(sectors):
            owners[tuple(map(slice, sector.low, sector.high))][sector.mask] = number
        self._set(bounds=frozen(grid.bounds), spacing=frozen(grid.step), value_shape=value_shape)
        self._set(degree=grid.degree, grid=grid, _client=client, _parts=parts, _owners=owners)

    @property
    def is_on_file(self) -> bool:
        return True

    def _running_client(self) -> "Client":
        if self._client.status != "running":
            raise RuntimeError(
                "This model's coefficients were on the workers, and their client is closed. Save "
                "the model while that is open, or fit it without store='workers'."
            )
        return self._client

    def _tiles(self, points: Array) -> Array:
        cells = np.clip(self.grid.locate(points), 0, np.subtract(self.grid.cells, 1))
        return cells.astype(np.int64) >> TILE_BITS

    def delayed_piece(self, low: Array, high: Array) -> Delayed:
        """A spline in memory that has the same values in this box."""
        self._running_client()
        low, high = np.clip([low, high], *self.bounds.T)
        # A block ends with the first coefficients of the next, which another sector may own.
        beyond = high + self.spacing * (1 << TILE_BITS)
        first, last = self._tiles(np.array([low - 2 * self.spacing, beyond + 2 * self.spacing]))
        numbers = np.unique(self._owners[tuple(map(slice, first, last + 1))])
        box = Opaque(np.array([low, high, beyond]))
        return task("join spline", _piece, box, [self._parts[number] for number in numbers])

    def restrict(self, low: Array, high: Array) -> Self:
        piece: Self = self._running_client().compute(self.delayed_piece(low, high)).result()
        return piece

    def _evaluate(self, points: Array, order: Order, out: Array) -> None:
        windows = cell_keys(self._tiles(points) // WINDOW_TILES, self._owners.shape)
        groups = list(rows_by_label(windows).values())

        def evaluate(wave: slice) -> list[Delayed]:
            shares = [points[rows] for rows in groups[wave]]
            pieces = (self.delayed_piece(own.min(axis=0), own.max(axis=0)) for own in shares)
            pairs = zip(pieces, ship(shares, "sites"), strict=True)
            return [task("evaluate spline", _values, *pair, order) for pair in pairs]

        results = in_waves(self._running_client(), len(groups), evaluate)
        for rows, values in zip(groups, results, strict=True):
            out[rows] = values

    @cached_unlocked
    def _fetched(self) -> TensorSpline:
        def opened(wave: slice) -> list[Delayed]:
            return [task("fetch spline", _opened, part) for part in self._parts[wave]]

        parts = in_waves(self._running_client(), len(self._parts), opened)
        return TensorSpline.joined(parts, TemporaryStore())

    def state(self) -> State:
        return self._fetched.state()

    def __reduce__(self) -> tuple[object, ...]:
        return self._fetched.__reduce__()
