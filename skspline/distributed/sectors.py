"""Solved sectors that stay on the workers, which also lay out their parts of the spline."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import cloudpickle
import dask
from dask.delayed import Delayed

from skspline.distributed.deposits import Deposit
from skspline.distributed.graphs import in_waves, shared_node, task
from skspline.distributed.shipping import Opaque, active_client, release
from skspline.distributed.spline import WorkerSpline
from skspline.fitting.problem import Problem
from skspline.fitting.sectors.mosaic import Piece, Pieces
from skspline.splines.tensor_product.sector import Sector
from skspline.splines.tensor_product.spline import TensorSpline
from skspline.support.stores import Fetch, Store

T = TypeVar("T")


class _Reading(Opaque[tuple[Callable[[Piece], T], Problem]]):
    def __sizeof__(self) -> int:
        return len(cloudpickle.dumps(self.item))


def _read(reading: _Reading[T], sector: Opaque[Sector], fetch: Fetch) -> T:
    read, problem = reading.open()
    return read(Piece.stored(fetch, problem, sector.open()))


def _deposited(make: Callable[[Piece], TensorSpline], piece: Piece) -> Deposit[TensorSpline]:
    return Deposit(make(piece))


@dataclass(eq=False)
class DaskPieces(Pieces):
    """Each of the ``fetches`` is the node of a deposit, or reads a file that all workers see.

    With ``stays``, the spline of a fit's result stays on the workers too. Dask needs the
    ``settings`` to solve a lost sector again.
    """

    problem: Problem
    sectors: Sequence[Sector]
    fetches: Sequence[Delayed | Fetch]
    store: Store
    stays: bool
    settings: Sequence[Delayed]

    def close(self) -> None:
        release([*(own for own in self.fetches if isinstance(own, Delayed)), *self.settings])

    def _nodes(self, name: str, reading: Delayed, wave: slice) -> list[Delayed]:
        pairs = zip(self.sectors[wave], self.fetches[wave], strict=True)
        return [task(name, _read, reading, Opaque(sector), fetch) for sector, fetch in pairs]

    def each(self, read: Callable[[Piece], T]) -> Iterator[T]:
        with shared_node(_Reading((read, self.problem))) as reading:
            nodes = partial(self._nodes, "read sector", reading)
            yield from in_waves(active_client(), len(self.sectors), nodes)

    def spline(
        self, make: Callable[[Piece], TensorSpline], value_shape: tuple[int, ...], is_result: bool
    ) -> TensorSpline:
        client = active_client()
        if client is None or not (is_result and self.stays):
            return super().spline(make, value_shape, is_result)
        parts: list[Delayed] = []

        def lay_out(wave: slice) -> list[Delayed]:
            parts.extend(fresh := dask.persist(*self._nodes("lay out spline", reading, wave)))
            return [task("await spline", bool, part) for part in fresh]

        with shared_node(_Reading((partial(_deposited, make), self.problem))) as reading:
            try:
                list(in_waves(client, len(self.sectors), lay_out))
            except BaseException:
                release(parts)
                raise
        return WorkerSpline(client, self.problem.grid, value_shape, self.sectors, parts)
