"""The tension that serves both the points and the cloud's own wide gaps.

The usual hold-outs are narrow. They cannot tell slight tension from none, though that decides how
far a fit swings out in a gap; and they favour so much that a gap is filled by a flat membrane.
"""

import numpy as np

from skspline.fitting.problem import RINGING
from skspline.fitting.tuning import density
from skspline.fitting.tuning.folds import block_folds
from skspline.fitting.tuning.judge import HoldOut, Setting
from skspline.fitting.tuning.search_moves import STRIDE, Search, Step

# As a power of two in the reference cells. Holes of hundreds of sites in terrain, rain and sea
# temperature all want about the first, and lose little up to the second.
MILD, TAUT = -6, -2
# The share of the search's budget for each trial.
TRIAL_SHARE = 0.08
# Most of a map lies near data, so the usual score counts twice. Few blocks decide the other, so a
# move must gain this much of the sum.
USUAL_WEIGHT, LEAST_GAIN = 2, 0.01


def tension_for_gaps(search: Search, step: Step, setting: Setting) -> float:
    """Walk towards a mild one, while blocks as wide as the gaps gain more than the rest loses."""
    sites, domain, best = search.sites, setting.domain, step._replace(anisotropy=False)
    if not search.tension_is_free or len(step.size) != 2 or search.score(step) == np.inf:
        return step.tension
    # Only a fit that nearly interpolates leaves a rim with slopes wild enough to need holding.
    if search.choice(step).smoothing < RINGING * search.weight:
        tensions = np.arange(step.tension, MILD - 1, -STRIDE)[1:] if step.tension > MILD else [MILD]
    else:
        tensions = np.arange(step.tension, TAUT - 1, -STRIDE)[1:]
    if not len(tensions):
        return step.tension
    block = density.gap_size(sites.X, search.reference, domain.contains if domain else None)
    if block is None:
        return step.tension
    count = int(TRIAL_SHARE * search.budget / search.judge.fit_cost(search.choice(best)))
    wide = HoldOut(setting, block_folds(sites, setting.summary.bounds, block, max(count, 2)))

    def score(own: Step) -> float:
        return USUAL_WEIGHT * search.score(own, np.inf) + wide.verdict(search.choice(own)).score

    for tension in tensions:
        other = best._replace(tension=float(tension))
        if not score(other) < score(best) - LEAST_GAIN:
            break
        best = other
    return best.tension
