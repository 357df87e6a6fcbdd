"""Adding up the evidence of separate batches of points."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from math import prod

import numpy as np

from skspline.fitting.sums import sorting
from skspline.fitting.sums.cell_sums import Evidence, copy_rows
from skspline.support.arrays import cell_keys
from skspline.support.threads import thread_count, thread_map


def merge(
    parts: Sequence[Evidence], n_jobs: int | None = 1, *, summing: bool = True, reuse: bool = False
) -> Evidence:
    """The evidence of all the parts together.

    With ``summing``, blocks whose sums are smaller than their rows become sums. With ``reuse``
    the first part's sums may be overwritten.
    """
    layout, width = parts[0].layout, parts[0].rows.shape[1]
    keys = np.unique(np.concatenate([k for part in parts for k in (part.keys, part.sum_keys)]))
    places = [keys.searchsorted(part.keys) for part in parts]
    counts, summed = np.zeros(len(keys), dtype=np.int64), np.zeros(len(keys), dtype=bool)
    for part, place in zip(parts, places, strict=True):
        counts[place] += np.diff(part.starts)
        summed[keys.searchsorted(part.sum_keys)] = True
    size = prod(layout.block_shape)
    if summing and not layout.thinned:
        summed |= layout.is_smaller_as_sums(counts, width)
    if len(parts) == 1 and summed.sum() == len(parts[0].sum_keys) and not layout.thinned:
        return parts[0]

    sum_keys = keys[summed]
    reuse = reuse and len(sum_keys) == len(parts[0].sum_keys)
    sums = parts[0].sums if reuse else np.zeros((len(sum_keys), size, layout.n_sums))
    for part in parts[reuse:]:
        for target, block in zip(sum_keys.searchsorted(part.sum_keys), part.sums, strict=True):
            sums[target] += block
    counts[summed] = 0
    ends = np.cumsum(counts)
    rows = np.empty((counts.sum(), width))
    cursor, sum_index, corners = ends - counts, np.cumsum(summed) - 1, layout.corners(keys)

    def absorb(span: tuple[int, int]) -> None:
        for part, place in zip(parts, places, strict=True):
            own = np.arange(*place.searchsorted(span))
            adding = summed[place[own]]
            k, at = own[adding], place[own[adding]]
            part.add_moments(k, corners[at], sum_index[at], layout.block_shape, 0.0, sums)
            k, at = own[~adding], place[own[~adding]]
            copy_rows(part.rows, part.starts[k], part.starts[k + 1], cursor[at], rows)
            cursor[at] += part.starts[k + 1] - part.starts[k]

    tasks = 1 if thread_count(n_jobs) == 1 else min(4 * thread_count(n_jobs), len(keys))
    edges = np.linspace(0, len(keys), tasks + 1).astype(int).tolist()
    thread_map(absorb, pairwise(edges), n_jobs)
    merged = Evidence(layout, keys[~summed], np.append(0, ends[~summed]), rows, sum_keys, sums)
    return _thin(merged) if layout.thinned else merged


def _thin(evidence: Evidence) -> Evidence:
    """Keep the rows of the site nearest the centre of each cell."""
    if not len(evidence.rows):
        return evidence
    layout = evidence.layout
    sites = evidence.rows[:, : layout.ndim]
    cells = sorting.cell_indices(sites, layout.cells)
    number = cell_keys(cells, layout.cells)
    order = np.lexsort([*sites.T, ((sites - cells - 0.5) ** 2).sum(axis=1), number])
    new = np.r_[True, np.diff(number[order]) != 0]
    winners = order[new][np.cumsum(new) - 1]
    kept = np.sort(order[(sites[order] == sites[winners]).all(axis=1)])
    return replace(evidence, starts=kept.searchsorted(evidence.starts), rows=evidence.rows[kept])
