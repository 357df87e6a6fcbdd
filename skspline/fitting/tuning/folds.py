"""Hold-outs of single sites and of blocks, or of whole groups.

They are drawn by rank among the sorted sites, and so ignore row order, repeats and shifts.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from skspline.fitting.points.rows import Points
from skspline.fitting.tuning.density import cell_numbers
from skspline.support.arrays import Array, in_unit_box

# A fold holds out one site in this many, and as large a share of the blocks.
PARTS = 8
# A site nearly repeats another if it is so many times closer to it than to its eighth neighbour.
# Of sites strewn at random over a plane, one in sixty is.
CLOSER, NEIGHBOURS = 20, 8


@dataclass(frozen=True)
class Fold:
    train: Points
    held: tuple[Points, ...]  # single sites, then blocks; or groups alone
    bounds: Array


def validation_weights(sites: Points) -> Array:
    """Weights, capped so that one much-repeated site cannot decide for all."""
    return np.minimum(sites.counts, 10 * np.median(sites.counts)) if sites.size else np.zeros(0)


def near_repeats(held: Points, fitted: Points, bounds: Array, skip: int = 0) -> Array:
    """Which held sites nearly repeat a fitted one, other than the ``skip`` nearest."""
    tree = KDTree(in_unit_box(fitted.X, bounds), balanced_tree=False, compact_nodes=False)
    ranks = np.minimum([1 + skip, NEIGHBOURS + skip], fitted.size)
    nearest, further = tree.query(in_unit_box(held.X, bounds), ranks)[0].T
    return CLOSER * nearest < further


def make_folds(
    sites: Points, bounds: Array, block: Array | None, count: int, *, inner: Array | None = None
) -> list[Fold]:
    """Up to ``PARTS`` folds of merged sites. Only sites where ``inner`` is true are held out."""
    if sites.groups is not None:
        return _group_folds(sites, bounds, count, inner)
    rng = np.random.default_rng(0)
    singles, blocks = rng.permutation(sites.size) % PARTS, np.full(sites.size, -1)
    if block is not None:
        numbers, which = np.unique(cell_numbers(sites.X, block), return_inverse=True)
        if len(numbers) >= PARTS:
            blocks = (rng.permutation(len(numbers)) % PARTS)[which]
    if inner is not None:
        singles[~inner] = blocks[~inner] = -1
    folds = []
    for part in range(min(count, PARTS, sites.size)):
        in_block = blocks == part
        single = (singles == part) & ~in_block
        held = sites.take(single), sites.take(in_block)
        folds.append(Fold(sites.take(~single & ~in_block), held, bounds))
    return folds


def block_folds(sites: Points, bounds: Array, block: Array, count: int) -> list[Fold]:
    """Up to ``PARTS`` folds that hold out blocks alone."""
    numbers, which = np.unique(cell_numbers(sites.X, block), return_inverse=True)
    parts = (np.random.default_rng(0).permutation(len(numbers)) % PARTS)[which]
    hidden = (parts == part for part in range(min(count, PARTS, len(numbers))))
    return [Fold(sites.take(~own), (sites.take(own),), bounds) for own in hidden]


def count_groups(sites: Points) -> int:
    return 0 if sites.groups is None else len(np.unique(sites.groups))


def _group_folds(sites: Points, bounds: Array, count: int, inner: Array | None) -> list[Fold]:
    """Groups are dealt out in the order of their first sites.

    That ignores their labels, and tends to part neighbouring tracks, as a new one would be.
    """
    assert sites.groups is not None
    _, first, group = np.unique(sites.groups, return_index=True, return_inverse=True)
    parts = np.argsort(np.argsort(first))[group] % PARTS
    folds = []
    for part in range(min(PARTS, len(first))):
        held = sites.take((parts == part) & (True if inner is None else inner))
        if held.size:
            folds.append(Fold(sites.take(parts != part).merged(), (held,), bounds))
    return folds[:count]


def window_folds(windows: Sequence[Points], block: Array | None, count: int) -> list[Fold]:
    """``make_folds`` in each of several windows into a larger cloud."""
    folds = []
    for sites in windows:
        bounds = np.stack([sites.X.min(axis=0), sites.X.max(axis=0)], axis=1)
        # A window's rim is no edge of the data.
        offsets = abs(sites.X - bounds.mean(axis=1))
        inner = (offsets <= 0.45 * np.ptp(bounds, axis=1)).all(axis=1)
        folds += make_folds(
            sites, bounds, block, count, inner=inner if inner.mean() > 0.3 else None
        )
    return folds
