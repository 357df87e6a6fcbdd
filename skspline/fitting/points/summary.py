"""What one pass learns of a cloud: its ranges, its gaps, and its rows or a sample of them."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skspline.fitting.points.rows import (
    BadRow,
    Points,
    Step,
    column_ranges,
    least_rows,
    least_sites,
    site_hash,
)
from skspline.support.arrays import Array

# A cloud of at most this many rows is kept whole, in some 10 MB.
FEW_POINTS = 200_000
# Enough to show the density and the shape of any cloud to about 1%.
SAMPLE_SITES = 16_384


@dataclass(frozen=True)
class Summary:
    """Of the rows that have weight, and a value of any output."""

    size: int
    x_range: Array  # (2, ndim)
    y_range: Array  # (2, n_outputs)
    covariate_range: Array  # (2, n_covariates)
    # For each output a digest of the rows that it lacks; empty if it has them all.
    gaps: tuple[bytes, ...]
    points: Points | None = None  # all of them, if they are few
    sample: Points | None = None  # if asked for and they are many, the sites of least hash
    sample_rows: Points | None = None  # and unmerged rows from the first of those sites
    sample_share: float = 1.0  # the sample holds every site whose hash is at most this

    @classmethod
    def of(cls, points: Points, sample_share: float = 0.0) -> Self:
        """Check and summarise a batch. The sample is drawn from hashes below ``sample_share``."""
        x_range, (y_range, missing) = column_ranges(points.X, "X"), _values(points.y)
        if points.weight is not None:
            lightest = column_ranges(points.weight[:, None], "sample_weight")[0, 0]
            if lightest < 0:
                raise BadRow("sample_weight is negative", int((points.weight < 0).argmax()))
            if lightest == 0:
                return cls.of(points.weighted(), sample_share)
        gaps = (b"",) * points.y.shape[1]
        if missing is not None:
            gaps = tuple(_digest([own.tobytes() * int(own.any())]) for own in missing.T)
            if (empty := np.asarray(missing.all(axis=1))).any():
                return replace(cls.of(points.take(~empty), sample_share), gaps=gaps)
        covariate_range = np.empty((2, 0))
        if points.covariates is not None:
            covariate_range = column_ranges(points.covariates, "covariates")
        summary = cls(points.size, x_range, y_range, covariate_range, gaps)
        if points.size <= FEW_POINTS:
            return replace(summary, points=points)
        if not sample_share:
            return summary
        drawn = points.take(np.flatnonzero(site_hash(points.X) < sample_share))
        if drawn.size < SAMPLE_SITES:
            return replace(summary, sample=drawn, sample_rows=drawn)
        return summary._sampled([drawn], [drawn])

    @classmethod
    def combined(cls, parts: Sequence[Self], sample: bool = False) -> Self:
        summary = cls(
            sum(part.size for part in parts),
            spanning([part.x_range for part in parts]),
            spanning([part.y_range for part in parts]),
            spanning([part.covariate_range for part in parts]),
            tuple(map(_digest, zip(*(part.gaps for part in parts), strict=True))),
        )
        sites = [own for part in parts if (own := part.points or part.sample) is not None]
        if summary.size <= FEW_POINTS:
            return replace(summary, points=Points.joined(sites))
        return summary._sampled(sites, [part.rows for part in parts]) if sample else summary

    def _sampled(self, sites: Sequence[Points], rows: Sequence[Points]) -> Self:
        sample = least_sites(Points.joined(sites), site_hash, SAMPLE_SITES)
        share = 1.0 if sample.size < SAMPLE_SITES else site_hash(sample.X[-1:])[0]
        unmerged = least_rows(Points.joined(rows))
        return replace(self, sample=sample, sample_rows=unmerged, sample_share=share)

    def mapped(self, step: Step) -> Self:
        """With a step applied to the rows that it holds. The rest stays as it is."""
        held = self.points, self.sample, self.sample_rows
        points, sample, sample_rows = (rows and step(rows) for rows in held)
        return replace(self, points=points, sample=sample, sample_rows=sample_rows)

    @property
    def rows(self) -> Points:
        """Unmerged rows: all of them if they are few, and otherwise the sample's."""
        rows = self.points or self.sample_rows
        assert rows is not None
        return rows

    @property
    def bounds(self) -> Array:
        return self.x_range.T

    @property
    def n_sites(self) -> float:
        """An estimate of the number of distinct sites, each counted once for each group."""
        return self.size if self.sample is None else self.sample.size / self.sample_share

    @property
    def offset(self) -> Array:
        """Subtracted from the values while fitting, so that a large mean costs no digits."""
        return self.y_range[0] / 2 + self.y_range[1] / 2

    @property
    def amplitude(self) -> Array:
        """Half the range of each output, or 1 for a constant one."""
        half = self.y_range[1] / 2 - self.y_range[0] / 2
        return np.where(half > 0, half, 1.0)


def spanning(ranges: Sequence[Array]) -> Array:
    """The range (2, n_columns) that holds several others."""
    return np.array([np.min(ranges, axis=0)[0], np.max(ranges, axis=0)[1]])


def _values(y: Array) -> tuple[Array, Array | None]:
    """The range of each output, and where it is NaN. Only one of several may be."""
    try:
        return column_ranges(y, "y"), None
    except BadRow:
        if y.shape[1] == 1:
            raise
    missing = np.isnan(y)
    column_ranges(np.where(missing, 0.0, y), "y")
    least, greatest = np.fmin.reduce(y, initial=np.inf), np.fmax.reduce(y, initial=-np.inf)
    return np.array([least, greatest]), missing


def _digest(parts: Sequence[bytes]) -> bytes:
    return hashlib.sha256(repr(parts).encode()).digest() if any(parts) else b""
