"""How densely sites lie: the cell sizes that they can support, and the width of their gaps."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from skspline.support.arrays import Array

# By dimension: steps of √2 below the extent at which a search for a cell size gives up.
FINEST_STEP = (54, 52, 33, 24)
LEAST_BLOCKS = 250
# Gaps count if they take this share of the map, and as wide from so many cells on. Chance leaves
# them a third of that. Blocks that stand for them must still be enough for several to a fold.
GAP_SHARE, WIDE_CELLS, LEAST_WIDE_BLOCKS = 0.03, 6, 16
# Cells start this far before the first site. It keeps a lattice's sites off their edges, where
# rounding would decide.
ODD_OFFSET = 0.381966


def _least(X: Array) -> Array:
    return np.array([column.min() for column in X.T])  # far faster than along axis 0


def cell_numbers(X: Array, size: Array, corner: Array | None = None) -> Array:
    """A number for each site's cell. Cells start near a corner, by default that of the sites."""
    cells = ((X - (_least(X) if corner is None else corner)) / size + ODD_OFFSET).astype(np.int64)
    return cells @ np.array([1, 2654435761, 2**41 + 40503, 2**52 + 2246822519][: X.shape[1]])


def count_cells(X: Array, size: Array) -> int:
    """How many cells of this size the sites occupy."""
    return int(np.count_nonzero(np.diff(np.sort(cell_numbers(X, size))))) + 1


def size_for_cells(X: Array, shape: Array, count: float) -> Array:
    """The largest cell ``shape * √2^k`` of which the sites occupy ``count`` or more."""
    unit = shape * 2 ** np.ceil(np.log2(((-_least(-X) - _least(X)) / shape).max() or 1) + 1e-3)
    low, high = 0, FINEST_STEP[X.shape[1] - 1]
    while low < high:
        middle = (low + high) // 2
        if count_cells(X, unit / 2 ** (middle / 2)) >= count:
            high = middle
        else:
            low = middle + 1
    return unit / 2 ** (low / 2)


def block_size(X: Array, spacing: Array) -> Array:
    """The side of a hold-out block: like the gaps among the sites, in cells of this shape."""
    sites, rng = (X - X.min(axis=0)) / spacing, np.random.default_rng(0)
    # A block must leave room for many others.
    most = size_for_cells(X, spacing, LEAST_BLOCKS)[0] / spacing[0]
    probes = sites[rng.integers(len(X), size=2000)]
    probes = probes + rng.uniform(-most, most, probes.shape)
    probes = np.clip(probes, 0, sites.max(axis=0))
    gaps = KDTree(sites, balanced_tree=False, compact_nodes=False).query(probes)[0]
    return spacing * min(max(4 * np.quantile(gaps, 0.9), 3), max(most, 2))


def gap_size(X: Array, spacing: Array, contains: Callable[[Array], Array] | None) -> Array | None:
    """The side of a block like the wide gaps in the sites' box or in a domain, if it has any.

    Cells of ``spacing`` hold about two sites.
    """
    low, rng = X.min(axis=0), np.random.default_rng(0)
    probes = rng.uniform(low, X.max(axis=0), (2000, X.shape[1]))
    if contains is not None and not len(probes := probes[contains(probes)]):
        return None
    tree = KDTree((X - low) / spacing, balanced_tree=False, compact_nodes=False)
    most = size_for_cells(X, spacing, LEAST_WIDE_BLOCKS)[0] / spacing[0]
    distances = tree.query((probes - low) / spacing, distance_upper_bound=most)[0]
    side = min(3 * np.quantile(np.minimum(distances, most), 1 - GAP_SHARE), most)
    return spacing * side if side >= WIDE_CELLS else None
