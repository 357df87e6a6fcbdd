"""From checked inputs to clouds of points: one for all outputs, or one for each."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from skspline.coordinates.covariates import columns_at
from skspline.fitting.covariates import Opener, less_trend
from skspline.fitting.points.cloud import ArrayCloud, Cloud
from skspline.fitting.points.file_cloud import FileCloud
from skspline.fitting.points.groups import group_codes
from skspline.fitting.points.rows import MissingValue
from skspline.support.arrays import Array, is_dask
from skspline.support.pile import Selection

# With a client active, an in-memory input of this many rows is spread over its workers.
SPREAD_ROWS = 2_000_000


class Data(NamedTuple):
    """The inputs of a fit, in memory or of Dask. X ends with the covariates, if there are any.

    Complete rows in the plane, without covariates or groups, may also be selections of a pile.
    """

    X: Any
    y: Any
    weight: Any = None
    groups: Any = None  # numbers

    @classmethod
    def of(cls, X: Any, y: Any, weight: Any, labels: Any) -> Self:
        if labels is None:
            return cls(X, y, weight)
        if is_dask(labels):
            from skspline.distributed.cloud import lazy_group_codes

            return cls(X, y, weight, lazy_group_codes(labels))
        codes = group_codes(labels)
        if not is_dask(X) and len(codes) != len(X):
            raise ValueError(f"groups has {len(codes)} labels, but X has {len(X)} rows.")
        return cls(X, y, weight, codes)

    @property
    def is_lazy(self) -> bool:
        return any(map(is_dask, self))

    def as_arrays(self) -> Self:
        """Arrays, NumPy's or Dask's, whose rows can be combined."""
        if not self.is_lazy:
            return self
        from skspline.distributed.partitions import Rows

        arrays = iter(Rows.verified(self.X, self.y, self.weight, groups=self.groups).arrays)
        return type(self)(*(None if given is None else next(arrays) for given in self))

    def without_covariates(self, count: int) -> Self:
        width = len(self.X.columns) if hasattr(self.X, "columns") else self.X.shape[1]
        return self._replace(X=columns_at(self.X, list(range(width - count)))) if count else self

    def where(self, known: Any, y: Any) -> Self:
        """With other values, and weights that are zero in the rows that are not ``known``."""
        return self._replace(y=y, weight=known * (1.0 if self.weight is None else self.weight))

    def apart(self) -> Iterator[Self]:
        """Each output by itself, on the rows where it is not NaN."""
        data = self.as_arrays()
        for output in range(data.y.shape[1]):
            known = ~np.isnan(data.y[:, output])
            yield data.where(known, np.where(known, data.y[:, output], 0.0))

    def recast(self, count: int, change: Callable[[Array], Array]) -> Self:
        """Of arrays: X without its ``count`` covariates, and ``change([y, covariates])`` as y."""
        parts = [self.y if self.y.ndim == 2 else self.y[:, None], self.X[:, -count:]]
        if not self.is_lazy:
            return self._replace(X=self.X[:, :-count], y=change(np.hstack(parts, dtype=float)))
        import dask.array as da

        table = da.concatenate(parts, axis=1, allow_unknown_chunksizes=True).rechunk({1: -1})
        like = change(np.empty((0, table.shape[1])))
        chunks = table.chunks[0], like.shape[1:]
        y = table.astype(float).map_blocks(change, chunks=chunks, meta=like)
        return self._replace(X=self.X[:, :-count], y=y)

    def less_trend(self, slopes: Array) -> Self:
        """Of arrays: the values less what the covariates explain, and X without these."""
        data = self.recast(slopes.shape[1], partial(less_trend, slopes))
        return data if self.y.ndim == 2 else data._replace(y=data.y[:, 0])


def _open(data: Data, **settings: Any) -> Cloud:
    X, y, weight, groups = data
    if isinstance(X, Selection):
        return FileCloud(X, y, weight, **settings)
    if data.is_lazy or (len(X) >= SPREAD_ROWS and "distributed" in sys.modules):
        from skspline.distributed.cloud import DaskCloud, can_spread

        if data.is_lazy or can_spread():
            return DaskCloud(X, y, weight, groups=groups, **settings)
    return ArrayCloud(X, y, weight, groups=groups, **settings)


@contextmanager
def open_clouds(data: Data, **settings: Any) -> Iterator[list[Cloud]]:
    """One cloud, or if some of several outputs hold NaN, a cloud of the rows that each has."""
    with ExitStack() as stack:
        clouds = []
        try:
            clouds.append(stack.enter_context(closing(_open(data, **settings))))
        except MissingValue:
            if data.y.ndim < 2 or data.y.shape[1] < 2:
                raise
        if not clouds:
            for own in data.apart():
                clouds.append(stack.enter_context(closing(_open(own, **settings))))
        empty = [number for number, cloud in enumerate(clouds) if not cloud.summary.size]
        if empty and len(clouds) > 1:
            raise ValueError(f"Input y contains NaN in all the rows of output {empty[0]}.")
        if empty:
            raise ValueError("There is nothing to fit: no rows, or every sample weight is zero.")
        # The outputs share one domain, and by default that is the box around all their points.
        corners = np.vstack([cloud.summary.x_range for cloud in clouds])
        box = np.array([corners.min(axis=0), corners.max(axis=0)])
        yield [cloud.with_ranges(x_range=box) for cloud in clouds]


@contextmanager
def open_sites(data: Data, **settings: Any) -> Iterator[Cloud]:
    """The rows that have a value of any output, for reading a domain off their positions."""
    data = data._replace(groups=None).as_arrays()
    known = ~np.isnan(data.y).all(axis=1)
    with closing(_open(data.where(known, 0.0 * known), **settings)) as cloud:
        yield cloud


def opener(data: Data, count: int, box: Array, **settings: Any) -> Opener:
    """Opens clouds, which span a box, of whatever is made of the values and the covariates."""

    @contextmanager
    def open_cloud(change: Callable[[Array], Array]) -> Iterator[Cloud]:
        with closing(_open(data.recast(count, change), **settings)) as cloud:
            yield cloud.with_ranges(x_range=box)

    return open_cloud
