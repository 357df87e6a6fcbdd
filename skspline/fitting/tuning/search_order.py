"""The order in which one search settles the parameters, up and down a ladder of cell sizes."""

import numpy as np

from skspline.fitting.problem import RINGING
from skspline.fitting.tuning.search_moves import CLEAR_LOSS, Search, Step

# By dimension: from this smoothing, relative to a cell's weight, finer cells add nothing.
RESOLVED_SMOOTHING = (0.06, 0.06, 0.3, 0.3)
# Finer cells pay only while they part sites: the occupied ones must grow so many times in number.
LEAST_PARTING = 1.15
# If cells four times as wide hold fewer than so many times the sites, few sites are that far apart.
PLATEAU = 1.2
# Moves that gain little are made only within this share of the budget, as for small clouds.
SPARE = 0.3


def first_step(search: Search, finest: float, trials: int) -> Step:
    """The finest cells, down to ``finest``, that the budget can try so many times."""
    size = max(finest, -np.inf if search.target is None else search.target)
    if search.options.smoothing == 0:
        size = max(size, 1.0)  # plain least squares needs several points in every cell
    while not search.allows(search.usual(size)):
        size += 0.5
    step = search.usual(size)
    for _ in range(40):
        excess = search.cost(step) * trials / search.budget
        if excess <= 1 or _is_one_cell(search, step):
            break
        # The cost falls about as fast as the number of cells, or slower.
        rungs = 2 if excess == np.inf else max(int(2 * np.log2(excess) / len(step.size)), 1)
        step = search.usual(step.mean_size + rungs / 2)
        # Pass over sizes that only part near repeats of a site: even to price them is dear.
        while search.crowding(step.resized(2)) < PLATEAU * search.crowding(step):
            if _is_one_cell(search, step):
                break
            step = search.usual(step.mean_size + 1)
    return search.settle_smoothing(step, 2)


def _is_one_cell(search: Search, step: Step) -> bool:
    return bool((search.choice(step).spacing >= search.judge.extent).all())


def settle(search: Search, step: Step, finest: float) -> tuple[Step, bool]:
    """The best step from a first one, and whether finer cells might do better still."""
    step = search.adjust_tension(search.scan_tension(step), 2, SPARE)
    if (shaped := search.settle_shape(step)) != step:
        step = search.settle_smoothing(shaped, 2)
    if search.target is not None:
        return step, False
    coarse = _coarser(search, step)
    if coarse != step:
        coarse = search.settle_shape(search.scan_tension(coarse))
        return search.settle_smoothing(coarse, 1), False
    while step.mean_size - 0.5 >= finest - 1e-6:
        finer = search.finer(step)
        if search.options.smoothing is None and search.score(finer, 0.6) == np.inf:
            break
        if search.score(finer, 0.6) > search.score(step) + CLEAR_LOSS / 4:
            finer = search.settle_smoothing(finer, 2, 0.6)
        if finer not in search.verdicts or search.loss_at_sites(step, finer) > CLEAR_LOSS:
            return step, False
        if search.better(step, finer, 0.6, gain=0.005) == step:
            break
        step = finer
    return step, search.options.smoothing is None


def _coarser(search: Search, start: Step) -> Step:
    """Noisy or exact samples of a smooth surface are fitted best by few cells.

    On the way there the score is flat, so the descent goes on until it clearly loses.
    """
    best = step = start
    limit = 1.4  # coarse steps are cheap, and may gain much
    while not _is_one_cell(search, step):
        step = step.resized(1)
        if search.options.smoothing is None and not search.judge.any_smoothing:
            # Exact data want next to no smoothing, in a valley that a walk may not reach.
            step = search.better(step, search.unsmoothed(step), limit, CLEAR_LOSS)
        # Less smoothing cannot make up for detail that the cells have lost.
        if not search.judge.any_smoothing and search.score(step) > search.score(best) + 0.15:
            break
        step = search.settle_smoothing(step, 2, limit)
        best = search.better(best, step, limit, search.noise if best == start else 1e-6)
        if search.score(step, limit) > search.score(best) + CLEAR_LOSS:
            break
    if best != start or search.choice(start).smoothing < 1e-3 * search.weight:
        for other in [best.resized(0.5), best.resized(-0.5)][: 1 + (best != start)]:
            other = search.settle_smoothing(other, 2, limit)
            best = search.better(best, other, limit, search.noise if best == start else 1e-6)
    return best


def gains_by_anisotropy(search: Search, step: Step, gain: float) -> bool:
    options = search.options
    if options.anisotropy is not None or len(step.size) == 1:
        return bool(options.anisotropy) and len(step.size) > 1
    return search.better(step, step._replace(anisotropy=True), np.inf, gain) != step


def settle_anisotropy(search: Search, step: Step, gain: float) -> Step:
    if not gains_by_anisotropy(search, step, gain):
        return step
    step = step._replace(anisotropy=True)
    search.score(step, np.inf)
    return search.adjust_tension(search.settle_smoothing(step, 1, 2 * SPARE), 1, 2 * SPARE)


def refined(search: Search, step: Step, finest: float, allowance: float) -> Step:
    """Finer cells for the same surface, until they resolve it or the fit costs too much."""
    while step.mean_size - 0.5 >= finest - 1e-6:
        choice, finer = search.choice(step), search.finer(step)
        crowding = search.crowding(step)
        resolved = RESOLVED_SMOOTHING[len(step.size) - 1] * search.weight * crowding
        parts_sites = crowding >= LEAST_PARTING * search.crowding(finer)
        # A fit that nearly interpolates overshoots beside the few sites that still share a cell.
        rings = choice.smoothing < RINGING * search.weight
        if choice.smoothing >= resolved or not (parts_sites or rings):
            break
        if not search.allows(finer) or search.judge.fit_cost(search.choice(finer)) > allowance:
            break
        step = finer
    return step
