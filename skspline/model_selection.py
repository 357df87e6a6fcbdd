"""Cross-validation that respects where the points are."""

import heapq
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils import check_array, check_random_state

from skspline.coordinates import tables
from skspline.coordinates.covariates import columns_at
from skspline.support.arrays import Array, per_axis
from skspline.support.names import direction, horizontal
from skspline.support.warn import warn

__all__ = ["BlockKFold"]

BLOCKS_PER_FOLD = 20
# A block with more than this share of a fold's points could unbalance the folds.
LARGE_SHARE = 1 / 8
# Parts along an axis at which the search for enough blocks ends, since points may coincide.
MOST_PARTS = 2**30
# The names of a third or fourth coordinate, with any unit after them.
FURTHER_AXIS = re.compile(r"(z|t|depth|time|date|year|day)(?![a-z\d])", re.IGNORECASE)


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
    coordinates : sequence of str or int, optional
        The columns of X that blocks are cut along, by name or position. Give them if X has more
        than two: blocks that are cut along a covariate are no better than random folds. The
        default is a guess, with a warning where it could be wrong: the columns named like x and
        y, any dates, and any named like z, depth or time; without such names, every column.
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
        self,
        n_splits: int = 5,
        *,
        spacing: float | Sequence[float] | None = None,
        buffer: float = 0,
        coordinates: Sequence[str | int] | str | int | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        if not isinstance(n_splits, int | np.integer) or n_splits < 2:
            raise ValueError(f"n_splits must be an integer of at least 2; got {n_splits!r}.")
        if not isinstance(buffer, int | float | np.number) or not 0 <= buffer < np.inf:
            raise ValueError(f"buffer must be a finite distance, 0 or more; got {buffer!r}.")
        self.n_splits = n_splits
        self.spacing = spacing
        self.buffer = buffer
        self.coordinates = coordinates
        self.random_state = random_state

    def get_n_splits(self, X: object = None, y: object = None, groups: object = None) -> int:
        """The number of folds. The arguments are ignored."""
        return self.n_splits

    def split(
        self, X: Any, y: object = None, groups: object = None
    ) -> Iterator[tuple[Array, Array]]:
        """Generate the rows to train on and the rows to test on.

        Parameters
        ----------
        X : array-like of shape (n_points, n_columns)
            The coordinates, and any other columns. A layer of points stands for x and y followed
            by its attributes, and dates count as days.
        y, groups : object
            Ignored.

        Yields
        ------
        train, test : ndarray of int
        """
        points = self._points(X)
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

    def _points(self, X: Any) -> Array:
        """The columns that blocks are cut along, as numbers."""
        given = self.coordinates
        entries = [given] if isinstance(given, str | int | np.integer) else given
        if tables.is_layer(X):
            # Its own columns may be called x and y, so those that are named come first.
            has_own = entries is not None and set(entries) <= set(getattr(X, "columns", ()))
            X = X if has_own else tables.each_partition(tables.spread, X)
        elif isinstance(X, list | tuple) and (frame := tables.as_frame(X)) is not None:
            X = frame
        elif hasattr(X, "column_names"):  # Arrow
            X = X.to_pandas()
        elif not hasattr(X, "columns"):
            X = check_array(X, dtype=None, ensure_all_finite=False, input_name="X")
        columns = list(X.columns if hasattr(X, "columns") else range(X.shape[1]))
        if entries is not None:
            positions = [_position(entry, columns) for entry in entries]
            if not positions or len(set(positions)) < len(positions):
                raise ValueError(f"coordinates must name some columns, each once; got {given!r}.")
        elif self.spacing is not None and np.shape(self.spacing) == (len(columns),):
            positions = list(range(len(columns)))  # a side for each column asks for them all
        else:
            dates = {i for i in range(len(columns)) if tables.kinds_of(columns_at(X, [i]))}
            positions = _guess(columns, dates)
        numbers = tables.plain_numbers(columns_at(X, positions))
        return check_array(numbers, dtype=np.float64, input_name="X")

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


def _position(entry: object, columns: list[object]) -> int:
    if isinstance(entry, str) and entry in columns:
        return columns.index(entry)
    count = len(columns)
    if (
        isinstance(entry, int | np.integer)
        and not isinstance(entry, bool)
        and -count <= entry < count
    ):
        return int(entry) % count
    raise ValueError(
        f"coordinates has {entry!r}, which is neither the name nor the position of a column of X. "
        f"Those are {columns}."
    )


def _guess(columns: list[object], dates: set[int]) -> list[int]:
    """The columns that seem to be coordinates, with a warning if one could be a covariate."""
    chosen = list(range(len(columns)))
    further = {i for i in chosen if FURTHER_AXIS.match(str(columns[i]))}
    if plane := horizontal(columns):
        chosen = sorted({*plane, *dates, *further})
    n_numbers = len(columns) - len(dates)  # a date is never a covariate
    # Two columns are a plane, but "x" beside "elevation" may be a profile and its covariate.
    is_profile = not (plane or further) and any(direction(name) is not None for name in columns)
    if n_numbers > 2 or (n_numbers == 2 and is_profile):
        warn(
            f"BlockKFold takes the columns {[columns[i] for i in chosen]} for the coordinates. "
            "Blocks that are cut along a covariate flatter a fit as random folds do. "
            "Name the coordinates with BlockKFold(coordinates=[...])."
        )
    return chosen


def _number(points: Array, spacing: Array, extent: Array) -> Array:
    # Points on the far edge join the last block, and do not start one of their own.
    last = np.maximum(np.ceil(extent / spacing - 1e-9) - 1, 0)
    blocks = np.zeros(len(points), dtype=np.int64)
    for column in np.minimum(np.floor(points / spacing), last).T:
        _, along = np.unique(column, return_inverse=True)
        _, blocks = np.unique(blocks * (along.max() + 1) + along, return_inverse=True)
    return blocks
