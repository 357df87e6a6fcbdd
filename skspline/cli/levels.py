"""Several levels, dates or analytes at each site, whose mean would be mapped as if it were one."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skspline.cli.job import Job
from skspline.io.readers.source import Source
from skspline.support.arrays import Array
from skspline.support.names import words_of
from skspline.support.pile import Pile
from skspline.support.warn import warn

# Only so many of the first rows are searched, which bounds the cost at some milliseconds.
SEARCHED_ROWS, ROWS_AT_ONCE = 1_000_000, 50_000
# They are judged by a strip across the survey, since a thinned sample would part a site's rows.
ROWS_IN_STRIP, SITES_IN_STRIP = 5_000, 30
PEEKED_BYTES = 2**22
# The share of rows at repeated sites. Crossing tracks and field duplicates stay below it.
REPEATED = 0.3
FEWEST_SITES = 4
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
    def of(cls, coordinates: Array, values: Array) -> Self:
        """Among the rows that have a value."""
        known = np.flatnonzero(np.isfinite(values))
        order = known[np.lexsort(coordinates[:, known])]
        is_new = np.asarray(np.diff(coordinates[:, order], prepend=np.nan).any(axis=0))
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


def check_levels(job: Job, pile: Pile, sample: Array) -> None:
    """Warn if the rows at each site are no replicates. ``sample`` is the pile, evenly thinned."""
    names, source = job.survey.names, job.survey.sources[0]
    # Rows that a covariate or a step tells apart are not averaged.
    keys = [names.index(name) for name in (*job.coordinates, *job.covariates, *job.by)]
    count = min(len(pile), SEARCHED_ROWS)
    in_strip = _strip(sample[0, : sample.shape[1] * count // len(pile) + 1], count)
    starts = range(0, count, ROWS_AT_ONCE)
    runs = (pile.rows(slice(start, start + ROWS_AT_ONCE), range(pile.width)) for start in starts)
    table = np.hstack([run[:, in_strip(run[0])] for run in runs])
    for name in job.values:
        column = names.index(name)
        sites = Sites.of(table[keys], table[column])
        values = table[column, sites.rows]
        if (
            sites.count < FEWEST_SITES
            or len(values) < REPEATED * np.isfinite(table[column]).sum()
            or not sites.departures(values).var() > NEGLIGIBLE * values.var() > 0
        ):
            continue
        report = (
            f"{job.survey.label} has several rows at the same place, "
            f"{round(len(values) / sites.count, 1):,g} on average, and the map of {name!r} is "
            "their mean."
        )
        if (label := _column_of_levels(job, [*keys, column], in_strip)) is not None:
            warn(f"{report} They differ in {source.names[label]!r}. {_remedy(job, source, label)}")
            return
        if _has_flat_means(values, sites):
            warn(f"{report} They differ as levels do, and not as replicates. Grid one at a time.")
            return


def _strip(east: Array, n_rows: int) -> Callable[[Array], Array]:
    """From a sample of the first coordinate, a test of it that passes all rows of some sites."""
    seen = np.unique(east)
    share = max(ROWS_IN_STRIP / n_rows, SITES_IN_STRIP / len(seen))
    if share >= 1:
        return np.isfinite
    low, high = np.quantile(seen, [0.5 - share / 2, 0.5 + share / 2])
    return lambda values: (values >= low) & (values <= high)


def _column_of_levels(
    job: Job, columns: list[int], in_strip: Callable[[Array], Array]
) -> int | None:
    """The unread column that best tells the rows of a site apart. The value ends ``columns``."""
    import pyarrow as pa

    survey, first = job.survey, job.survey.sources[0]
    used = [survey.positions[0][column] for column in columns]
    taken = {*used, *survey.positions[0][: len(job.coordinates) + len(job.values)]}
    kinds = first.own_columns()
    unread = [i for i in kinds if i not in taken and not pa.types.is_nested(kinds[i])]
    parts = [part for part in survey.parts(PEEKED_BYTES) if part.source.names == first.names]
    numbers, cells, count = [], [], 0
    labels = [place for place, column in enumerate(columns) if column in survey.labels]
    parts = [replace(part, columns=used, labels=labels) for part in parts]
    for batch in (batch for part in parts if unread for batch in part.read(unread)):
        rows = np.flatnonzero(in_strip(batch.values[0]))
        numbers.append(batch.values[:, rows])
        cells.append([np.asarray(own.take(rows)).astype(str) for own in batch.others])
        if (count := count + batch.values.shape[1]) >= SEARCHED_ROWS:
            break
    table = np.hstack([np.empty((len(used), 0)), *numbers])
    sites = Sites.of(table[:-1], table[-1])
    if sites.count < FEWEST_SITES:
        return None
    values = table[-1, sites.rows]
    scores = {
        i: _tells_apart(first.names[i], np.concatenate(own)[sites.rows], values, sites)
        for i, own in zip(unread, zip(*cells, strict=True), strict=True)
    }
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] > EXPLAINED else None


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
    quoted = f'"{name}"' if " " in name else name
    choices = f"Keep the rows of one with --where, map each with --by {quoted}"
    if column not in (*source.numeric, *source.dates) or len(job.coordinates) > 3:
        return f"{choices}, or give each its own column and name those with --values."
    names = [*job.coordinates, name, *["--values"] * (len(job.values) > 1), *job.values]
    words = " ".join(f'"{word}"' if " " in word else word for word in names)
    return f"{choices}, or grid them all to netCDF with --columns {words}"
