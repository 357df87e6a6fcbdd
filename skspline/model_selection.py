"""Cross-validation that respects where the points are."""

import heapq
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils import check_array, check_random_state

from skspline.coordinates import tables
from skspline.support.arrays import Array, per_axis

__all__ = ["BlockKFold"]

BLOCKS_PER_FOLD = 20
# A block with more than this share of a fold's points could unbalance the folds.
LARGE_SHARE = 1 / 8
# Parts along an axis at which the search for enough blocks ends, since points may coincide.
MOST_PARTS = 2**30


class BlockKFold(BaseCrossValidator):
    """K-fold cross-validation that holds out whole blocks of space.

    Random folds leave each test point beside a training point of its own track or drill hole, and
    so flatter a fit. Here the points of a block share a fold, and the score tells how well gaps of
    that size are filled. The folds are of similar size, and do not depend on the order of the rows.

    Parameters
    ----------
    n_splits : int, default=5
        Number of folds, at least 2.
    spacing : float or sequence of float, optional
        The side of a block, or one for each axis; choose it like the gaps that matter. The default
        cuts every axis into equally many parts, until 20 blocks for each fold hold points.
    buffer : float, default=0
        Leave out of training the points that are within this distance of a test point.
    random_state : int, RandomState instance or None, default=0
        Decides which blocks go to which fold.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.array([[0.1, 0.2], [0.3, 0.4], [5.1, 0.2], [5.3, 0.4]])
    >>> sorted(test.tolist() for _, test in BlockKFold(2, spacing=1.0).split(X))
    [[0, 1], [2, 3]]
    """

    def __init__(
        self, n_splits: int = 5, *, spacing: Any = None, buffer: float = 0, random_state: Any = 0
    ) -> None:
        if not isinstance(n_splits, int | np.integer) or n_splits < 2:
            raise ValueError(f"n_splits must be an integer of at least 2; got {n_splits!r}.")
        if not isinstance(buffer, int | float | np.number) or not 0 <= buffer < np.inf:
            raise ValueError(f"buffer must be a finite distance, 0 or more; got {buffer!r}.")
        self.n_splits = n_splits
        self.spacing = spacing
        self.buffer = buffer
        self.random_state = random_state

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """The number of folds. The arguments are ignored."""
        return self.n_splits

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Array, Array]]:
        """Generate the rows to train on and the rows to test on.

        Parameters
        ----------
        X : array-like of shape (n_points, n_dimensions)
            The coordinates. A layer of points stands for x and y, and dates count as days.
        y, groups : object
            Ignored.

        Yields
        ------
        train, test : ndarray of int
        """
        points = check_array(tables.plain_numbers(X), dtype=np.float64, input_name="X")
        points = points - points.min(axis=0)
        folds = self._folds(points)
        for fold in range(self.n_splits):
            train, test = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
            if self.buffer:
                from scipy.spatial import KDTree

                reach = np.nextafter(self.buffer, np.inf)
                distance, _ = KDTree(points[test]).query(points[train], distance_upper_bound=reach)
                train = train[distance > self.buffer]
                if not len(train):
                    raise ValueError(f"buffer={self.buffer} leaves no points to train on.")
            yield train, test

    def _folds(self, points: Array) -> Array:
        blocks = self._blocks(points)
        counts = np.bincount(blocks)
        if len(counts) < self.n_splits:
            raise ValueError(
                f"The points fall into {len(counts)} blocks, too few for n_splits={self.n_splits}. "
                "Use a smaller spacing or fewer splits."
            )
        order = check_random_state(self.random_state).permutation(len(counts))
        # Large blocks go first; the others keep their random order.
        large = np.where(counts > LARGE_SHARE * len(points) / self.n_splits, counts, 0)
        order = order[np.argsort(-large[order], kind="stable")]
        loads = [(0, fold) for fold in range(self.n_splits)]
        fold_of = np.empty(len(counts), dtype=np.intp)
        for block, count in zip(order.tolist(), counts[order].tolist(), strict=True):
            load, fold = loads[0]
            fold_of[block] = fold
            heapq.heapreplace(loads, (load + count, fold))
        return fold_of[blocks]

    def _blocks(self, points: Array) -> Array:
        """The number of each point's block, counting those that hold points."""
        extent = points.max(axis=0)
        if self.spacing is not None:
            return _number(points, per_axis(self.spacing, len(extent), "spacing"), extent)
        wanted = int(min(BLOCKS_PER_FOLD * self.n_splits, len(points)))
        parts = np.ceil(wanted ** (1 / (np.count_nonzero(extent) or 1)))
        while True:
            blocks = _number(points, np.where(extent > 0, extent, 1) / parts, extent)
            if blocks.max() + 1 >= wanted or parts > MOST_PARTS:
                return blocks
            parts = np.ceil(parts * max(1.2, (wanted / (blocks.max() + 1)) ** (1 / len(extent))))


def _number(points: Array, spacing: Array, extent: Array) -> Array:
    # Points on the far edge join the last block, and do not start one of their own.
    last = np.maximum(np.ceil(extent / spacing - 1e-9) - 1, 0)
    blocks = np.zeros(len(points), dtype=np.int64)
    for column in np.minimum(np.floor(points / spacing), last).T:
        _, along = np.unique(column, return_inverse=True)
        _, blocks = np.unique(blocks * (along.max() + 1) + along, return_inverse=True)
    return blocks
