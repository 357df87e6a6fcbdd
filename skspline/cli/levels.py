"""Several levels, dates or analytes at each site, whose mean would be mapped as if it were one."""

import re
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING, Self

import numpy as np

from skspline.cli.job import Job
from skspline.io.readers.source import Source
from skspline.support.arrays import Array
from skspline.support.names import words_of
from skspline.support.warn import warn

if TYPE_CHECKING:
    import pyarrow as pa

# The other columns are read only once sites are seen to repeat, and then from so many parts.
PEEKED_PARTS, PEEKED_BYTES, PEEKED_ROWS = 8, 2**19, 20_000
# The share of rows at repeated sites. Crossing tracks and field duplicates stay below it.
REPEATED = 0.3
FEWEST_SITES = 5
# Differences within sites of less than this share of the variance hardly show on a map.
NEGLIGIBLE = 0.01
# A column tells the rows apart if it explains this share of their differences.
EXPLAINED = 0.5
# The means of replicates vary at least as their noise has it. Those of levels vary far less.
FLAT_MEANS, SITES_FOR_MEANS = 0.3, 20
_LEVEL = re.compile(
    "depth|level|lev|plev|pressure|pres|horizon|layer|aquifer|formation|tiefe|from|"
    "analyte|parameter|param|element|variable|characteristic|determinand|pollutant|compound"
)


@dataclass(frozen=True)
class Sites:
    """The rows that share their coordinates with others."""

    rows: Array
    site: Array  # of each of those rows, numbered from 0

    @classmethod
    def of(cls, coordinates: Array) -> Self:
        order = np.lexsort(coordinates)
        is_new = np.append(True, np.diff(coordinates[:, order]).any(axis=0))
        site = np.cumsum(is_new) - 1
        is_shared = np.bincount(site)[site] > 1
        return cls(order[is_shared], np.cumsum(is_new[is_shared]) - 1)

    @property
    def count(self) -> int:
        return int(self.site.max(initial=-1)) + 1

    def departures(self, values: Array) -> Array:
        """How far each of the rows' values lies from the mean of its site."""
        return values - _means(values, self.site)


def _means(values: Array, labels: Array) -> Array:
    return (np.bincount(labels, values) / np.maximum(np.bincount(labels), 1))[labels]


def check_levels(job: Job, samples: list[Array]) -> None:
    """Warn if the rows at each site are no replicates. ``samples`` have one row for each column."""
    ndim, source = len(job.coordinates), job.survey.sources[0]
    if job.covariates or all(Sites.of(sample[:ndim]).count < FEWEST_SITES for sample in samples):
        return
    numbers, others = _peek(job)
    for column, name in enumerate(job.values, ndim):
        known = np.flatnonzero(np.isfinite(numbers[[*range(ndim), column]]).all(axis=0))
        sites = Sites.of(numbers[:ndim, known]) if len(known) else None
        if not sites or sites.count < FEWEST_SITES or len(sites.rows) < REPEATED * len(known):
            continue
        rows = known[sites.rows]
        values = numbers[column, rows]
        if not sites.departures(values).var() > NEGLIGIBLE * values.var() > 0:
            continue
        scores = {
            i: _tells_apart(source.names[i], own[rows], values, sites) for i, own in others.items()
        }
        best = max(scores, key=scores.__getitem__, default=None)
        report = (
            f"{job.survey.label} has several rows at the same place, {len(rows) / sites.count:.2g} "
            f"on average, and the map of {name!r} is their mean."
        )
        if best is not None and scores[best] > EXPLAINED:
            warn(f"{report} They differ in {source.names[best]!r}. {_remedy(job, source, best)}")
            return
        if _has_flat_means(values, sites):
            warn(f"{report} They differ as levels do, and not as replicates. Grid one at a time.")
            return


def _peek(job: Job) -> tuple[Array, dict[int, Array]]:
    """Some rows from all over the files: the job's columns, and a code for each cell of the others."""
    import pyarrow as pa

    survey, first = job.survey, job.survey.sources[0]
    used = survey.positions[0][: len(job.coordinates) + len(job.values)]
    unread = [
        i
        for i, kind in first.own_columns().items()
        if i not in used and not pa.types.is_nested(kind)
    ]
    parts = [part for part in survey.parts(PEEKED_BYTES) if part.source.names == first.names]
    numbers, cells = [np.empty((len(used), 0))], []
    for part in parts[:: -(-len(parts) // PEEKED_PARTS)]:
        for batch in islice(part.source.read(part.piece, used, unread), 1):
            numbers.append(
                batch.values[:, : PEEKED_ROWS * PEEKED_PARTS // min(len(parts), PEEKED_PARTS)]
            )
            cells.append([_as_text(own[: numbers[-1].shape[1]]) for own in batch.others])
    codes = (
        pa.concat_arrays(own).dictionary_encode("encode").indices
        for own in zip(*cells, strict=True)
    )
    return np.hstack(numbers), dict(zip(unread, map(np.asarray, codes), strict=False))


def _as_text(cells: "pa.Array | pa.ChunkedArray | Array") -> "pa.Array":
    import pyarrow as pa

    return pa.array([str(cell) for cell in np.asarray(cells).tolist()], pa.string())


def _tells_apart(name: str, labels: Array, values: Array, sites: Sites) -> float:
    """The share of the differences within sites that labels explain, raised if their name fits."""
    labels = np.unique(labels, return_inverse=True)[1]
    n_labels, freedom = labels.max() + 1, len(values) - sites.count
    pairs = len(np.unique(sites.site * n_labels + labels))
    if pairs - sites.count < min(freedom / 2, sites.count / 2):  # the same all over each site
        return 0
    share = 0.0
    # Ranks show analytes whose ranges differ, in spite of their outliers.
    ranks = np.searchsorted(np.sort(values), values).astype(float)
    for own in map(sites.departures, (values, ranks) if 2 * n_labels <= freedom else ()):
        rest = (own - _means(own, labels)).var() / own.var()
        share = max(share, 1 - rest * freedom / (freedom - n_labels + 1))
    # Pressures and levels are also measured, but then they do not recur from site to site.
    words = [word for word in words_of(name) if _LEVEL.fullmatch(word)]
    is_level = words and (2 * n_labels <= pairs or {"depth", "tiefe", "from"} & set(words))
    return max(share, 0) + 2 * EXPLAINED * bool(is_level)


def _has_flat_means(values: Array, sites: Sites) -> bool:
    within = np.square(sites.departures(values)).sum() / (len(values) - sites.count)
    between = np.square(_means(values, sites.site) - values.mean()).sum() / (sites.count - 1)
    return bool(sites.count >= SITES_FOR_MEANS and between < FLAT_MEANS * within)


def _remedy(job: Job, source: Source, column: int) -> str:
    name = source.names[column]
    if column not in (*source.numeric, *source.dates) or len(job.coordinates) > 3:
        return (
            "Keep the rows of one, or give each a column of its own and name those with --values."
        )
    names = [*job.coordinates, name, *["--values"] * (len(job.values) > 1), *job.values]
    words = " ".join(f'"{word}"' if " " in word else word for word in names)
    return f"Keep the rows of one, or grid them all to netCDF with --columns {words}"
