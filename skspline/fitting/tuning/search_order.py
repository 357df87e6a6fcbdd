"""The order in which one search settles the parameters, up and down a ladder of cell sizes."""

import numpy as np

from skspline.fitting.problem import LEAST_SETTLING, RINGING
from skspline.fitting.tuning.search_moves import CLEAR_LOSS, Search, Step

# By dimension: from this smoothing, relative to a cell's weight, finer cells add nothing.
RESOLVED_SMOOTHING = (0.06, 0.06, 0.3, 0.3)
# Finer cells pay only while they part sites: the occupied ones must grow so many times in number.
LEAST_PARTING = 1.15
# The shares of the budget within which moves are made. Adjusting the tension gains little. Finer
# cells and anisotropic trials are dear. Coarser cells are cheap, and may gain much.
TENSION_SHARE, FINER_SHARE, COARSER_SHARE = 0.3, 0.6, 1.4
# Finer cells double the cost of all later trials, and so must gain this much.
FINER_GAIN = 0.005
# Below this share of a site's weight, the smoothing is all but none, as for exact data.
SLIGHT_SMOOTHING = 1e-3
# Correction cycles take a dense cloud several times as long. Sparing them is worth this loss.
SETTLING_LOSS = 0.01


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
    return search.settle_smoothing(step)


def _is_one_cell(search: Search, step: Step) -> bool:
    return bool((search.choice(step).spacing >= search.judge.extent).all())


def settle(search: Search, step: Step, finest: float) -> tuple[Step, bool]:
    """The best step from a first one, and whether finer cells might do better still."""
    step = search.adjust_tension(search.scan_tension(step), TENSION_SHARE)
    if (shaped := search.settle_shape(step)) != step:
        step = search.settle_smoothing(shaped)
    if search.target is not None:
        return step, False
    if (coarse := _coarser(search, step)) != step:
        return search.scan_tension(coarse), False
    while step.mean_size - 0.5 >= finest - 1e-6:
        finer = search.finer(step)
        if search.score(finer, FINER_SHARE) == np.inf:
            break
        if search.loss_at_sites(step, finer) > CLEAR_LOSS:
            return step, False
        if search.better(step, finer, FINER_SHARE, FINER_GAIN) == step:
            break
        step = finer
    return step, search.options.smoothing is None


def _coarser(search: Search, start: Step) -> Step:
    """Noisy or exact samples of a smooth surface are fitted best by few cells.

    On the way there the score is flat, so the descent goes on until it clearly loses.
    """
    best = step = start
    limit, by_trials = COARSER_SHARE, not search.judge.any_smoothing

    def best_with(other: Step) -> Step:
        return search.better(best, other, limit, search.noise if best == start else 1e-6)

    while not _is_one_cell(search, step):
        step = step.resized(1)
        if by_trials and search.options.smoothing is None:
            # Exact data want next to no smoothing, in a valley that a walk may not reach.
            step = search.better(step, search.unsmoothed(step), limit, CLEAR_LOSS)
        step = search.settle_smoothing(step, limit)
        best = best_with(step)
        if search.score(step, limit) > search.score(best) + CLEAR_LOSS:
            break
    # The descent took two rungs at a time.
    if best != start:
        skipped = [best.resized(0.5), best.resized(-0.5)]
    elif search.choice(start).smoothing < SLIGHT_SMOOTHING * search.weight:
        skipped = [start.resized(0.5)]
    else:
        skipped = []
    for other in skipped:
        best = best_with(search.settle_smoothing(other, limit))
    return best


def without_cycles(search: Search, step: Step) -> Step:
    """Enough smoothing for dense tiles to need no correction, if that loses next to nothing.

    With many sites in a cell the score is flat towards no smoothing, and a walk goes far down it.
    """
    if search.options.smoothing is not None or len(step.size) != 2:
        return step
    # Twice the least, since a window's outer cells are only partly filled.
    wanted = 2 * LEAST_SETTLING * search.weight * search.crowding(step)
    lacking = float(np.log2(wanted / search.choice(step).smoothing))
    if lacking <= 0:
        return step
    stiffer = step._replace(stiffness=step.stiffness + lacking)
    return search.better(step, stiffer, np.inf, -SETTLING_LOSS)


def gains_by_anisotropy(search: Search, step: Step, gain: float) -> bool:
    options = search.options
    if options.anisotropy is not None or len(step.size) == 1:
        return bool(options.anisotropy) and len(step.size) > 1
    return search.better(step, step._replace(anisotropy=True), np.inf, gain) != step


def settle_anisotropy(search: Search, step: Step, gain: float) -> Step:
    if not gains_by_anisotropy(search, step, gain):
        return step
    step = step._replace(anisotropy=True)
    search.score(step, np.inf)  # for its error, if the user asked for it untried
    # Stiff along the features, a fit needs less smoothing. On sampled terrain that gains 5%.
    return search.settle_smoothing(step, FINER_SHARE)


def refined(search: Search, step: Step, finest: float, allowance: float) -> Step:
    """Finer cells for the same surface, until they resolve it or the fit costs too much."""
    while step.mean_size - 0.5 >= finest - 1e-6:
        choice, finer = search.choice(step), search.finer(step)
        crowding = search.crowding(step)
        resolved = RESOLVED_SMOOTHING[len(step.size) - 1] * search.weight * crowding
        parts_sites = crowding >= LEAST_PARTING * search.crowding(finer)
        # A fit that nearly interpolates overshoots beside the few sites that still share a cell.
        # Held-out points do not show it, but the map does.
        rings = choice.smoothing < RINGING * search.weight
        if choice.smoothing >= resolved or not (parts_sites or rings):
            break
        if not search.allows(finer) or search.judge.fit_cost(search.choice(finer)) > allowance:
            break
        step = finer
    return step
