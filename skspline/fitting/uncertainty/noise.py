"""A smooth map of how large the standardised residuals are."""

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Self

import numpy as np
from scipy.linalg import toeplitz

from skspline.fitting.uncertainty.held_out import HeldOut
from skspline.splines.tensor_product.basis import along_axes
from skspline.splines.tensor_product.grid import Grid
from skspline.splines.tensor_product.hierarchy import Hierarchy, Tiling
from skspline.splines.tensor_product.spline import TensorSpline
from skspline.support.arrays import Array

# By dimension, the most pixels along a side; and the pixels that there are for each site.
MOST_PIXELS = (1024, 400, 40, 14)
PIXELS_PER_SITE = 4
# The residuals that each scale's estimate counts as at the next finer one. Validation picks one.
TRUSTS = (4096, 512, 64, 16, 6)
# A rougher map must gain this much in the mean log score, besides what chance would give it.
LEAST_GAIN = 0.002
# In mean sizes: a larger residual scores as this, so that one outlier cannot pick the map.
LARGEST_SCORED = 50


@dataclass(frozen=True)
class Pixels:
    """The cells of a small grid over the domain's box, in which residuals are added up."""

    grid: Grid

    @classmethod
    def over(cls, bounds: Array, spacing: Array, n_sites: float) -> Self:
        """Pixels of the shape of the fit's cells."""
        ndim, extent = len(bounds), np.maximum(np.ptp(bounds, axis=1) / spacing, 1e-9)
        side = (extent.prod() / (PIXELS_PER_SITE * n_sites)) ** (1 / ndim)
        cells = np.ceil(extent / max(side, extent.max() / MOST_PIXELS[ndim - 1])).astype(int)
        return cls(Grid(bounds[:, 0], extent * spacing / cells, tuple(cells.tolist()), 3))

    def numbers(self, X: Array) -> Array:
        cells = self.grid.locate(X).astype(np.int64)
        return np.ravel_multi_index(tuple(cells.T), self.grid.cells, "clip")

    def totals(self, numbers: Array, sizes: Array, counts: Array | None = None) -> Array:
        """(pixels, 1 + n_outputs): the number of residuals in each, and the sums of their sizes."""
        columns = [counts, *(own if counts is None else own * counts for own in sizes.T)]
        return np.column_stack([np.bincount(numbers, c, prod(self.grid.cells)) for c in columns])

    @cached_property
    def _kernels(self) -> list[list[Array]]:
        cells = self.grid.cells
        widths = 2.0 ** np.arange(max(cells).bit_length())[::-1]
        # The floor keeps products with the far tails from becoming subnormal, which is slow.
        return [
            [toeplitz(np.exp(-np.minimum((np.arange(n) / width) ** 2 / 2, 300))) for n in cells]
            for width in widths
        ]

    def blurred(self, totals: Array) -> list[Array]:
        """The totals under Gaussians of height 1, from the width of the whole down to a pixel."""
        boxed = totals.reshape(*self.grid.cells, -1)
        scales = [along_axes(kernels, boxed).reshape(totals.shape) for kernels in self._kernels]
        return [np.broadcast_to(totals.sum(axis=0), totals.shape), *scales]

    def spline(self, values: Array) -> TensorSpline:
        """A smooth function that follows values (pixels, n_outputs)."""
        grid = self.grid
        padded = np.pad(values.reshape(*grid.cells, -1), [(2, 2)] * grid.ndim + [(0, 0)], "edge")
        # A cubic B-spline is centred on a knot, between two pixels.
        between = [(np.eye(n + 3, n + 4) + np.eye(n + 3, n + 4, 1)) / 2 for n in grid.cells]
        tiles = {(0, (0,) * grid.ndim): along_axes(between, padded)}
        hierarchy = Hierarchy(Tiling(grid, max(grid.cells), 0), values.shape[1], tiles)
        outputs = values.shape[1]
        return TensorSpline.of_hierarchy(hierarchy, np.zeros(outputs), (outputs,), margin=0.0)


def shrunk_mean(scales: list[Array], trust: float) -> Array:
    """The local mean size: at each scale that of its own residuals and of the scale above."""
    mean = scales[0][:, 1:] / np.maximum(scales[0][:, :1], 1e-300)
    for totals in scales[1:]:
        mean = (totals[:, 1:] + trust * mean) / (totals[:, :1] + trust)
    return np.maximum(mean, 1e-300)


def validated_mean(
    pixels: Pixels, numbers: Array, sizes: Array, counts: Array, held: HeldOut
) -> tuple[Array, Array]:
    """The mean of the held-out ``sizes`` at each pixel, and at each of them as others predict it.

    ``numbers`` and ``counts`` are those of the cloud's rows. The others are all but what was hidden
    singly with a row, or for a row that stands for a gap, all outside its fold.
    """
    once = sizes[: len(numbers), None]
    scales = pixels.blurred(pixels.totals(numbers, once, counts))
    others = _totals_of_others(pixels, scales, numbers, once, counts, held)
    trusts: tuple[float, ...] = TRUSTS
    if held.has_clusters:
        # A cluster's offset is no local noise, however many rows show it.
        trusts = (1000 * counts.sum(), *TRUSTS)
    best_score, best_trust = np.inf, trusts[0]
    for trust in trusts:
        mean = shrunk_mean(others, trust)[:, 0]
        log_scores = np.log(mean) + np.minimum(sizes / mean, LARGEST_SCORED)
        score = np.average(log_scores, weights=counts[held.rows])
        if score < best_score - LEAST_GAIN - 1 / counts.sum():
            best_score, best_trust = score, trust
    return shrunk_mean(scales, best_trust)[:, 0], shrunk_mean(others, best_trust)[:, 0]


def _totals_of_others(
    pixels: Pixels, scales: list[Array], numbers: Array, sizes: Array, counts: Array, held: HeldOut
) -> list[Array]:
    """The ``scales`` at each held-out residual, less what was hidden along with it.

    ``numbers``, ``sizes`` (n, 1) and ``counts`` are those of the cloud's rows.
    """
    n_rows = len(numbers)
    others = np.array([totals[numbers[held.rows]] for totals in scales])

    def take_out(hidden: Array, residuals: Array) -> None:
        blurred = pixels.blurred(pixels.totals(numbers[hidden], sizes[hidden], counts[hidden]))
        others[:, residuals] -= [totals[numbers[held.rows[residuals]]] for totals in blurred]

    by_single = [np.bincount(held.singles, column) for column in (counts, counts * sizes[:, 0])]
    others[:, :n_rows] -= np.column_stack(by_single)[held.singles]
    folds_of_gaps = held.blocks[held.rows[n_rows:]]
    for fold in np.unique(folds_of_gaps).tolist():
        take_out(held.blocks == fold, n_rows + np.flatnonzero(folds_of_gaps == fold))
    return list(np.maximum(others, 0))
